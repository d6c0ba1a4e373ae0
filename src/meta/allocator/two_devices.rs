//! Chooses the device for each write, on a volume that has a hard disk.
//!
//! Invariant: the fast device has enough free zones for the journal to reach its limit. Anything
//! else takes one of those only when the disk has no free zone, and then [`Room`] has shown that the
//! fast device can spare it.

use std::ops::Range;

use super::room::Room;
use super::route::Route;
use super::router::{Router, Upkeep};
use crate::counters::Counter;
use crate::device::Tier;
use crate::device::mios::{Queues, SyncCredit};
use crate::policy::Stamp;
use crate::policy::placement::{Placed, Run, Stored};
use crate::units::{BLOCK_BYTES, ZoneId};
use crate::zones::budget::{Budget, WRITER_FLOOR};
use crate::zones::table::{Health, Role, Zone, ZoneTable};

/// The write-life hint `RWH_WRITE_LIFE_LONG`.
const LONG_HINT: u8 = 4;
/// The disk counts as full if less than a tenth of what it holds is garbage.
const DISK_GARBAGE_DIVISOR: u64 = 10;

const FAST: Route = Route::MAIN;
const DISK: Route = Route(1);
/// The disk's one stream for steered writes and their padding, which must be sequential.
const STEERED: Route = Route(2);

pub struct TwoDevices {
    /// Data is long-lived if users write this many blocks during its life. That is half of the fast
    /// device, so the data would by then be about to be moved off it.
    long_life: u64,
    syncs: SyncCredit,
}

impl TwoDevices {
    /// `None` if the volume has no hard disk.
    pub fn new(budget: &Budget) -> Option<TwoDevices> {
        let blocks = budget.fast_blocks();
        let syncs = SyncCredit::new(blocks * BLOCK_BYTES);
        budget.has_disk().then_some(TwoDevices { long_life: blocks / 2, syncs })
    }
}

impl Router for TwoDevices {
    fn streams(&self, budget: &Budget) -> Vec<u8> {
        vec![budget.streams_on(Tier::Fast), budget.streams_on(Tier::Disk) - 1, 1]
    }

    fn routes_to(&self, zones: &ZoneTable, zone: ZoneId) -> Range<Route> {
        if zones.tier(zone) == Tier::Fast { FAST..DISK } else { DISK..Route(STEERED.0 + 1) }
    }

    fn user_route(&mut self, run: &Run, replaced: Option<Stored>, placed: &Placed) -> Route {
        // Where the policy predicts nothing, data is taken to live as long as what it replaces.
        let life = placed.life.or(run.file.pin).or_else(|| {
            let hinted = (run.file.hint >= LONG_HINT).then_some(u64::MAX);
            hinted.or(replaced.map(|old| run.now.since(old.stamp.written)))
        });
        if self.syncs.covers(u64::from(run.blocks) * BLOCK_BYTES) {
            FAST
        } else if life.is_some_and(|life| life >= self.long_life) {
            DISK
        } else {
            STEERED
        }
    }

    /// Only young data stays on the fast device, and nothing returns to it.
    fn gc_route(&self, room: &Room<'_>, from: ZoneId, stamp: Stamp, placed: &Placed) -> Route {
        let life = room.metadata.when.now.since(stamp.written).max(placed.life.unwrap_or(0));
        let stays = room.metadata.zones.tier(from) == Tier::Fast
            && life < self.long_life
            && spare_on(room, Tier::Fast) >= room.metadata.budget.spare_target(Tier::Fast);
        if stays { FAST } else { DISK }
    }

    /// Asks MIOS whether the disk's buffer should take a short-lived write.
    fn confirm_route(&self, room: &Room<'_>, route: Route, blocks: u64) -> Route {
        if route != STEERED {
            return route;
        }
        let queue = &room.log.queue;
        let unwritten = |tier| queue.unwritten(tier) as u64 * BLOCK_BYTES;
        let queues = Queues { fast: unwritten(Tier::Fast), disk: unwritten(Tier::Disk) };
        let tier = queue.device().pair().and_then(|pair| {
            pair.with_mios(|mios, now| match has_room_to_steer(room) {
                true => mios.schedule(now, blocks * BLOCK_BYTES, queues),
                false => Tier::Fast,
            })
        });
        if tier != Some(Tier::Disk) {
            return FAST;
        }
        queue.counters.add(Counter::SteeredBytes, blocks * BLOCK_BYTES);
        STEERED
    }

    fn overflow_route(&self, room: &Room<'_>, route: Route) -> Route {
        if room.metadata.zones.free_on(Tier::Disk) == 0 {
            FAST
        } else if route == FAST && spare_on(room, Tier::Fast) <= 0 {
            DISK
        } else {
            route
        }
    }

