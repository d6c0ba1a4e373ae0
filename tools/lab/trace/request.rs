//! A request, and the lines that it is parsed from.

use super::Omission;

pub const SECTOR: u64 = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Discard,
    /// A flush or another command that moves no data.
    #[default]
    Other,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// An index into [`Summary::volumes`](super::Summary::volumes).
    pub volume: u32,
    pub op: Op,
    /// In bytes. `offset + length` does not overflow.
    pub offset: u64,
    pub length: u64,
    /// The trace's own time, or 0 if it has none.
    pub seconds: f64,
}

/// What a line holds.
pub enum Parsed<'a> {
    Request(Record<'a>),
    LeftOut(Omission),
}

/// A request as its line gives it.
#[derive(Default)]
pub struct Record<'a> {
    pub host: &'a str,
    pub volume: &'a str,
    pub op: Op,
    pub offset: u64,
    pub length: u64,
    pub seconds: f64,
}

pub struct Line {
    pub number: u64,
    pub text: String,
}

/// Why a file is no trace at all. An archive may hold such files beside its traces.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotATrace(pub String);
