//! Reads block traces as a stream of requests.
//!
//! Every line that is not blank is a request, an error, or is accounted for in the [`Summary`].

mod archive;
mod blkparse;
mod fields;
mod format;
mod iolog;
mod reader;
mod source;
mod summary;
mod table;
mod titles;
mod volumes;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

pub use format::Format;
use reader::Reader;
use source::Lines;
pub use summary::{Omission, Reads, Summary};

const SECTOR: u64 = 512;

/// A trace, as the command line names it.
#[derive(Clone, Debug, clap::Args)]
pub struct TraceArgs {
    /// A block trace: plain, gzip, zstd or xz, a tar archive of such files, or - for standard input
    pub trace: PathBuf,
    #[command(flatten)]
    pub reading: Reading,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Reading {
    /// The trace's format [default: detected]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// Use only this volume of the trace [default: all, sharing one device]
    #[arg(long, value_name = "NAME")]
    pub volume: Option<String>,
    /// Use only this file of a tar archive [default: every trace in it, in order]
    #[arg(long, value_name = "NAME")]
    pub member: Option<String>,
}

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
    /// An index into [`Summary::volumes`].
    pub volume: u32,
    pub op: Op,
    /// In bytes. `offset + length` does not overflow.
    pub offset: u64,
    pub length: u64,
    /// The trace's own time, or 0 if it has none.
    pub seconds: f64,
}

/// What a line holds.
enum Parsed<'a> {
    Request(Record<'a>),
    LeftOut(Omission),
}

/// A request as its line gives it.
#[derive(Default)]
struct Record<'a> {
    host: &'a str,
    volume: &'a str,
    op: Op,
    offset: u64,
    length: u64,
    seconds: f64,
}

struct Line {
    number: u64,
    text: String,
}

impl TraceArgs {
    /// Gives `each` the trace's requests in order.
    pub fn read(&self, mut each: impl FnMut(Request) -> Result<()>) -> Result<Summary> {
        self.read_files(Reader::new(&self.reading, &mut each)).with_context(|| self.name())
    }

    pub fn name(&self) -> String {
        match self.trace.to_string_lossy() {
            name if name == "-" => "standard input".into(),
            name => name.escape_debug().to_string(),
        }
    }

    fn read_files(&self, mut reader: Reader<'_>) -> Result<Summary> {
        let (input, _bar) = source::open(&self.trace)?;
        let (start, input) =
            source::decompress(input).and_then(source::peek).context("cannot read it")?;
        let member = self.reading.member.as_deref();
        if archive::is_archive(&start) {
            archive::read(input, member, &mut reader)?;
        } else {
            ensure!(member.is_none(), "it is not a tar archive; leave out --member");
            let text = source::decode(Box::new(input)).context("cannot read it")?;
            reader.read(Lines::new(text), None)?;
        }
        reader.finish()
    }
}
