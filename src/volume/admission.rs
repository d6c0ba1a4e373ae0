//! Lets a change begin once there is room for it, and makes that room.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::{Duration, Instant};

use super::Core;
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::gc::Collector;
use crate::meta::allocator::{Need, Shortage};
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::sync;
use crate::zones::budget::WRITER_FLOOR;

/// A caller that finds this many blocks queued writes them out before it adds more.
const MAX_BACKLOG: usize = 2048;
/// A commit that has grown to this size is sealed, though not flushed.
const MAX_COMMIT_BYTES: u64 = 256 << 10;

/// A transaction that wakes the background threads when it ends.
pub(super) struct Admitted<'a> {
    core: &'a Core,
    store: Transaction<'a>,
}

impl<'a> Deref for Admitted<'a> {
    type Target = Transaction<'a>;

    fn deref(&self) -> &Transaction<'a> {
        &self.store
    }
}

impl DerefMut for Admitted<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.store
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        if self.store.is_interrupted() || self.store.journal().is_none() {
            // The volume is poisoned by the time the lock is released.
            return;
        }
        self.store.keep_room_for_metadata();
        if self.store.pending_bytes() >= MAX_COMMIT_BYTES {
            self.store.seal_commit();
        }
        let shortfall = gc_shortfall(&self.store);
        self.core.pace.active.store(shortfall > 0, Relaxed);
        self.core.wake_threads(&self.store, shortfall);
    }
}

/// Slows writers smoothly as zones run low: each has to wait until GC has won as many blocks as it
/// is about to write. Otherwise they would run at full speed and then stop for a whole zone.
pub(super) struct Pace {
    active: AtomicBool,
    credit: AtomicI64,
    /// Commits hold the counters, so under a seed no measured time may enter them.
    timed: bool,
}

impl Pace {
    pub(super) fn new(timed: bool) -> Pace {
        Pace { active: false.into(), credit: 0.into(), timed }
    }
}

/// By how many zones GC is behind its target, counting dead zones as won.
pub(super) fn gc_shortfall(store: &Store) -> i64 {
    let won = store.room().spare_after(Need::NOTHING) + store.zones().dead_zones() as i64;
    store.budget().gc_target() - won
}

impl Core {
    /// Begins a change that needs no room but in the journal.
    pub(super) fn begin(&self) -> Result<Admitted<'_>> {
        self.begin_with(|_| Ok(Need::NOTHING))
    }

    /// Begins a change. `check` sees the store as the change will, and may be called again after
    /// each wait.
    pub(super) fn begin_with(
        &self,
        mut check: impl FnMut(&Store) -> Result<Need>,
    ) -> Result<Admitted<'_>> {
        loop {
            if self.queue.backlog() >= MAX_BACKLOG && self.queue.failure().is_none() {
                self.queue.drain()?;
            }
            let store = self.store.lock();
            store.check_writable()?;
            let need = check(&store)?;
            let memory_limit = store.room().memory_limit;
            let shortage = match Transaction::begin(store, need) {
                Ok(store) => return Ok(Admitted { core: self, store }),
                Err(shortage) => shortage,
            };
            match shortage {
                Shortage::Capacity => return Err(Error::NoSpace),
                Shortage::Memory => {
                    self.memory_warning.log(memory_limit);
                    return Err(Error::NoSpace);
                }
                Shortage::Flush => self.commit()?,
                Shortage::Journal => self.checkpoint_if(|store| store.room().journal_is_full())?,
                Shortage::Zones => self.stalled(|| self.make_room(need))?,
            }
        }
    }

    /// Takes one step towards more spare zones.
    fn make_room(&self, need: Need) -> Result<()> {
        let mut collector = self.collector.lock();
        let store = self.store.lock();
        let lacking = WRITER_FLOOR - store.room().spare_after(need);
        let (dead, kept) =
            (store.zones().dead_zones(), store.room().zones_kept_for_past_metadata());
        let unplaced = store.has_unplaced();
        drop(store);
        if lacking <= 0 {
            Ok(())
        } else if dead > 0 || unplaced {
            if !self.free_dead_zones()? {
                // A read still holds the zone.
                sync::sleep(Duration::from_micros(200));
            }
            Ok(())
        } else if kept <= WRITER_FLOOR as u64 && self.collect(&mut collector)? {
            Ok(())
        } else if kept > 0 {
            self.checkpoint_if(|store| store.room().zones_kept_for_past_metadata() > 0)
        } else {
            // Capacity leaves garbage to win unless the device has lost zones. Or else a zone has
            // died, or a checkpoint ended, since the store was looked at.
            let store = self.store.lock();
            let changed =
                store.room().spare_after(need) >= WRITER_FLOOR || store.zones().dead_zones() > 0;
            if changed { Ok(()) } else { Err(Error::NoSpace) }
        }
    }

    /// Confirms the commits that emptied zones, and returns whether none of those is left.
    pub(super) fn free_dead_zones(&self) -> Result<bool> {
        self.confirm()?;
        let mut store = self.store.lock();
        store.release_dead_zones();
        Ok(store.zones().dead_zones() == 0)
    }

    /// Does one step of GC. Returns false if there is nothing to collect.
    pub(super) fn collect(&self, collector: &mut Collector) -> Result<bool> {
        let Some(batch) = collector.read_batch(&self.store, &self.queue)? else { return Ok(false) };
        let won = batch.blocks_won() as i64;
        let mut store = self.begin()?;
        collector.move_batch(batch, &mut store)?;
        let most = i64::from(store.zones().layout.data_blocks);
        self.pace.credit.store((self.pace.credit.load(Relaxed) + won).min(most), Relaxed);
        Ok(true)
    }

    /// Makes a writer of `blocks` blocks pay its share of GC.
    pub(super) fn pace_writer(&self, blocks: u64) -> Result<()> {
        let Pace { active, credit, .. } = &self.pace;
        if !active.load(Relaxed) || credit.fetch_sub(blocks as i64, Relaxed) >= blocks as i64 {
            return Ok(());
        }
        self.stalled(|| {
            while credit.load(Relaxed) < 0 {
                let mut collector = self.collector.lock();
                let owing = credit.load(Relaxed) < 0 && active.load(Relaxed);
                // GC copies into spare zones, so dead ones must not pile up meanwhile.
                if !(owing && self.may_collect(&collector)? && self.collect(&mut collector)?) {
                    credit.fetch_max(0, Relaxed);
                }
            }
            Ok(())
        })
    }

    /// Whether GC has the room to go on. Before a new victim, frees dead zones if that is needed.
    pub(super) fn may_collect(&self, collector: &Collector) -> Result<bool> {
        let state = || {
            let store = self.store.lock();
            (store.room().spare_after(Need::NOTHING), store.zones().dead_zones())
        };
        if collector.is_busy() {
            return Ok(true);
        }
        if matches!(state(), (..WRITER_FLOOR, 1..)) {
            self.free_dead_zones()?;
        }
        Ok(self.store.lock().room().spare(0) > 0)
    }

    fn stalled(&self, wait: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now();
        let result = wait();
        if self.pace.timed {
            self.queue.counters.add(Counter::GcStallMicros, start.elapsed().as_micros() as u64);
        }
        result
    }
}
