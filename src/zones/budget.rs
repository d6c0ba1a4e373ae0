//! How a volume's zones are shared out, so that a checkpoint and GC always have the room they need.
//!
//! Capacity is what is left for users once these are set aside:
//! - the two anchors;
//! - [`WRITER_FLOOR`] zones, which GC keeps free;
//! - room for two checkpoints and a journal as long as one, each in whole zones. So each byte of a
//!   checkpoint costs three, and each data block is charged for being its own extent;
//! - the reserve, which is garbage for GC to win when the volume is full.
//!
//! Invariant: whatever files a volume holds within its capacity and overdraft, a writer would be
//! admitted if their blocks were packed into as few zones as possible. GC can always pack them so,
//! because it also empties open zones once the sealed ones have no garbage. Open zones therefore
//! need no allowance of their own: what they leave unwritten is part of the reserve.
//!
//! A hard disk adds its zones to the same sums, with two differences. The journal must fit the
//! fast device, so its limit has a ceiling, and room for that is always kept. And a zone is set
//! aside for each stream, because sharing open zones would put data on the wrong device.

use crate::device::{Geometry, Tier};
use crate::format::anchor::{self, Member, Superblock};
use crate::format::checkpoint;
use crate::format::op::cost;
use crate::format::summary::ZoneLayout;
use crate::policy::placement::MAX_SAVED_BYTES;
use crate::units::{BLOCK_BYTES, blocks_for};

/// Writers wait while fewer zones than this are spare.
pub const WRITER_FLOOR: i64 = 3;
/// The zones that a writer leaves spare whatever happens: enough for GC to empty one victim.
pub const GC_FLOOR: i64 = 1;
/// The reserve is never less than this. GC aims at two spare zones more than writers need, and one
/// zone is open. With less, it would copy a zone for each block that is overwritten.
const LEAST_RESERVE_ZONES: u64 = 3;
/// Journal blocks for the largest transaction, and for the confirming commits that follow it.
pub const JOURNAL_SLACK: u64 = 32;
/// The journal starts anywhere in its first zone, and always has a successor ready.
const JOURNAL_EXTRA_ZONES: u64 = 2;
/// What GC may add to the checkpoint, by splitting extents, while writers wait for it.
const GC_GROWTH_BYTES: u64 = 16 << 10;

const MAX_STREAMS: u32 = 10;
/// A disk seeks between its streams. One of them is for steered writes.
const MAX_DISK_STREAMS: u8 = 5;
const MIN_DISK_STREAMS: u8 = 2;
/// The journal of a volume with a disk takes at most this part of the fast device.
const JOURNAL_DIVISOR: u64 = 32;
/// The active zones that are not streams: the journal's, and the checkpoint's or an anchor.
const METADATA_SLOTS: u32 = 2;
/// The same if none is to be finished early: the journal's, both anchors and two checkpoints.
const UNFINISHED_SLOTS: u32 = 5;
pub const MIN_ACTIVE_ZONES: u32 = METADATA_SLOTS + 2;

/// Three copies of each checkpoint byte, with page headers and parity.
const fn stored_bytes(checkpoint_bytes: u64) -> u64 {
    (checkpoint_bytes * 25).div_ceil(8)
}

/// The blocks of capacity that inodes, names and extended attributes are charged.
pub fn metadata_charge(checkpoint_bytes: u64) -> u64 {
    blocks_for(stored_bytes(checkpoint_bytes))
}

/// The streams that a new volume gets. It gives up one if it then never has to finish a zone early,
/// which is so on the many drives that allow 14 active zones.
pub fn streams_for(members: &[Member]) -> u8 {
    let on_disk = |disk: &Member| device_streams(&disk.geometry).min(MAX_DISK_STREAMS);
    let (first, limit) = (device_streams(&members[0].geometry), members[0].geometry.active_limit());
    match members.get(1) {
        Some(disk) => first + on_disk(disk),
        None if limit == MAX_STREAMS + UNFINISHED_SLOTS - 1 => first.min(MAX_STREAMS as u8 - 1),
        None => first,
    }
}

/// Each stream keeps a zone partly empty, so a small device has few.
fn device_streams(geometry: &Geometry) -> u8 {
    let by_size = (geometry.zones / 16).clamp(2, MAX_STREAMS);
    by_size.min(geometry.active_limit().saturating_sub(METADATA_SLOTS)) as u8
}

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub layout: ZoneLayout,
    pub streams: u8,
    /// How many of the streams are the disk's: none if there is no disk.
    disk_streams: u8,
    /// The zones before the disk's.
    pub fast_zones: u32,
    zones: u64,
    reserve_percent: u64,
}

impl Budget {
    pub fn new(superblock: &Superblock) -> Budget {
        let geometry = superblock.geometry();
        let fast = superblock.members[0].geometry;
        let beyond_fast = superblock.streams.saturating_sub(device_streams(&fast).max(1));
        Budget {
            disk_streams: superblock.disk().map_or(0, |_| beyond_fast.max(MIN_DISK_STREAMS)),
            fast_zones: fast.zones,
            layout: ZoneLayout::new(geometry.zone_capacity),
            streams: superblock.streams,
            zones: geometry.zones.into(),
            reserve_percent: superblock.reserve_percent.into(),
        }
    }

