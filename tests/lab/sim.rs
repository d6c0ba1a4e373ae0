//! `sim`, `gen` and `analyze`.

use std::io::Write;
use std::process::Stdio;

use serde_json::Value;
use zonal::policy::{placement, victim};

use crate::run::{self, assert_near, generate, number, refused};

fn amplification(arguments: &str, trace: &str) -> Vec<f64> {
    let outcomes = run::json(&format!("sim - {arguments}"), trace);
    outcomes
        .as_array()
        .unwrap()
        .iter()
        .map(|outcome| number(&outcome["write_amplification"]))
        .collect()
}

#[test]
fn a_small_trace_gives_the_counts_worked_out_on_paper() {
    // The sixth write leaves 2 of 6 blocks dead in the first zone, whose other 2 are copied.
    let found = run::json(
        "sim - --placement nosep --victim greedy --zone-size 16K --garbage-threshold 0.3",
        run::trace([0, 1, 2, 3, 0, 1]),
    );
    let outcome = &found[0];
    assert_eq!([&outcome["placement"], &outcome["victim"]], ["nosep", "greedy"]);
    assert_eq!([&outcome["user_blocks"], &outcome["gc_blocks"], &outcome["gc_count"]], [6, 2, 1]);
    assert_eq!(outcome["victim_garbage_histogram"][5], 1);
    assert_near(&outcome["write_amplification"], 8.0 / 6.0, 1e-12);
    assert_near(&outcome["victim_garbage"], 0.5, 0.0);
    assert_near(&outcome["wear_index"], 0.5, 0.0);
}

#[test]
fn the_default_policies_are_the_mounts_even_on_a_small_device() {
    let (mount, trace) = (zonal::Options::default(), generate("uniform --blocks 256"));
    for (zones, says_so) in [(28, false), (27, true), (24, true)] {
        let command = format!("sim - --zone-size 64K --zones {zones}");
        let outcome = &run::json(&command, &trace)[0];
        assert_eq!([&outcome["placement"], &outcome["victim"]], [&mount.placement, &mount.victim]);
        assert_eq!(run::messages(&command, &trace).contains("--streams 6"), says_so);
    }
}

#[test]
fn every_pair_of_policies_runs_on_a_tight_device_and_an_unbounded_one() {
    let trace = generate("zipf0.9 --blocks 1024 --passes 4");
    for space in
        ["--zones 84", "--fill 0.7 --streams 2 --offer-all --prefill", "--garbage-threshold 15%"]
    {
        let found = run::json(
            &format!("sim - --placement all --victim all --zone-size 64K {space}"),
            &trace,
        );
        let outcomes = found.as_array().unwrap();
        assert_eq!(outcomes.len(), (placement::NAMES.len() + 4) * victim::NAMES.len());
        for outcome in outcomes {
            assert_eq!(outcome["user_blocks"], 5 * 1024, "{outcome}");
            assert!(number(&outcome["gc_count"]) > 0.0, "{outcome}");
        }
    }
}

#[test]
fn prefill_and_warmup_are_played_but_not_counted() {
    let options = "--zone-size 64K --fill 0.8";
    let with_fill = generate("uniform --blocks 1024 --passes 20");
    let warmed = run::json(&format!("sim - {options} --warmup 1024"), &with_fill);
    let prefilled = run::json(
        &format!("sim - {options} --prefill"),
        generate("uniform --blocks 1024 --passes 20 --no-fill"),
    );
    assert_eq!(warmed, prefilled);
    assert_eq!(warmed[0]["user_blocks"], 20 * 1024);
    assert_eq!(warmed[0]["zones"], 80);
}

#[test]
fn overwriting_in_order_copies_nothing() {
    let trace = run::trace((0..8192).map(|write| write % 1024));
    assert_eq!(
        amplification(
            "--placement nosep,sepbit --victim greedy,age --zone-size 64K --fill 0.8",
            &trace
        ),
        [1.0; 4]
    );
}

#[test]
fn on_skewed_writes_separation_helps_and_the_future_helps_most() {
    let trace = generate("zipf0.99 --blocks 16384");
    let options = "--zone-size 128K --fill 0.85";
    let ladder =
        amplification(&format!("--placement zb-opt,mdc,sepbit,sepgc,nosep {options}"), &trace);
    assert!(ladder.is_sorted_by(|better, worse| better < worse), "{ladder:?}");
    let one_stream = amplification(&format!("--placement sepbit --streams 1 {options}"), &trace);
    assert_eq!(one_stream, ladder[4..]);
    let unsorted = amplification(&format!("--placement mdc --sort-buffer 0 {options}"), &trace);
    assert!(unsorted[0] > 1.1 * ladder[1], "{unsorted:?}");
}

