//! The store: a volume's metadata, its allocator and its log, which one lock guards.
//!
//! No method here waits for I/O. Whatever happens in one hold of the lock lands in one commit, and
//! so is atomic in a crash. Files are changed through a [`Transaction`](super::transaction).

use std::ops::Range;
use std::sync::Arc;

use super::allocator::{Allocator, Limits, Placer, Room, Upkeep, blank_zones, take_journal_zone};
use super::checkpoint::PendingCheckpoint;
use super::damage::Damage;
use super::journal::{Journal, Mark};
use super::log::Log;
use super::metadata::Metadata;
use super::namespace::Namespace;
use super::read_plan::ReadPlan;
use super::state::State;
use crate::device::ZoneReport;
use crate::device::queue::Queue;
use crate::error::Result;
use crate::format::anchor::{JournalCursor, Root};
use crate::format::checkpoint::CheckpointRef;
use crate::format::op::{Extent, Op, Policies};
use crate::policy::ZoneView;
use crate::policy::placement::Placement;
use crate::units::{BLOCK_BYTES, BlockAddr, Clock, Ino, Lsn, SnapshotId, ZoneId};
use crate::zones::budget::Budget;
use crate::zones::table::ZoneTable;

pub struct Store {
    pub(super) metadata: Metadata,
    pub(super) allocator: Allocator,
    pub(super) log: Log,
}

/// Reading.
impl Store {
    pub fn namespace(&self) -> Namespace<'_> {
        self.metadata.namespace()
    }

    pub fn zones(&self) -> &ZoneTable {
        &self.metadata.zones
    }

    pub fn damage(&self) -> &Damage {
        &self.metadata.damage
    }

    /// How many files have damaged or lost blocks. Each old version that has some counts too.
    pub fn damaged_files(&self) -> u64 {
        self.damage().file_count() + self.metadata.tree.history.totals().damaged_files
    }

    pub fn budget(&self) -> &Budget {
        &self.metadata.budget
    }

    pub fn policies(&self) -> &Policies {
        &self.metadata.policies
    }

    pub fn now(&self) -> Clock {
        self.metadata.when.now
    }

    /// The parts of a file's blocks in `range` that still lie consecutively from `at`, in order.
    /// Each comes with its holder: the live file, or the file in the snapshot that keeps it.
    pub fn still_at(&self, ino: Ino, range: Range<u64>, at: BlockAddr) -> Vec<(Ino, Extent)> {
        self.metadata.still_at(ino, range, at)
    }

    /// Plans to read some of a file's blocks.
    pub fn plan_read(&mut self, ino: Ino, blocks: Range<u64>) -> Result<ReadPlan> {
        self.state().check_not_poisoned()?;
        self.place_now(ino, blocks.clone());
        self.metadata.plan_read(ino, blocks)
    }

    /// Lets a file be read without the lock, unless some of its blocks have no address yet.
    pub(super) fn publish_view(&mut self, ino: Ino) {
        if self.allocator.sort_buffer.first_in(ino, 0..u64::MAX).is_none() {
            self.metadata.publish_view(ino);
        }
    }

    /// Called just before the lock is released.
    pub(super) fn end_hold(&mut self) {
        if matches!(self.state(), State::Poisoned) {
            self.allocator.sort_buffer.clear();
            self.metadata.publisher.withdraw_all();
        }
        while let Some(ino) = self.metadata.publisher.next_withdrawn() {
            self.publish_view(ino);
        }
    }
}

