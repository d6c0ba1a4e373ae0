//! Reads block traces as a stream of requests.
//!
//! Every line that is not blank is a request, an error, or is accounted for in the [`Summary`].

pub mod archive;
mod blkparse;
mod fields;
mod format;
mod iolog;
mod parser;
mod reader;
mod request;
pub mod source;
mod summary;
mod table;
mod titles;
mod volumes;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

pub use format::Format;
use reader::Reader;
pub use reader::Reading;
use request::{Line, Parsed, Record, SECTOR};
pub use request::{Op, Request};
use source::Lines;
pub use summary::{Omission, Reads, Summary};

/// A trace, as the command line names it.
#[derive(Clone, Debug, clap::Args)]
pub struct TraceArgs {
    /// A block trace: plain, gzip, zstd or xz, a tar archive of such files, or - for standard input
    pub trace: PathBuf,
    #[command(flatten)]
    pub reading: Reading,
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
