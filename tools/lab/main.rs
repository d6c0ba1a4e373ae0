//! `zonal-lab`: the mount's policies on block traces and on recordings of programs, and the papers'
//! models.

mod commands;
mod files;
mod hdd;
mod model;
mod oracle;
mod parallel;
mod plot;
mod record;
mod reproduce;
mod sim;
mod synthetic;
mod trace;
mod values;
mod workload;

use std::process::ExitCode;

use clap::Parser;
use zonal::cli::{self, output, progress};

/// Compares Zonal's placement and victim policies on block traces, and predicts a program's write
/// amplification.
#[derive(Parser)]
#[command(name = "zonal-lab", version)]
enum Command {
    /// Record what a command does to files, on any file system
    Record(commands::record::Args),
    /// Predict write amplification from a recording or a RocksDB LOG
    Predict(commands::predict::Args),
    /// Simulate policies on a trace, and report their write amplification
    Sim(commands::sim::Args),
    /// Report a trace's working set, skew and lifespans
    Analyze(commands::analyze::Args),
    /// Write a synthetic trace to standard output
    Gen(commands::generate::Args),
    /// Write a trace to a real mount, and report what it copied
    Replay(commands::replay::Args),
    /// Evaluate the papers' models, or advise on spare space for a trace
    Model(commands::model::Args),
    /// Measure the published figures again
    Reproduce(commands::reproduce::Args),
    /// Measure a hard disk's write buffer, or simulate steering writes into it
    #[command(subcommand)]
    Hdd(commands::hdd::Command),
}

fn main() -> ExitCode {
    let result = match cli::arguments(2) {
        Command::Record(args) => {
            return cli::conclude("zonal-lab", 1, commands::record::run(&args));
        }
        Command::Predict(args) => commands::predict::run(&args),
        Command::Sim(args) => commands::sim::run(&args),
        Command::Analyze(args) => commands::analyze::run(&args),
        Command::Gen(args) => commands::generate::run(&args),
        Command::Replay(args) => commands::replay::run(&args),
        Command::Model(args) => commands::model::run(&args),
        Command::Reproduce(args) => commands::reproduce::run(&args),
        Command::Hdd(command) => commands::hdd::run(&command),
    };
    cli::conclude("zonal-lab", 1, result.map(|()| ExitCode::SUCCESS))
}
