//! How a volume's zones are shared out, so that a checkpoint and GC always have the room they need.
//!
//! Capacity is what is left for users once these are set aside:
//! - the two anchors, and a partly filled zone for each stream;
//! - [`WRITER_FLOOR`] zones and one more, which GC keeps free;
//! - room for two checkpoints and a journal as long as one. So each byte of a checkpoint costs
//!   three, and each data block is charged for being its own extent;
//! - the reserve, which is garbage for GC to win when the volume is full.
//!
//! A hard disk adds its zones to the same sums. The one difference is that the journal must fit the
//! fast device, so its limit has a ceiling, and room for that is always kept.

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
/// Journal blocks for the largest transaction, and for the confirming commits that follow it.
pub const JOURNAL_SLACK: u64 = 32;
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

    fn owner_bytes(&self, zones: u64) -> u64 {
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

    /// The zones that are kept for the journal. It starts anywhere in its first zone and always has
    /// a successor ready, hence its two more.
    pub fn journal_zones(&self, checkpoint_blocks: u64) -> u64 {
        let limit = self.journal_ceiling().unwrap_or_else(|| self.journal_limit(checkpoint_blocks));
        self.zones_for(limit + JOURNAL_SLACK) + 2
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
        let inline = self.inline_limit() as u64 * (BLOCK_BYTES + cost::ENTRY);
        let empty = self.checkpoint_blocks(inline + self.unadmitted_bytes(), 0);
        // Each of the two checkpoints and the journal is rounded up to whole zones as it grows.
        let rounding = 3;
        let set_aside = anchor::ZONES.len() as u64 * (1 + u64::from(self.has_disk()))
            + self.metadata_zones(empty)
            + rounding
            + u64::from(self.streams)
            + WRITER_FLOOR as u64
            + 1;
        let data_zones = self.zones.saturating_sub(set_aside + retired);
        let blocks = u128::from(data_zones * u64::from(self.layout.data_blocks));
        let usable = blocks * u128::from(100 - self.reserve_percent) / 100;
        let block_cost = BLOCK_BYTES + stored_bytes(cost::EXTENT);
        (usable * u128::from(BLOCK_BYTES) / u128::from(block_cost)) as u64
    }
}
