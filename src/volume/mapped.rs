//! Room for the blocks that programs can overwrite without asking, through a shared mapping.
//!
//! While there are snapshots, each such block keeps one block of capacity from other writes. Only a
//! write that cannot be refused may take it. A snapshot is refused unless all of them have theirs.

use std::ops::Range;

use super::{Allocate, Volume};
use crate::error::{Error, Result};
use crate::units::{Ino, blocks_touched};

impl Volume {
    /// Reserves the holes in a range of a file, if it has any. Unlike fallocate, this copies nothing.
    pub(crate) fn reserve_holes(&self, ino: Ino, bytes: Range<u64>) -> Result<()> {
        if self.core.store.lock().namespace().uncharged(ino, blocks_touched(&bytes))?.is_empty() {
            return Ok(());
        }
        self.allocate_in_place(ino, bytes, Allocate::Reserve { keep_size: true })
    }

    /// Counts runs of a file's blocks as mapped. Fails if a snapshot holds any of them, and there is
    /// no room to write them anew.
    pub(crate) fn add_mapped_blocks(&self, ino: Ino, runs: &[Range<u64>]) -> Result<()> {
        let mut store = self.core.store.lock();
        let count: u64 = runs.iter().map(|run| run.end - run.start).sum();
        let is_shared =
            |run: &Range<u64>| !store.namespace().shared_blocks(ino, run.clone()).is_empty();
        if count > store.room().writable_blocks(false) && runs.iter().any(is_shared) {
            return Err(Error::NoSpace);
        }
        *store.mapped_blocks_mut() += count;
        Ok(())
    }

    pub(crate) fn remove_mapped_blocks(&self, count: u64) {
        *self.core.store.lock().mapped_blocks_mut() -= count;
    }
}
