//! A handle of an open file.

use std::io::{self, SeekFrom};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::appends::{OpenFile, Written};
use super::batch::{self, ReadRequest};
use super::cached_reads::{CachedReader, ReadHistory};
use super::embedding::{Shared, Usage};
use super::read_ahead::ReadAhead;
use crate::error::{Error, Result};
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Allocate, Attr, Seek, SetAttr, Use};

/// How long a file's data is expected to live beside that of other files. These are Linux's
/// write-life hints, and RocksDB's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lifetime {
    /// Nothing has been said, so the volume infers it.
    NotSet = 0,
    /// The writer says that it does not know.
    None = 1,
    /// As a write-ahead log's.
    Short = 2,
    /// Longer than that.
    Medium = 3,
    /// Longer than medium.
    Long = 4,
    /// The longest.
    Extreme = 5,
}

impl Lifetime {
    /// The hint that has this number in `F_SET_RW_HINT`.
    pub fn from_number(number: u8) -> Option<Lifetime> {
        use Lifetime::*;
        [NotSet, None, Short, Medium, Long, Extreme].get(usize::from(number)).copied()
    }
}

/// An open regular file, from [`Files`](super::Files). It keeps the file, even if that loses its last
/// name, until it is dropped.
///
/// Small writes at the end of the file are buffered, up to 1 MiB. The buffer's space is set aside, so a
/// full volume refuses the write itself. Every handle of the file sees those bytes at once. They reach
/// the volume when the buffer is full, at a flush, or when a handle is dropped, and until then they
/// end with the process. [`Read`](io::Read) reads ahead, and the calls that take an offset do not.
pub struct File {
    shared: Arc<Shared>,
    file: Arc<OpenFile>,
    usage: Usage,
    /// Only a draft has any.
    has_uncommitted_changes: AtomicBool,
    history: ReadHistory,
    position: u64,
    read_ahead: ReadAhead,
}

impl File {
    pub(super) fn open(shared: Arc<Shared>, ino: Ino) -> Result<File> {
        let file = File {
            file: shared.open.add_handle(ino)?,
            shared,
            usage: Usage::default(),
            has_uncommitted_changes: false.into(),
            history: ReadHistory::default(),
            position: 0,
            read_ahead: ReadAhead::default(),
        };
        file.trace(Use::Open);
        Ok(file)
    }

    fn trace(&self, how: Use) {
        let thread = || nix::unistd::gettid().as_raw() as u32;
        self.shared.open.volume.trace_use(self.ino(), how, thread);
    }

    /// The file's inode number, which no other file of the volume ever has.
    pub fn ino(&self) -> Ino {
        self.file.ino
    }

    /// The file's attributes.
    pub fn attr(&self) -> Result<Attr> {
        self.shared.open.attr(self.ino())
    }

