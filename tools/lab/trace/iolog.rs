//! fio's iolog: `file action [offset length]` in version 2, and a time before that in version 3.
//! fio does not quote a file's name, so a line is read from both ends and the name is what remains.

use anyhow::{Result, bail, ensure};

use super::fields::{self, Fields, is_any, is_filler, quote};
use super::{Omission, Op, Parsed, Record};

const FILE_ACTIONS: &[&str] = &["add", "open", "close"];
const NO_DATA: &[&str] = &["sync", "datasync", "sync_file_range", "syncfs", "wait"];
const SHAPE: &str = "it is not FILE ACTION OFFSET LENGTH";

#[derive(Clone, Default)]
pub struct Iolog {
    /// Whether lines start with a time, once a header has said so.
    timed: Option<bool>,
}

impl Iolog {
    pub fn parse<'a>(&mut self, line: &'a str) -> Result<Parsed<'a>> {
        if let Some(version) = header_version(line) {
            ensure!(matches!(version, "2" | "3"), "the version {} is not 2 or 3", quote(version));
            self.timed = Some(version == "3");
            return Ok(Parsed::LeftOut(Omission::Headers));
        }
        let (rest, last) = split_last(line);
        if is_any(last, FILE_ACTIONS) {
            self.time_and_file(rest)?;
            return Ok(Parsed::LeftOut(Omission::FileActions));
        }
        let (rest, offset) = split_last(rest);
        let (rest, action) = split_last(rest);
        ensure!(!rest.is_empty() && operation(offset).or(operation(last)).is_none(), SHAPE);
        let Some(op) = operation(action) else { bail!("the action {} is unknown", quote(action)) };
        let (seconds, volume) = self.time_and_file(rest)?;
        let (offset, length) = (fields::whole(offset, "offset")?, fields::whole(last, "length")?);
        Ok(Parsed::Request(Record { host: "", volume, op, offset, length, seconds }))
    }

    /// Reads what stands before the action.
    fn time_and_file<'a>(&self, text: &'a str) -> Result<(f64, &'a str)> {
        let text = trim(text);
        let (first, rest) = text.split_once(is_filler).unwrap_or((text, ""));
        let timed = self.timed.unwrap_or(!rest.is_empty() && !first.starts_with('/'));
        let (seconds, file) = match timed {
            true => (fields::real(trim(first), "time")? * 1e-6, trim(rest)),
            false => (0.0, text),
        };
        ensure!(!file.is_empty(), SHAPE);
        if file.contains(is_filler) {
            // Without a header, the first columns of any table could pass for a name.
            ensure!(
                self.timed.is_some() || file.starts_with('/'),
                "the name {} has several words, which needs the line \"fio version N iolog\" above",
                quote(file)
            );
            let is_request =
                |pair: &[&str]| operation(pair[0]).is_some() && fields::as_whole(pair[1]).is_some();
            ensure!(!Fields::tokens(file).windows(2).any(is_request), "it holds two requests");
        }
        Ok((seconds, file))
    }
}

/// Whether a line is the header or a request, whatever came before it.
pub fn is_header_or_request(line: &str) -> bool {
    header_version(line).is_some() || matches!(Iolog::default().parse(line), Ok(Parsed::Request(_)))
}

fn header_version(line: &str) -> Option<&str> {
    if !is_any(split_last(line).1, &["iolog"]) {
        return None;
    }
    match Fields::tokens(line)[..] {
        [fio, _, version, _] if is_any(fio, &["fio"]) => Some(version),
        _ => None,
    }
}

fn operation(action: &str) -> Option<Op> {
    match action {
        _ if is_any(action, &["write"]) => Some(Op::Write),
        _ if is_any(action, &["read"]) => Some(Op::Read),
        _ if is_any(action, &["trim"]) => Some(Op::Discard),
        _ => is_any(action, NO_DATA).then_some(Op::Other),
    }
}

fn trim(text: &str) -> &str {
    text.trim_matches(|c| is_filler(c) || c == '\'')
}

/// The text before the last word, and that word.
fn split_last(text: &str) -> (&str, &str) {
    let text = trim(text);
    text.rsplit_once(is_filler).map_or(("", text), |(rest, last)| (rest, trim(last)))
}
