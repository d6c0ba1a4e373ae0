//! Turns the lines of one or more files into one stream of requests, and counts what they held.

use anyhow::{Context, Result, bail, ensure};

use super::parser::Parser;
use super::request::NotATrace;
use super::source::Lines;
use super::summary::Counts;
use super::titles::{self, Start};
use super::volumes::{self, Volumes};
use super::{Format, Omission, Op, Parsed, Record, Request, Summary, fields, table};

/// Far above what any block layer issues. A longer request is a misread column.
const MAX_REQUEST_BYTES: u64 = 1 << 30;
/// Past the year 5000. A later time is in a smaller unit than the format's.
const MAX_SECONDS: f64 = 1e11;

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

pub struct Reader<'a> {
    each: &'a mut dyn FnMut(Request) -> Result<()>,
    given_format: Option<Format>,
    wanted_volume: Option<String>,
    /// The format of the files so far.
    format: Option<Format>,
    volumes: Volumes,
    counts: Counts,
    latest_seconds: f64,
    notes: Vec<String>,
}

impl<'a> Reader<'a> {
    pub fn new(reading: &Reading, each: &'a mut dyn FnMut(Request) -> Result<()>) -> Reader<'a> {
        Reader {
            each,
            given_format: reading.format,
            wanted_volume: reading.volume.as_deref().map(volumes::given_name),
            format: None,
            volumes: Volumes::default(),
            counts: Counts::default(),
            latest_seconds: 0.0,
            notes: Vec::new(),
        }
    }

    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    /// Reads one file. `member` is its name, if it is in an archive.
    pub fn read(&mut self, mut lines: Lines<'_>, member: Option<&str>) -> Result<()> {
        let start = Start::read(&mut lines)?;
        let mut parser = self.choose_parser(&start, member.is_some())?;
        (0..start.comments).for_each(|_| self.counts.leave_out(Omission::Comments));
        for line in &start.sample {
            self.take_line(&mut parser, &start, line.number, &line.text)?;
        }
        while let Some((number, bytes)) = lines.next()? {
            match titles::content(bytes) {
                Some(text) if titles::is_comment(&text) => {
                    self.counts.leave_out(Omission::Comments)
                }
                Some(text) => self.take_line(&mut parser, &start, number, &text)?,
                None => {}
            }
        }

        let numbers: Vec<_> = start.titles.iter().map(|line| line.number.to_string()).collect();
        let titles = format!("title or header on line {}", numbers.join(", "));
        let parts = [
            member.map(|name| format!("read {name}")),
            (!numbers.is_empty()).then_some(titles),
            parser.note(),
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        if !parts.is_empty() {
            self.note(parts.join("; "));
        }
        Ok(())
    }

    fn choose_parser(&mut self, start: &Start, in_archive: bool) -> Result<Parser> {
        let header = start.titles.iter().rfind(|line| table::column_names(&line.text).len() >= 5);
        let parser = Parser::choose(self.given_format, header, &start.sample)?;
        let format = parser.format;
        if in_archive && 2 * parser.readable(&start.sample) < start.sample.len().max(1) {
            bail!(NotATrace(format!("most of its lines are not in the format {format}")));
        }
        let earlier = *self.format.get_or_insert(format);
        ensure!(
            earlier == format,
            "it is {format}, but an earlier file is {earlier}; choose with --member or --format"
        );
        Ok(parser)
    }

    fn take_line(
        &mut self,
        parser: &mut Parser,
        start: &Start,
        number: u64,
        text: &str,
    ) -> Result<()> {
        match parser.parse(text).and_then(check) {
            Ok(Parsed::Request(record)) => return self.take_request(record),
            Ok(Parsed::LeftOut(omission)) => self.counts.leave_out(omission),
            // Files that were joined repeat their header.
            Err(_) if start.titles.iter().any(|title| title.text == text) => {
                self.counts.leave_out(Omission::Headers);
            }
            Err(error) => bail!(
                "line {number}: {error}; correct the line, or give --format if the trace is not {}",
                parser.format
            ),
        }
        Ok(())
    }

    fn take_request(&mut self, record: Record<'_>) -> Result<()> {
        let Record { host, volume, op, offset, length, seconds } = record;
        let volume = self.volumes.index(host, volume);
        let name = &self.volumes.names[volume as usize];
        if self.wanted_volume.as_ref().is_some_and(|wanted| wanted != name) {
            self.counts.leave_out(Omission::OtherVolumes);
            return Ok(());
        }
        match op {
            Op::Read => self.counts.reads += 1,
            Op::Write => self.counts.writes += 1,
            Op::Discard => self.counts.discards += 1,
            Op::Other => self.counts.leave_out(Omission::NoData),
        }
        if op == Op::Write && length == 0 {
            self.counts.leave_out(Omission::EmptyWrites);
        }
        self.latest_seconds = self.latest_seconds.max(seconds);
        (self.each)(Request { volume, op, offset, length, seconds })
    }

    pub fn finish(self) -> Result<Summary> {
        let Reader { wanted_volume, format, volumes, counts, latest_seconds, mut notes, .. } = self;
        if let Some(wanted) = wanted_volume.filter(|wanted| !volumes.names.contains(wanted)) {
            let some: Vec<_> =
                volumes.names.iter().take(8).map(|name| fields::quote(name)).collect();
            bail!("it has no volume {wanted:?}; give --volume one such as {}", some.join(", "));
        }
        let format = format.expect("a file has been read");
        if latest_seconds > MAX_SECONDS {
            notes.push(format!(
                "its times are too large for the unit of {format}, so durations and `hdd sim` may be wrong"
            ));
        }
        Ok(Summary { format, volumes: volumes.names, counts, notes })
    }
}

fn check(parsed: Parsed<'_>) -> Result<Parsed<'_>> {
    if let Parsed::Request(Record { op, offset, length, .. }) = parsed {
        let moves_data = matches!(op, Op::Read | Op::Write);
        ensure!(
            !moves_data || length <= MAX_REQUEST_BYTES,
            "a request of {length} bytes is over 1 GiB"
        );
        offset.checked_add(length).context("the request ends beyond 2^64 bytes")?;
    }
    Ok(parsed)
}
