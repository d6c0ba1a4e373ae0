//! The table of open files, and the appends that are buffered for each. All handles of a file share
//! its buffer, so each sees what the others wrote.
//!
//! Invariant: the volume has room for every buffer. A buffer is begun only if that holds, and a change
//! that would take the room has the buffers written first. So a full volume refuses the append itself.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use dashmap::DashMap;
use parking_lot::{Mutex, RwLock};

use super::cache::BlockCache;
use crate::error::{Error, Result};
use crate::format::MAX_FILE_BYTES;
use crate::sync;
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
    /// Held exclusively for such a change, and shared while blocks are fetched into the cache.
    pub rewriting: RwLock<()>,
    /// Whether what is appended goes into the cache too.
    pub caches_appends: AtomicBool,
    /// The offset up to which appends are known to be staged or on the device.
    pub safe_end: Mutex<Option<u64>>,
    is_staged: AtomicBool,
}

/// What a write did.
pub struct Written {
    pub offset: u64,
    /// Short only if the volume is full.
    pub length: usize,
    /// Whether it began at the end of the file.
    pub is_append: bool,
}

impl OpenFile {
    fn new(ino: Ino) -> OpenFile {
        OpenFile {
            ino,
            buffer: Mutex::default(),
            version: 0.into(),
            rewriting: RwLock::new(()),
            caches_appends: false.into(),
            safe_end: Mutex::new(None),
            is_staged: false.into(),
        }
    }

    pub fn mark_staged(&self) {
        self.is_staged.store(true, SeqCst);
    }

    /// Whether any of its appends has gone to the stage.
    pub fn is_staged(&self) -> bool {
        self.is_staged.load(SeqCst)
    }

    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }
}

pub struct OpenFiles {
    pub volume: Volume,
    pub cache: Option<BlockCache>,
    /// With the number of handles that each has.
    files: DashMap<Ino, (Arc<OpenFile>, u32)>,
    /// The bytes that buffers, and changes that are under way, may take.
    promised: AtomicU64,
    /// No buffer is begun while this is above 0.
    bans_on_buffers: AtomicU64,
    /// Shared by the changes that are not buffered, which act on the size that they have read.
    changing: sync::RwLock<()>,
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
    pub fn new(volume: Volume, cache: Option<BlockCache>) -> OpenFiles {
        OpenFiles {
            volume,
            cache,
            files: DashMap::new(),
            promised: 0.into(),
            bans_on_buffers: 0.into(),
            changing: sync::RwLock::new(()),
        }
    }

    pub fn add_handle(&self, ino: Ino) -> Result<Arc<OpenFile>> {
        self.volume.hold(ino)?;
        let new = || (Arc::new(OpenFile::new(ino)), 0);
        let mut entry = self.files.entry(ino).or_insert_with(new);
        entry.1 += 1;
        Ok(entry.0.clone())
    }

    pub fn remove_handle(&self, file: &OpenFile) {
        let flushed = self.write_buffer(file, &mut file.buffer.lock());
        // Staged appends are promised even now, so their buffer stays for the next drain to try.
        let is_kept = flushed.is_err() && file.is_staged();
        let is_done = |_: &Ino, (_, handles): &mut (_, u32)| {
            *handles -= 1;
            *handles == 0 && !is_kept
        };
        if let (Some(_), Err(error)) = (self.files.remove_if_mut(&file.ino, is_done), flushed) {
            self.promised.fetch_sub(BUFFER_BYTES, SeqCst);
            log::error!("the last appends to inode {} were not stored: {error}", file.ino);
        }
        if self.cache.is_some()
            && let Ok(attr @ Attr { nlink: 0, .. }) = self.volume.attr(file.ino)
        {
            self.uncache(file.ino, 0..attr.size);
        }
        self.volume.release(file.ino, 1);
    }

    /// Drops a range of a file from the cache.
    pub fn uncache(&self, ino: Ino, bytes: Range<u64>) {
        self.cache.iter().for_each(|cache| cache.forget(ino, bytes.clone()));
    }

    /// Drops a file's first `size` bytes from the cache, and whatever its handles have read ahead.
    pub fn forget_contents(&self, ino: Ino, size: u64) {
        let file = self.get(ino);
        let _no_fetches = file.as_ref().map(|file| file.rewriting.write());
        self.uncache(ino, 0..size);
        if let Some(file) = &file {
            file.version.fetch_add(1, SeqCst);
        }
    }