    /// The data blocks in all zones.
    pub fn device_blocks(&self) -> u64 {
        self.zones * u64::from(self.layout.data_blocks)
    }

    pub fn has_disk(&self) -> bool {
        self.disk_streams > 0
    }

    /// The data blocks in the fast device's zones.
    pub fn fast_blocks(&self) -> u64 {
        u64::from(self.fast_zones) * u64::from(self.layout.data_blocks)
    }

    pub fn streams_on(&self, tier: Tier) -> u8 {
        if tier == Tier::Disk { self.disk_streams } else { self.streams - self.disk_streams }
    }

    /// The spare zones that the balancer keeps on each device of a pair.
    pub fn spare_target(&self, tier: Tier) -> i64 {
        match tier {
            Tier::Fast => i64::from(self.fast_zones / 16).max(2),
            Tier::Disk => self.gc_target(),
        }
    }

    /// The fewest zones with which a device of a pair is of any use.
    pub fn least_zones(&self, tier: Tier) -> u64 {
        let journal = if tier == Tier::Fast { self.journal_zones(0) } else { 0 };
        anchor::ZONES.len() as u64
            + journal
            + u64::from(self.streams_on(tier))
            + 2 * self.spare_target(tier) as u64
    }

    /// The most inline blocks that a volume keeps.
    pub fn inline_limit(&self) -> usize {
        (self.device_blocks() / 1024).clamp(4, 1024) as usize
    }

    /// The number of spare zones below which writers share the work of GC.
    pub fn gc_target(&self) -> i64 {
        WRITER_FLOOR + 1 + (self.zones / 1024).min(8) as i64
    }

    /// An upper bound on the blocks of a checkpoint. `stranded` counts the sealed zones whose
    /// owners it must hold, because a crash left no room for their summary.
    pub fn checkpoint_blocks(&self, tree_bytes: u64, stranded: usize) -> u64 {
        let owners = self.owner_bytes(u64::from(self.streams) + stranded as u64);
        let policy = MAX_SAVED_BYTES as u64 + BLOCK_BYTES;
        checkpoint::blocks_for(tree_bytes + owners + self.zones * cost::ZONE + policy)
    }

    /// What a checkpoint holds of `zones` zones that have no summary.
    pub fn owner_bytes(&self, zones: u64) -> u64 {
        zones * u64::from(self.layout.data_blocks + 1) * cost::OWNER
    }

    /// What the checkpoint may grow by with no writer to wait for the room: GC splits extents, and
    /// a crash may strand every open zone.
    pub fn unadmitted_bytes(&self) -> u64 {
        GC_GROWTH_BYTES + self.owner_bytes(self.streams.into())
    }

    pub fn zones_for(&self, blocks: u64) -> u64 {
        blocks.div_ceil(self.layout.capacity.into())
    }

    /// The blocks that the journal may grow to after a checkpoint of that size.
    pub fn journal_limit(&self, checkpoint_blocks: u64) -> u64 {
        // The slack is part of the 256th, or it would round most volumes up by a zone.
        let least = (self.device_blocks() / 256).saturating_sub(JOURNAL_SLACK).clamp(64, 16 << 10);
        let blocks = checkpoint_blocks.max(least).min(self.journal_ceiling().unwrap_or(u64::MAX));
        self.zones_for(blocks + JOURNAL_SLACK) * u64::from(self.layout.capacity) - JOURNAL_SLACK
    }

    fn journal_ceiling(&self) -> Option<u64> {
        self.has_disk().then(|| (self.fast_blocks() / JOURNAL_DIVISOR).max(64))
    }

    /// The zones that are kept for the journal.
    pub fn journal_zones(&self, checkpoint_blocks: u64) -> u64 {
        let limit = self.journal_ceiling().unwrap_or_else(|| self.journal_limit(checkpoint_blocks));
        self.zones_for(limit + JOURNAL_SLACK) + JOURNAL_EXTRA_ZONES
    }

    /// The zones that checkpoints of that size and their journal can hold at once.
    pub fn metadata_zones(&self, checkpoint_blocks: u64) -> u64 {
        2 * self.zones_for(checkpoint_blocks) + self.journal_zones(checkpoint_blocks)
    }

    /// The blocks beyond capacity that may go to writes which can no longer be refused: half of the
    /// reserve, so that GC still has garbage to win.
    pub fn overdraft(&self, retired: u64) -> u64 {
        self.capacity(retired) * self.reserve_percent / (100 - self.reserve_percent) / 2
    }

