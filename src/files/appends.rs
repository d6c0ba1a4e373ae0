//! The table of open files, and the appends that are buffered for each. All handles of a file share
//! its buffer, so each sees what the others wrote.
//!
//! Invariant: the volume has room for every buffer. A buffer is begun only if that holds, and a change
//! that would take the room has the buffers written first. So a full volume refuses the append itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use dashmap::DashMap;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::format::MAX_FILE_BYTES;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Attr, Volume, WriteMode};

/// A buffer ends at a multiple of this, so that the volume gets whole blocks.
const BUFFER_BYTES: u64 = 1 << 20;

/// Bytes that follow the end of a file.
#[derive(Default)]
pub struct Buffer {
    /// The file's size in the volume, while there are bytes.
    start: u64,
    bytes: Vec<u8>,
}

impl Buffer {
    fn end(&self) -> Option<u64> {
        (!self.bytes.is_empty()).then(|| self.start + self.bytes.len() as u64)
    }
}

pub struct OpenFile {
    pub ino: Ino,
    /// Also held while the file's size changes.
    buffer: Mutex<Buffer>,
    /// Rises after each change of bytes that were there already.
    version: AtomicU64,
}

impl OpenFile {
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }
}

pub struct OpenFiles {
    pub volume: Volume,
    /// With the number of handles that each has.
    files: DashMap<Ino, (Arc<OpenFile>, u32)>,
    /// The bytes that buffers, and changes that are under way, may take.
    promised: AtomicU64,
    is_closed: AtomicBool,
}

/// Space that a change may take, and that no new buffer counts on.
pub struct Room<'a> {
    promised: &'a AtomicU64,
    bytes: u64,
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.promised.fetch_sub(self.bytes, SeqCst);
    }
}

impl OpenFiles {
    pub fn new(volume: Volume) -> OpenFiles {
        OpenFiles { volume, files: DashMap::new(), promised: 0.into(), is_closed: false.into() }
    }

    pub fn add_handle(&self, ino: Ino) -> Result<Arc<OpenFile>> {
        self.volume.hold(ino)?;
        let new = || (Arc::new(OpenFile { ino, buffer: Mutex::default(), version: 0.into() }), 0);
        let mut entry = self.files.entry(ino).or_insert_with(new);
        entry.1 += 1;
        Ok(entry.0.clone())
    }

    pub fn remove_handle(&self, file: &OpenFile) {
        let flushed = self.write_buffer(file, &mut file.buffer.lock());
        let is_last = |_: &Ino, (_, handles): &mut (_, u32)| {
            *handles -= 1;
            *handles == 0
        };
        if let (Some(_), Err(error)) = (self.files.remove_if_mut(&file.ino, is_last), flushed) {
            self.promised.fetch_sub(BUFFER_BYTES, SeqCst);
            log::error!("the last appends to inode {} were not stored: {error}", file.ino);
        }
        self.volume.release(file.ino, 1);
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.files.contains_key(&ino)
    }

    fn get(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.files.get(&ino).map(|entry| entry.0.clone())
    }

