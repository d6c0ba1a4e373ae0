//! Tells requests from the titles, headers, comments and blank lines around them.

use std::borrow::Cow;

use anyhow::Result;

use super::fields::{self, Fields};
use super::source::Lines;
use super::{Line, blkparse, iolog};

const MAX_TITLE_LINES: usize = 32;
/// The lines that a format is detected from.
const SAMPLE_LINES: usize = 1000;

/// The first lines of a file.
#[derive(Default)]
pub struct Start {
    /// What stands above the first request. A comment up there may be the header.
    pub titles: Vec<Line>,
    /// The lines after them, without comments.
    pub sample: Vec<Line>,
    pub comments: u64,
}

impl Start {
    pub fn read(lines: &mut Lines<'_>) -> Result<Start> {
        let mut start = Start::default();
        while start.sample.len() < SAMPLE_LINES {
            let Some((number, bytes)) = lines.next()? else { break };
            let Some(text) = content(bytes) else { continue };
            let may_be_title = start.sample.is_empty() && start.titles.len() < MAX_TITLE_LINES;
            let line = Line { number, text: text.into_owned() };
            if may_be_title && (is_comment(&line.text) || !resembles_request(&line.text)) {
                start.titles.push(line);
            } else if is_comment(&line.text) {
                start.comments += 1;
            } else {
                start.sample.push(line);
            }
        }
        Ok(start)
    }
}

/// A line's text, unless it holds nothing but separators.
pub fn content(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed);
    (!text.chars().all(fields::is_filler)).then_some(text)
}

/// A comment needs a space after its `#`, since a spreadsheet's errors begin with one too.
/// The fence around a trace that was copied from Markdown is a comment as well.
pub fn is_comment(line: &str) -> bool {
    let rest = line.trim_start().strip_prefix('#').map(|rest| rest.trim_start_matches('#'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace))
        || line.starts_with("```")
}

/// Whether a line is a request, even a damaged one, and so must not be passed over as a title.
fn resembles_request(line: &str) -> bool {
    let tokens = Fields::tokens(line);
    let is_number = |token: &&str| {
        token.chars().all(|c| c.is_numeric() || c == '.') || fields::real(token, "").is_ok()
    };
    let numbers = tokens.iter().copied().filter(is_number).count();
    let has_operation =
        tokens.iter().any(|token| fields::is_any(token, &["r", "w", "read", "write"]));
    let ends_in_numbers = tokens.last_chunk::<2>().is_some_and(|pair| pair.iter().all(is_number));
    2 * numbers > tokens.len()
        || (ends_in_numbers && 2 * numbers == tokens.len())
        || (has_operation
            && tokens.first().is_some_and(is_number)
            && line.contains([',', ';', '\t', '|']))
        || iolog::is_header_or_request(line)
        || blkparse::is_event(line)
}
