//! Writes the journal, and keeps track of how much of it is durable and confirmed.
//!
//! A commit goes out together with its data and costs one flush, so after a crash its pages may
//! have survived without the data. Recovery therefore verifies the data of each commit until a
//! later one *confirms* it, by naming a position that had been flushed when it was built.

use std::collections::VecDeque;

use crate::blocks::Blocks;
use crate::counters::{Counter, Counters, Totals};
use crate::device::queue::Queue;
use crate::format::anchor::JournalCursor;
use crate::format::journal::{JournalPage, PAYLOAD};
use crate::format::op::Op;
use crate::units::{BLOCK_BYTES, Lsn, ZoneId};

/// Changes wait while this much of the journal, 16 MiB, has not been flushed. That bounds the
/// unconfirmed commits, which recovery keeps in memory until it has found the journal's end.
pub const MAX_UNFLUSHED_PAGES: u64 = 4096;

/// How far the journal had come when a commit was sealed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark {
    pub end: Lsn,
    /// The position that the commit confirms.
    pub confirms: Lsn,
    /// The counters that it records.
    pub counters: Totals,
}

pub struct Journal {
    cursor: JournalCursor,
    /// The zones that it holds, oldest first and ending with the successor.
    zones: VecDeque<ZoneId>,
    /// The encoded operations of the commit being built.
    pending: Vec<u8>,
    sealed: Mark,
    durable: Mark,
    /// The end of the last commit that did more than confirm.
    changes_end: Lsn,
    /// The position of the checkpoint that the anchors name.
    start: Lsn,
}

impl Journal {
    pub fn new(epoch: u64, lsn: Lsn, zone: ZoneId, successor: ZoneId) -> Journal {
        let mark = Mark { end: lsn, confirms: lsn, counters: Totals::default() };
        Journal {
            cursor: JournalCursor { epoch, lsn, at: zone.at(0), successor, previous: 0 },
            zones: [zone, successor].into(),
            pending: Vec::new(),
            sealed: mark,
            durable: mark,
            changes_end: lsn,
            start: lsn,
        }
    }

    pub fn cursor(&self) -> JournalCursor {
        self.cursor
    }

    pub fn zones(&self) -> &VecDeque<ZoneId> {
        &self.zones
    }

    /// The blocks written since the checkpoint.
    pub fn length(&self) -> u64 {
        self.cursor.lsn.0 - self.start.0
    }

    /// The blocks that have been sealed and are not known to be durable.
    pub fn unflushed(&self) -> u64 {
        self.sealed.end.0 - self.durable.end.0
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    pub fn sealed(&self) -> Mark {
        self.sealed
    }

    pub fn durable(&self) -> Mark {
        self.durable
    }

    pub fn changes_end(&self) -> Lsn {
        self.changes_end
    }

    pub fn push(&mut self, op: &Op) {
        op.encode(&mut self.pending);
    }

    /// Queues the pending operations as one commit, which ends with `progress` for the counters.
    /// Those include the commit's own pages and the `flushes` that the caller is about to make.
    /// `next_zone` supplies a new successor whenever a zone fills.
    pub fn seal(
        &mut self,
        progress: impl Fn(Totals) -> Op,
        flushes: u64,
        queue: &Queue,
        capacity: u32,
        mut next_zone: impl FnMut() -> ZoneId,
    ) {
        let (changes, confirmed) = (!self.pending.is_empty(), self.durable.end);
        let (counters, counted_pages) = self.push_progress(progress, flushes, &queue.counters);
        let pages = self.pending.len().div_ceil(PAYLOAD);
        queue.counters.add(Counter::MetadataBytes, (pages - counted_pages) as u64 * BLOCK_BYTES);
        for (index, payload) in self.pending.chunks(PAYLOAD).enumerate() {
            let JournalCursor { epoch, lsn, at, successor, previous } = self.cursor;
            let (first, last) = (index == 0, index + 1 == pages);
            let page = JournalPage { lsn, confirmed, previous, successor, first, last, payload };
            let mut block = Blocks::zeroed(1);
            let previous = page.encode(epoch, at, &mut block[0]);
            if at.offset == 0 {
                queue.reset(at.zone);
                // No commit has to wait for this one.
                queue.reset(successor);
            }
            queue.append(at, block.into());
            self.cursor =
                JournalCursor { lsn: Lsn(lsn.0 + 1), at: at.plus(1), previous, ..self.cursor };
            if self.cursor.at.offset == capacity {
                // A zone that is larger than the others is not full yet.
                queue.finish(at.zone);
                (self.cursor.at, self.cursor.successor) = (successor.at(0), next_zone());
                self.zones.push_back(self.cursor.successor);
            }
        }
        self.pending.clear();
        self.sealed = Mark { end: self.cursor.lsn, confirms: confirmed, counters };
        if changes {
            self.changes_end = self.cursor.lsn;
        }
    }

    /// Ends the pending operations. Returns the counters that were recorded, and the number of the
    /// commit's pages that they include. Counting those pages can lengthen the operation by a few
    /// bytes, and so the commit by a page.
    fn push_progress(
        &mut self,
        progress: impl Fn(Totals) -> Op,
        flushes: u64,
        live: &Counters,
    ) -> (Totals, usize) {
        let (length, mut counters) = (self.pending.len(), self.sealed.counters);
        counters.raise(live.totals());
        self.push(&progress(counters));
        let pages = self.pending.len().div_ceil(PAYLOAD);
        let (bytes, padding) =
            (pages as u64 * BLOCK_BYTES, (pages * PAYLOAD - self.pending.len()) as u64);
        live.add(Counter::PaddingBytes, padding);
        live.add(Counter::MetadataBytes, bytes - padding);
        let mut after = live.totals();
        // The queue counts these two itself later, so they are added only to the recorded copy.
        for (counter, amount) in [(Counter::DeviceBytes, bytes), (Counter::Flushes, flushes)] {
            after[counter] = after[counter].saturating_add(amount);
        }
        counters.raise(after);
        self.pending.truncate(length);
        self.push(&progress(counters));
        (counters, pages)
    }

    /// Notes that a flush, begun after `mark` was sealed, has returned.
    pub fn flushed(&mut self, mark: Mark) {
        self.durable = mark;
    }

    /// Gives up the zones before `start`, where a checkpoint that is now anchored was taken.
    pub fn trim(&mut self, start: JournalCursor) -> impl Iterator<Item = ZoneId> {
        self.start = start.lsn;
        let kept = self.zones.iter().position(|&zone| zone == start.at.zone);
        self.zones.drain(..kept.expect("a checkpoint is taken within the journal"))
    }
}
