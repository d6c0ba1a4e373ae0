//! The table of held inodes.

use std::collections::BTreeSet;

use dashmap::{DashMap, Entry};
use rustc_hash::FxBuildHasher;

use crate::units::{Ino, SnapshotId};

/// How often each inode is held. A hold is added only under the store's lock, so that it cannot
/// race with the inode's deletion.
#[derive(Default)]
pub(super) struct HoldCounts(DashMap<Ino, u64, FxBuildHasher>);

impl HoldCounts {
    pub fn add(&self, ino: Ino) {
        *self.0.entry(ino).or_default() += 1;
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.0.contains_key(&ino)
    }

    /// The snapshots that have a held inode.
    pub fn snapshots(&self) -> BTreeSet<SnapshotId> {
        self.0.iter().filter_map(|held| held.key().snapshot()).collect()
    }

    /// Removes `count` holds, and returns whether those were the last.
    pub fn remove(&self, ino: Ino, count: u64) -> bool {
        let Entry::Occupied(mut held) = self.0.entry(ino) else { return false };
        if *held.get() > count {
            *held.get_mut() -= count;
            return false;
        }
        held.remove();
        true
    }

    /// Removes all holds, and returns the inodes that had any, in order.
    pub fn take_all(&self) -> Vec<Ino> {
        let mut held = Vec::new();
        self.0.retain(|&ino, _| {
            held.push(ino);
            false
        });
        held.sort_unstable();
        held
    }
}
