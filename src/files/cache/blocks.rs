//! Whole blocks of files, in a bounded amount of memory.
//!
//! Blocks that a lookup has *requested* are kept in the order of their last use. The others are
//! *speculative*: they have only the room that those leave, and go in the order that they came.
//! So no scan or compaction can push out what lookups need.

use std::hash::BuildHasher;
use std::io;
use std::ops::Range;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use super::frames::{Frame, Frames};
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Ino};

/// What each block counts for against the bound, with its share of the tables.
const BYTES_PER_BLOCK: u64 = BLOCK_BYTES + 160;
/// This many neighbouring blocks are in the same shard, so that most reads take one lock.
const RUN_BLOCKS: u64 = 16;
const MIN_SHARD_BLOCKS: usize = 2048;
const MAX_SHARDS: usize = 64;
/// Speculative blocks always have one part in this many, or reading ahead would be of no use.
const SPECULATIVE_DIVISOR: usize = 8;

/// What a read has found in the cache.
pub struct Hit {
    pub length: usize,
    /// False if any block was speculative or missing.
    pub is_all_requested: bool,
}

fn touched(bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

type Key = (Ino, u64);
/// The block that is evicted next comes first.
type Queue = LinkedHashMap<Key, Frame, FxBuildHasher>;

#[derive(Default)]
struct Shard {
    requested: Queue,
    speculative: Queue,
    free: Vec<Frame>,
}

impl Shard {
    fn len(&self) -> usize {
        self.requested.len() + self.speculative.len()
    }

    fn contains(&self, key: Key) -> bool {
        self.speculative.contains_key(&key) || self.requested.contains_key(&key)
    }

    fn remove(&mut self, key: Key) {
        self.free.extend(self.speculative.remove(&key).or_else(|| self.requested.remove(&key)));
    }
}

pub struct BlockCache {
    shards: Vec<Mutex<Shard>>,
    shard_blocks: usize,
    frames: Frames,
}

impl BlockCache {
    /// A cache that takes at most `bytes`, or `None` if that is too little to be of use.
    pub fn new(bytes: u64) -> io::Result<Option<BlockCache>> {
        let blocks = (bytes / BYTES_PER_BLOCK) as usize;
        if blocks < SPECULATIVE_DIVISOR * RUN_BLOCKS as usize {
            return Ok(None);
        }
        let count = (blocks / MIN_SHARD_BLOCKS).clamp(1, MAX_SHARDS);
        let shards = (0..count).map(|_| Mutex::default()).collect();
        Ok(Some(BlockCache { shards, shard_blocks: blocks / count, frames: Frames::new(blocks)? }))
    }

    /// The room that speculative blocks are sure to have.
    pub fn speculative_blocks(&self) -> u64 {
        (self.shards.len() * self.shard_blocks / SPECULATIVE_DIVISOR) as u64
    }

    fn shard(&self, ino: Ino, block: u64) -> &Mutex<Shard> {
        let hash = FxBuildHasher.hash_one((ino, block / RUN_BLOCKS));
        &self.shards[hash as usize % self.shards.len()]
    }

    /// Splits a range of blocks where its shard changes.
    fn runs(
        &self,
        ino: Ino,
        blocks: Range<u64>,
    ) -> impl Iterator<Item = (&Mutex<Shard>, Range<u64>)> {
        (blocks.start / RUN_BLOCKS..blocks.end.div_ceil(RUN_BLOCKS)).map(move |run| {
            let start = run * RUN_BLOCKS;
            (self.shard(ino, start), blocks.start.max(start)..blocks.end.min(start + RUN_BLOCKS))
        })
    }

    /// The first of `blocks` that is not cached.
    pub fn first_missing(&self, ino: Ino, blocks: Range<u64>) -> Option<u64> {
        self.runs(ino, blocks).find_map(|(shard, mut run)| {
            let shard = shard.lock();
            run.find(|&block| !shard.contains((ino, block)))
        })
    }

    /// Fills `buffer` from `offset` on, up to the first block that is missing.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Hit {
        let mut hit = Hit { length: 0, is_all_requested: true };
        let mut skip = (offset % BLOCK_BYTES) as usize;
        for (shard, run) in
            self.runs(ino, touched(offset..offset.saturating_add(buffer.len() as u64)))
        {
            let Shard { requested, speculative, .. } = &mut *shard.lock();
            for key in run.map(|block| (ino, block)) {
                let frame = requested.to_back(&key).map(|frame| &*frame);
                hit.is_all_requested &= frame.is_some();
                let Some(frame) = frame.or_else(|| speculative.get(&key)) else { return hit };
                let length = (BLOCK_SIZE - skip).min(buffer.len() - hit.length);
                buffer[hit.length..][..length].copy_from_slice(&frame.0[skip..][..length]);
                (hit.length, skip) = (hit.length + length, 0);
            }
        }
        hit
    }

    /// Makes the cached blocks that a range of a file's bytes touches requested ones.
    pub fn request(&self, ino: Ino, bytes: Range<u64>) {
        for (shard, run) in self.runs(ino, touched(bytes)) {
            let Shard { requested, speculative, .. } = &mut *shard.lock();
            requested.extend(run.filter_map(|block| speculative.remove_entry(&(ino, block))));
        }
    }

    /// Adds the whole blocks among a file's `bytes` at `offset`, as speculative ones. Those that are
    /// cached stay as they are.
    pub fn insert(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        let blocks = offset.div_ceil(BLOCK_BYTES)..(offset + bytes.len() as u64) / BLOCK_BYTES;
        for (shard, run) in self.runs(ino, blocks) {
            let shard = &mut *shard.lock();
            for key in run.map(|block| (ino, block)) {
                if !shard.contains(key) {
                    let mut frame = self.vacant_frame(shard);
                    let start = (key.1 * BLOCK_BYTES - offset) as usize;
                    frame.0.copy_from_slice(&bytes[start..][..BLOCK_SIZE]);
                    shard.speculative.insert(key, frame);
                }
            }
        }
    }

    fn vacant_frame(&self, shard: &mut Shard) -> Frame {
        if shard.len() < self.shard_blocks {
            // SAFETY: frames stay in the shards, and those are used only through this cache.
            return shard.free.pop().unwrap_or_else(|| unsafe { self.frames.take() });
        }
        let queue = match shard.speculative.len() > self.shard_blocks / SPECULATIVE_DIVISOR {
            true => &mut shard.speculative,
            false => &mut shard.requested,
        };
        queue.pop_front().expect("a full shard has blocks").1
    }

    /// Drops the blocks that a range of a file's bytes touches.
    pub fn forget(&self, ino: Ino, bytes: Range<u64>) {
        let blocks = touched(bytes);
        if blocks.end.saturating_sub(blocks.start) <= (self.shards.len() * self.shard_blocks) as u64
        {
            for (shard, run) in self.runs(ino, blocks) {
                let mut shard = shard.lock();
                run.for_each(|block| shard.remove((ino, block)));
            }
            return;
        }
        // The range is larger than the cache, so searching the cache is quicker.
        for mut shard in self.shards.iter().map(Mutex::lock) {
            let keys = shard.requested.keys().chain(shard.speculative.keys()).copied();
            let stale: Vec<_> =
                keys.filter(|key| key.0 == ino && blocks.contains(&key.1)).collect();
            stale.into_iter().for_each(|key| shard.remove(key));
        }
    }
}
