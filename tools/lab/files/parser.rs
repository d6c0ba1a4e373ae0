//! Reads the lines of a recording.

use anyhow::{Context, Result, bail, ensure};
use zonal::format::MAX_FILE_BYTES;
use zonal::recording::{Entry, Event, FileId, MAGIC, Record, Span, VERSION};

use crate::trace::source::Lines;

/// RWH_WRITE_LIFE_EXTREME.
const MAX_HINT: u64 = 5;

/// Passes each record to `take`, with the number of its line. Returns whether the recording has
/// its last line. If `may_be_unfinished`, it need not, and may end in the middle of a line.
pub fn read(
    lines: &mut Lines<'_>,
    may_be_unfinished: bool,
    mut take: impl FnMut(u64, Record) -> Result<()>,
) -> Result<bool> {
    let (mut events, mut last_line, mut has_begun, mut has_ended) = (0, 0, false, false);
    while let Some((number, line)) = lines.next()? {
        last_line = number;
        let at_line = || format!("line {number}");
        let mut words = Words(line.trim_ascii());
        if words.0.is_empty() || words.0.starts_with(b"#") {
            continue;
        }
        ensure!(!has_ended, "line {number} follows the `end` line; give one recording at a time");
        if !std::mem::replace(&mut has_begun, true) {
            words.header().with_context(at_line)?;
        } else if let Some(count) = words.0.strip_prefix(b"end") {
            Words(count).end(events).with_context(at_line)?;
            has_ended = true;
        } else {
            let record = words.record();
            if may_be_unfinished && !lines.has_line_end() {
                break;
            }
            record.and_then(|record| take(number, record)).with_context(at_line)?;
            events += 1;
        }
    }
    ensure!(
        has_ended || may_be_unfinished,
        "line {last_line}: the recording stops here without its `end` line, so it was cut short or \
         is still being made; --unfinished replays what there is"
    );
    Ok(has_ended)
}

/// What is left of a line.
struct Words<'a>(&'a [u8]);

fn shown(word: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&word[..word.len().min(40)]))
}

impl<'a> Words<'a> {
    fn word(&mut self, what: &str) -> Result<&'a [u8]> {
        let rest = self.0.trim_ascii_start();
        let length = rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
        ensure!(length > 0, "{what} is missing");
        let word;
        (word, self.0) = rest.split_at(length);
        Ok(word)
    }

    fn finish(&mut self) -> Result<()> {
        let rest = self.0.trim_ascii_start();
        ensure!(rest.is_empty(), "{} is one field too many", shown(rest));
        Ok(())
    }

    fn number(&mut self, what: &str, most: u64) -> Result<u64> {
        let word = self.word(what)?;
        let append = |number: u64, digit: &u8| {
            number.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
        };
        match word.iter().try_fold(0, append) {
            Some(number) if number <= most => Ok(number),
            _ => bail!("{what} is {}, and must be a whole number from 0 to {most}", shown(word)),
        }
    }

    fn text(&mut self, what: &str) -> Result<Vec<u8>> {
        let word = self.word(what)?;
        if word == b"%" {
            return Ok(Vec::new());
        }
        let mut parts = word.split(|&byte| byte == b'%');
        let mut text = parts.next().unwrap_or_default().to_vec();
        for part in parts {
            let digit = |index: usize| char::from(*part.get(index)?).to_digit(16);
            let (Some(high), Some(low)) = (digit(0), digit(1)) else {
                bail!("{what} is {}, in which a % lacks its two hexadecimal digits", shown(word));
            };
            text.push((high * 16 + low) as u8);
            text.extend(&part[2..]);
        }
        Ok(text)
    }

    fn file(&mut self) -> Result<FileId> {
        self.number("the file", u64::MAX).map(FileId)
    }

    fn entry(&mut self) -> Result<Entry> {
        let directory = FileId(self.number("the directory", u64::MAX)?);
        Ok(Entry { directory, name: self.text("the name")? })
    }

    fn size(&mut self) -> Result<u64> {
        self.number("the size", MAX_FILE_BYTES)
    }

    fn span(&mut self) -> Result<Span> {
        let (file, offset) = (self.file()?, self.number("the offset", MAX_FILE_BYTES)?);
        Ok(Span { file, offset, length: self.number("the length", MAX_FILE_BYTES - offset)? })
    }

    fn header(&mut self) -> Result<()> {
        ensure!(
            self.word("the first word")? == MAGIC.as_bytes(),
            "this is neither a recording, which begins with `{MAGIC}`, nor a RocksDB LOG; \
             for a block trace use `zonal-lab sim`"
        );
        let version = self.number("the version", u64::MAX)?;
        ensure!(version == VERSION, "the recording has version {version}; use a newer zonal-lab");
        self.finish()
    }

    fn end(&mut self, events: u64) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let expected = self.number("the count of events", u64::MAX)?;
        ensure!(
            expected == events,
            "the recording had {expected} events and now has {events}, so lines were lost or added"
        );
        self.finish()
    }

    fn record(&mut self) -> Result<Record> {
        let micros = self.number("the time", u64::MAX)?;
        let thread = self.number("the thread", u32::MAX.into())? as u32;
        let event = match self.word("the event")? {
            b"write" => Event::Write(self.span()?),
            b"store" => Event::Store(self.span()?),
            b"read" => Event::Read(self.span()?),
            b"thread" => Event::Thread(self.text("the name")?),
            b"found" => Event::Found(self.file()?, self.entry()?, self.size()?),
            b"filled" => Event::Filled(self.span()?),
            b"create" => Event::Create(self.file()?, self.entry()?),
            b"mkdir" => Event::Mkdir(self.file()?, self.entry()?),
            b"mknod" => Event::Mknod(self.file()?, self.entry()?),
            b"link" => Event::Link(self.file()?, self.entry()?),
            b"unlink" => Event::Unlink(self.entry()?),
            b"rmdir" => Event::Rmdir(self.entry()?),
            b"rename" => Event::Rename(self.entry()?, self.entry()?),
            b"exchange" => Event::Exchange(self.entry()?, self.entry()?),
            b"delete" => Event::Delete(self.file()?),
            b"open" => Event::Open(self.file()?),
            b"close" => Event::Close(self.file()?),
            b"flush" => Event::Flush(self.span()?),
            b"sync" => Event::Sync(self.file()?),
            b"syncall" => Event::SyncAll,
            b"truncate" => Event::Truncate(self.file()?, self.size()?),
            b"reserve" => Event::Reserve(self.span()?),
            b"punch" => Event::Punch(self.span()?),
            b"hint" => Event::Hint(self.file()?, self.number("the hint", MAX_HINT)? as u8),
            b"pin" => Event::Pin(self.file()?, self.text("the lifetime")?),
            other => bail!("there is no event {}", shown(other)),
        };
        self.finish()?;
        Ok(Record { micros, thread, event })
    }
}
