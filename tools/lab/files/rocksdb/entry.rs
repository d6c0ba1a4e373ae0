//! The lines of a RocksDB LOG.
//!
//! An event looks like JSON, but RocksDB escapes nothing in its strings and cuts long lines short.
//! So the few fields that matter are picked out by name.

use anyhow::{Context, Result, ensure};

const EVENT_MARK: &str = "EVENT_LOG_v1";
/// RocksDB cuts a line at about this length, or at twice it.
const CUT_LINE_BYTES: usize = 29_000;
/// No table is this large.
const MOST_BYTES: u64 = 1 << 44;

/// Whether a line begins with a time such as `2024/05/17-09:30:00`.
pub fn has_time(line: &[u8]) -> bool {
    let form = b"0000/00/00-00:00:00";
    let fits = |(&form, byte): (&u8, &u8)| form == *byte || form == b'0' && byte.is_ascii_digit();
    line.len() >= form.len() && form.iter().zip(line).all(fits)
}

/// The thread of a line, if it names one, and its message.
pub fn split(line: &str) -> (&str, &str) {
    let mut parts = line.splitn(3, ' ');
    match (parts.next(), parts.next(), parts.next()) {
        (Some(time), Some(thread), Some(message)) if has_time(time.as_bytes()) => (thread, message),
        _ => ("", line),
    }
}

/// The whole number that follows `label`.
pub fn number_after(text: &str, label: &str) -> Option<u64> {
    let rest = text.split_once(label)?.1.trim_start();
    rest[..rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len())].parse().ok()
}

/// The column family in brackets that stands last before `label`, leaving out the job.
pub fn family_before<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    let before = text.split_once(label)?.0;
    let mut names = before.rsplit('[').filter_map(|part| Some(part.split_once(']')?.0));
    names.find(|name| !name.starts_with("JOB "))
}

pub struct LogEvent<'a>(&'a str);

impl<'a> LogEvent<'a> {
    pub fn of(message: &'a str) -> Result<Option<LogEvent<'a>>> {
        let Some((_, event)) = message.split_once(EVENT_MARK) else { return Ok(None) };
        let event = event.trim();
        ensure!(
            event.starts_with('{') && (event.ends_with('}') || event.len() > CUT_LINE_BYTES),
            "the event is cut short"
        );
        ensure!(!event.contains(EVENT_MARK), "two events have run together");
        Ok(Some(LogEvent(event)))
    }

    fn value(&self, name: &str) -> Option<&'a str> {
        Some(self.0.split_once(&format!("\"{name}\":"))?.1.trim_start())
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.value(name)?.strip_prefix('"')?.split('"').next()
    }

    pub fn number(&self, name: &str) -> Result<u64> {
        let value = self.value(name).with_context(|| format!("the event has no {name}"))?;
        let digits = value.split([',', '}']).next().unwrap_or(value);
        digits.trim().parse().ok().with_context(|| format!("its {name} is not a whole number"))
    }

    pub fn bytes(&self, name: &str) -> Result<u64> {
        let bytes = self.number(name)?;
        ensure!(bytes <= MOST_BYTES, "its {name} is too large");
        Ok(bytes)
    }

    /// Empty if the event has no such list.
    pub fn numbers(&self, name: &str) -> Result<Vec<u64>> {
        let Some(value) = self.value(name) else { return Ok(Vec::new()) };
        let list = value.strip_prefix('[').and_then(|list| list.split_once(']'));
        let items = list.map(|(list, _)| list.split(',').map(str::trim).filter(|n| !n.is_empty()));
        let numbers = items.and_then(|items| items.map(|item| item.parse().ok()).collect());
        numbers.with_context(|| format!("its {name} is not a list of whole numbers"))
    }

    /// The levels that a compaction reads, each with its tables in the order of their keys.
    pub fn inputs(&self) -> Result<Vec<(u64, Vec<u64>)>> {
        let levels = self.0.split("\"files_L").skip(1).filter_map(|rest| number_after(rest, ""));
        levels.map(|level| Ok((level, self.numbers(&format!("files_L{level}"))?))).collect()
    }
}
