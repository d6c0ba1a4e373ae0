//! `zonal-lab reproduce`: measured figures beside those of papers, simulators and models.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::output;
use crate::reproduce::{Basis, Figure, Source, Tolerance};
use crate::trace::{Reading, TraceArgs};

#[derive(clap::Args)]
pub struct Args {
    /// Whose figures to measure [default: all]
    #[arg(ignore_case = true)]
    sources: Vec<Source>,
    /// Run every formula, but only a few of the simulations
    #[arg(long)]
    quick: bool,
    /// Also try the thesis's ranking on this trace; may be repeated
    #[arg(long)]
    trace: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    source: Source,
    #[serde(flatten)]
    figure: Figure,
}

pub fn run(args: &Args) -> Result<()> {
    let sources = if args.sources.is_empty() { Source::value_variants() } else { &args.sources };
    let named = |trace: &PathBuf| TraceArgs { trace: trace.clone(), reading: args.reading.clone() };
    let traces: Vec<_> = args.trace.iter().map(named).collect();
    let mut rows = Vec::new();
    for &source in sources {
        let figures = source.measure(args.quick, &traces)?;
        if !args.json {
            output::line(source.title())?;
            figures.chunk_by(|a, b| a.basis == b.basis).try_for_each(print_table)?;
        }
        rows.extend(figures.into_iter().map(|figure| Row { source, figure }));
    }
    let checks = rows.iter().filter(|row| row.figure.check).count();
    let failed = rows.iter().filter(|row| row.figure.fails()).count();
    if args.json {
        output::json(&rows)?;
    } else {
        output::line(format_args!(
            "{} of {checks} checks pass; {} rows are comparisons and not checks",
            checks - failed,
            rows.len() - checks
        ))?;
    }
    ensure!(
        failed == 0,
        "{failed} of {checks} checks are out of tolerance; see the rows that fail"
    );
    Ok(())
}

/// Prints figures that have one basis, under words that say what that is.
fn print_table(figures: &[Figure]) -> Result<()> {
    let checks = |caption: &str, expected, measured| {
        output::line(caption)?;
        let head = ["figure", expected, measured, "difference", "allowed", "result"];
        output::table(head, 1, figures.iter().map(check_cells))
    };
    match figures[0].basis {
        Basis::Paper => checks("Checked against what the paper prints:", "published", "measured")?,
        Basis::AuthorsSimulator => checks(
            "Checked against runs of that simulator on the same traces:",
            "their simulator",
            "measured",
        )?,
        Basis::OwnModel => checks(
            "Zonal's simulation, checked against Zonal's code for the paper's model:",
            "our model",
            "our simulation",
        )?,
        Basis::OtherTraces => {
            output::line("A comparison and not a check, since the thesis's traces are private:")?;
            let head = ["figure", "on its traces", "on this trace", "order"];
            output::table(head, 1, figures.iter().map(comparison_cells))?;
        }
    }
    output::line("")
}

fn check_cells(figure: &Figure) -> [String; 6] {
    let Figure { expected, measured, .. } = *figure;
    let relative = format!("{:+.1}%", 100.0 * (measured / expected - 1.0));
    let (difference, allowed) = match figure.tolerance {
        Tolerance::Percent(most) => (relative, format!("{most}%")),
        Tolerance::Absolute(most) => (format!("{:+.4}", measured - expected), most.to_string()),
        Tolerance::BelowOne => (relative, "below 1".into()),
    };
    [
        figure.name.clone(),
        format!("{expected:.3}"),
        format!("{measured:.3}"),
        difference,
        allowed,
        if figure.holds { "holds" } else { "FAILS" }.into(),
    ]
}

fn comparison_cells(figure: &Figure) -> [String; 4] {
    [
        figure.name.clone(),
        format!("{:.3}", figure.expected),
        format!("{:.3}", figure.measured),
        if figure.holds { "same" } else { "differs" }.into(),
    ]
}