    fn padding_route(&self, room: &Room<'_>) -> Option<Route> {
        has_room_to_steer(room).then_some(STEERED)
    }

    fn free_zone(&self, zones: &ZoneTable, route: Route) -> Option<ZoneId> {
        zones.next_free_on(if route == FAST { Tier::Fast } else { Tier::Disk })
    }

    /// If no journal follows the checkpoint, anchoring it frees the old checkpoint, its journal and
    /// the dead zones. Those then count as room for the next journal.
    fn checkpoint_zones_by_journal(&self, room: &Room<'_>) -> u64 {
        let zones = &room.metadata.zones;
        let is_freed = |&(id, zone): &(ZoneId, &Zone)| {
            (zones.tier(id), zone.health) == (Tier::Fast, Health::Good)
                && matches!(zone.role, Role::Journal | Role::Checkpoint | Role::Dead)
        };
        let freed =
            if room.log.journal().is_some() { 0 } else { zones.iter().filter(is_freed).count() };
        let spare = (free_beyond_journal(room) + freed as i64).max(0) as u64;
        spare.min(zones.free_on(Tier::Fast) as u64)
    }

    fn overflow_zone_for_checkpoint(&self, zones: &ZoneTable) -> Option<ZoneId> {
        zones.next_free_for_metadata_on(Tier::Disk)
    }

    /// Whether the checkpoint is partly on the disk, and a new one would not be.
    fn checkpoint_is_misplaced(&self, room: &Room<'_>) -> bool {
        let (zones, budget) = (&room.metadata.zones, &room.metadata.budget);
        room.metadata_zones.checkpoints.iter().any(|&zone| zones.tier(zone) == Tier::Disk)
            && self.checkpoint_zones_by_journal(room) >= budget.zones_for(room.checkpoint_blocks(0))
    }

    /// GC waits until the whole volume is short of zones. One device can be full long before that.
    fn upkeep(&self, room: &Room<'_>) -> Option<Upkeep> {
        let zones = &room.metadata.zones;
        let target = |tier| room.metadata.budget.spare_target(tier);
        let dead = |tier| zones.dead_on(tier) as i64;
        let should_release = |tier| dead(tier) > 0 && spare_on(room, tier) <= target(tier) / 2;
        if Tier::BOTH.into_iter().any(should_release) {
            return Some(Upkeep::Release);
        }
        // The disk comes first, since emptying the fast device takes room on it.
        let is_short = |tier| spare_on(room, tier) + dead(tier) < target(tier);
        let mut tiers = [Tier::Disk, Tier::Fast].into_iter();
        tiers.find(|&tier| is_short(tier) && is_worth_emptying(zones, tier)).map(Upkeep::Empty)
    }

    fn synced(&mut self) {
        self.syncs.synced();
    }
}

/// Steering and padding give way to everything else.
fn has_room_to_steer(room: &Room<'_>) -> bool {
    room.metadata.zones.free_on(Tier::Disk) > 1 && room.spare(0) > WRITER_FLOOR
}

/// The fast device's free zones that the journal will not need.
fn free_beyond_journal(room: &Room<'_>) -> i64 {
    let zones = &room.metadata.zones;
    let journal = room.log.journal().into_iter().flat_map(|journal| journal.zones());
    let held = journal.filter(|&&zone| zones.tier(zone) == Tier::Fast).count();
    let needed = room.metadata.budget.journal_zones(room.metadata_zones.peak_checkpoint);
    (zones.free_on(Tier::Fast) + held) as i64 - needed as i64
}

/// The free zones of a device that data may take. Checkpoints have first claim on up to a quarter
/// of the fast one.
fn spare_on(room: &Room<'_>, tier: Tier) -> i64 {
    let (zones, budget) = (&room.metadata.zones, &room.metadata.budget);
    if tier == Tier::Disk {
        return zones.free_on(tier) as i64;
    }
    let two_checkpoints = 2 * budget.zones_for(room.metadata_zones.peak_checkpoint);
    let claim = two_checkpoints.min((budget.fast_zones / 4).into());
    let held = room.metadata_zones.checkpoints.iter().filter(|&&zone| zones.tier(zone) == tier);
    free_beyond_journal(room) - claim.saturating_sub(held.count() as u64) as i64
}

/// Whether emptying a zone would gain the device anything. Data that left the fast device for a
/// full disk would come straight back.
fn is_worth_emptying(zones: &ZoneTable, tier: Tier) -> bool {
    let (sealed, blocks) = (zones.sealed_on(tier), u64::from(zones.layout.data_blocks));
    match tier {
        Tier::Fast => sealed.zones > 0 && zones.free_on(Tier::Disk) > 1,
        Tier::Disk => {
            let held = sealed.zones * blocks;
            held - sealed.live >= (held / DISK_GARBAGE_DIVISOR).max(blocks)
        }
    }
}
