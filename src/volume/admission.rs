//! Lets a change begin once there is room for it, and makes that room.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::Core;
use super::cleaner::Admission;
use crate::error::{Error, Result};
use crate::meta::allocator::{Need, Shortage};
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::sync;
use crate::zones::budget::WRITER_FLOOR;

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
        self.core.wake_threads(&self.store);
    }
}

impl Admission for Core {
    fn change(&self, change: &mut dyn FnMut(&mut Transaction<'_>) -> Result<()>) -> Result<()> {
        change(&mut *self.begin()?)
    }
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
            if self.queue.failure().is_none() {
                self.queue.limit_backlog()?;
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
                Shortage::Journal => self.shorten_journal()?,
                Shortage::Zones => self.cleaner.stalled(|| self.make_room(need))?,
            }
        }
    }

    /// Takes one step towards more spare zones.
    fn make_room(&self, need: Need) -> Result<()> {
        // Freeing a dead zone is quick, and need not wait for the step of GC that is under way.
        let has_dead_zones = self.store.lock().zones().dead_zones() > 0;
        if has_dead_zones && self.cleaner.await_dead_zones()? {
            return Ok(());
        }
        let mut collector = self.cleaner.collector.lock();
        let store = self.store.lock();
        let lacking = need.floor() - store.room().spare_after(need);
        let (dead, kept) =
            (store.zones().dead_zones(), store.room().zones_kept_for_past_metadata());
        let unplaced = store.has_unplaced();
        drop(store);
        if lacking <= 0 {
            Ok(())
        } else if dead > 0 || unplaced {
            if !self.cleaner.await_dead_zones()? {
                // A read still holds the zone.
                sync::sleep(Duration::from_micros(200));
            }
            Ok(())
        } else if kept <= WRITER_FLOOR as u64 && self.cleaner.collect(&mut collector, self)? {
            Ok(())
        } else if kept > 0 {
            self.checkpoint_if(|store| store.room().zones_kept_for_past_metadata() > 0)
        } else {
            // No sealed zone has garbage, so the room is in the open ones, unless the device has
            // lost zones. Or else a zone has died, or a checkpoint ended, since the store was
            // looked at.
            let mut store = self.begin()?;
            let changed =
                store.room().spare_after(need) >= need.floor() || store.zones().dead_zones() > 0;
            if changed || store.seal_early() { Ok(()) } else { Err(Error::NoSpace) }
        }
    }
}
