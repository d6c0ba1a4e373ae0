//! The lines that strace prints, with numbers for flags (`-X raw`) and all strings in hexadecimal
//! (`-xx`). So no string holds a comma, a bracket or a quote.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

pub struct Line<'a> {
    pub thread: u32,
    /// Since 1970.
    pub micros: u64,
    pub body: Body<'a>,
}

pub enum Body<'a> {
    Call(&'a str),
    /// The first part of a call that another thread's line interrupted.
    Unfinished(&'a str),
    /// The rest of it.
    Resumed(&'a str),
    Exited,
    /// The thread with this id has called execve, and so takes the place of the line's thread.
    Superseded(u32),
    Signal,
}

impl Line<'_> {
    pub fn parse(text: &str) -> Option<Line<'_>> {
        let (thread, rest) = text.trim().split_once(' ')?;
        let (time, text) = rest.trim_start().split_once(' ')?;
        let (seconds, micros) = time.split_once('.')?;
        let micros = seconds.parse::<u64>().ok()? * 1_000_000 + micros.parse::<u64>().ok()?;
        let body = if let Some(rest) = text.strip_prefix("+++ superseded by execve in pid ") {
            Body::Superseded(rest.split(' ').next()?.parse().ok()?)
        } else if text.starts_with("+++") {
            Body::Exited
        } else if text.starts_with("---") {
            Body::Signal
        } else if text.starts_with("<... ") {
            Body::Resumed(text.split_once("resumed>")?.1)
        } else if text.ends_with(" ...>") {
            Body::Unfinished(text.rsplit_once(" <")?.0)
        } else {
            Body::Call(text)
        };
        Some(Line { thread: thread.parse().ok()?, micros, body })
    }
}

pub struct Call<'a> {
    pub name: &'a str,
    /// All the arguments, as they were printed.
    pub arguments: &'a str,
    result: &'a str,
}

impl<'a> Call<'a> {
    /// Takes an unfinished call too, which has no result.
    pub fn parse(text: &'a str) -> Option<Call<'a>> {
        let (name, rest) = text.split_once('(')?;
        let (arguments, result) = rest.rsplit_once(" = ").unwrap_or((rest, ""));
        let arguments = arguments.trim_end();
        Some(Call { name, arguments: arguments.strip_suffix(')').unwrap_or(arguments), result })
    }

    /// The result, if the call succeeded.
    pub fn result(&self) -> Option<u64> {
        number(self.result).filter(|_| !self.result.starts_with('-'))
    }

    /// The path of the descriptor that the call returned.
    pub fn opened_path(&self) -> Option<PathBuf> {
        descriptor_path(self.result)
    }

    /// An argument that no structure or array comes before.
    pub fn argument(&self, index: usize) -> Option<&'a str> {
        self.arguments.split(',').nth(index).map(str::trim)
    }

    pub fn number(&self, index: usize) -> Option<u64> {
        number(self.argument(index)?)
    }

    /// An argument that is a C `int`, such as a descriptor or flags.
    pub fn int(&self, index: usize) -> Option<i32> {
        self.number(index).map(|number| number as i32)
    }

    pub fn bytes(&self, index: usize) -> Option<Vec<u8>> {
        unescape(self.argument(index)?.split('"').nth(1)?)
    }

    pub fn path(&self, index: usize) -> Option<PathBuf> {
        self.bytes(index).map(|bytes| OsString::from_vec(bytes).into())
    }
}

/// The number that `text` begins with, in C's notation. Flags may be joined by bars, and a number
/// that is passed by address is in brackets.
pub fn number(text: &str) -> Option<u64> {
    let text = text.trim_start_matches('[');
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '|');
    let one = |word: &str| match word.as_bytes() {
        [b'0', b'x', ..] => u64::from_str_radix(&word[2..], 16).ok(),
        [b'0', ..] => u64::from_str_radix(word, 8).ok(),
        [b'-', ..] => word.parse::<i64>().ok().map(i64::cast_unsigned),
        _ => word.parse().ok(),
    };
    text[..end.unwrap_or(text.len())].split('|').try_fold(0, |all, word| Some(all | one(word)?))
}

/// The number after `name=` in a structure.
pub fn field(text: &str, name: &str) -> Option<u64> {
    let mut fields = text.split([',', '{']).filter_map(|field| field.trim().split_once('='));
    number(fields.find(|field| field.0 == name)?.1)
}

/// The path in a descriptor such as `3</tmp/file>`. Pipes and sockets have none.
pub fn descriptor_path(text: &str) -> Option<PathBuf> {
    let bytes = unescape(text.split(['<', '>']).nth(1)?)?;
    bytes.starts_with(b"/").then(|| OsString::from_vec(bytes).into())
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut bytes = text.split("\\x");
    bytes.next().filter(|before| before.is_empty())?;
    bytes.map(|digits| u8::from_str_radix(digits, 16).ok()).collect()
}