/// The allocator.
impl Store {
    pub fn room(&self) -> Room<'_> {
        self.allocator.room(&self.metadata, &self.log)
    }

    pub(super) fn placer(&mut self) -> Placer<'_> {
        Placer { allocator: &mut self.allocator, metadata: &mut self.metadata, log: &mut self.log }
    }

    pub fn placement(&mut self) -> &mut dyn Placement {
        &mut *self.allocator.placement
    }

    /// Tells placement that the thread with this id has read the start of a file.
    pub fn began_reading(&mut self, ino: Ino, thread: u32) {
        self.placer().report_reading(ino, thread);
    }

    /// The work that would keep free zones on each device, if there is any.
    pub fn upkeep(&self) -> Option<Upkeep> {
        self.allocator.router.upkeep(&self.room())
    }

    /// Whether a new checkpoint would be in a better place than the anchored one.
    pub fn checkpoint_is_misplaced(&self) -> bool {
        self.allocator.router.checkpoint_is_misplaced(&self.room())
    }

    /// Tells the allocator that an fsync has ended.
    pub fn synced(&mut self) {
        self.allocator.router.synced();
    }

    /// Tells the allocator that GC is about to empty a zone.
    pub fn collecting(&mut self, victim: &ZoneView) {
        self.allocator.collecting(victim, self.metadata.when.now);
    }

    /// Whether any extents have been removed whose space is not free yet.
    pub fn has_detached(&self) -> bool {
        !self.allocator.detached.is_empty()
    }

    /// Whether any blocks wait in the sort buffer.
    pub fn has_unplaced(&self) -> bool {
        !self.allocator.sort_buffer.is_empty()
    }

    /// Makes sure that none of these blocks of a file wait in the sort buffer.
    pub fn place_now(&mut self, ino: Ino, range: Range<u64>) {
        if self.allocator.sort_buffer.first_in(ino, range).is_some() {
            self.drain_sort_buffer();
        }
    }

    pub fn drain_sort_buffer(&mut self) {
        self.placer().drain_sort_buffer();
    }

    /// Appends about `blocks` of padding, and returns whether there was room for it.
    pub fn pad(&mut self, blocks: u32) -> bool {
        self.placer().pad(blocks)
    }

    /// Takes up the zones that were open when the volume was last in use.
    pub fn resume_zones(&mut self) -> Result<()> {
        self.placer().resume_zones()
    }

    /// Queues the resets of the zones that the first commit and the first writes will need.
    pub fn reset_first_zones(&self) {
        let queue = &self.log.queue;
        let unwritten = self.journal().filter(|journal| journal.length() == 0);
        unwritten.into_iter().for_each(|journal| queue.reset(journal.cursor().at.zone));
        blank_zones::replenish(self.zones(), queue);
    }

    /// A zone whose reset should end before more zones are opened, if there is one.
    pub fn overdue_reset(&self) -> Option<ZoneId> {
        blank_zones::overdue_reset(self.zones(), &self.log.queue)
    }

    /// Frees the dead zones that neither recovery nor a read still needs.
    pub fn release_dead_zones(&mut self) {
        self.allocator.release_dead_zones(&mut self.metadata, &self.log);
    }

    /// Keeps room for a checkpoint of the metadata as it is now. Called after each change.
    pub fn keep_room_for_metadata(&mut self) {
        let blocks = self.room().checkpoint_blocks(0);
        self.allocator.metadata_zones.keep_room_for(blocks);
    }

    /// Keeps room for no more than the anchored `root` and the present metadata need.
    pub fn reset_room_for_metadata(&mut self, root: &Root) {
        let journal = self.journal().map_or(0, Journal::length);
        self.allocator.metadata_zones.peak_checkpoint = root.checkpoint.blocks.max(journal);
        self.keep_room_for_metadata();
    }
}

/// The log.
impl Store {
    pub fn state(&self) -> &State {
        self.log.state()
    }

    /// Fails unless the volume takes changes.
    pub fn check_writable(&self) -> Result<()> {
        self.log.check_writable()
    }

    pub fn journal(&self) -> Option<&Journal> {
        self.log.journal()
    }

    /// The position in the journal at which the next commit begins.
    pub fn next_commit(&self) -> Lsn {
        self.metadata.when.commit
    }

    /// An upper bound on the size of the commit being built, leaving out the sort buffer.
    pub fn pending_bytes(&self) -> u64 {
        self.log.pending_bytes()
    }

    pub fn has_pending(&self) -> bool {
        self.pending_bytes() > 0 || self.has_unplaced()
    }

    /// Makes sure that there is a commit to be made, since each records the counters.
    pub fn record_progress(&mut self) {
        if !self.has_pending() {
            self.log.record_progress(&mut self.metadata);
        }
    }

    /// Keeps a record of damage in memory only, for a volume that takes no changes.
    pub fn remember_damage(&mut self, op: &Op) {
        assert!(op.is_optional(), "only a record of damage may bypass the journal");
        self.metadata.apply(op).expect("a record of damage fits any metadata");
    }

    /// Gives a file a new last block in memory only, for a volume that takes no changes.
    pub fn extend_in_memory(&mut self, ino: Ino, block: u64, bytes: &[u8]) -> Result<()> {
        assert!(self.journal().is_none(), "no checkpoint could hold a whole block inline");
        self.metadata.put_inline(ino, block, bytes)?;
        self.metadata.record_mut(ino)?.size = block * BLOCK_BYTES + bytes.len() as u64;
        Ok(())
    }

