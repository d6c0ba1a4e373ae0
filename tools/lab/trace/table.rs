//! The formats that are tables, with one request a row.

use anyhow::{Result, anyhow, ensure};

use super::fields::{self, Fields, is_any, quote};
use super::{Line, Op, Record, SECTOR};

/// What a column holds.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// With the seconds in one unit.
    Time(f64),
    Host,
    Volume,
    Op(OpCode),
    /// With the bytes in one unit.
    Offset(u64),
    Length(u64),
    Version,
    Latency,
    Pid,
    /// The name of a program, which may have blanks in it.
    Process,
    Hash,
}

#[derive(Clone, Copy, PartialEq)]
enum OpCode {
    Word,
    /// SYSTOR leaves the type blank for a request that got no answer.
    WordOrBlank,
    OneForWrite,
    Scsi,
    /// Hexadecimal, with bit 0 set for a read.
    Flags,
}

/// A format's columns, under the names that its publishers give them.
pub struct Layout(&'static [(&'static str, Role)]);

pub const ALIBABA: Layout = Layout(&[
    ("deviceid", Role::Volume),
    ("opcode", Role::Op(OpCode::Word)),
    ("offset", Role::Offset(1)),
    ("length", Role::Length(1)),
    ("timestamp", Role::Time(1e-6)),
]);
pub const TENCENT: Layout = Layout(&[
    ("timestamp", Role::Time(1.0)),
    ("offset", Role::Offset(SECTOR)),
    ("size", Role::Length(SECTOR)),
    ("iotype", Role::Op(OpCode::OneForWrite)),
    ("volumeid", Role::Volume),
]);
pub const MSR: Layout = Layout(&[
    ("timestamp", Role::Time(1e-7)),
    ("hostname", Role::Host),
    ("disknumber", Role::Volume),
    ("type", Role::Op(OpCode::Word)),
    ("offset", Role::Offset(1)),
    ("size", Role::Length(1)),
    ("responsetime", Role::Latency),
]);
pub const SPC: Layout = Layout(&[
    ("asu", Role::Volume),
    ("lba", Role::Offset(SECTOR)),
    ("size", Role::Length(1)),
    ("opcode", Role::Op(OpCode::Word)),
    ("timestamp", Role::Time(1.0)),
]);
pub const SYSTOR: Layout = Layout(&[
    ("timestamp", Role::Time(1.0)),
    ("response", Role::Latency),
    ("iotype", Role::Op(OpCode::WordOrBlank)),
    ("lun", Role::Volume),
    ("offset", Role::Offset(1)),
    ("size", Role::Length(1)),
]);
pub const CLOUDPHYSICS: Layout = Layout(&[
    ("version", Role::Version),
    ("time", Role::Time(1.0)),
    ("op", Role::Op(OpCode::Scsi)),
    ("size", Role::Length(1)),
    ("lbn", Role::Offset(SECTOR)),
]);
pub const DISKSIM: Layout = Layout(&[
    ("time", Role::Time(1e-3)),
    ("devno", Role::Volume),
    ("blkno", Role::Offset(SECTOR)),
    ("bcount", Role::Length(SECTOR)),
    ("flags", Role::Op(OpCode::Flags)),
]);
pub const FIU: Layout = Layout(&[
    ("ts", Role::Time(1e-9)),
    ("pid", Role::Pid),
    ("process", Role::Process),
    ("lba", Role::Offset(SECTOR)),
    ("size", Role::Length(SECTOR)),
    ("op", Role::Op(OpCode::Word)),
    ("major", Role::Host),
    ("minor", Role::Volume),
    ("md5", Role::Hash),
]);

/// A layout, and where one file has its columns.
#[derive(Clone)]
pub struct Table {
    columns: Vec<(usize, Role)>,
    width: usize,
    /// Whether rows may go on after the columns.
    open_ended: bool,
    /// Whether the volumes are numbers, so that anything else in that column is damage.
    numbered: bool,
    /// Whether a header gave the columns their published names.
    pub named: bool,
}

/// A header's names, in lower case and without punctuation.
pub fn column_names(header: &str) -> Vec<String> {
    let plain = |name: &&str| name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    Fields::split(header, true).iter().map(plain).collect()
}

impl Table {
    /// Columns are found by name if `header` has all the published names, and otherwise by place.
    pub fn new(layout: &Layout, header: &[String], sample: &[Line]) -> Table {
        let find = |&(name, role)| Some((header.iter().position(|given| given == name)?, role));
        let by_name: Option<Vec<_>> = layout.0.iter().map(find).collect();
        let named = by_name.is_some();
        let mut table = Table {
            columns: by_name
                .unwrap_or_else(|| layout.0.iter().map(|column| column.1).enumerate().collect()),
            width: if named { header.len() } else { layout.0.len() },
            open_ended: layout.0 == SPC.0,
            numbered: false,
            named,
        };
        let volumes = sample.iter().filter_map(|line| Some(table.parse(&line.text).ok()?.volume));
        let (numbers, names): (Vec<_>, Vec<_>) =
            volumes.partition(|volume| fields::as_whole(volume).is_some());
        table.numbered = numbers.len() > names.len();
        table
    }

