//! The two background threads. The committer writes the queue out and commits on a timer; the
//! cleaner runs GC and checkpoints. Both sleep without a timeout when there is nothing to do.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::admission::gc_shortfall;
use super::{Core, Volume};
use crate::counters::Counter;
use crate::error::Result;
use crate::meta::allocator::Need;
use crate::meta::store::Store;
use crate::sync::{self, Condvar, JoinHandle, Mutex, MutexGuard};

/// How long a change may wait for its commit to begin. The promise is five seconds to its end.
const COMMIT_DELAY: Duration = Duration::from_secs(2);
/// The queued blocks that are worth waking the committer for.
pub(super) const WRITE_BATCH: usize = 256;
/// The most that is left unflushed, which bounds what an fsync waits for and recovery verifies.
const MAX_UNFLUSHED_BYTES: u64 = 64 << 20;
/// How long the cleaner rests after it found nothing that it could do.
pub(super) const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Bell {
    rung: Mutex<bool>,
    condvar: Condvar,
}

impl Bell {
    pub(super) fn ring(&self) {
        *self.rung.lock() = true;
        self.condvar.notify_one();
    }

    pub(super) fn wait(&self, deadline: Option<Instant>) {
        let mut rung = self.rung.lock();
        match deadline {
            Some(deadline) => {
                self.condvar.wait_while_until(&mut rung, |rung| !*rung, deadline);
            }
            None => self.condvar.wait_while(&mut rung, |rung| !*rung),
        }
        *rung = false;
    }
}

#[derive(Default)]
pub(super) struct Signals {
    pub(super) committer: Bell,
    /// Whether a status waits for the counters to be committed.
    pub(super) counters_wanted: AtomicBool,
    /// Whether the committer has no timer running. It changes under the store's lock.
    committer_idle: AtomicBool,
    cleaner: Bell,
    pub(super) disk_writer: Bell,
    pub(super) balancer: Bell,
    pub(super) stopping: AtomicBool,
}

pub(super) fn spawn(core: &Arc<Core>) -> io::Result<Vec<JoinHandle<()>>> {
    let spawn = |name: &str, run: fn(&Core)| {
        let core = core.clone();
        sync::spawn(name, move || run(&core))
    };
    let mut threads =
        vec![spawn("zonal-commit", Core::run_committer)?, spawn("zonal-clean", Core::run_cleaner)?];
    if core.queue.device().pair().is_some() {
        threads.push(spawn("zonal-disk", Core::run_disk_writer)?);
        threads.push(spawn("zonal-balance", Core::run_balancer)?);
    }
    Ok(threads)
}

impl Volume {
    pub(super) fn stop_threads(&self) {
        let signals = &self.core.signals;
        signals.stopping.store(true, Relaxed);
        let Signals { committer, cleaner, disk_writer, balancer, .. } = signals;
        [committer, cleaner, disk_writer, balancer].into_iter().for_each(Bell::ring);
        for thread in self.threads.lock().drain(..) {
            if let Err(panic) = thread.join()
                && !std::thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

fn checkpoint_is_due(store: &Store) -> bool {
    store.room().journal_length() >= store.room().journal_limit() / 4 * 3
}

/// Whether spare zones are few enough that dead ones should not wait for the timer. Until then
/// a program's own fsyncs may confirm them, which saves two journal pages and two flushes.
fn zones_are_low(store: &Store) -> bool {
    store.room().spare_after(Need::NOTHING) < store.budget().gc_target()
}

impl Core {
    /// Called at the end of each transaction.
    pub(super) fn wake_threads(&self, store: &Store, gc_shortfall: i64) {
        if self.signals.committer_idle.swap(false, Relaxed) || self.queue.backlog() >= WRITE_BATCH {
            self.signals.committer.ring();
        }
        let dead_zones_wanted = store.zones().dead_zones() > 0 && zones_are_low(store);
        if gc_shortfall >= 0 || dead_zones_wanted || checkpoint_is_due(store) {
            self.signals.cleaner.ring();
        }
        if let Some(pair) = self.queue.device().pair() {
            self.wake_disk_threads(pair, store);
        }
    }

    pub(super) fn is_running(&self) -> bool {
        !self.signals.stopping.load(Relaxed) && self.store.lock().check_writable().is_ok()
    }

    fn run_committer(&self) {
        let mut deadline = None;
        while self.is_running() {
            let (changed, unconfirmed) = {
                let store = self.store.lock();
                let Some(journal) = store.journal() else { return };
                let (durable, changes_end) = (journal.durable(), journal.changes_end());
                let changed = store.has_pending() || durable.end < changes_end;
                let unconfirmed = changed || durable.confirms < changes_end;
                self.signals.committer_idle.store(!unconfirmed, Relaxed);
                (changed, unconfirmed)
            };
            deadline = unconfirmed.then(|| deadline.unwrap_or(Instant::now() + COMMIT_DELAY));
            let queued = self.queue.counters.get(Counter::DeviceBytes);
            let unflushed = queued.saturating_sub(self.flushed_bytes.load(Relaxed));
            // A failure is latched and logged by the queue, and ends this loop.
            if self.signals.counters_wanted.swap(false, Relaxed) {
                deadline = None;
                let _ = self.save_counters();
            } else if deadline.is_some_and(|due| due <= Instant::now())
                || (changed && unflushed >= MAX_UNFLUSHED_BYTES)
            {
                deadline = None;
                let _ = if changed { self.commit() } else { self.confirm() };
            } else if self.queue.backlog() >= WRITE_BATCH {
                let _ = self.queue.drain();
            } else {
                self.signals.committer.wait(deadline);
            }
        }
    }

    fn run_cleaner(&self) {
        while self.is_running() {
            match self.clean() {
                Ok(Cleaned::Some) => continue,
                Ok(Cleaned::Enough) => {}
                // Each transaction would wake the thread again, to search all zones in vain.
                Ok(Cleaned::Nothing) => sync::sleep(REST),
                Err(error) => {
                    if self.is_running() {
                        self.report(format!("garbage collection failed: {error}"));
                    }
                    sync::sleep(REST);
                }
            }
            self.signals.cleaner.wait(None);
        }
    }

    fn clean(&self) -> Result<Cleaned> {
        let store = self.store.lock();
        let (due, behind) = (checkpoint_is_due(&store), gc_shortfall(&store) >= 0);
        let dead_zones_wanted = store.zones().dead_zones() > 0 && zones_are_low(&store);
        drop(store);
        if due {
            return self.checkpoint_if(checkpoint_is_due).map(|()| Cleaned::Some);
        }
        if behind {
            let mut collector = self.collector.lock();
            let collected = self.may_collect(&collector)? && self.collect(&mut collector)?;
            // Writers that wait for their turn at GC go first.
            MutexGuard::unlock_fair(collector);
            if collected {
                return Ok(Cleaned::Some);
            }
        }
        if dead_zones_wanted {
            self.free_dead_zones()?;
        }
        Ok(if behind { Cleaned::Nothing } else { Cleaned::Enough })
    }
}

/// What a round of the cleaner achieved.
enum Cleaned {
    Some,
    Enough,
    Nothing,
}
