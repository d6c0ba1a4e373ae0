//! The mutable state of a volume, which one lock guards. No method here waits or does I/O: they
//! change the image, journal the change and queue the writes.
//!
//! Whatever happens while the lock is held once lands in one commit, and so is atomic in a crash.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::checkpoint::Snapshot;
use super::image::Image;
use super::journal::{Journal, Mark};
use super::placing::SortBuffer;
use super::state::{POISONED, State};
use super::tiering::{Route, Tiering};
use crate::counters::{Counter, Totals};
use crate::device::Tier;
use crate::device::queue::Queue;
use crate::error::{Error, Result};
use crate::format::anchor::{JournalCursor, Root};
use crate::format::checkpoint::CheckpointRef;
use crate::format::op::{InodeRecord, Op, cost};
use crate::policy::ZoneView;
use crate::policy::placement::Placement;
use crate::units::{Ino, ZoneId};
use crate::zones::streams::Streams;
use crate::zones::table::{Health, Role, ZoneTable};

pub struct Store {
    pub image: Image,
    pub placement: Box<dyn Placement>,
    /// Whether freed zones are given back to the storage beneath.
    pub discard: bool,
    /// The bytes of memory beyond which no name or attribute is added.
    pub memory_limit: u64,
    pub(super) queue: Arc<Queue>,
    /// By [`Route`].
    pub(super) streams: Vec<Streams>,
    /// `None` without a hard disk.
    pub(super) tiering: Option<Tiering>,
    pub(super) sort_buffer: SortBuffer,
    /// The source of epochs and salts.
    pub(super) rng: fastrand::Rng,
    state: State,
    /// Inodes whose attributes have changed. Each is journalled once, as the commit is sealed.
    edited: BTreeSet<Ino>,
    /// The zones that GC chose and that are not free yet. The policy has heard of these.
    victims: BTreeSet<ZoneId>,
    /// The zones of the anchored checkpoint and of the one being written.
    pub(super) checkpoint_zones: Vec<ZoneId>,
    /// The largest checkpoint that there has been cause to keep room for since the last one.
    pub(super) peak_checkpoint: u64,
}

