//! The data cache, which does for a program that embeds a volume what the page cache does on a mount.
//!
//! Invariant: a cached block is what the volume has. Only whole blocks are cached, so no append
//! changes one. Any other change excludes the fetches of its file while it drops the blocks it touched.

mod blocks;
mod frames;
mod scans;

use std::ops::Range;

use parking_lot::{Mutex, RwLock};

pub use self::blocks::BlockCache;
pub use self::scans::Scans;
use crate::error::Result;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Bytes, Volume};

/// The most that is read from the device at once.
const MAX_FETCH_BLOCKS: u64 = 256;
/// A read that is at least this long is taken for part of a scan.
const LONG_READ_BYTES: usize = 256 << 10;

/// Reads one file through the cache.
pub struct CachedReader<'a> {
    pub cache: &'a BlockCache,
    pub volume: &'a Volume,
    pub ino: Ino,
    /// Held exclusively by a change to bytes that the file has already.
    pub rewriting: &'a RwLock<()>,
    pub scans: &'a Mutex<Scans>,
}

impl CachedReader<'_> {
    /// Reads what the volume has of the file. The count is short only where that ends.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let hit = self.cache.read(self.ino, offset, buffer);
        if hit.is_all_requested {
            return Ok(hit.length);
        }
        let end = offset.saturating_add(buffer.len() as u64).div_ceil(BLOCK_BYTES);
        let mut done = hit.length;
        while done < buffer.len() {
            let position = offset + done as u64;
            let fetched = self.fetch(position / BLOCK_BYTES..end)?;
            let bytes =
                fetched.as_slice().get((position % BLOCK_BYTES) as usize..).unwrap_or_default();
            let length = bytes.len().min(buffer.len() - done);
            if length == 0 {
                break;
            }
            buffer[done..][..length].copy_from_slice(&bytes[..length]);
            done += length;
            done += self.cache.read(self.ino, offset + done as u64, &mut buffer[done..]).length;
        }
        let read = offset..offset + done as u64;
        if !self.scans.lock().is_sequential(read.clone()) && done < LONG_READ_BYTES {
            self.cache.request(self.ino, read);
        }
        Ok(done)
    }

    pub fn is_cached(&self, bytes: Range<u64>) -> bool {
        let blocks = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
        self.cache.first_missing(self.ino, blocks).is_none()
    }

    /// Brings a range into the cache, as far as speculative blocks have room there.
    pub fn prefetch(&self, bytes: Range<u64>) -> Result<()> {
        let mut next = bytes.start / BLOCK_BYTES;
        let end = bytes.end.div_ceil(BLOCK_BYTES).min(next + self.cache.speculative_blocks() / 2);
        while let Some(first) = self.cache.first_missing(self.ino, next..end) {
            let choose = |window: Option<u64>| {
                first..end.clamp(first + window.unwrap_or(0), first + MAX_FETCH_BLOCKS)
            };
            next = self.scans.lock().plan_fetch(first, self.most_ahead(), choose).end;
            let fetched = self.load(first..next)?;
            if (fetched.as_slice().len() as u64) < (next - first) * BLOCK_BYTES || next >= end {
                break;
            }
        }
        Ok(())
    }

    /// Several scans must have room for their windows.
    fn most_ahead(&self) -> u64 {
        (self.cache.speculative_blocks() / 8).min(MAX_FETCH_BLOCKS)
    }

    /// Reads the first of the `missing` blocks or more.
    fn fetch(&self, missing: Range<u64>) -> Result<Bytes> {
        let Range { start, end } = missing;
        let needed = start..end.min(start + MAX_FETCH_BLOCKS);
        let choose = |window: Option<u64>| start..needed.end.max(start + window.unwrap_or(0));
        let blocks = self.scans.lock().plan_fetch(start, self.most_ahead(), choose);
        match self.load(blocks.clone()) {
            // Damage in the blocks after a read must not fail it.
            Err(_) if blocks != needed => self.load(needed),
            loaded => loaded,
        }
    }

    /// Reads `blocks` from the volume, and caches them.
    fn load(&self, blocks: Range<u64>) -> Result<Bytes> {
        let (offset, length) =
            (blocks.start * BLOCK_BYTES, (blocks.end - blocks.start) * BLOCK_BYTES);
        let _no_rewriting = self.rewriting.read();
        let fetched = self.volume.read_bytes(self.ino, offset, length as usize)?;
        self.cache.insert(self.ino, offset, fetched.as_slice());
        Ok(fetched)
    }
}
