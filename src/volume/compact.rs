//! Garbage collection on demand, in steps so short that a request thread can take one.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::error::Result;
use crate::meta::allocator::Need;
use crate::meta::lock::StoreLock;
use crate::policy::ZoneView;
use crate::sync::MutexGuard;
use crate::units::{BLOCK_BYTES, Clock};
use crate::zones::frozen::FrozenZones;

/// A step moves at most this many of the collector's batches, of about a megabyte each.
const BATCHES: usize = 4;

/// Which zones to empty.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Compaction {
    /// Zones with a smaller share of garbage are left alone, unless their summary is damaged.
    pub min_garbage_percent: u8,
    /// Zones sealed later are left alone, so that the work ends however much is being written.
    /// `None` means now.
    pub sealed_by: Option<Clock>,
}

/// Where a compaction stands after a step.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CompactionStep {
    /// What to ask for next, or `None` when all is done and the emptied zones are free.
    pub next: Option<Compaction>,
    /// The live data in the zones that are still to be emptied.
    pub remaining_bytes: u64,
}

impl Compaction {
    fn victims(self, store: &StoreLock) -> Vec<ZoneView> {
        let (zones, damaged): (_, BTreeSet<_>) = {
            let store = store.lock();
            (FrozenZones::of(store.zones()), store.damage().summaries(store.zones()).collect())
        };
        let is_victim = |zone: &ZoneView| {
            let dead = u64::from(zone.blocks - zone.live);
            let worth_it = dead > 0
                && 100 * dead >= u64::from(self.min_garbage_percent) * u64::from(zone.blocks);
            (worth_it || damaged.contains(&zone.id))
                && self.sealed_by.is_none_or(|limit| zone.sealed <= limit)
        };
        zones.collectable().filter(is_victim).collect()
    }
}

impl Volume {
    /// Takes one step of emptying zones, those with the most garbage first.
    #[doc(hidden)]
    pub fn compact(&self, mut goal: Compaction) -> Result<CompactionStep> {
        let core = &self.core;
        let now = core.begin()?.now();
        goal.sealed_by.get_or_insert(now);
        for _ in 0..BATCHES {
            let mut collector = core.cleaner.collector.lock();
            if !core.cleaner.may_collect(&collector)? {
                // Waits for spare zones as a writer would.
                drop(collector);
                core.begin_with(|_| Ok(Need { extents: 1, ..Need::NOTHING }))?;
                continue;
            }
            if !collector.is_busy() {
                let victims = goal.victims(&core.store).into_iter();
                let Some(victim) = victims.min_by_key(|zone| zone.live) else {
                    drop(collector);
                    core.cleaner.free_dead_zones()?;
                    return Ok(CompactionStep { next: None, remaining_bytes: 0 });
                };
                collector.begin(victim, &mut core.store.lock());
            }
            core.cleaner.collect(&mut collector, &**core)?;
            // Writers that wait for their turn at GC go first.
            MutexGuard::unlock_fair(collector);
        }
        let live: u64 = goal.victims(&core.store).iter().map(|zone| u64::from(zone.live)).sum();
        Ok(CompactionStep { next: Some(goal), remaining_bytes: live * BLOCK_BYTES })
    }
}
