//! Tells one trace format from another, and parses a line in it.

use anyhow::{Result, bail};
use clap::ValueEnum;

use super::blkparse::Blkparse;
use super::fields::quote;
use super::iolog::Iolog;
use super::request::NotATrace;
use super::table::{self, Table};
use super::{Format, Line, Parsed};

#[derive(Clone)]
enum Syntax {
    Table(Table),
    Blkparse(Blkparse),
    Iolog(Iolog),
}

/// A format, fitted to one file.
#[derive(Clone)]
pub struct Parser {
    pub format: Format,
    syntax: Syntax,
}

impl Parser {
    /// The parser for a file with this `header`, whose requests begin with `sample`.
    pub fn choose(
        format: Option<Format>,
        header: Option<&Line>,
        sample: &[Line],
    ) -> Result<Parser> {
        let names = header.map_or(Vec::new(), |line| table::column_names(&line.text));
        let parser = match format {
            Some(format) => Parser::new(format, &names, sample),
            None => Parser::detect(&names, sample)?,
        };
        if let (Syntax::Table(table), Some(header), None) = (&parser.syntax, header, format) {
            table.check(&names).map_err(|error| {
                anyhow::anyhow!(
                    "line {}: the rows look like {1}, but {error}; reorder the columns, or insist with --format {1}",
                    header.number,
                    parser.format
                )
            })?;
        }
        Ok(parser)
    }

    fn new(format: Format, header: &[String], sample: &[Line]) -> Parser {
        let table = |layout| Syntax::Table(Table::new(layout, header, sample));
        let syntax = match format {
            Format::Alibaba => table(&table::ALIBABA),
            Format::Tencent => table(&table::TENCENT),
            Format::Msr => table(&table::MSR),
            Format::Spc => table(&table::SPC),
            Format::Systor => table(&table::SYSTOR),
            Format::Cloudphysics => table(&table::CLOUDPHYSICS),
            Format::Disksim => table(&table::DISKSIM),
            Format::Fiu => table(&table::FIU),
            Format::Blkparse => {
                Syntax::Blkparse(Blkparse::new(sample.iter().map(|line| &*line.text)))
            }
            Format::Fio => Syntax::Iolog(Iolog::default()),
        };
        Parser { format, syntax }
    }

    fn detect(header: &[String], sample: &[Line]) -> Result<Parser> {
        let parsers =
            Format::value_variants().iter().map(|&format| Parser::new(format, header, sample));
        let mut ranked: Vec<_> = parsers.map(|parser| (parser.fit(sample), parser)).collect();
        ranked.sort_by_key(|(fit, _)| std::cmp::Reverse(*fit));
        let Some(first) = sample.first() else {
            bail!(NotATrace("it holds no requests; check that it is a block trace".into()));
        };
        if ranked[0].0 == (false, 0, 0) {
            let nearness = |parser: &&Parser| match &parser.syntax {
                Syntax::Table(table) => table.nearness(&first.text),
                _ => 0,
            };
            let nearest = ranked.iter().map(|(_, parser)| parser).rev().max_by_key(nearness);
            let hint = nearest.filter(|parser| nearness(parser) > 0).and_then(|parser| {
                Some(format!(
                    " (as {}, {})",
                    parser.format,
                    parser.clone().parse(&first.text).err()?
                ))
            });
            bail!(NotATrace(format!(
                "line {}: {} is in no known format{}; correct it, or name the format with --format",
                first.number,
                quote(&first.text),
                hint.unwrap_or_default()
            )));
        }
        if ranked[0].0 == ranked[1].0 {
            let (one, other) = (ranked[0].1.format, ranked[1].1.format);
            bail!("line {}: it may be {one} or {other}; say which with --format", first.number);
        }
        Ok(ranked.swap_remove(0).1)
    }

    /// Whether the header names this format, and how many lines are likely and possible in it.
    fn fit(&self, sample: &[Line]) -> (bool, usize, usize) {
        let parsed = self.try_on(sample);
        // Any five numbers pass for DiskSim, but its devices are few and its requests not empty.
        let likely = parsed.iter().filter(|record| match record {
            Parsed::Request(record) if self.format == Format::Disksim => {
                record.length > 0 && record.volume.parse::<u8>().is_ok()
            }
            _ => true,
        });
        (matches!(&self.syntax, Syntax::Table(table) if table.named), likely.count(), parsed.len())
    }

    /// How many lines of `sample` are in this format.
    pub fn readable(&self, sample: &[Line]) -> usize {
        self.try_on(sample).len()
    }

    /// What the readable lines of `sample` hold. A parser has state, so a copy reads them.
    fn try_on<'a>(&self, sample: &'a [Line]) -> Vec<Parsed<'a>> {
        let mut copy = self.clone();
        sample.iter().filter_map(|line| copy.parse(&line.text).ok()).collect()
    }

    /// Reads the next line of the file.
    pub fn parse<'a>(&mut self, line: &'a str) -> Result<Parsed<'a>> {
        match &mut self.syntax {
            Syntax::Table(table) => table.parse(line).map(Parsed::Request),
            Syntax::Blkparse(blkparse) => blkparse.parse(line),
            Syntax::Iolog(iolog) => iolog.parse(line),
        }
    }

    /// A choice that the parser made, and that the user should know of.
    pub fn note(&self) -> Option<String> {
        match &self.syntax {
            Syntax::Blkparse(blkparse) => blkparse.note(),
            Syntax::Table(_) | Syntax::Iolog(_) => None,
        }
    }
}
