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
use crate::format::op::{
    Extent, InodeRecord, Op, Piece, Place, SnapshotRecord, SnapshotState, Timestamp,
};
use crate::policy::ZoneView;
use crate::units::{BlockAddr, Ino, SnapshotId};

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

    /// Marks a file's blocks in `range` as lost, if they still lie consecutively from `at`.
    pub fn lose(&mut self, ino: Ino, range: Range<u64>, at: BlockAddr) {
        for (holder, old) in self.still_at(ino, range.clone(), at) {
            self.0.log_loss_after_unlock(holder, old);
            let extent = Extent::unplaced(old.start, old.blocks, Place::Lost);
            let from = at.plus((old.start - range.start) as u32);
            self.record(&match self.metadata.tree.history.is_empty() {
                true => Op::Map { ino, extents: vec![extent] },
                false => Op::Move { ino, from, extent, checksums: Vec::new() },
            });
        }
    }

    /// Takes a snapshot, under a number and a name that the caller has checked.
    pub fn take_snapshot(&mut self, id: SnapshotId, state: SnapshotState) {
        let halves = [self.log.new_salt(), self.log.new_salt()];
        let uuid = *uuid::Uuid::from_u64_pair(halves[0], halves[1]).as_bytes();
        let (created, horizon) = (Timestamp::now(), self.next_ino());
        self.add_snapshot(SnapshotRecord { id, state, uuid, created, horizon, inodes: 0 });
    }

    fn add_snapshot(&mut self, record: SnapshotRecord) {
        // Until they are freed, these count among the blocks that their file has allocated.
        self.placer().free_detached(usize::MAX);
        let totals = self.metadata.tree.totals();
        let record = SnapshotRecord { inodes: totals.inodes, ..record };
        let promised_bytes = totals.promise_of_a_snapshot();
        self.change_snapshots(&Op::Snapshot { record, promised_bytes });
    }

    /// Adds the layer in which a receive stages its changes.
    pub fn begin_receive(&mut self, id: SnapshotId, uuid: [u8; 16], created: Timestamp) {
        let (state, horizon) = (SnapshotState::Incoming, Piece::NO_INODE);
        let record = SnapshotRecord { id, state, uuid, created, horizon, inodes: 0 };
        let promised_bytes = self.metadata.tree.totals().history.promised_bytes;
        self.change_snapshots(&Op::Snapshot { record, promised_bytes });
    }

    /// Stages at most a zone's worth of blocks, for a file that the layer has.
    pub fn receive(&mut self, snapshot: SnapshotId, blocks: &FileBlocks) {
        self.placer().receive(snapshot, blocks);
    }

    /// Makes the staged changes, which the caller has checked, and takes the snapshot they lead to.
    pub fn adopt(&mut self, incoming: SnapshotRecord, name: &str) -> Result<()> {
        let horizon = self.namespace().horizon_after_adopting(incoming.id)?;
        self.placer().free_detached(usize::MAX);
        self.change_snapshots(&Op::Adopt { snapshot: incoming.id });
        let state = SnapshotState::Named(name.into());
        self.add_snapshot(SnapshotRecord { state, horizon, ..incoming });
        Ok(())
    }

    /// Records an operation that takes, drops or merges a snapshot. Whatever memory has ahead of
    /// the journal goes first, or replay would put it on the wrong side of the snapshot.
    pub fn change_snapshots(&mut self, op: &Op) {
        self.drain_sort_buffer();
        let Store { log, metadata, .. } = &mut *self.0;
        log.journal_edits(metadata);
        self.record(op);
        if self.metadata.tree.history.is_empty() {
            self.allocator.share_all_streams();
        }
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
