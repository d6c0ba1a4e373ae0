//! A handle of an open file.

use std::io::{self, SeekFrom};
use std::sync::Arc;

use super::appends::{OpenFile, OpenFiles};
use super::batch::{self, ReadRequest};
use super::read_ahead::ReadAhead;
use crate::error::{Error, Result};
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Allocate, Attr, Seek, SetAttr};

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
    files: Arc<OpenFiles>,
    file: Arc<OpenFile>,
    position: u64,
    read_ahead: ReadAhead,
}

impl File {
    pub(super) fn open(files: Arc<OpenFiles>, ino: Ino) -> Result<File> {
        let file = files.add_handle(ino)?;
        Ok(File { files, file, position: 0, read_ahead: ReadAhead::default() })
    }

    /// The file's inode number, which no other file of the volume ever has.
    pub fn ino(&self) -> Ino {
        self.file.ino
    }

    /// The file's attributes.
    pub fn attr(&self) -> Result<Attr> {
        self.files.attr(self.ino())
    }

    /// Reads from `offset` on, and returns the count, which is short only at the file's end.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_at(&self.files, &self.file, offset, buffer)
    }

    /// Does several reads, and gives each its own result. Neighbours share a read of the device.
    pub fn read_batch(&self, requests: &mut [ReadRequest<'_>]) {
        batch::read(requests, |offset, buffer| self.read_at(offset, buffer));
    }

    /// The first offset from `offset` on that has data, or a hole: see [`Volume::seek`](crate::Volume::seek).
    pub fn find(&self, offset: u64, target: Seek) -> Result<Option<u64>> {
        self.files.flush_before(&self.file, u64::MAX)?;
        self.files.volume.seek(self.ino(), offset, target)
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
        let (offset, length) = self.files.write(&self.file, offset, data)?;
        if length == data.len() { Ok(offset) } else { Err(Error::NoSpace) }
    }

    /// Truncates or extends the file.
    pub fn set_len(&self, size: u64) -> Result<()> {
        let change = SetAttr { size: Some(size), ..SetAttr::default() };
        self.files
            .change(&self.file, 0, |_| self.files.volume.set_attr(self.ino(), &change).map(drop))
    }

    /// Reserves, zeroes or frees a range.
    pub fn allocate(&self, offset: u64, length: u64, mode: Allocate) -> Result<()> {
        let bytes =
            if mode == Allocate::PunchHole { 0 } else { length.saturating_add(2 * BLOCK_BYTES) };
        self.files.change(&self.file, bytes, |_| {
            self.files.volume.allocate(self.ino(), offset, length, mode)
        })
    }

    /// Says how long the data that reaches the volume from now on will live. Data with one hint is
    /// kept together, so that its zones die whole.
    pub fn set_lifetime(&self, lifetime: Lifetime) -> Result<()> {
        self.files.volume.set_hint(self.ino(), lifetime as u8)
    }

    /// Makes the file durable, and every other change that has reached the volume.
    pub fn sync(&self) -> Result<()> {
        self.files.flush_before(&self.file, u64::MAX)?;
        self.files.volume.sync()
    }
}

fn read_at(files: &OpenFiles, file: &OpenFile, offset: u64, buffer: &mut [u8]) -> Result<usize> {
    // Only a read that meets the end of the stored bytes has to look at the buffer.
    let length = files.volume.read(file.ino, offset, buffer)?;
    if length == buffer.len() {
        return Ok(length);
    }
    files.flush_before(file, offset.saturating_add(buffer.len() as u64))?;
    Ok(length + files.volume.read(file.ino, offset + length as u64, &mut buffer[length..])?)
}

impl io::Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let File { files, file, position, read_ahead } = self;
        let read = |offset, buffer: &mut [u8]| read_at(files, file, offset, buffer);
        let length = read_ahead.read(*position, buffer, file.version(), read)?;
        *position += length as u64;
        Ok(length)
    }
}

impl io::Write for File {
    /// The count is short only if the volume is full.
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let (_, length) = self.files.write(&self.file, Some(self.position), data)?;
        self.position += length as u64;
        Ok(length)
    }

    /// Hands buffered appends to the volume, which makes them durable within five seconds.
    fn flush(&mut self) -> io::Result<()> {
        Ok(self.files.flush_before(&self.file, u64::MAX)?)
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
        self.files.remove_handle(&self.file);
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("File").field("ino", &self.ino()).field("position", &self.position).finish()
    }
}
