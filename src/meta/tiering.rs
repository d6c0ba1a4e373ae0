//! Chooses the device for each write, on a volume that has a hard disk.
//!
//! Invariant: the fast device's free zones suffice for the journal to reach its limit. Anything else
//! takes one of those only when the disk has no free zone, and then [`super::room`] has shown that
//! the fast device has it to spare.

use super::store::Store;
use crate::counters::Counter;
use crate::device::Tier;
use crate::device::mios::{Queues, SyncCredit};
use crate::policy::placement::{Placed, Run, Stored};
use crate::policy::{Class, Stamp};
use crate::units::{BLOCK_BYTES, ZoneId};
use crate::zones::budget::{Budget, WRITER_FLOOR};
use crate::zones::streams::Streams;
use crate::zones::table::{Health, Role, Zone};

/// The write-life hint `RWH_WRITE_LIFE_LONG`.
const LONG_HINT: u8 = 4;
/// With less garbage than this part of what it holds, the disk counts as full and is left to spill.
const DISK_GARBAGE_DIVISOR: u64 = 10;

/// A set of streams. A volume with one device has only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Fast,
    Disk,
    /// The disk's one stream for steered writes and their padding, which must be sequential.
    Buffer,
}

impl Route {
    pub(super) fn tier(self) -> Tier {
        if self == Route::Fast { Tier::Fast } else { Tier::Disk }
    }

    /// The streams of each route, in order.
    pub(super) fn streams(budget: &Budget, classes: u8) -> Vec<Streams> {
        let fast = Streams::new(budget.streams_on(Tier::Fast), classes);
        match budget.streams_on(Tier::Disk) {
            0 => vec![fast],
            disk => vec![fast, Streams::new(disk - 1, classes), Streams::new(1, classes)],
        }
    }
}

pub(super) struct Tiering {
    /// Data is long-lived if users write this many blocks in its life. Half of the fast device
    /// would have been written over by then, and the data be about to be moved off it.
    horizon: u64,
    syncs: SyncCredit,
}

impl Tiering {
    pub(super) fn new(budget: &Budget) -> Option<Tiering> {
        let blocks = budget.fast_blocks();
        let syncs = SyncCredit::new(blocks * BLOCK_BYTES);
        budget.has_disk().then_some(Tiering { horizon: blocks / 2, syncs })
    }
}

/// What would keep room on both devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// Free the zones that are dead.
    Release,
    /// Empty one of this device's zones. Its live data goes to the disk.
    Empty(Tier),
}

impl Store {
    /// Hears of an fsync that has ended.
    pub fn synced(&mut self) {
        if let Some(tiering) = &mut self.tiering {
            tiering.syncs.synced();
        }
    }

    /// `Buffer` is for [`Store::steer`] to confirm, as the write is placed.
    pub(super) fn user_route(
        &mut self,
        run: &Run,
        replaced: Option<Stored>,
        placed: &Placed,
    ) -> Route {
        let Some(tiering) = &mut self.tiering else { return Route::Fast };
        // Where the policy predicts nothing, data is taken to live as long as what it replaces.
        let life = placed.life.or(run.file.pin).or_else(|| {
            let hinted = (run.file.hint >= LONG_HINT).then_some(u64::MAX);
            hinted.or(replaced.map(|old| run.now.since(old.stamp.written)))
        });
        if tiering.syncs.covers(u64::from(run.blocks) * BLOCK_BYTES) {
            Route::Fast
        } else if life.is_some_and(|life| life >= tiering.horizon) {
            Route::Disk
        } else {
            Route::Buffer
        }
    }

    /// Only young data stays on the fast device, and nothing returns to it.
    pub(super) fn survivor_route(&self, from: ZoneId, stamp: Stamp, placed: &Placed) -> Route {
        let Some(tiering) = &self.tiering else { return Route::Fast };
        let life = self.image.when.now.since(stamp.written).max(placed.life.unwrap_or(0));
        let stays = self.queue.tier(from) == Tier::Fast
            && life < tiering.horizon
            && self.spare_on(Tier::Fast) >= self.image.budget.spare_target(Tier::Fast);
        if stays { Route::Fast } else { Route::Disk }
    }

    /// Asks MIOS whether the disk's buffer should take a short-lived write.
    pub(super) fn steer(&self, blocks: u64) -> Route {
        let unwritten = |tier| self.queue.unwritten(tier) as u64 * BLOCK_BYTES;
        let queues = Queues { fast: unwritten(Tier::Fast), disk: unwritten(Tier::Disk) };
        let tier = self.queue.device().pair().and_then(|pair| {
            pair.with_mios(|mios, now| match self.has_room_to_steer() {
                true => mios.schedule(now, blocks * BLOCK_BYTES, queues),
                false => Tier::Fast,
            })
        });
        if tier != Some(Tier::Disk) {
            return Route::Fast;
        }
        self.queue.counters.add(Counter::SteeredBytes, blocks * BLOCK_BYTES);
        Route::Buffer
    }

