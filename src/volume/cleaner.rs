//! The cleaner: decides when GC runs, and who waits for it.
//!
//! Its thread collects once few zones are spare. Below that, each writer has to wait until GC has
//! won as many blocks as it is about to write. Otherwise writers would run at full speed and then
//! stop for a whole zone. The committer frees the zones that GC has emptied, while GC goes on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::Instant;

use super::bell::{Bell, REST};
use super::committer::Committer;
use crate::counters::Counter;
use crate::device::queue::Queue;
use crate::error::Result;
use crate::gc::{Collector, Lead, ReadAhead};
use crate::meta::allocator::Need;
use crate::meta::lock::StoreLock;
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::sync::{self, Mutex, MutexGuard};
use crate::zones::budget::{GC_FLOOR, WRITER_FLOOR};

/// The blocks that GC moves at a time while an fsync is expected, which would wait for them.
const SHORT_MOVE: u64 = 32;
/// Urgent writes leave their share of GC to others, for this many blocks between two steps of GC.
const MOST_EXCUSED: u64 = 64;

/// Gives GC its transactions.
pub(super) trait Admission {
    /// Makes a change that needs no room but in the journal.
    fn change(&self, change: &mut dyn FnMut(&mut Transaction<'_>) -> Result<()>) -> Result<()>;
}

pub(super) struct Cleaner {
    store: Arc<StoreLock>,
    queue: Arc<Queue>,
    committer: Arc<Committer>,
    /// Held for one step of GC.
    pub collector: Mutex<Collector>,
    pub read_ahead: Arc<ReadAhead>,
    pub bell: Bell,
    /// Whether writers share the work.
    pacing: AtomicBool,
    /// The blocks that GC has won and writers have not used.
    credit: AtomicI64,
    excused: AtomicU64,
    lead: Mutex<Lead>,
    /// Commits hold the counters, so under a seed no measured time may enter them.
    timed: bool,
}

/// What a round of the cleaner's thread achieved.
enum Cleaned {
    Some,
    Enough,
    Nothing,
}

impl Cleaner {
    pub fn new(
        store: Arc<StoreLock>,
        queue: Arc<Queue>,
        committer: Arc<Committer>,
        collector: Collector,
        timed: bool,
    ) -> Cleaner {
        Cleaner {
            read_ahead: collector.read_ahead(),
            collector: Mutex::new(collector),
            bell: Bell::default(),
            pacing: false.into(),
            credit: 0.into(),
            excused: 0.into(),
            lead: Mutex::default(),
            store,
            queue,
            committer,
            timed,
        }
    }

    /// By how many zones GC is behind its target, counting dead zones as won.
    fn shortfall(&self, store: &Store) -> i64 {
        let won = store.room().spare_after(Need::NOTHING) + store.zones().dead_zones() as i64;
        store.budget().gc_target() + self.lead.lock().zones() as i64 - won
    }

    /// Called at the end of each transaction.
    pub fn wake(&self, store: &Store) {
        let (shortfall, dead) = (self.shortfall(store), store.zones().dead_zones() as i64);
        self.pacing.store(shortfall > 0, Relaxed);
        if shortfall >= 0 {
            self.bell.ring();
        }
        // While the target is met without them, dead zones wait for the timer or a program's own
        // fsyncs, which saves two journal pages and two flushes.
        if dead > 0 && shortfall + dead > 0 {
            self.committer.confirm_soon();
        }
    }

    /// Confirms the commits that emptied zones, and returns whether none of those is left.
    pub fn free_dead_zones(&self) -> Result<bool> {
        self.committer.confirm()?;
        let mut store = self.store.lock();
        store.release_dead_zones();
        Ok(store.zones().dead_zones() == 0)
    }

    /// The same for a caller that cannot go on without them, and so holds writers up.
    pub fn await_dead_zones(&self) -> Result<bool> {
        let start = Instant::now();
        let freed = self.free_dead_zones()?;
        if self.timed {
            self.lead.lock().writer_waited(start.elapsed());
        }
        Ok(freed)
    }

    /// Whether GC has the room to go on. Before a new victim, frees dead zones if that is needed.
    pub fn may_collect(&self, collector: &Collector) -> Result<bool> {
        if collector.is_busy() {
            return Ok(true);
        }
        let store = self.store.lock();
        let (spare, dead) = (store.room().spare_after(Need::NOTHING), store.zones().dead_zones());
        drop(store);
        // Where freeing is slow, GC leaves it to the committer for as long as it can open a zone.
        let least = if self.lead.lock().zones() > 0 { GC_FLOOR + 1 } else { WRITER_FLOOR };
        if spare < least && dead > 0 {
            self.await_dead_zones()?;
        }
        Ok(self.store.lock().room().spare(0) > 0)
    }

    /// Does one step of GC. Returns false if there is nothing to collect.
    pub fn collect(&self, collector: &mut Collector, admission: &dyn Admission) -> Result<bool> {
        let Some(mut batch) = collector.read_batch(&self.store, &self.queue)? else {
            return Ok(false);
        };
        let (won, mut moved) = (batch.blocks_won() as i64, false);
        while !moved {
            let most = if self.committer.expects_sync() { SHORT_MOVE } else { u64::MAX };
            let mut tickets = 0..0;
            self.committer.await_blank_zones();
            admission.change(&mut |store| {
                tickets.start = self.queue.next_ticket();
                moved = collector.move_batch(&mut batch, most, store)?;
                tickets.end = self.queue.next_ticket();
                if moved {
                    let most = i64::from(store.zones().layout.data_blocks);
                    self.credit.store((self.credit.load(Relaxed) + won).min(most), Relaxed);
                }
                if !collector.is_busy() {
                    self.lead.lock().victim_emptied(store.zones().garbage_zones());
                }
                Ok(())
            })?;
            self.committer.throttle(&tickets);
        }
        self.excused.store(0, Relaxed);
        Ok(true)
    }

    /// Makes a writer of `blocks` blocks pay its share of GC.
    pub fn pace_writer(&self, blocks: u64, urgent: bool, admission: &dyn Admission) -> Result<()> {
        let Cleaner { pacing, credit, excused, .. } = self;
        if !pacing.load(Relaxed) || credit.fetch_sub(blocks as i64, Relaxed) >= blocks as i64 {
            return Ok(());
        }
        if urgent && excused.fetch_add(blocks, Relaxed) < MOST_EXCUSED {
            return Ok(());
        }
        self.stalled(|| {
            while credit.load(Relaxed) < 0 {
                let mut collector = self.collector.lock();
                let owing = credit.load(Relaxed) < 0 && pacing.load(Relaxed);
                // GC copies into spare zones, so dead ones must not pile up meanwhile.
                if !(owing
                    && self.may_collect(&collector)?
                    && self.collect(&mut collector, admission)?)
                {
                    credit.fetch_max(0, Relaxed);
                }
            }
            Ok(())
        })
    }

    /// Counts the time of a writer's wait for GC.
    pub fn stalled(&self, wait: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now();
        let result = wait();
        if self.timed {
            self.queue.counters.add(Counter::GcStallMicros, start.elapsed().as_micros() as u64);
        }
        result
    }

    /// The life of the cleaner's thread.
    pub fn run(&self, admission: &dyn Admission) {
        while self.bell.is_running(&self.store) {
            match self.clean(admission) {
                Ok(Cleaned::Some) => continue,
                Ok(Cleaned::Enough) => {}
                // Each transaction would wake the thread again, to search all zones in vain.
                Ok(Cleaned::Nothing) => sync::sleep(REST),
                Err(error) => {
                    if self.bell.is_running(&self.store) {
                        log::error!("garbage collection failed: {error}");
                    }
                    sync::sleep(REST);
                }
            }
            self.bell.wait(None);
        }
    }

    fn clean(&self, admission: &dyn Admission) -> Result<Cleaned> {
        if self.shortfall(&self.store.lock()) < 0 {
            return Ok(Cleaned::Enough);
        }
        let mut collector = self.collector.lock();
        let collected = self.may_collect(&collector)? && self.collect(&mut collector, admission)?;
        // Writers that wait for their turn at GC go first.
        MutexGuard::unlock_fair(collector);
        Ok(if collected { Cleaned::Some } else { Cleaned::Nothing })
    }
}
