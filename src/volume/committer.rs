//! The committer: seals commits and flushes them, for callers and on a timer.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::bell::Bell;
use crate::counters::{Counter, Totals};
use crate::device::queue::{Queue, Ticket};
use crate::error::Result;
use crate::meta::journal::Mark;
use crate::meta::lock::StoreLock;
use crate::meta::state::State;
use crate::sync::{Condvar, Mutex, MutexGuard};
use crate::units::Lsn;

/// How long a change may wait for its commit to begin. The promise is five seconds to its end.
const COMMIT_DELAY: Duration = Duration::from_secs(2);
/// The most that is left unflushed, which bounds what a flush has to do and recovery verifies.
const MAX_UNFLUSHED_BYTES: u64 = 64 << 20;
/// After an fsync, another is expected until this much has been written to the device.
const SYNC_WINDOW_BYTES: u64 = 4 << 20;
/// The most blocks in one urgent write, and in all of those between two fsyncs.
const URGENT_WRITE: u64 = 4;
const MOST_URGENT: u64 = 64;

pub(super) struct Committer {
    store: Arc<StoreLock>,
    queue: Arc<Queue>,
    /// Held for one commit and its flush.
    turn: Mutex<()>,
    /// The device bytes that had been queued when the last commit was sealed for a flush.
    flushed_bytes: AtomicU64,
    /// The device bytes at which no fsync is expected any more.
    sync_window_end: AtomicU64,
    urgent_blocks: AtomicU64,
    /// The counters of the last commit or anchor that is durable.
    saved: Mutex<Totals>,
    saved_raised: Condvar,
    pub bell: Bell,
    /// Whether other threads write to the device. Only then are writers held back for fsync.
    threaded: bool,
    /// Whether the thread has no timer running. It changes under the store's lock.
    idle: AtomicBool,
    /// Whether a status waits for the counters to be committed.
    counters_wanted: AtomicBool,
    /// Whether dead zones should be freed without waiting for the timer.
    confirmation_wanted: AtomicBool,
}

impl Committer {
    pub fn new(store: Arc<StoreLock>, queue: Arc<Queue>, threaded: bool) -> Committer {
        Committer {
            turn: Mutex::new(()),
            flushed_bytes: 0.into(),
            sync_window_end: 0.into(),
            urgent_blocks: 0.into(),
            saved: Mutex::new(queue.counters.totals()),
            saved_raised: Condvar::new(),
            bell: Bell::default(),
            threaded,
            idle: false.into(),
            counters_wanted: false.into(),
            confirmation_wanted: false.into(),
            store,
            queue,
        }
    }

    /// Makes every change so far durable.
    pub fn commit(&self) -> Result<()> {
        self.flush_until(|mark| mark.end)
    }

    /// Gives the device every change so far, with no flush. They then survive the process, but not
    /// yet a power cut.
    pub fn write_out(&self) -> Result<()> {
        let mut store = self.store.lock();
        if store.check_writable().is_err() {
            drop(store);
            // This waits for a close that is under way, or reports the failure.
            return self.commit();
        }
        if store.has_pending() {
            store.seal_commit();
        }
        let end = self.queue.next_ticket();
        drop(store);
        Ok(self.queue.complete(end)?)
    }

    /// Makes every change so far durable, for a program's fsync.
    pub fn sync(&self) -> Result<()> {
        // A lone fsync, such as a table's, can take long, and later writes do not delay it.
        if self.expects_sync() {
            self.sync_window_end.store(u64::MAX, Relaxed);
        }
        self.urgent_blocks.store(0, Relaxed);
        let committed = self.commit();
        self.sync_window_end.store(self.device_bytes().saturating_add(SYNC_WINDOW_BYTES), Relaxed);
        committed
    }

    /// Makes every change so far durable and confirmed.
    pub fn confirm(&self) -> Result<()> {
        self.flush_until(|mark| mark.confirms)
    }

