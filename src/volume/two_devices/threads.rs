//! The two threads that a hard disk adds. The *disk writer* runs the
//! disk's lane of the queue, and pads and flushes as BCW asks. The *balancer* keeps free zones on
//! both devices. Neither is needed for progress: a commit runs the lane, and a full device spills.

use std::time::Instant;

use crate::device::mios::{Scheduler, Step};
use crate::device::queue::WRITE_BATCH;
use crate::device::{Pair, Tier};
use crate::error::{Error, Result, advice};
use crate::gc::Collector;
use crate::meta::allocator::Upkeep;
use crate::meta::store::Store;
use crate::policy::ZoneView;
use crate::sync::{self, MutexGuard};
use crate::units::BLOCK_BYTES;
use crate::volume::background::Job;
use crate::volume::bell::REST;
use crate::volume::{Core, Options, Volume};

/// The fast device is behind once a batch waits while another is being written: MIOS's L.
const LONG_QUEUE_BYTES: u64 = 2 * WRITE_BATCH as u64 * BLOCK_BYTES;

impl Volume {
    /// Takes a step of the balancer's work, and returns whether there was any.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn balance(&self) -> Result<bool> {
        self.core.balance()
    }

    /// Pads the stream of steered writes as BCW does, and returns whether there was room to.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn pad(&self, blocks: u32) -> bool {
        self.core.pad(blocks)
    }
}

impl Core {
    /// Turns MIOS on if it is asked for. The disk has just been flushed.
    pub(in crate::volume) fn configure_devices(&self, options: &Options) {
        let Some(pair) = self.queue.device().pair() else { return };
        if options.mios.is_some() && options.bcw.is_none() {
            log::warn!(
                "MIOS stays off, as the disk's buffer is not known; measure it with `zonal-lab hdd \
                 profile`, and {}",
                advice("add the option bcw= that it prints", "give the result in `bcw`")
            );
        }
        let scheduler = |(mode, profile)| Scheduler::new(mode, profile, LONG_QUEUE_BYTES);
        pair.set_mios(options.mios.zip(options.bcw).map(scheduler));
    }

    /// The threads that the device needs beyond the queue's.
    pub(in crate::volume) fn device_jobs(&self) -> Vec<Job> {
        match self.queue.device().pair() {
            Some(_) => {
                vec![("zonal-disk", Core::run_disk_writer), ("zonal-balance", Core::run_balancer)]
            }
            None => Vec::new(),
        }
    }

    pub(in crate::volume) fn tell_device_of_sync(&self) {
        if self.queue.device().pair().is_some() {
            self.store.lock().synced();
        }
    }

    /// Called at the end of each transaction.
    pub(in crate::volume) fn wake_device_threads(&self, store: &Store) {
        let Some(pair) = self.queue.device().pair() else { return };
        if is_steering(pair) || self.queue.unwritten(Tier::Disk) >= WRITE_BATCH {
            self.device_threads.disk_writer.ring();
        }
        if store.upkeep().is_some() {
            self.device_threads.balancer.ring();
        }
    }

    fn run_disk_writer(&self) {
        let Some(pair) = self.queue.device().pair() else { return };
        // A failure is latched and logged by the queue, and ends this loop.
        while self.device_threads.disk_writer.is_running(&self.store) {
            let batch = if is_steering(pair) { 1 } else { WRITE_BATCH };
            if self.queue.unwritten(Tier::Disk) >= batch {
                let _ = self.queue.drain_member(Tier::Disk);
                continue;
            }
            match pair.with_mios(|mios, now| mios.step(now)).unwrap_or(Step::Rest(None)) {
                Step::Pad(bytes) if self.pad((bytes / BLOCK_BYTES) as u32) => {}
                Step::Pad(_) | Step::Flush => drop(self.queue.flush_member(Tier::Disk)),
                Step::Rest(time) => {
                    self.device_threads.disk_writer.wait(time.map(|time| Instant::now() + time));
                }
            }
        }
    }

    /// Queues padding if there is room. Admission would wait for the fast device, or make room.
    fn pad(&self, blocks: u32) -> bool {
        let mut store = self.store.lock();
        let padded = store.pad(blocks);
        if padded {
            store.keep_room_for_metadata();
            self.wake_threads(&store);
        }
        padded
    }

    fn run_balancer(&self) {
        let bell = &self.device_threads.balancer;
        while bell.is_running(&self.store) {
            match self.balance() {
                Ok(true) => continue,
                Ok(false) | Err(Error::ReadOnly | Error::NoSpace) => {}
                Err(error) => self.report(format!("making room on a device failed: {error}")),
            }
            // Work that must wait, for a read or for spare zones, would be tried at each transaction.
            if bell.is_running(&self.store) && self.store.lock().upkeep().is_some() {
                sync::sleep(REST);
            }
            bell.wait(None);
        }
    }

    fn balance(&self) -> Result<bool> {
        let upkeep = self.store.lock().upkeep();
        let tier = match upkeep {
            None => return Ok(false),
            Some(Upkeep::Release) => return self.cleaner.free_dead_zones(),
            Some(Upkeep::Empty(tier)) => tier,
        };
        let mut collector = self.cleaner.collector.lock();
        if !self.cleaner.may_collect(&collector)? {
            return Ok(false);
        }
        if !collector.is_busy() {
            let Some(victim) = self.victim_on(tier, &mut collector) else { return Ok(false) };
            match tier {
                Tier::Fast => collector.begin_move(victim),
                Tier::Disk => collector.begin(victim, &mut self.store.lock()),
            }
        }
        let collected = self.cleaner.collect(&mut collector, self)?;
        // Writers that wait for their turn at GC go first.
        MutexGuard::unlock_fair(collector);
        // The next fsync waits for whatever is queued here, so that is kept to one batch.
        self.queue.drain_member(Tier::Disk)?;
        Ok(collected)
    }

    /// The fast device gives up its oldest zone, whose data has had longest to die, even if none
    /// has. On the disk, the victim policy chooses.
    fn victim_on(&self, tier: Tier, collector: &mut Collector) -> Option<ZoneView> {
        let zones = self.store.frozen_zones();
        let views = zones.collectable().filter(|zone| self.queue.tier(zone.id) == tier);
        if tier == Tier::Fast {
            return views.min_by_key(|zone| zone.sealed);
        }
        let views: Vec<_> = views.filter(|zone| zone.live < zone.blocks).collect();
        let now = self.store.lock().now();
        collector.choose(&views, now)
    }
}

fn is_steering(pair: &Pair) -> bool {
    pair.with_mios(|mios, _| mios.is_active()) == Some(true)
}
