//! The part of the data cache that is behind one lock.
//!
//! Neighbouring blocks of a file share an entry, their *group*. That keeps the tables small enough for
//! the processor's caches. A block is in one of the two queues at most.

use std::ops::Range;

use hashlink::LinkedHashMap;
use rustc_hash::FxBuildHasher;

use super::frames::Frame;
use crate::units::{Block, Ino};

pub const GROUP_BLOCKS: u64 = 16;
/// Speculative blocks always have one part in this many, or reading ahead would be of no use.
pub const SPECULATIVE_DIVISOR: usize = 8;

/// A file, and the number of a group in it.
pub type GroupId = (Ino, u64);

fn slot(block: u64) -> usize {
    (block % GROUP_BLOCKS) as usize
}

#[derive(Default)]
struct Group {
    frames: [Option<Frame>; GROUP_BLOCKS as usize],
    /// Which blocks have been read since the group last joined the back of the requested queue.
    is_used: [bool; GROUP_BLOCKS as usize],
}

/// The group that is evicted next comes first. None is empty.
#[derive(Default)]
struct Queue {
    groups: LinkedHashMap<GroupId, Group, FxBuildHasher>,
    blocks: usize,
}

impl Queue {
    fn put(&mut self, id: GroupId, slot: usize, frame: Frame) {
        let group = self.groups.entry(id).or_insert_with(Group::default);
        (group.frames[slot], group.is_used[slot]) = (Some(frame), false);
        self.blocks += 1;
    }

    fn take(&mut self, id: GroupId, slot: usize) -> Option<Frame> {
        let group = self.groups.get_mut(&id)?;
        let frame = group.frames[slot].take()?;
        if group.frames.iter().all(Option::is_none) {
            self.groups.remove(&id);
        }
        self.blocks -= 1;
        Some(frame)
    }

    /// Frees the first group's blocks, but for those that have been used. They go to the back.
    fn evict(&mut self, free: &mut Vec<Frame>) {
        let (id, Group { frames, is_used }) = self.groups.pop_front().expect("it has blocks");
        for (slot, frame) in frames.into_iter().enumerate() {
            let Some(frame) = frame else { continue };
            self.blocks -= 1;
            if is_used[slot] { self.put(id, slot, frame) } else { free.push(frame) }
        }
    }
}

pub struct Shard {
    requested: Queue,
    speculative: Queue,
    free: Vec<Frame>,
    most_blocks: usize,
}

impl Shard {
    pub fn new(most_blocks: usize) -> Shard {
        Shard {
            requested: Queue::default(),
            speculative: Queue::default(),
            free: Vec::new(),
            most_blocks,
        }
    }

    /// Those of a group's `blocks` that are not cached now.
    pub fn missing(&self, id: GroupId, blocks: Range<u64>) -> impl Iterator<Item = u64> + use<> {
        let groups = [&self.requested, &self.speculative].map(|queue| queue.groups.get(&id));
        let is_cached: [bool; GROUP_BLOCKS as usize] = std::array::from_fn(|slot| {
            groups.iter().flatten().any(|group| group.frames[slot].is_some())
        });
        blocks.filter(move |&block| !is_cached[slot(block)])
    }

    /// A block, and whether it is a requested one.
    pub fn read(&mut self, id: GroupId, block: u64) -> Option<(&Block, bool)> {
        if let Some(Group { frames, is_used }) = self.requested.groups.get_mut(&id)
            && let Some(frame) = &frames[slot(block)]
        {
            is_used[slot(block)] = true;
            return Some((frame, true));
        }
        Some((self.speculative.groups.get(&id)?.frames[slot(block)].as_ref()?, false))
    }

    pub fn request(&mut self, id: GroupId, blocks: Range<u64>) {
        for slot in blocks.map(slot) {
            if let Some(frame) = self.speculative.take(id, slot) {
                self.requested.put(id, slot, frame);
            }
        }
    }

    /// Adds a speculative block that is missing. It takes no more new frames than it may have blocks.
    pub fn insert(
        &mut self,
        id: GroupId,
        block: u64,
        bytes: &[u8],
        new_frame: impl FnOnce() -> Frame,
    ) {
        while self.requested.blocks + self.speculative.blocks == self.most_blocks {
            match self.speculative.blocks > self.most_blocks / SPECULATIVE_DIVISOR {
                true => self.speculative.evict(&mut self.free),
                false => self.requested.evict(&mut self.free),
            }
        }
        let mut frame = self.free.pop().unwrap_or_else(new_frame);
        frame.0.copy_from_slice(bytes);
        self.speculative.put(id, slot(block), frame);
    }

    pub fn remove(&mut self, id: GroupId, blocks: Range<u64>) {
        for slot in blocks.map(slot) {
            self.free
                .extend(self.speculative.take(id, slot).or_else(|| self.requested.take(id, slot)));
        }
    }

    pub fn groups_of(&self, ino: Ino) -> Vec<GroupId> {
        let all = self.requested.groups.keys().chain(self.speculative.groups.keys());
        all.filter(|id| id.0 == ino).copied().collect()
    }
}