    /// Waits for the commit under way, and keeps others from beginning.
    pub fn pause(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Whether an fsync is likely soon, going by the last. It has to wait for all writes before it.
    pub fn expects_sync(&self) -> bool {
        self.threaded && self.device_bytes() < self.sync_window_end.load(Relaxed)
    }

    /// Whether a write of this many blocks is probably a log record that is about to be synced.
    /// Such a write is *urgent*, and does not wait behind larger ones.
    pub fn grant_urgency(&self, blocks: u64) -> bool {
        blocks <= URGENT_WRITE
            && self.expects_sync()
            && self.urgent_blocks.fetch_add(blocks, Relaxed) < MOST_URGENT
    }

    /// Has the thread confirm the commits that emptied zones, unless fsyncs are about to.
    pub fn confirm_soon(&self) {
        if !self.expects_sync() && !self.confirmation_wanted.swap(true, Relaxed) {
            self.bell.ring();
        }
    }

    /// Holds back the thread that queued `tickets` while their zones are behind, so that no fsync
    /// waits long for them. The data is in the queue either way, and a failure is latched there.
    pub fn throttle(&self, tickets: &Range<Ticket>) {
        let _ = self.queue.throttle(tickets, self.expects_sync());
    }

    /// Holds back a thread that is about to write much, while resets are behind. If it opened a zone
    /// that is not blank yet, the next fsync would wait for that zone's reset.
    pub fn await_blank_zones(&self) {
        let overdue = || self.expects_sync().then(|| self.store.lock().overdue_reset()).flatten();
        while let Some(zone) = overdue() {
            if self.queue.await_reset(zone).is_err() {
                return;
            }
        }
    }

    fn device_bytes(&self) -> u64 {
        self.queue.counters.get(Counter::DeviceBytes)
    }

    fn has_too_much_unflushed(&self) -> bool {
        self.device_bytes().saturating_sub(self.flushed_bytes.load(Relaxed)) >= MAX_UNFLUSHED_BYTES
    }

    /// Commits and flushes until the `progress` of the durable journal covers all changes so far.
    fn flush_until(&self, progress: impl Fn(Mark) -> Lsn) -> Result<()> {
        let target = {
            let store = self.store.lock();
            match store.journal() {
                Some(journal) if store.has_pending() => Lsn(journal.sealed().end.0 + 1),
                Some(journal) => journal.changes_end(),
                // A close may be under way, and it holds the lock below until it is durable.
                None => Lsn(0),
            }
        };
        loop {
            let _turn = self.turn.lock();
            self.queue.check()?;
            let mut store = self.store.lock();
            let journal = match store.state() {
                State::Writable(journal) if progress(journal.durable()) < target => journal,
                state => return state.check_not_poisoned(),
            };
            let mark = match journal.sealed() {
                sealed if progress(sealed) >= target && !store.has_pending() => sealed,
                _ => store.seal_for_flush(),
            };
            let end = self.queue.next_ticket();
            self.flushed_bytes.store(self.device_bytes(), Relaxed);
            drop(store);
            self.queue.flush(end, &[])?;
            self.store.lock().flushed(mark);
            self.counters_saved(mark.counters);
            if progress(mark) >= target {
                return Ok(());
            }
        }
    }

    /// Notes that a commit or an anchor with these totals is durable.
    pub fn counters_saved(&self, durable: Totals) {
        self.saved.lock().raise(durable);
        self.saved_raised.notify_all();
    }

    pub fn saved_counters(&self) -> Totals {
        *self.saved.lock()
    }

    /// Has the thread commit, and waits until the saved counters cover `wanted` or time is up.
    pub fn await_counters(&self, wanted: Totals, deadline: Instant) {
        self.counters_wanted.store(true, Relaxed);
        self.bell.ring();
        let behind = |saved: &mut Totals| !saved.covers(wanted);
        self.saved_raised.wait_while_until(&mut self.saved.lock(), behind, deadline);
    }

    /// Called at the end of each transaction.
    pub fn wake(&self) {
        if self.idle.swap(false, Relaxed) || self.has_too_much_unflushed() {
            self.bell.ring();
        }
    }

    /// The life of the committer's thread. `save_counters` makes a commit even if nothing changed.
    pub fn run(&self, save_counters: impl Fn() -> Result<()>) {
        let mut deadline = None;
        while self.bell.is_running(&self.store) {
            let (changed, unconfirmed) = {
                let store = self.store.lock();
                let Some(journal) = store.journal() else { return };
                let (durable, changes_end) = (journal.durable(), journal.changes_end());
                let changed = store.has_pending() || durable.end < changes_end;
                let unconfirmed = changed || durable.confirms < changes_end;
                self.idle.store(!unconfirmed, Relaxed);
                (changed, unconfirmed)
            };
            deadline = unconfirmed.then(|| deadline.unwrap_or(Instant::now() + COMMIT_DELAY));
            // A failure is latched and logged by the queue, and ends this loop.
            if self.counters_wanted.swap(false, Relaxed) {
                deadline = None;
                let _ = save_counters();
            } else if self.confirmation_wanted.swap(false, Relaxed) {
                if self.store.lock().zones().dead_zones() > 0 {
                    let _ = self.confirm();
                }
            } else if deadline.is_some_and(|due| due <= Instant::now())
                || (changed && self.has_too_much_unflushed())
            {
                deadline = None;
                let _ = if changed { self.commit() } else { self.confirm() };
            } else {
                self.bell.wait(deadline);
            }
        }
    }
}
