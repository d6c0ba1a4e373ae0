//! Runs `zonal-lab`.

use std::io::{Seek, Write};
use std::process::{Command, Output};

use serde_json::Value;

/// `arguments` are split at spaces.
pub fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_zonal-lab"));
    command.args(arguments.split_whitespace());
    command
}

fn run(arguments: &str, input: &[u8]) -> Output {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).unwrap();
    file.rewind().unwrap();
    command(arguments).stdin(file).output().unwrap()
}

/// The output of a command that must succeed.
#[track_caller]
pub fn text(arguments: &str, input: impl AsRef<[u8]>) -> String {
    let output = run(arguments, input.as_ref());
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// What a command that must succeed says on standard error.
#[track_caller]
pub fn messages(arguments: &str, input: impl AsRef<[u8]>) -> String {
    let output = run(arguments, input.as_ref());
    let messages = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{arguments}: {messages}");
    messages
}

#[track_caller]
pub fn json(arguments: &str, input: impl AsRef<[u8]>) -> Value {
    serde_json::from_str(&text(&format!("{arguments} --json"), input)).unwrap()
}

/// Checks that a command fails with no results and one line that holds `cause`.
#[track_caller]
pub fn refused(arguments: &str, input: impl AsRef<[u8]>, cause: &str) {
    let output = run(arguments, input.as_ref());
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{arguments}, {cause}: {messages}");
    assert_eq!(output.stdout, b"");
    let last = messages.lines().last().unwrap_or_default();
    assert!(last.starts_with("zonal-lab: ") && last.contains(cause), "no {cause:?} in: {messages}");
}

pub fn generate(arguments: &str) -> String {
    text(&format!("gen {arguments}"), "")
}

/// A trace that writes these blocks, one a request.
pub fn trace(blocks: impl IntoIterator<Item = u64>) -> String {
    blocks.into_iter().map(|block| format!("0,W,{},4096,0\n", block * 4096)).collect()
}

#[track_caller]
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[track_caller]
pub fn assert_near(value: &Value, expected: f64, within: f64) {
    assert!((number(value) - expected).abs() <= within, "{value} is not {expected} ± {within}");
}
