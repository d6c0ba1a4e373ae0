//! Changes to files and directories. All that one transaction does is atomic in a crash.
//!
//! There is no undo. A caller checks a change before it makes any part of it, and a change that
//! then does not fit the metadata is a bug, which poisons the volume.
//!
//! Removing many extents is one operation in the journal, and they leave the file at once. Their
//! space is freed after the transaction, by `StoreLock::free_detached`.

use std::ops::{Deref, DerefMut, Range};

use super::allocator::{Need, Shortage};
use super::file_blocks::FileBlocks;
use super::lock::StoreGuard;
use super::store::Store;
use crate::error::Result;
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, InodeRecord, Op, Place};
use crate::policy::ZoneView;
use crate::units::{BlockAddr, Ino};

/// The most operations that one reservation journals. They take two blocks at most.
const MAX_RESERVE_OPERATIONS: usize = 256;

/// The locked store, with room for one change.
pub struct Transaction<'a>(StoreGuard<'a>);

impl<'a> Transaction<'a> {
    /// Begins a change on a writable store, or else unlocks it and says what it lacks.
    pub fn begin(store: StoreGuard<'a>, need: Need) -> Result<Transaction<'a>, Shortage> {
        store.room().shortage(need).map_or(Ok(Transaction(store)), Err)
    }

    /// Whether a panic has begun since the store was locked.
    pub fn is_interrupted(&self) -> bool {
        self.0.is_interrupted()
    }

    /// The number that the next new inode gets.
    pub fn next_ino(&self) -> Ino {
        self.metadata.next_ino
    }

    /// Applies and journals an operation that the caller has checked.
    pub fn record(&mut self, op: &Op) {
        self.placer().record(op);
    }

    /// Changes the attributes of an inode that the caller has looked up.
    pub fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut InodeRecord)) {
        let Store { log, metadata, .. } = &mut *self.0;
        log.edit(metadata, ino, change);
    }

    /// Removes an inode with its contents.
    pub fn delete(&mut self, ino: Ino) {
        self.placer().prepare_removal(ino, 0..u64::MAX);
        self.record(&Op::Delete { ino });
    }

    /// Makes a hole of `range`, in a file that the caller has looked up.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>) {
        if self.metadata.tree.extents(ino, range.clone()).next().is_some() {
            self.placer().prepare_removal(ino, range.clone());
            self.record(&Op::Unmap { ino, start: range.start, end: range.end.min(NUMBER_LIMIT) });
        }
    }

    /// Turns the holes in a file's `range` into reserved extents.
    pub fn reserve(&mut self, ino: Ino, range: Range<u64>) {
        if self.allocator.detached.iter().any(|detached| detached.ino == ino) {
            // Admission counted on their space, which would otherwise be charged twice.
            self.placer().free_detached(usize::MAX);
        }
        self.record(&Op::Reserve { ino, start: range.start, end: range.end });
    }

    /// The same, given all holes of the range in order. This skips the extents between them,
    /// unless an operation for each hole would be too much for a commit.
    pub fn reserve_holes(&mut self, ino: Ino, holes: &[Range<u64>]) {
        for group in holes.chunks(holes.len().div_ceil(MAX_RESERVE_OPERATIONS).max(1)) {
            self.reserve(ino, group[0].start..group[group.len() - 1].end);
        }
    }

    /// Writes a user's blocks, at most a zone's worth, over whatever the file has there.
    pub fn write(&mut self, blocks: &FileBlocks) {
        self.placer().write(blocks);
    }

    /// Keeps a file's partial block with the metadata, and journals only what is new in it.
    pub fn write_inline(&mut self, ino: Ino, block: u64, bytes: &[u8]) {
        self.placer().report_deaths(ino, block..block + 1);
        let old = self.metadata.tree.inline_block(ino, block).map_or(&[][..], |old| old);
        let keep = if bytes.starts_with(old) { old.len() } else { 0 };
        let bytes = bytes[keep..].to_vec().into();
        self.record(&Op::Inline { ino, block, keep: keep as u16, bytes });
    }

    /// If there are too many inline blocks, moves the oldest quarter of them to data zones.
    pub fn evict_inline(&mut self) {
        self.placer().evict_inline();
    }

    /// Moves blocks that GC read at `from`, except those that have been replaced since.
    pub fn relocate(
        &mut self,
        blocks: &FileBlocks,
        from: BlockAddr,
        victim: &ZoneView,
    ) -> Result<()> {
        self.placer().relocate(blocks, from, victim)
    }

    /// Seals an open zone for GC to empty, and returns false if none is worth it.
    pub fn seal_early(&mut self) -> bool {
        self.placer().seal_early()
    }

    /// Marks an extent that a file still has as lost.
    pub fn lose(&mut self, ino: Ino, extent: Extent) {
        self.0.log_loss_after_unlock(ino, extent);
        let extents = vec![Extent::unplaced(extent.start, extent.blocks, Place::Lost)];
        self.record(&Op::Map { ino, extents });
    }
}

impl Deref for Transaction<'_> {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Store {
        &mut self.0
    }
}
