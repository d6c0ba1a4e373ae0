//! Room for the blocks that programs can overwrite without asking, through a shared mapping.
//!
//! While there are snapshots, each such block keeps one block of capacity from other writes. Only a
//! write that cannot be refused may take it. A snapshot is refused unless all of them have theirs.

use std::ops::Range;

use super::Volume;
use crate::error::{Error, Result};
use crate::units::Ino;

impl Volume {
    /// Whether any of a file's `blocks` is neither written nor reserved.
    pub(crate) fn has_holes(&self, ino: Ino, blocks: Range<u64>) -> Result<bool> {
        Ok(!self.core.store.lock().namespace().uncharged(ino, blocks)?.is_empty())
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
