//! Holds user writes back, for a policy that wants them placed in an order of its own.
//!
//! The namespace shows these blocks as reserved. They are placed before their commit is sealed, and
//! before anyone reads them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::route::Route;
use crate::meta::file_blocks::FileBlocks;
use crate::policy::placement::Placed;
use crate::units::{BLOCK_BYTES, Clock, Ino};
use crate::zones::budget::Budget;

const MAX_BLOCKS: u64 = (64 << 20) / BLOCK_BYTES;

/// Blocks that have a class and a route, and no address yet.
pub struct Classified {
    pub blocks: FileBlocks,
    pub placed: Placed,
    pub written: Clock,
    pub route: Route,
}

pub struct SortBuffer {
    /// One entry for each block.
    held: BTreeMap<(Ino, u64), Classified>,
    limit: u64,
}

impl SortBuffer {
    /// A buffer for about `zones` zones of data.
    pub fn new(budget: &Budget, zones: u32) -> SortBuffer {
        let wanted = u64::from(zones) * u64::from(budget.layout.data_blocks);
        let limit = wanted.min(MAX_BLOCKS).min(budget.device_blocks() / 32);
        SortBuffer { held: BTreeMap::new(), limit }
    }

    pub fn is_enabled(&self) -> bool {
        self.limit > 0
    }

    pub fn blocks(&self) -> u64 {
        self.held.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.blocks() >= self.limit
    }

    /// The first block of a file's `range` that is held.
    pub fn first_in(&self, ino: Ino, range: Range<u64>) -> Option<&Classified> {
        self.held.range((ino, range.start)..(ino, range.end)).next().map(|(_, held)| held)
    }

    pub fn insert(&mut self, all: &Classified) {
        for block in all.blocks.range() {
            let one = Classified { blocks: all.blocks.part(block..block + 1), ..*all };
            self.held.insert((all.blocks.ino, block), one);
        }
    }

    pub fn remove(&mut self, ino: Ino, range: Range<u64>) {
        self.held.extract_if((ino, range.start)..(ino, range.end), |_, _| true).for_each(drop);
    }

    pub fn clear(&mut self) {
        self.held.clear();
    }

    /// Empties the buffer, and returns its blocks in the policy's order.
    pub fn take_sorted(&mut self) -> Vec<Classified> {
        let mut held: Vec<_> = std::mem::take(&mut self.held).into_values().collect();
        held.sort_by(|a, b| a.placed.update_estimate.total_cmp(&b.placed.update_estimate));
        held
    }
}
