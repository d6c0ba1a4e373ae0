//! A recording as a volume gets it: checked, past the page cache, and kept in temporary files.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bincode::config::standard;
use zonal::recording::{Event, Record};

use super::ledger::Ledger;
use super::page_cache::PageCache;
use super::{parser, rocksdb};
use crate::trace::archive::is_archive;
use crate::trace::source::{self, Lines};

const BUFFER_BYTES: usize = 256 << 10;
pub const NO_ROOM: &str = "cannot write a temporary file; set TMPDIR to a directory with room";

#[derive(clap::Args)]
pub struct ReadOptions {
    /// Replay a recording that was cut short or is still being made, as far as it goes
    #[arg(long)]
    unfinished: bool,
    /// Whether the volume gets write-life hints [default: as recorded, or for a LOG by its version]
    #[arg(long, value_name = "yes|no", hide_possible_values = true, value_parser = clap::builder::BoolishValueParser::new())]
    hints: Option<bool>,
    /// How much the kernel's page cache holds back before it writes to the volume
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = zonal::cli::parse_size)]
    dirty_limit: u64,
}

/// Records in a temporary file, each with the number of the line that caused it.
pub struct Spool(BufWriter<File>);

impl Spool {
    fn new() -> Result<Spool> {
        Ok(Spool(BufWriter::with_capacity(BUFFER_BYTES, tempfile::tempfile().context(NO_ROOM)?)))
    }

    fn push(&mut self, line: u64, record: &Record) -> Result<()> {
        bincode::serde::encode_into_std_write((line, record), &mut self.0, standard())
            .context(NO_ROOM)?;
        Ok(())
    }

    /// Any number of threads may go through the records at once.
    pub fn records(&self) -> impl Iterator<Item = Result<(u64, Record)>> {
        let mut input = BufReader::with_capacity(BUFFER_BYTES, ReadAt(self.0.get_ref(), 0));
        std::iter::from_fn(move || match input.fill_buf() {
            Ok([]) => None,
            Ok(_) => Some(
                bincode::serde::decode_from_reader(&mut input, standard())
                    .context("cannot read a temporary file back"),
            ),
            Err(error) => Some(Err(error.into())),
        })
    }
}

/// Reads a file from a position of its own.
struct ReadAt<'a>(&'a File, u64);

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&length| self.1 += length as u64)
    }
}

pub struct Script {
    /// The `Found` and `Filled` events, wherever in the recording they were.
    pub beginning: Spool,
    /// The other events. Each `Write` has become the `Store`s that write it back.
    pub events: Spool,
    /// The most that the files ever had written or reserved.
    pub peak_bytes: u64,
    pub found_bytes: u64,
    pub stored_bytes: u64,
    /// What the user should know about how the recording was read.
    pub notes: Vec<String>,
}

impl Script {
    pub fn read(path: &Path, options: &ReadOptions) -> Result<Script> {
        let (input, _bar) = source::open(path)?;
        let text = source::decompress(input).and_then(source::decode).and_then(source::peek);
        let (start, text) = text.context("cannot read it")?;
        ensure!(!start.is_empty(), "it is empty");
        ensure!(
            !is_archive(&start),
            "it is a tar archive; unpack one file into a pipe with tar -xO"
        );
        let mut lines = Lines::new(Box::new(text));
        let mut builder = Builder::new(options)?;
        let take = |line, record| builder.take(line, record);
        if rocksdb::is_log(&start) {
            builder.script.notes = rocksdb::read(&mut lines, options.hints, take)?;
        } else if !parser::read(&mut lines, options.unfinished, take)? {
            builder.script.notes.push("the recording is unfinished".into());
        }
        builder.finish()
    }
}

struct Builder {
    script: Script,
    ledger: Ledger,
    cache: PageCache,
    keeps_hints: bool,
    line: u64,
    micros: u64,
}

impl Builder {
    fn new(options: &ReadOptions) -> Result<Builder> {
        let script = Script {
            beginning: Spool::new()?,
            events: Spool::new()?,
            peak_bytes: 0,
            found_bytes: 0,
            stored_bytes: 0,
            notes: Vec::new(),
        };
        Ok(Builder {
            script,
            ledger: Ledger::new(),
            cache: PageCache::new(options.dirty_limit),
            keeps_hints: options.hints != Some(false),
            line: 0,
            micros: 0,
        })
    }

    fn take(&mut self, line: u64, record: Record) -> Result<()> {
        ensure!(record.micros >= self.micros, "the time goes back, so lines are out of order");
        (self.line, self.micros) = (line, record.micros);
        self.ledger.apply(&record.event)?;
        self.cache.apply(record.micros, &record.event, &self.ledger);
        self.store_written_pages()?;
        let script = &mut self.script;
        match &record.event {
            Event::Write(_) | Event::Flush(_) => return Ok(()),
            Event::Hint(..) if !self.keeps_hints => return Ok(()),
            Event::Filled(span) => {
                script.found_bytes = script.found_bytes.saturating_add(span.length);
                return script.beginning.push(line, &record);
            }
            Event::Found(..) => script.beginning.push(line, &record)?,
            Event::Store(span) => {
                script.stored_bytes = script.stored_bytes.saturating_add(span.length);
            }
            _ => {}
        }
        script.events.push(line, &record)
    }

    /// A mount is not told which thread wrote the pages that it gets.
    fn store_written_pages(&mut self) -> Result<()> {
        for span in self.cache.written.drain(..) {
            self.script.stored_bytes = self.script.stored_bytes.saturating_add(span.length);
            let record = Record { micros: self.micros, thread: 0, event: Event::Store(span) };
            self.script.events.push(self.line, &record)?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Script> {
        self.cache.write_back_all(&self.ledger);
        self.store_written_pages()?;
        let mut script = self.script;
        script.beginning.0.flush().and_then(|()| script.events.0.flush()).context(NO_ROOM)?;
        Ok(Script { peak_bytes: self.ledger.peak_bytes(), ..script })
    }
}