    /// The blocks that users may fill, when `retired` zones cannot be written.
    pub fn capacity(&self, retired: u64) -> u64 {
        let (zone, data) = (u64::from(self.layout.capacity), u64::from(self.layout.data_blocks));
        let (streams, least_reserve) =
            if self.has_disk() { (self.streams.into(), 0) } else { (0, LEAST_RESERVE_ZONES) };
        let whole_zones = self.anchor_zones() + WRITER_FLOOR as u64 + streams + retired;
        let set_aside = whole_zones * zone + self.uncharged_metadata_blocks();
        let left = u128::from((self.zones * zone).saturating_sub(set_aside));
        let blocks = left * u128::from(data) / u128::from(zone);
        let reserve = (blocks * u128::from(self.reserve_percent)).div_ceil(100);
        let usable = blocks.saturating_sub(reserve.max((least_reserve * data).into()));
        let block_cost = BLOCK_BYTES + stored_bytes(cost::EXTENT);
        (usable * u128::from(BLOCK_BYTES) / u128::from(block_cost)) as u64
    }

    fn anchor_zones(&self) -> u64 {
        anchor::ZONES.len() as u64 * (1 + u64::from(self.has_disk()))
    }

    /// The most by which [`Budget::metadata_zones`], in blocks, exceeds what files are charged for
    /// their metadata. That is the part of each copy that no file pays for, and the rest of its
    /// last zone.
    fn uncharged_metadata_blocks(&self) -> u64 {
        let zone = u64::from(self.layout.capacity);
        let inline = self.inline_limit() as u64 * (BLOCK_BYTES + cost::ENTRY);
        let empty = self.checkpoint_blocks(inline + self.unadmitted_bytes(), 0);
        let least_journal = self.journal_zones(0) * zone;
        let grown_journal = empty + JOURNAL_SLACK + (1 + JOURNAL_EXTRA_ZONES) * zone;
        let journal =
            if self.has_disk() { least_journal } else { least_journal.max(grown_journal) };
        2 * (empty + zone) + journal
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(zones: &[u32], zone_blocks: u32, reserve_percent: u8) -> Budget {
        let member = |&zones: &u32| {
            let (zone_size, zone_capacity) = (zone_blocks.next_power_of_two(), zone_blocks);
            let geometry = Geometry { zones, zone_size, zone_capacity, max_open: 0, max_active: 0 };
            Member { uuid: [0; 16], geometry, path: Default::default() }
        };
        let members: Vec<_> = zones.iter().map(member).collect();
        let (label, streams) = (Default::default(), streams_for(&members));
        let (uuid, created, member) = ([0; 16], 0, 0);
        Budget::new(&Superblock { uuid, label, created, reserve_percent, streams, member, members })
    }

    /// Small and large volumes on one device and on two, with zones of 32 KiB to 1,077 MiB.
    fn budgets() -> impl Iterator<Item = Budget> {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..20_000).map(move |_| {
            let mut up_to = |least: u32, most: u32| {
                let ratio = f64::from(most) / f64::from(least);
                (f64::from(least) * ratio.powf(rng.f64())) as u32
            };
            let (zones, zone_blocks) = ([up_to(12, 100_000), up_to(12, 1000)], up_to(8, 275_712));
            budget(&zones[..rng.usize(1..=2)], zone_blocks, [0, 1, 2, 5, 20, 90][rng.usize(..6)])
        })
    }

    #[test]
    fn a_writer_is_admitted_once_any_full_volume_has_been_packed() {
        for budget in budgets().filter(|budget| budget.capacity(0) > 0) {
            let limit = budget.capacity(0) + budget.overdraft(0);
            let inline = budget.inline_limit() as u64 * (BLOCK_BYTES + cost::ENTRY);
            // From nothing but names to nothing but data, in which each block is an extent.
            for blocks in (0..=64).map(|step| limit * step / 64) {
                let named = (limit - blocks) * BLOCK_BYTES * 8 / 25;
                assert_eq!(blocks + metadata_charge(named), limit);
                let bytes = named + blocks * cost::EXTENT + inline + budget.unadmitted_bytes();
                let taken = budget.anchor_zones()
                    + budget.metadata_zones(budget.checkpoint_blocks(bytes, 0))
                    + blocks.div_ceil(budget.layout.data_blocks.into());
                assert!(taken + WRITER_FLOOR as u64 <= budget.zones, "{blocks} in {budget:?}");
            }
        }
    }

    #[test]
    fn no_volume_holds_less_than_under_release_1() {
        for budget in budgets() {
            let inline = budget.inline_limit() as u64 * (BLOCK_BYTES + cost::ENTRY);
            let empty = budget.checkpoint_blocks(inline + budget.unadmitted_bytes(), 0);
            let set_aside = budget.anchor_zones()
                + budget.metadata_zones(empty)
                + u64::from(budget.streams)
                + 7;
            let blocks =
                budget.zones.saturating_sub(set_aside) * u64::from(budget.layout.data_blocks);
            let before = blocks * (100 - budget.reserve_percent) / 100 * 4096 / 4221;
            assert!(budget.capacity(0) >= before, "{budget:?}");
        }
    }
}