impl Store {
    pub fn new(
        image: Image,
        queue: Arc<Queue>,
        placement: Box<dyn Placement>,
        rng: fastrand::Rng,
    ) -> Store {
        let checkpoint = image.zones.iter().filter(|(_, zone)| zone.role == Role::Checkpoint);
        Store {
            checkpoint_zones: checkpoint.map(|(id, _)| id).collect(),
            peak_checkpoint: 0,
            streams: Route::streams(&image.budget, placement.classes()),
            tiering: Tiering::new(&image.budget),
            sort_buffer: SortBuffer::new(&image.budget, placement.sort_buffer_zones()),
            image,
            placement,
            discard: false,
            memory_limit: u64::MAX,
            queue,
            rng,
            state: State::ReadOnly,
            edited: BTreeSet::new(),
            victims: BTreeSet::new(),
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Fails unless the volume takes changes.
    pub fn check_writable(&self) -> Result<()> {
        self.state.check_not_poisoned()?;
        match (&self.state, self.queue.failure()) {
            (State::Writable(_), None) => Ok(()),
            _ => Err(Error::ReadOnly),
        }
    }

    pub fn journal(&self) -> Option<&Journal> {
        self.state.journal()
    }

    fn journal_mut(&mut self) -> &mut Journal {
        self.state.journal_mut().expect("only a writable volume admits changes")
    }

    /// Applies and journals an operation that the caller has checked.
    pub fn record(&mut self, op: &Op) {
        if let Err(error) = self.image.apply(op) {
            // The lock would not notice this panic if the thread were unwinding already.
            self.poison();
            panic!("a checked operation failed ({error}): {op:?}");
        }
        self.journal_mut().push(op);
    }

    /// The attributes of an inode that the caller has looked up, to be changed.
    pub fn edit(&mut self, ino: Ino) -> &mut InodeRecord {
        self.edited.insert(ino);
        self.image.tree.record_mut(ino).expect("the caller looked the inode up")
    }

    /// Removes an inode with its contents.
    pub fn delete(&mut self, ino: Ino) {
        self.report_deaths(ino, 0..u64::MAX);
        self.edited.remove(&ino);
        self.record(&Op::Delete { ino });
    }

    /// An upper bound on the size of the commit being built, leaving out the sort buffer.
    pub fn pending_bytes(&self) -> u64 {
        let ops = self.journal().map_or(0, Journal::pending_bytes);
        ops as u64 + self.edited.len() as u64 * cost::INODE
    }

    pub fn has_pending(&self) -> bool {
        self.pending_bytes() > 0 || self.has_unplaced()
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
        for ino in std::mem::take(&mut self.edited) {
            let record =
                self.image.tree.get(ino).expect("deleting an inode forgets its edits").record;
            self.journal_mut().push(&Op::Inode(record));
        }
        let progress = self.progress();
        let Image { zones, when, .. } = &mut self.image;
        let journal = self.state.journal_mut().expect("only a writable volume commits");
        let capacity = zones.layout.capacity;
        journal.seal(progress, flushes, &self.queue, capacity, || take_journal_zone(zones));
        when.commit = journal.sealed().end;
        journal.sealed()
    }

    fn progress(&self) -> impl Fn(Totals) -> Op + use<> {
        let Image { when, next_ino, .. } = self.image;
        move |counters| Op::Progress { now: when.now, next_ino, counters: counters.0.into() }
    }

    /// Makes sure that there is a commit to be made, since each records the counters.
    pub fn record_progress(&mut self) {
        if !self.has_pending() {
            self.record(&self.progress()(self.queue.counters.totals()));
        }
    }

    /// Notes that the journal is durable up to `mark`.
    pub fn flushed(&mut self, mark: Mark) {
        if let Some(journal) = self.state.journal_mut() {
            journal.flushed(mark);
        }
        self.release_dead_zones();
    }

    pub fn release_dead_zones(&mut self) {
        let Some(confirmed) = self.journal().map(|journal| journal.durable().confirms) else {
            return;
        };
        for zone in self.image.zones.release_dead(confirmed) {
            if !self.victims.remove(&zone.id) {
                self.placement.collecting(&zone, zone.last_death);
            }
            self.queue.counters.add(Counter::ZonesReclaimed, 1);
            if self.discard && self.image.zones[zone.id].health == Health::Good {
                self.queue.discard(zone.id);
            }
        }
    }

    /// Notes that GC is about to empty a zone.
    pub fn collecting(&mut self, victim: &ZoneView) {
        if self.victims.insert(victim.id) {
            self.placement.collecting(victim, self.image.when.now);
        }
    }

    /// Begins a journal after the anchored checkpoint, which must hold the present image.
    pub fn start_journal(&mut self) -> JournalCursor {
        let zones = &mut self.image.zones;
        let (zone, successor) = (take_journal_zone(zones), take_journal_zone(zones));
        let journal = Journal::new(self.rng.u64(..), self.image.when.commit, zone, successor);
        let cursor = journal.cursor();
        self.state = State::Writable(journal.into());
        cursor
    }

    /// Stops taking changes, and drops those that are in no commit. The journal's zones stay taken
    /// until the next checkpoint is anchored.
    pub fn close(&mut self) {
        self.stop(State::Closed);
    }

    pub fn poison(&mut self) {
        log::error!("{POISONED}");
        self.stop(State::Poisoned);
    }

    fn stop(&mut self, state: State) {
        self.sort_buffer.clear();
        self.edited.clear();
        self.state = state;
    }

    /// Takes the image as it stands after the last commit, and zones to write it to.
    pub fn snapshot(&mut self) -> Snapshot {
        if self.has_pending() {
            self.seal_commit();
        }
        let wanted = self.image.budget.zones_for(self.checkpoint_blocks(0));
        let on_fast = self.fast_checkpoint_room();
        let take = |nth| {
            let tier = if nth < on_fast { Tier::Fast } else { Tier::Disk };
            take_zone(&mut self.image.zones, tier, Role::Checkpoint)
        };
        let zones: Vec<_> = (0..wanted).map(take).collect();
        self.checkpoint_zones.extend(&zones);
        let (salt, lsn) = (self.rng.u64(..), self.image.when.commit);
        self.image.policies.saved = self.placement.save().into();
        self.image.counters = self.queue.counters.save();
        let mut snapshot = Snapshot::of(&self.image, CheckpointRef { salt, lsn, blocks: 0, zones });
        snapshot.root.journal = self.journal().map(Journal::cursor);
        snapshot
    }

    /// Frees what the anchors no longer lead to, now that both name `root`.
    pub fn anchored(&mut self, root: &Root) {
        let zones = &mut self.image.zones;
        let current: BTreeSet<_> = root.checkpoint.zones.iter().collect();
        let mut freed: Vec<_> =
            self.checkpoint_zones.extract_if(.., |zone| !current.contains(zone)).collect();
        match (self.state.journal_mut(), root.journal) {
            (Some(journal), Some(start)) => freed.extend(journal.trim(start)),
            // Nothing will be replayed, so nothing depends on the journal or on a dead zone.
            _ => {
                freed.extend(
                    zones.iter().filter(|(_, z)| z.role == Role::Journal).map(|(id, _)| id),
                );
                zones.release_empty();
            }
        }
        freed.into_iter().for_each(|zone| zones.release(zone));
        self.peak_from(root);
    }
}

fn take_journal_zone(zones: &mut ZoneTable) -> ZoneId {
    take_zone(zones, Tier::Fast, Role::Journal)
}

fn take_zone(zones: &mut ZoneTable, tier: Tier, role: Role) -> ZoneId {
    let zone =
        zones.next_free_for_metadata(tier).expect("admission keeps free zones for the metadata");
    zones.take(zone, role).expect("a free zone can be taken");
    zone
}
