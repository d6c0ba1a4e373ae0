//! `model` and `reproduce`.

use crate::run::{self, assert_near, generate, number, refused};

/// Checks how many rows there are of each basis, and that all of them hold.
fn assert_reproduces(source: &str, expected: &[(&str, usize)]) {
    let rows = run::json(&format!("reproduce {source} --quick"), "");
    let rows = rows.as_array().unwrap();
    let bases = rows.chunk_by(|a, b| a["basis"] == b["basis"]);
    let bases: Vec<_> =
        bases.map(|rows| (rows[0]["basis"].as_str().unwrap(), rows.len())).collect();
    assert_eq!(bases, expected);
    for row in rows {
        assert!(row["holds"] == true && row["published"].is_number(), "{row}");
        assert_eq!(row["check"], row["basis"] != "other_traces", "{row}");
    }
}

#[test]
fn twelve_placements_match_the_sepbit_authors_simulator() {
    assert_reproduces("reference", &[("authors_simulator", 12)]);
}

#[test]
fn the_sepbit_papers_probabilities_hold() {
    assert_reproduces("sepbit", &[("paper", 10)]);
}

#[test]
fn the_mdc_papers_tables_hold() {
    assert_reproduces("mdc", &[("paper", 24)]);
}

#[test]
fn the_locality_model_matches_its_paper_and_the_simulation() {
    assert_reproduces("locality", &[("paper", 5), ("own_model", 4)]);
}

#[test]
fn the_thesis_ranking_holds_on_zipf_writes() {
    assert_reproduces("thesis", &[("other_traces", 7)]);
}

#[test]
fn the_tables_call_only_a_papers_figure_published_and_count_no_comparison_as_a_check() {
    // Nothing is copied on this trace, so no policy beats another.
    let text = run::text("reproduce locality thesis --quick --trace -", run::trace(0..16));
    let heads = text.lines().filter(|line| line.starts_with("figure"));
    let second_columns = heads.map(|head| head["figure".len()..].trim_start().split("  ").next());
    assert!(second_columns.flatten().eq(["published", "our model", "on its traces"]), "{text}");
    assert_eq!(text.matches(" differs\n").count(), 7, "{text}");
    assert!(
        text.ends_with("9 of 9 checks pass; 14 rows are comparisons and not checks\n"),
        "{text}"
    );
}

#[test]
fn the_limits_agree_with_the_general_theorem_on_a_large_device() {
    let found =
        run::json("model locality --zones 1000000 --window 1,50000,150000,400000,1000000", "");
    let rows = found["gra"].as_array().unwrap();
    assert!(rows.iter().map(|row| &row["limit_theorem"]).eq([2, 4, 4, 3, 3].iter()));
    for row in rows {
        assert_near(&row["limit"], number(&row["write_amplification"]), 1e-3);
    }
    assert_near(&rows[4]["limit"], 10.0, 1e-9);
    assert_near(&found["grouping"]["best_split"][0], 0.432, 0.001);
}

#[test]
fn the_models_take_their_parameters_from_the_command_line() {
    let mdc = &run::json("model mdc --fill 80% --writes 0.9,0.1 --blocks 0.1,0.9", "")[0];
    assert_near(&mdc["emptiness"], 0.3714, 1e-4);
    assert_near(&mdc["separated"]["cost"], 2.96, 0.005);
    // Uniform writes have no memory: a block dies within the working set with chance 1 - 1/e.
    let sepbit = run::json("model sepbit --alpha 0 --working-set 1G --u0 1G --r0 1024MiB", "");
    assert_near(&sepbit["user_write"], 0.632, 0.001);
    assert_near(&sepbit["gc_write"], 0.632, 0.001);
    refused("model mdc --writes 0.5,0.2", "", "adds up to 0.700");
    refused("model locality --blocks 1", "", "differ in length");
    refused("model locality --window 0", "", "out of range");
}

#[test]
fn skewed_writes_are_advised_a_smaller_reserve_than_uniform_ones() {
    let advise = |kind| {
        run::json("model - --target 2.5", generate(&format!("{kind} --blocks 32768 --passes 3")))
    };
    let (uniform, skewed) = (advise("uniform"), advise("zipf1.1"));
    // Equation 4 of the MDC paper gives 2.69 at 80% fill and 2.20 at 75%.
    assert_eq!(uniform["reserve_percent"], 25, "{uniform}");
    assert!(number(&skewed["reserve_percent"]) <= 15.0, "{skewed}");
}
