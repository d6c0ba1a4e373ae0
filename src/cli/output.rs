//! Results on standard output.

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

/// Unlike `println!`, this gives an error and no panic when the reader has gone.
pub fn line(text: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

pub fn json(value: &impl Serialize) -> Result<()> {
    line(pretty(value)?)
}

fn pretty(value: &impl Serialize) -> Result<String> {
    let mut text = String::new();
    for c in serde_json::to_string_pretty(value)?.chars() {
        // JSON leaves some characters unescaped that a terminal would act on.
        match c != '\n' && is_unprintable(c) {
            true => text.push_str(&format!("\\u{:04x}", c as u32)),
            false => text.push(c),
        }
    }
    Ok(text)
}

/// Prints an array as [`json`] would, an element at a time.
#[derive(Default)]
pub struct JsonArray {
    has_begun: bool,
}

impl JsonArray {
    pub fn push(&mut self, element: &impl Serialize) -> Result<()> {
        let before = if std::mem::replace(&mut self.has_begun, true) { ',' } else { '[' };
        Ok(write!(io::stdout(), "{before}\n  {}", pretty(element)?.replace('\n', "\n  "))?)
    }

    pub fn end(self) -> Result<()> {
        line(if self.has_begun { "\n]" } else { "[]" })
    }
}

/// Prints aligned columns: the first `labels` to the left, and the rest to the right.
pub fn table<const N: usize>(
    head: [&str; N],
    labels: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    Table::new(head, labels).print(rows)
}

/// A [`table`] that is printed in parts. Its columns widen if a later part needs that.
pub struct Table<const N: usize> {
    /// The heading, until it has been printed.
    head: Option<[String; N]>,
    labels: usize,
    widths: [usize; N],
}

impl<const N: usize> Table<N> {
    pub fn new(head: [&str; N], labels: usize) -> Table<N> {
        Table { head: Some(head.map(String::from)), labels, widths: [0; N] }
    }

    pub fn print(&mut self, rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
        let rows: Vec<_> = self.head.take().into_iter().chain(rows).collect();
        for (column, width) in self.widths.iter_mut().enumerate() {
            *width = rows.iter().map(|row| row[column].chars().count()).fold(*width, usize::max);
        }
        rows.iter().try_for_each(|row| {
            let cells = row.iter().zip(self.widths).enumerate().map(|(column, (cell, width))| {
                if column < self.labels {
                    format!("{cell:<width$}")
                } else {
                    format!("{cell:>width$}")
                }
            });
            line(cells.collect::<Vec<_>>().join("  ").trim_end())
        })
    }
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// A size for people, such as `1.50 GiB`.
pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// Control characters, and those that break a line or turn the direction of the text around them.
fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text with its control characters escaped, so that a name cannot break a line or drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Prints named values one to a line, leaving out the empty ones.
pub fn fields<const N: usize>(fields: [(&str, String); N]) -> Result<()> {
    let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let mut shown = fields.iter().filter(|(_, value)| !value.is_empty());
    shown.try_for_each(|(name, value)| line(format!("{name:width$}  {}", printable(value))))
}
