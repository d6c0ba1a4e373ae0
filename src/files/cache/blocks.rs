//! Whole blocks of files, in a bounded amount of memory.
//!
//! Blocks that a lookup has *requested* stay for as long as they go on being read. The others are
//! *speculative*: they have only the room that those leave, and go in the order that they came.
//! So no scan or compaction can push out what lookups need.

use std::hash::BuildHasher;
use std::io;
use std::ops::Range;

use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use super::frames::Frames;
use super::shard::{GROUP_BLOCKS, GroupId, SPECULATIVE_DIVISOR, Shard};
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Ino, blocks_touched};

/// What each block counts for against the bound, as if it were alone in its group.
const BYTES_PER_BLOCK: u64 = BLOCK_BYTES + 256;
const MIN_SHARD_BLOCKS: usize = 2048;
const MAX_SHARDS: usize = 64;

/// What a read has found in the cache.
pub struct Hit {
    pub length: usize,
    /// False if any block was speculative or missing.
    pub is_all_requested: bool,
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
        if blocks < SPECULATIVE_DIVISOR * GROUP_BLOCKS as usize {
            return Ok(None);
        }
        let count = (blocks / MIN_SHARD_BLOCKS).clamp(1, MAX_SHARDS);
        let shards = (0..count).map(|_| Mutex::new(Shard::new(blocks / count))).collect();
        Ok(Some(BlockCache { shards, shard_blocks: blocks / count, frames: Frames::new(blocks)? }))
    }

    fn blocks(&self) -> u64 {
        (self.shards.len() * self.shard_blocks) as u64
    }

    /// The room that speculative blocks are sure to have.
    pub fn speculative_blocks(&self) -> u64 {
        self.blocks() / SPECULATIVE_DIVISOR as u64
    }

    /// Splits a range of blocks into its groups, each with its shard.
    fn groups(
        &self,
        ino: Ino,
        blocks: Range<u64>,
    ) -> impl Iterator<Item = (&Mutex<Shard>, GroupId, Range<u64>)> {
        (blocks.start / GROUP_BLOCKS..blocks.end.div_ceil(GROUP_BLOCKS)).map(move |number| {
            let (id, start) = ((ino, number), number * GROUP_BLOCKS);
            // The shard's own tables use the hash's lowest and highest bits.
            let shard =
                &self.shards[(FxBuildHasher.hash_one(id) >> 32) as usize % self.shards.len()];
            (shard, id, blocks.start.max(start)..blocks.end.min(start + GROUP_BLOCKS))
        })
    }

    /// The first of `blocks` that is not cached.
    pub fn first_missing(&self, ino: Ino, blocks: Range<u64>) -> Option<u64> {
        self.groups(ino, blocks)
            .find_map(|(shard, id, blocks)| shard.lock().missing(id, blocks).next())
    }

    /// Fills `buffer` from `offset` on, up to the first block that is missing.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Hit {
        let mut hit = Hit { length: 0, is_all_requested: true };
        let mut skip = (offset % BLOCK_BYTES) as usize;
        let bytes = offset..offset.saturating_add(buffer.len() as u64);
        for (shard, id, blocks) in self.groups(ino, blocks_touched(&bytes)) {
            let mut shard = shard.lock();
            for block in blocks {
                let found = shard.read(id, block);
                hit.is_all_requested &= found.is_some_and(|(_, is_requested)| is_requested);
                let Some((block, _)) = found else { return hit };
                let length = (BLOCK_SIZE - skip).min(buffer.len() - hit.length);
                buffer[hit.length..][..length].copy_from_slice(&block.0[skip..][..length]);
                (hit.length, skip) = (hit.length + length, 0);
            }
        }
        hit
    }

    /// Makes the cached blocks that a range of a file's bytes touches requested ones.
    pub fn request(&self, ino: Ino, bytes: Range<u64>) {
        self.groups(ino, blocks_touched(&bytes))
            .for_each(|(shard, id, blocks)| shard.lock().request(id, blocks));
    }

    /// Adds the whole blocks among a file's `bytes` at `offset`, as speculative ones. Those that are
    /// cached stay as they are.
    pub fn insert(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        let blocks = offset.div_ceil(BLOCK_BYTES)..(offset + bytes.len() as u64) / BLOCK_BYTES;
        for (shard, id, blocks) in self.groups(ino, blocks) {
            let mut shard = shard.lock();
            for block in shard.missing(id, blocks) {
                // SAFETY: frames stay in the shards, and those are used only through this cache.
                let new_frame = || unsafe { self.frames.take() };
                let start = (block * BLOCK_BYTES - offset) as usize;
                shard.insert(id, block, &bytes[start..][..BLOCK_SIZE], new_frame);
            }
        }
    }

    /// Drops the blocks that a range of a file's bytes touches.
    pub fn forget(&self, ino: Ino, bytes: Range<u64>) {
        let blocks = blocks_touched(&bytes);
        if blocks.end.saturating_sub(blocks.start) <= self.blocks() {
            return self
                .groups(ino, blocks)
                .for_each(|(shard, id, blocks)| shard.lock().remove(id, blocks));
        }
        // The range is larger than the cache, so searching the cache is quicker.
        for mut shard in self.shards.iter().map(Mutex::lock) {
            for id in shard.groups_of(ino) {
                let start = id.1 * GROUP_BLOCKS;
                shard.remove(id, blocks.start.max(start)..blocks.end.min(start + GROUP_BLOCKS));
            }
        }
    }
}
