//! What the package's programs share: arguments, output and waiting for a device.

mod busy;
mod manual;
pub mod output;
pub mod progress;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

pub use self::busy::{exits_within, when_free};
pub use crate::units::parse_size;

fn version() -> String {
    let (format, control) = (crate::format::VERSION, crate::control::VERSION);
    let release = env!("CARGO_PKG_VERSION");
    format!("{release} (reads and writes volume format {format}; control channel {control})")
}

/// Parses the arguments. Help is printed as clap prints it, and a mistake as one line, after which
/// the process exits with `usage_status`.
pub fn arguments<T: Parser>(usage_status: i32) -> T {
    let command = T::command().version(version());
    if let [_, flag, share] = &std::env::args_os().collect::<Vec<_>>()[..]
        && flag == "--generate"
    {
        let name = command.get_name().to_owned();
        let result = manual::generate(command, share.as_ref());
        if let Err(error) = &result {
            eprintln!("{name}: cannot write into {share:?}: {error}; name another directory");
        }
        std::process::exit(result.is_err().into());
    }
    command.try_get_matches().and_then(|found| T::from_arg_matches(&found)).unwrap_or_else(
        |error| {
            if !error.use_stderr()
                || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
            {
                error.exit();
            }
            let message = error.to_string();
            let cause = message
                .lines()
                .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
            let words: Vec<_> = cause.flat_map(str::split_whitespace).skip(1).collect();
            eprintln!(
                "{}: {}; see --help",
                T::command().get_name(),
                output::printable(&words.join(" "))
            );
            std::process::exit(usage_status)
        },
    )
}

/// Ends a program: an error becomes one line and the status `failure`. A broken pipe on standard
/// output is not an error.
pub fn conclude(program: &str, failure: u8, result: anyhow::Result<ExitCode>) -> ExitCode {
    let reader_left = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    };
    match result {
        Ok(status) => status,
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{program}: {}", output::printable(&format!("{error:#}")));
            ExitCode::from(failure)
        }
    }
}

/// Parses a whole percentage, with or without its sign.
pub fn parse_percent(text: &str) -> Result<u8, &'static str> {
    let percent = text.trim_end_matches('%').parse().ok().filter(|&percent| percent <= 100);
    percent.ok_or("give a whole percentage, such as 10")
}
