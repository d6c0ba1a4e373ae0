//! The log: holds the volume's state, and passes each change to the journal and the device's queue.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::journal::{Journal, Mark};
use super::metadata::Metadata;
use super::state::{POISONED, State};
use crate::counters::Totals;
use crate::device::queue::Queue;
use crate::error::{Error, Result};
use crate::format::anchor::JournalCursor;
use crate::format::op::{InodeRecord, Op, cost};
use crate::units::{Ino, Lsn, ZoneId};
use crate::zones::table::ZoneTable;

pub(super) struct Log {
    pub queue: Arc<Queue>,
    state: State,
    /// Inodes whose attributes have changed. Each is journalled once, when the commit is sealed.
    edited: BTreeSet<Ino>,
    rng: fastrand::Rng,
}

impl Log {
    pub fn new(queue: Arc<Queue>, rng: fastrand::Rng) -> Log {
        Log { queue, state: State::ReadOnly, edited: BTreeSet::new(), rng }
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

    pub fn journal_mut(&mut self) -> Option<&mut Journal> {
        self.state.journal_mut()
    }

    fn writable_journal(&mut self) -> &mut Journal {
        self.journal_mut().expect("only a writable volume admits changes")
    }

    /// A random number that ties pages to one journal, checkpoint or summary.
    pub fn new_salt(&mut self) -> u64 {
        self.rng.u64(..)
    }

    /// Applies and journals an operation that the caller has checked.
    pub fn record(&mut self, metadata: &mut Metadata, op: &Op) {
        if let Err(error) = metadata.apply(op) {
            // The lock would not notice this panic if the thread were unwinding already.
            self.poison();
            panic!("a checked operation failed ({error}): {op:?}");
        }
        if let Op::Delete { ino } = op {
            self.edited.remove(ino);
        }
        self.writable_journal().push(op);
    }

    /// Changes the attributes of an inode that the caller has looked up.
    pub fn edit(
        &mut self,
        metadata: &mut Metadata,
        ino: Ino,
        change: impl FnOnce(&mut InodeRecord),
    ) {
        self.edited.insert(ino);
        change(metadata.record_mut(ino).expect("the caller looked the inode up"));
    }

    /// Adds the attributes that have been changed to the commit being built.
    pub fn journal_edits(&mut self, metadata: &Metadata) {
        for ino in std::mem::take(&mut self.edited) {
            let inode = metadata.tree.get(ino).expect("deleting an inode forgets its edits");
            self.writable_journal().push(&Op::Inode(inode.record));
        }
    }

    /// An upper bound on the size of the commit being built.
    pub fn pending_bytes(&self) -> u64 {
        let ops = self.journal().map_or(0, Journal::pending_bytes);
        ops as u64 + self.edited.len() as u64 * cost::INODE
    }

    /// Adds an operation that records only the clock and the counters.
    pub fn record_progress(&mut self, metadata: &mut Metadata) {
        let op = progress(metadata)(self.queue.counters.totals());
        self.record(metadata, &op);
    }

    /// Ends the commit being built, and queues it. Its counters include the `flushes` that the
    /// caller is about to make. `take_zone` supplies a zone whenever the journal fills one.
    pub fn seal(
        &mut self,
        metadata: &mut Metadata,
        flushes: u64,
        take_zone: impl Fn(&mut ZoneTable) -> ZoneId,
    ) -> Mark {
        self.journal_edits(metadata);
        let journal = self.state.journal_mut().expect("only a writable volume commits");
        let (progress, capacity) = (progress(metadata), metadata.zones.layout.capacity);
        journal.seal(progress, flushes, &self.queue, capacity, || take_zone(&mut metadata.zones));
        metadata.when.commit = journal.sealed().end;
        journal.sealed()
    }

    /// Makes the volume writable, with a journal that begins at `lsn` in `zone`.
    pub fn start(&mut self, lsn: Lsn, zone: ZoneId, successor: ZoneId) -> JournalCursor {
        let journal = Journal::new(self.new_salt(), lsn, zone, successor);
        let cursor = journal.cursor();
        self.state = State::Writable(journal.into());
        cursor
    }

    pub fn close(&mut self) {
        self.stop(State::Closed);
    }

    pub fn poison(&mut self) {
        log::error!("{POISONED}");
        self.stop(State::Poisoned);
    }

    fn stop(&mut self, state: State) {
        self.edited.clear();
        self.state = state;
    }
}

/// Makes the operation that ends a commit, given the counters.
fn progress(metadata: &Metadata) -> impl Fn(Totals) -> Op + use<> {
    let (now, next_ino) = (metadata.when.now, metadata.next_ino);
    move |counters| Op::Progress { now, next_ino, counters: counters.0.into() }
}