    /// Refuses a header that says the offset or the length is elsewhere, or in another unit.
    pub fn check(&self, header: &[String]) -> Result<()> {
        if self.named || header.len() != self.width {
            return Ok(());
        }
        for &(index, role) in &self.columns {
            let has = |words: &[&str]| words.iter().any(|word| header[index].contains(word));
            let says_offset = has(&["offset", "lba", "lbn", "addr"]);
            let says_length = has(&["size", "len"]);
            let wrong_unit =
                |unit| has(if unit == 1 { &["sector", "lba", "lbn"] } else { &["byte"] });
            let contradicts = match role {
                Role::Offset(unit) => says_length || has(&["time"]) || wrong_unit(unit),
                Role::Length(unit) => says_offset || has(&["time"]) || wrong_unit(unit),
                _ => says_offset || says_length,
            };
            ensure!(!contradicts, "column {} is called {}", index + 1, quote(&header[index]));
        }
        Ok(())
    }

    pub fn parse<'a>(&self, line: &'a str) -> Result<Record<'a>> {
        let row = self.split(line);
        let wrong_width = || anyhow!("it has {} fields, not {}", row.len(), self.width);
        let (process, extra) = self.extra_words(&row).unwrap_or_default();
        ensure!(self.open_ended || row.len() <= self.width + extra, wrong_width());
        let mut record = Record::default();
        for &(index, role) in &self.columns {
            let index = if index > process { index + extra } else { index };
            self.take(row.get(index).ok_or_else(wrong_width)?, role, &mut record)?;
        }
        Ok(record)
    }

    /// If a row is too wide because a program's name has blanks, that column and its extra words.
    /// A number there could as well be part of a damaged offset, so it is not taken as a word.
    fn extra_words(&self, row: &[&str]) -> Option<(usize, usize)> {
        let extra = row.len().checked_sub(self.width).filter(|&extra| extra > 0)?;
        let &(process, _) = self.columns.iter().find(|column| column.1 == Role::Process)?;
        let words = &row[process + 1..=process + extra];
        words.iter().all(|word| fields::as_whole(word).is_none()).then_some((process, extra))
    }

    /// How nearly a line that is not a row comes to being one: its good fields, less the others.
    pub fn nearness(&self, line: &str) -> isize {
        let row = self.split(line);
        let good = self.columns.iter().filter(|&&(index, role)| {
            row.get(index)
                .is_some_and(|field| self.take(field, role, &mut Record::default()).is_ok())
        });
        2 * good.count() as isize - row.len().max(self.width) as isize
    }

    fn split<'a>(&self, line: &'a str) -> Fields<'a> {
        let may_be_blank =
            self.columns.iter().any(|column| column.1 == Role::Op(OpCode::WordOrBlank));
        Fields::split(line, may_be_blank || self.named)
    }

    fn take<'a>(&self, field: &'a str, role: Role, record: &mut Record<'a>) -> Result<()> {
        match role {
            Role::Time(unit) => record.seconds = fields::real(field, "time")? * unit,
            Role::Host => record.host = fields::name(field)?,
            Role::Volume if self.numbered => {
                record.volume = fields::whole(field, "volume").map(|_| field)?
            }
            Role::Volume if fields::as_whole(field).is_some() => record.volume = field,
            Role::Volume => record.volume = fields::name(field)?,
            Role::Op(code) => record.op = operation(field, code)?,
            Role::Offset(unit) => record.offset = fields::bytes(field, unit, "offset")?,
            Role::Length(unit) => record.length = fields::bytes(field, unit, "length")?,
            Role::Version => ensure!(
                matches!(fields::whole(field, "version")?, 1 | 2),
                "the version is not 1 or 2"
            ),
            Role::Latency if field.is_empty() => {}
            Role::Latency => drop(fields::real(field, "response time")?),
            Role::Pid => drop(fields::whole(field, "PID")?),
            Role::Process | Role::Hash => {}
        }
        Ok(())
    }
}

fn operation(field: &str, code: OpCode) -> Result<Op> {
    let hex = || u32::from_str_radix(field.trim_start_matches("0x").trim_start_matches("0X"), 16);
    let op = match code {
        OpCode::WordOrBlank if field.is_empty() => Some(Op::Other),
        OpCode::Word | OpCode::WordOrBlank if is_any(field, &["w", "write"]) => Some(Op::Write),
        OpCode::Word | OpCode::WordOrBlank => is_any(field, &["r", "read"]).then_some(Op::Read),
        OpCode::OneForWrite => match fields::whole(field, "operation") {
            Ok(0) => Some(Op::Read),
            Ok(1) => Some(Op::Write),
            _ => None,
        },
        OpCode::Scsi => match hex() {
            Ok(0x08 | 0x28 | 0x88 | 0xa8) => Some(Op::Read),
            Ok(0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae) => Some(Op::Write),
            Ok(0x35 | 0x91) => Some(Op::Other),
            Ok(0x42) => Some(Op::Discard),
            _ => None,
        },
        OpCode::Flags => hex().ok().map(|flags| if flags & 1 == 1 { Op::Read } else { Op::Write }),
    };
    op.ok_or_else(|| anyhow!("the operation {} is not a read or a write", quote(field)))
}