    /// An inode's attributes, with its buffered appends in its size.
    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        let Some(file) = self.get(ino) else { return self.volume.attr(ino) };
        let (buffer, attr) = (file.buffer.lock(), self.volume.attr(ino)?);
        Ok(Attr { size: buffer.end().unwrap_or(attr.size), ..attr })
    }

    /// Returns whether the volume has room for these bytes beside all else that is promised.
    fn promise(&self, bytes: u64) -> bool {
        self.promised.fetch_add(bytes, SeqCst) + bytes <= self.volume.free_bytes()
    }

    /// Prepares for a change that takes up to `bytes`. The caller must not have a buffer locked.
    pub fn take_room(&self, bytes: u64) -> Result<Room<'_>> {
        // More than is free is as good as any more, and cannot overflow.
        let bytes = bytes.min(self.volume.free_bytes() + 1);
        let (fits, room) = (self.promise(bytes), Room { promised: &self.promised, bytes });
        if !fits {
            self.flush_all()?;
        }
        Ok(room)
    }

    pub fn flush(&self, ino: Ino) -> Result<()> {
        self.get(ino).map_or(Ok(()), |file| self.flush_before(&file, u64::MAX))
    }

    /// Writes a file's buffer if it has bytes before offset `end`.
    pub fn flush_before(&self, file: &OpenFile, end: u64) -> Result<()> {
        let mut buffer = file.buffer.lock();
        if buffer.start < end { self.write_buffer(file, &mut buffer) } else { Ok(()) }
    }

    pub fn flush_all(&self) -> Result<()> {
        let files: Vec<_> = self.files.iter().map(|entry| entry.0.clone()).collect();
        files.iter().map(|file| self.flush_before(file, u64::MAX)).fold(Ok(()), Result::and)
    }

    /// Writes all buffers, and sends later appends straight to the volume.
    pub fn stop_buffering(&self) -> Result<()> {
        self.is_closed.store(true, SeqCst);
        self.flush_all()
    }

    /// After a failure the bytes stay buffered, so that every later flush fails or stores them.
    fn write_buffer(&self, file: &OpenFile, buffer: &mut Buffer) -> Result<()> {
        if !buffer.bytes.is_empty() {
            let mode = WriteMode { overdraft: true, ..WriteMode::PLAIN };
            self.volume.write_at(file.ino, buffer.start, &buffer.bytes, mode)?;
            buffer.bytes.clear();
            self.promised.fetch_sub(BUFFER_BYTES, SeqCst);
        }
        Ok(())
    }

    /// Makes any change to a file but a buffered append. It may take up to `bytes` of space, and is
    /// given the file's size.
    pub fn change<T>(
        &self,
        file: &OpenFile,
        bytes: u64,
        change: impl FnOnce(u64) -> Result<T>,
    ) -> Result<T> {
        let _room = self.take_room(bytes)?;
        let mut buffer = file.buffer.lock();
        self.write_buffer(file, &mut buffer)?;
        let result = change(self.volume.attr(file.ino)?.size);
        file.version.fetch_add(1, SeqCst);
        result
    }

    /// Writes at `offset`, or else at the end of the file. Returns where that was, and the count,
    /// which is short only if the volume is full.
    pub fn write(&self, file: &OpenFile, offset: Option<u64>, data: &[u8]) -> Result<(u64, usize)> {
        if let Some(offset) = self.buffer(file, offset, data)? {
            return Ok((offset, data.len()));
        }
        self.change(file, data.len() as u64 + 2 * BLOCK_BYTES, |size| {
            let offset = offset.unwrap_or(size);
            match self.volume.write_prefix(file.ino, offset, data, WriteMode::PLAIN)? {
                0 if !data.is_empty() => {
                    self.volume.count_refused_write();
                    Err(Error::NoSpace)
                }
                length => Ok((offset, length)),
            }
        })
    }

    /// Buffers a small write to the end of a file if there is room, and returns where it went.
    fn buffer(&self, file: &OpenFile, offset: Option<u64>, data: &[u8]) -> Result<Option<u64>> {
        if data.is_empty() || data.len() as u64 >= BUFFER_BYTES {
            return Ok(None);
        }
        let mut buffer = file.buffer.lock();
        let end =
            buffer.end().map_or_else(|| self.volume.attr(file.ino).map(|attr| attr.size), Ok)?;
        if offset.is_some_and(|offset| offset != end) || end > MAX_FILE_BYTES - BUFFER_BYTES {
            return Ok(None);
        }
        let boundary = |offset: u64| (offset / BUFFER_BYTES + 1) * BUFFER_BYTES;
        let first = if buffer.bytes.is_empty() { end } else { buffer.start };
        let (now, later) = data.split_at(data.len().min((boundary(first) - end) as usize));
        // Everything is promised first, so that the write is buffered whole or not at all.
        let new_buffers = u64::from(buffer.bytes.is_empty()) + u64::from(!later.is_empty());
        if new_buffers > 0 {
            let fits = self.promise(new_buffers * BUFFER_BYTES);
            if !fits || self.is_closed.load(SeqCst) || !self.volume.is_writable() {
                self.promised.fetch_sub(new_buffers * BUFFER_BYTES, SeqCst);
                return Ok(None);
            }
        }
        buffer.start = first;
        buffer.bytes.extend_from_slice(now);
        if !later.is_empty() {
            if let Err(error) = self.write_buffer(file, &mut buffer) {
                buffer.bytes.truncate((end - first) as usize);
                self.promised.fetch_sub(new_buffers * BUFFER_BYTES, SeqCst);
                return Err(error);
            }
            buffer.start = boundary(first);
            buffer.bytes.extend_from_slice(later);
        }
        Ok(Some(end))
    }
}