#[test]
fn a_wider_window_trades_copying_for_even_wear() {
    let trace = generate("inactive --blocks 4096 --passes 8");
    let found = run::json(
        "sim - --placement nosep --victim gra:1,gra:150,random --offer-all --zone-size 64K --fill 0.8",
        trace,
    );
    for key in ["write_amplification", "wear_index"] {
        assert!((0..3).map(|row| number(&found[row][key])).is_sorted_by(|a, b| a < b), "{found}");
    }
}

#[test]
fn the_table_and_the_plot_show_the_same_result() {
    let directory = tempfile::tempdir().unwrap();
    let (trace, plot) = (directory.path().join("a<b>&.csv"), directory.path().join("plot.svg"));
    std::fs::write(&trace, run::trace([0, 1, 2, 3, 0, 1])).unwrap();
    let table = run::text(
        &format!(
            "sim {} --placement nosep --zone-size 16384 --garbage-threshold 0.3 --plot {}",
            trace.display(),
            plot.display()
        ),
        "",
    );
    assert!(
        table.lines().nth(1).unwrap().split_whitespace().take(3).eq(["nosep", "cbe", "1.333"]),
        "{table}"
    );
    let svg = std::fs::read_to_string(plot).unwrap();
    assert!(
        [">nosep<", ">cbe<", ">1.33<", "a&lt;b&gt;&amp;.csv"].iter().all(|part| svg.contains(part)),
        "{svg}"
    );
}

#[test]
fn impossible_requests_get_one_line() {
    let trace = run::trace(0..256);
    for (arguments, cause) in [
        ("sim - --placement best", "no placement policy \"best\""),
        ("sim - --victim gra:0", "no victim policy \"gra:0\""),
        ("sim - --fill 90", "between 0 and 1"),
        ("sim - --fill 0.9 --garbage-threshold 0.1", "cannot be used with"),
        ("sim - --zone-size 1000", "multiple of 4K"),
        ("sim - --fill 0.9 --zone-size 64K", "has 18 zones, but bit needs 24"),
        ("sim - --zones 24 --zone-size 64K --placement bit", "has 24 zones, but bit needs 28"),
        ("sim - --warmup 256", "lower --warmup"),
        ("sim - --plot trace.csv", "ends in .svg"),
        ("gen zipf-1", "no kind"),
        ("gen uniform --hot-blocks 0.1", "no hot blocks"),
    ] {
        refused(arguments, &trace, cause);
    }
}

/// The most memory that `sim` ever held, in KiB, on `requests` writes of the same MiB.
fn peak_memory(requests: usize) -> u64 {
    // The plot goes to a FIFO, so the program waits after its table and can still be asked.
    let directory = tempfile::tempdir().unwrap();
    let plot = directory.path().join("plot.svg");
    nix::unistd::mkfifo(&plot, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut command = run::command(&format!("sim - --zone-size 64K --plot {}", plot.display()));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all("0,W,0,1048576,1\n".repeat(requests).as_bytes()).unwrap();
    std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    std::fs::read(plot).unwrap();
    assert!(child.wait().unwrap().success());
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse().unwrap()
}

#[test]
fn memory_does_not_follow_the_length_of_the_trace() {
    // One byte for each of the 8 million further writes would be twice the margin.
    let (short, long) = (peak_memory(1024), peak_memory(33 * 1024));
    assert!(long < short + 4096, "{short} KiB grew to {long} KiB");
}

fn top_fifth(analysis: &Value) -> &Value {
    &analysis["skew"].as_array().unwrap().iter().find(|row| row["top_blocks"] == 0.2).unwrap()["writes"]
}

#[test]
fn analyze_finds_the_shape_that_gen_was_asked_for() {
    let analyze =
        |kind| run::json("analyze -", generate(&format!("{kind} --blocks 1000 --passes 100")));
    assert_near(&analyze("zipf0.8 --no-fill")["zipf_alpha"], 0.8, 0.03);
    assert_near(top_fifth(&analyze("hotcold --no-fill --hot-writes 0.7")), 0.7, 0.01);
    assert_near(top_fifth(&analyze("uniform")), 0.23, 0.01);
    // Over a hundred passes, every block has been hot equally often.
    assert_near(top_fifth(&analyze("shift")), 0.23, 0.01);
    let inactive = analyze("inactive");
    assert_eq!([&inactive["working_set_blocks"], &inactive["written_once_blocks"]], [1000, 900]);
}

#[test]
fn a_seed_decides_the_trace() {
    let with = |seed| generate(&format!("zipf --blocks 100 --seed {seed}"));
    assert_eq!(with(7), with(7));
    assert_ne!(with(7), with(8));
}

#[test]
fn clustered_hot_blocks_are_neighbours() {
    let trace = generate("hotcold --blocks 1000 --no-fill --clustered");
    let offsets = trace.lines().map(|line| line.split(',').nth(2).unwrap().parse::<u64>().unwrap());
    let in_first_fifth = offsets.filter(|&offset| offset < 200 * 4096).count();
    assert!(in_first_fifth.abs_diff(8000) < 200, "{in_first_fifth} of 10000");
}