    fn cache_appended(&self, file: &OpenFile, offset: u64, bytes: &[u8]) {
        if let Some(cache) = self.cache.as_ref().filter(|_| file.caches_appends.load(SeqCst)) {
            cache.insert(file.ino, offset, bytes);
        }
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
        self.flush_where(|_| true)
    }

    pub fn flush_where(&self, wanted: impl Fn(&OpenFile) -> bool) -> Result<()> {
        let files = self.files.iter().filter(|entry| wanted(&entry.0));
        let files: Vec<_> = files.map(|entry| entry.0.clone()).collect();
        files.iter().map(|file| self.flush_before(file, u64::MAX)).fold(Ok(()), Result::and)
    }

    /// Writes all buffers, and sends later appends straight to the volume.
    pub fn stop_buffering(&self) -> Result<()> {
        self.bans_on_buffers.fetch_add(1, SeqCst);
        self.flush_all()
    }

    /// Undoes one [`OpenFiles::stop_buffering`], even if that failed.
    pub fn resume_buffering(&self) {
        self.bans_on_buffers.fetch_sub(1, SeqCst);
    }

    /// Does `work`, which replaces files, while no handle changes any. Buffering must have stopped.
    pub fn without_changes(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let _no_changes = self.changing.write();
        work()
    }

    /// After a failure the bytes stay buffered, so that every later flush fails or stores them.
    fn write_buffer(&self, file: &OpenFile, buffer: &mut Buffer) -> Result<()> {
        if !buffer.bytes.is_empty() {
            let mode = WriteMode { overdraft: true, ..WriteMode::PLAIN };
            match self.volume.write_at(file.ino, buffer.start, &buffer.bytes, mode) {
                Ok(()) => self.cache_appended(file, buffer.start, &buffer.bytes),
                // The buffer has outlived its last handle, and then its file.
                Err(Error::NotFound) => {}
                Err(error) => return Err(error),
            }
            buffer.bytes.clear();
            self.promised.fetch_sub(BUFFER_BYTES, SeqCst);
        }
        Ok(())
    }

    /// Makes any change to a file but a buffered append. It may take up to `bytes` of space, may alter
    /// the `rewritten` part of what the file has, and is given the file's size.
    pub fn change<T>(
        &self,
        file: &OpenFile,
        bytes: u64,
        rewritten: Range<u64>,
        change: impl FnOnce(u64) -> Result<T>,
    ) -> Result<T> {
        let _room = self.take_room(bytes)?;
        let _changing = self.changing.read();
        let mut buffer = file.buffer.lock();
        self.write_buffer(file, &mut buffer)?;
        let size = self.volume.attr(file.ino)?.size;
        let rewritten = rewritten.start..rewritten.end.min(size);
        let _no_fetches = (!rewritten.is_empty()).then(|| {
            let guard = file.rewriting.write();
            self.uncache(file.ino, rewritten);
            guard
        });
        let result = change(size);
        file.version.fetch_add(1, SeqCst);
        result
    }

    /// Writes at `offset`, or else at the end of the file.
    pub fn write(&self, file: &OpenFile, offset: Option<u64>, data: &[u8]) -> Result<Written> {
        if let Some(offset) = self.try_to_buffer(file, offset, data)? {
            return Ok(Written { offset, length: data.len(), is_append: true });
        }
        let bytes = data.len() as u64;
        let rewritten = offset.map_or(0..0, |offset| offset..offset.saturating_add(bytes));
        self.change(file, bytes + 2 * BLOCK_BYTES, rewritten, |size| {
            let offset = offset.unwrap_or(size);
            let length = self.volume.write_prefix(file.ino, offset, data, WriteMode::PLAIN)?;
            if length == 0 && !data.is_empty() {
                self.volume.count_refused_write();
                return Err(Error::NoSpace);
            }
            self.cache_appended(file, offset, &data[..length]);
            Ok(Written { offset, length, is_append: offset == size })
        })
    }

    /// Buffers a small write to the end of a file if there is room, and returns where it went.
    fn try_to_buffer(
        &self,
        file: &OpenFile,
        offset: Option<u64>,
        data: &[u8],
    ) -> Result<Option<u64>> {
        if data.is_empty() || data.len() as u64 >= BUFFER_BYTES {
            return Ok(None);
        }
        let mut buffer = file.buffer.lock();
        // A ban that begins later waits for this buffer, so no receive outdates the size read next.
        let is_banned = self.bans_on_buffers.load(SeqCst) > 0;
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
            if !fits || is_banned || !self.volume.is_writable() {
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
