//! Reading through the data cache, which does for a program that embeds a volume what the page cache
//! does on a mount.
//!
//! Invariant: a cached block is what the volume has. Only whole blocks are cached, so no append
//! changes one. Any other change excludes the fetches of its file while it drops the blocks it touched.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::appends::{OpenFile, OpenFiles};
use super::cache::{BlockCache, InFlight, Scans};
use super::helpers::Helpers;
use crate::error::Result;
use crate::units::{BLOCK_BYTES, blocks_touched};
use crate::volume::Bytes;

/// The most that is read from the device at once.
const MAX_FETCH_BLOCKS: u64 = 256;
/// A read that is at least this long is taken for part of a scan.
const LONG_READ_BYTES: usize = 256 << 10;

/// What one handle's reads leave for its next.
#[derive(Default)]
pub struct ReadHistory {
    scans: Mutex<Scans>,
    pub in_flight: Arc<InFlight>,
}

/// Reads one file through the cache.
pub struct CachedReader<'a> {
    pub cache: &'a BlockCache,
    pub open: &'a Arc<OpenFiles>,
    pub file: &'a Arc<OpenFile>,
    pub history: &'a ReadHistory,
    pub helpers: &'a Helpers,
}

impl CachedReader<'_> {
    /// Reads what the volume has of the file. The count is short only where that ends.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let hit = self.cache.read(self.file.ino, offset, buffer);
        if hit.is_all_requested {
            return Ok(hit.length);
        }
        let end = offset.saturating_add(buffer.len() as u64).div_ceil(BLOCK_BYTES);
        let mut done = hit.length;
        while done < buffer.len() {
            let position = offset + done as u64;
            if !self.history.in_flight.await_block(position / BLOCK_BYTES) {
                let fetched = self.fetch(position / BLOCK_BYTES..end)?;
                let skip = (position % BLOCK_BYTES) as usize;
                let bytes = fetched.as_slice().get(skip..).unwrap_or_default();
                let length = bytes.len().min(buffer.len() - done);
                if length == 0 {
                    break;
                }
                buffer[done..][..length].copy_from_slice(&bytes[..length]);
                done += length;
            }
            done +=
                self.cache.read(self.file.ino, offset + done as u64, &mut buffer[done..]).length;
        }
        let read = offset..offset + done as u64;
        if self.history.scans.lock().is_sequential(read.clone()) || done >= LONG_READ_BYTES {
            self.read_ahead_of(read.end / BLOCK_BYTES);
        } else {
            self.cache.request(self.file.ino, read);
        }
        Ok(done)
    }

    /// Once a scan has reached its last fetch at `block`, has a helper fetch what follows.
    fn read_ahead_of(&self, block: u64) {
        let mut scans = self.history.scans.lock();
        let Some(helpers) = self.helpers.for_scans() else { return };
        let Some(blocks) = scans.plan_next_fetch(block, self.most_ahead()) else { return };
        let flight = self.history.in_flight.begin(blocks.clone());
        let (open, file) = (self.open.clone(), self.file.clone());
        let _ = helpers.send(Box::new(move || {
            // The scan meets any damage again, and reports it.
            let _ = load(&open, &file, blocks);
            // The handle waits for the flight, and the volume must close with the handle.
            drop((open, file, flight));
        }));
    }

    pub fn is_cached(&self, bytes: Range<u64>) -> bool {
        self.cache.first_missing(self.file.ino, blocks_touched(&bytes)).is_none()
    }

    /// Brings a range into the cache, as far as speculative blocks have room there.
    pub fn prefetch(&self, bytes: Range<u64>) -> Result<()> {
        let mut next = bytes.start / BLOCK_BYTES;
        let end = bytes.end.div_ceil(BLOCK_BYTES).min(next + self.cache.speculative_blocks() / 2);
        while let Some(first) = self.cache.first_missing(self.file.ino, next..end) {
            if self.history.in_flight.await_block(first) {
                continue;
            }
            let choose = |window: Option<u64>| {
                first..end.clamp(first + window.unwrap_or(0), first + MAX_FETCH_BLOCKS)
            };
            next = self.history.scans.lock().plan_fetch(first, self.most_ahead(), choose).end;
            let fetched = load(self.open, self.file, first..next)?;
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
        let blocks = self.history.scans.lock().plan_fetch(start, self.most_ahead(), choose);
        match load(self.open, self.file, blocks.clone()) {
            // Damage in the blocks after a read must not fail it.
            Err(_) if blocks != needed => load(self.open, self.file, needed),
            loaded => loaded,
        }
    }
}

/// Reads `blocks` from the volume, and caches them.
fn load(open: &OpenFiles, file: &OpenFile, blocks: Range<u64>) -> Result<Bytes> {
    let (offset, length) = (blocks.start * BLOCK_BYTES, (blocks.end - blocks.start) * BLOCK_BYTES);
    let _no_rewriting = file.rewriting.read();
    let fetched = open.volume.read_bytes(file.ino, offset, length as usize)?;
    open.cache.iter().for_each(|cache| cache.insert(file.ino, offset, fetched.as_slice()));
    Ok(fetched)
}