    /// Steering and padding give way to everything else.
    pub(super) fn has_room_to_steer(&self) -> bool {
        self.image.zones.free_on(Tier::Disk) > 1 && self.spare(0) > WRITER_FLOOR
    }

    /// The route to take in place of one that needs a new zone on a full device.
    pub(super) fn spill(&self, route: Route, class: Class) -> Route {
        if self.tiering.is_none() || self.streams[route as usize].zone(class).is_some() {
            route
        } else if self.image.zones.free_on(Tier::Disk) == 0 {
            Route::Fast
        } else if route == Route::Fast && self.spare_on(Tier::Fast) <= 0 {
            Route::Disk
        } else {
            route
        }
    }

    /// How many zones of the next checkpoint may be the fast device's. Where no journal follows the
    /// checkpoint, anchoring it frees the old one, its journal and the dead zones for the next journal.
    pub(super) fn fast_checkpoint_room(&self) -> u64 {
        let zones = &self.image.zones;
        let is_freed = |&(id, zone): &(ZoneId, &Zone)| {
            (zones.tier(id), zone.health) == (Tier::Fast, Health::Good)
                && matches!(zone.role, Role::Journal | Role::Checkpoint | Role::Dead)
        };
        let freed =
            if self.journal().is_some() { 0 } else { zones.iter().filter(is_freed).count() };
        ((self.beyond_journal() + freed as i64).max(0) as u64).min(zones.free_on(Tier::Fast) as u64)
    }

    /// Whether the checkpoint has spilled to the disk, and a new one would not.
    pub fn checkpoint_can_return(&self) -> bool {
        self.checkpoint_zones.iter().any(|&zone| self.queue.tier(zone) == Tier::Disk)
            && self.fast_checkpoint_room() >= self.image.budget.zones_for(self.checkpoint_blocks(0))
    }

    /// The fast device's free zones that the journal will not need.
    fn beyond_journal(&self) -> i64 {
        let journal = self.journal().into_iter().flat_map(|journal| journal.zones());
        let held = journal.filter(|&&zone| self.queue.tier(zone) == Tier::Fast).count();
        let needed = self.image.budget.journal_zones(self.peak_checkpoint);
        (self.image.zones.free_on(Tier::Fast) + held) as i64 - needed as i64
    }

    /// The free zones of a device that data may take. Checkpoints have first claim on up to a
    /// quarter of the fast one.
    fn spare_on(&self, tier: Tier) -> i64 {
        if tier == Tier::Disk {
            return self.image.zones.free_on(tier) as i64;
        }
        let budget = &self.image.budget;
        let claim =
            (2 * budget.zones_for(self.peak_checkpoint)).min((budget.fast_zones / 4).into());
        let held = self.checkpoint_zones.iter().filter(|&&zone| self.queue.tier(zone) == tier);
        self.beyond_journal() - claim.saturating_sub(held.count() as u64) as i64
    }

    /// GC proper waits until the whole volume is short of zones. By then one device would long have
    /// been spilling to the other. Each transaction asks, so this must not go through the zones.
    pub fn upkeep(&self) -> Option<Upkeep> {
        self.tiering.as_ref()?;
        let zones = &self.image.zones;
        let target = |tier| self.image.budget.spare_target(tier);
        let dead = |tier| zones.dead_on(tier) as i64;
        let should_release = |tier| dead(tier) > 0 && self.spare_on(tier) <= target(tier) / 2;
        if Tier::BOTH.into_iter().any(should_release) {
            return Some(Upkeep::Release);
        }
        // The disk comes first, since emptying the fast device takes room on it.
        let mut tiers = [Tier::Disk, Tier::Fast].into_iter();
        tiers
            .find(|&tier| self.spare_on(tier) + dead(tier) < target(tier) && self.can_empty(tier))
            .map(Upkeep::Empty)
    }

    /// Whether emptying a zone would gain the device anything. Data that left the fast device for a
    /// full disk would spill straight back.
    fn can_empty(&self, tier: Tier) -> bool {
        let zones = &self.image.zones;
        let (sealed, blocks) = (zones.sealed_on(tier), u64::from(zones.layout.data_blocks));
        match tier {
            Tier::Fast => sealed.zones > 0 && zones.free_on(Tier::Disk) > 1,
            Tier::Disk => {
                let held = sealed.zones * blocks;
                held - sealed.live >= (held / DISK_GARBAGE_DIVISOR).max(blocks)
            }
        }
    }
}