    /// Reads from `offset` on, and returns the count, which is short only at the file's end.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.trace(Use::Read { offset, length: buffer.len() as u64 });
        if offset == 0 {
            let thread = nix::unistd::gettid().as_raw() as u32;
            self.shared.open.volume.began_reading(self.ino(), thread);
        }
        let read = |offset, buffer: &mut [u8]| match self.cached_reader() {
            Some(reader) => reader.read(offset, buffer),
            None => self.shared.open.volume.read(self.ino(), offset, buffer),
        };
        // Only a read that meets the end of the stored bytes has to look at the buffer.
        let length = read(offset, buffer)?;
        if length == buffer.len() {
            return Ok(length);
        }
        self.shared.open.flush_before(&self.file, offset.saturating_add(buffer.len() as u64))?;
        Ok(length + read(offset + length as u64, &mut buffer[length..])?)
    }

    fn cached_reader(&self) -> Option<CachedReader<'_>> {
        let cache = self.shared.open.cache.as_ref().filter(|_| self.usage.caches_reads)?;
        let Shared { open, helpers, .. } = &*self.shared;
        Some(CachedReader { cache, open, file: &self.file, history: &self.history, helpers })
    }

    /// Does several reads, and gives each its own result. Neighbours share a read of the device,
    /// and the others run side by side.
    pub fn read_batch(&self, requests: &mut [ReadRequest<'_>]) {
        let is_cached = |bytes| self.cached_reader().is_some_and(|reader| reader.is_cached(bytes));
        batch::read(requests, &self.shared.helpers, is_cached, |offset, buffer| {
            self.read_at(offset, buffer)
        });
    }

    /// The first offset from `offset` on that has data, or a hole: see [`Volume::seek`](crate::Volume::seek).
    pub fn find(&self, offset: u64, target: Seek) -> Result<Option<u64>> {
        self.shared.open.flush_before(&self.file, u64::MAX)?;
        self.shared.open.volume.seek(self.ino(), offset, target)
    }

    /// Writes at `offset`. If the volume fills up, a first part may have been written.
    pub fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.write_whole(Some(offset), data).map(drop)
    }

    /// Writes at the end of the file, in one piece whatever other threads append, and returns the
    /// offset. If the volume fills up, a first part may have been written.
    pub fn append(&self, data: &[u8]) -> Result<u64> {
        self.write_whole(None, data)
    }

    fn write_whole(&self, offset: Option<u64>, data: &[u8]) -> Result<u64> {
        let written = self.write_part(offset, data)?;
        if written.length == data.len() { Ok(written.offset) } else { Err(Error::NoSpace) }
    }

    fn write_part(&self, offset: Option<u64>, data: &[u8]) -> Result<Written> {
        match &self.shared.staging {
            Some(staging) if !self.usage.is_draft => staging.write(&self.file, offset, data),
            _ => self.made_to_survive(self.shared.open.write(&self.file, offset, data)),
        }
    }

    /// Passes on the result of a change, once it would survive the process if it has to.
    fn made_to_survive<T>(&self, result: Result<T>) -> Result<T> {
        if self.usage.is_draft {
            self.has_uncommitted_changes.store(true, SeqCst);
            return result;
        }
        self.shared.made_to_survive(result)
    }

    /// Truncates or extends the file.
    pub fn set_len(&self, size: u64) -> Result<()> {
        let change = SetAttr { size: Some(size), ..SetAttr::default() };
        let resize = || {
            let set = |_| self.shared.open.volume.set_attr(self.ino(), &change).map(drop);
            self.made_to_survive(self.shared.open.change(&self.file, 0, size..u64::MAX, set))
        };
        match &self.shared.staging {
            Some(staging) => staging.resize(&self.file, size, resize),
            None => resize(),
        }
    }

    /// Reserves, zeroes or frees a range.
    pub fn allocate(&self, offset: u64, length: u64, mode: Allocate) -> Result<()> {
        let bytes =
            if mode == Allocate::PunchHole { 0 } else { length.saturating_add(2 * BLOCK_BYTES) };
        let zeroed = match mode {
            Allocate::Reserve { .. } => 0..0,
            _ => offset..offset.saturating_add(length),
        };
        let allocate = |_| self.shared.open.volume.allocate(self.ino(), offset, length, mode);
        let result = self.shared.open.change(&self.file, bytes, zeroed, allocate);
        // No read can tell that a mere reservation has been lost.
        if mode == (Allocate::Reserve { keep_size: true }) {
            result
        } else {
            self.made_to_survive(result)
        }
    }

    /// Says how long the data that reaches the volume from now on will live. Data with one hint is
    /// kept together, so that its zones die whole.
    pub fn set_lifetime(&self, lifetime: Lifetime) -> Result<()> {
        self.shared.open.volume.set_hint(self.ino(), lifetime as u8)
    }

    /// Makes the file durable, and every other change that has reached the volume.
    pub fn sync(&self) -> Result<()> {
        let had_changes = self.has_uncommitted_changes.swap(false, SeqCst);
        let flushed = self.shared.open.flush_before(&self.file, u64::MAX);
        let synced = flushed.and_then(|()| self.shared.open.volume.sync());
        self.has_uncommitted_changes.fetch_or(had_changes && synced.is_err(), SeqCst);
        synced
    }
}

/// For a volume that [`Files::embed`](super::Files::embed) has opened.
#[doc(hidden)]
impl File {
    pub fn set_usage(&mut self, usage: Usage) {
        self.usage = usage;
        self.file.caches_appends.fetch_or(usage.caches_writes, SeqCst);
    }

    /// Brings a range into the cache. It is [`Error::Unsupported`] if reads do not use one.
    pub fn prefetch(&self, bytes: Range<u64>) -> Result<()> {
        self.cached_reader().ok_or(Error::Unsupported)?.prefetch(bytes)
    }

    /// Drops a range from the cache.
    pub fn uncache(&self, bytes: Range<u64>) -> Result<()> {
        self.shared.open.uncache(self.ino(), bytes.start..bytes.end.min(self.attr()?.size));
        Ok(())
    }

    /// Drops the handle, and reports what dropping it could only log. A draft then survives the process.
    pub fn close(self) -> Result<()> {
        self.shared.open.flush_before(&self.file, u64::MAX)?;
        if self.has_uncommitted_changes.load(SeqCst) {
            self.shared.made_to_survive(Ok(()))
        } else {
            Ok(())
        }
    }
}

impl io::Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut read_ahead = std::mem::take(&mut self.read_ahead);
        let read = |offset, buffer: &mut [u8]| self.read_at(offset, buffer);
        let length = read_ahead.read(self.position, buffer, self.file.version(), read)?;
        (self.read_ahead, self.position) = (read_ahead, self.position + length as u64);
        Ok(length)
    }
}

impl io::Write for File {
    /// The count is short only if the volume is full.
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let length = self.write_part(Some(self.position), data)?.length;
        self.position += length as u64;
        Ok(length)
    }

    /// Hands buffered appends to the volume, which makes them durable within five seconds.
    fn flush(&mut self) -> io::Result<()> {
        Ok(self.shared.open.flush_before(&self.file, u64::MAX)?)
    }
}

impl io::Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.attr()?.size.checked_add_signed(distance),
        };
        self.position = position.ok_or_else(|| Error::invalid("the position is out of range"))?;
        Ok(self.position)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.history.in_flight.await_all();
        self.trace(Use::Close);
        self.shared.open.remove_handle(&self.file);
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("File").field("ino", &self.ino()).field("position", &self.position).finish()
    }
}
