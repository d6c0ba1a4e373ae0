//! Writes a recording as text.

use std::fmt::{self, Display, Formatter, Write as _};
use std::io::{self, Write};

use super::event::{Entry, Event, FileId, Record, Span};

/// The first word of a recording. The version follows it.
pub const MAGIC: &str = "zonal-recording";
pub const VERSION: u64 = 1;

pub struct Writer<W> {
    output: W,
    events: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(mut output: W) -> io::Result<Writer<W>> {
        writeln!(output, "{MAGIC} {VERSION}")?;
        Ok(Writer { output, events: 0 })
    }

    pub fn write(&mut self, Record { micros, thread, event }: &Record) -> io::Result<()> {
        self.events += 1;
        writeln!(self.output, "{micros} {thread} {event}")
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    pub fn events(&self) -> u64 {
        self.events
    }

    /// Writes the last line, by which a reader knows that nothing is missing.
    pub fn finish(mut self) -> io::Result<W> {
        writeln!(self.output, "end {}", self.events)?;
        self.output.flush()?;
        Ok(self.output)
    }
}

/// Any bytes as one word of printable ASCII.
struct Escaped<'a>(&'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_char('%');
        }
        self.0.iter().try_for_each(|&byte| match byte.is_ascii_graphic() && byte != b'%' {
            true => f.write_char(byte.into()),
            false => write!(f, "%{byte:02X}"),
        })
    }
}

impl Display for FileId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Display for Entry {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.directory, Escaped(&self.name))
    }
}

impl Display for Span {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.file, self.offset, self.length)
    }
}

impl Display for Event {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Event::Thread(name) => write!(f, "thread {}", Escaped(name)),
            Event::Found(file, entry, size) => write!(f, "found {file} {entry} {size}"),
            Event::Filled(span) => write!(f, "filled {span}"),
            Event::Create(file, entry) => write!(f, "create {file} {entry}"),
            Event::Mkdir(file, entry) => write!(f, "mkdir {file} {entry}"),
            Event::Mknod(file, entry) => write!(f, "mknod {file} {entry}"),
            Event::Link(file, entry) => write!(f, "link {file} {entry}"),
            Event::Unlink(entry) => write!(f, "unlink {entry}"),
            Event::Rmdir(entry) => write!(f, "rmdir {entry}"),
            Event::Rename(from, to) => write!(f, "rename {from} {to}"),
            Event::Exchange(one, other) => write!(f, "exchange {one} {other}"),
            Event::Delete(file) => write!(f, "delete {file}"),
            Event::Open(file) => write!(f, "open {file}"),
            Event::Close(file) => write!(f, "close {file}"),
            Event::Read(span) => write!(f, "read {span}"),
            Event::Write(span) => write!(f, "write {span}"),
            Event::Store(span) => write!(f, "store {span}"),
            Event::Flush(span) => write!(f, "flush {span}"),
            Event::Sync(file) => write!(f, "sync {file}"),
            Event::SyncAll => write!(f, "syncall"),
            Event::Truncate(file, size) => write!(f, "truncate {file} {size}"),
            Event::Reserve(span) => write!(f, "reserve {span}"),
            Event::Punch(span) => write!(f, "punch {span}"),
            Event::Hint(file, hint) => write!(f, "hint {file} {hint}"),
            Event::Pin(file, value) => write!(f, "pin {file} {}", Escaped(value)),
        }
    }
}