    /// Ends the commit being built, even if it is empty, and queues it.
    pub fn seal_commit(&mut self) -> Mark {
        self.seal(0)
    }

    /// The same for a caller that flushes next, so that the commit's counters include its flush.
    pub fn seal_for_flush(&mut self) -> Mark {
        self.seal(1)
    }

    fn seal(&mut self, flushes: u64) -> Mark {
        self.drain_sort_buffer();
        self.log.seal(&mut self.metadata, flushes, take_journal_zone)
    }

    /// Tells the log that the journal is durable up to `mark`.
    pub fn flushed(&mut self, mark: Mark) {
        if let Some(journal) = self.log.journal_mut() {
            journal.flushed(mark);
        }
        self.release_dead_zones();
    }

    /// Captures the metadata as it stands after the last commit, and takes zones to write it to.
    pub fn begin_checkpoint(&mut self) -> PendingCheckpoint {
        // A checkpoint records each zone's live blocks, and those must match its extents.
        self.placer().free_detached(usize::MAX);
        if self.has_pending() {
            self.seal_commit();
        }
        let zones = self.allocator.take_checkpoint_zones(&mut self.metadata, &self.log);
        let (salt, lsn) = (self.log.new_salt(), self.metadata.when.commit);
        self.metadata.policies.saved = self.allocator.placement.save().into();
        self.metadata.counters = self.log.queue.counters.save();
        let place = CheckpointRef { salt, lsn, blocks: 0, zones };
        let mut checkpoint = PendingCheckpoint::of(&self.metadata, place);
        checkpoint.root.journal = self.journal().map(Journal::cursor);
        checkpoint
    }

    /// Frees what the anchors no longer lead to, now that both name `root`.
    pub fn anchored(&mut self, root: &Root) {
        let (zones, journal) = (&mut self.metadata.zones, self.log.journal_mut());
        self.allocator.metadata_zones.release_replaced(zones, journal, root);
        self.reset_room_for_metadata(root);
    }
}

/// Opening and closing.
impl Store {
    /// A store that takes no changes yet.
    pub fn new(
        metadata: Metadata,
        queue: Arc<Queue>,
        placement: Box<dyn Placement>,
        limits: Limits,
        rng: fastrand::Rng,
    ) -> Store {
        let allocator = Allocator::new(&metadata, placement, limits);
        Store { metadata, allocator, log: Log::new(queue, rng) }
    }

    /// Records the names of the policies now in use, and returns whether they have changed.
    pub fn adopt_policies(&mut self, placement: &str, victim: &str) -> bool {
        self.metadata.adopt_policies(placement, victim)
    }

    /// How many blocks programs can overwrite without asking.
    pub fn mapped_blocks_mut(&mut self) -> &mut u64 {
        &mut self.allocator.mapped_blocks
    }

    /// Changes what users may fill. The budget must be for the same zones and streams.
    pub fn set_budget(&mut self, budget: Budget) {
        self.metadata.budget = budget;
    }

    /// Takes in `added` zones, which both anchors already count. `placement` has been set up for
    /// the new size, and is given what the old policy has learned.
    pub fn grow(
        &mut self,
        budget: Budget,
        added: &[ZoneReport],
        mut placement: Box<dyn Placement>,
    ) {
        self.drain_sort_buffer();
        placement.load(&self.allocator.placement.save());
        self.metadata.zones.add_zones(added);
        self.metadata.budget = budget;
        self.allocator.grow(&self.metadata, placement);
        self.keep_room_for_metadata();
    }

    /// Begins a journal after the anchored checkpoint, which must hold the present metadata.
    pub fn start_journal(&mut self) -> JournalCursor {
        let zones = &mut self.metadata.zones;
        let (zone, successor) = (take_journal_zone(zones), take_journal_zone(zones));
        self.log.start(self.metadata.when.commit, zone, successor)
    }

    /// Stops taking changes, and drops those that are in no commit. The journal's zones stay taken
    /// until the next checkpoint is anchored.
    pub fn close(&mut self) {
        self.allocator.sort_buffer.clear();
        self.log.close();
    }

    /// Takes a closed store back to a snapshot, and begins the checkpoint that records that.
    pub fn roll_back(&mut self, snapshot: SnapshotId) -> Result<PendingCheckpoint> {
        assert!(self.journal().is_none(), "no operation could journal a rollback");
        self.metadata.roll_back(snapshot)?;
        Ok(self.begin_checkpoint())
    }

    pub fn poison(&mut self) {
        self.log.poison();
    }
}
