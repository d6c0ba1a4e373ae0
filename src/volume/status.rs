//! What a volume says about itself. The field names are the JSON keys of the commands.

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::counters::{Counter, Totals};
use crate::device::Tier;
use crate::error::Result;
use crate::format::VERSION;
use crate::format::op::{Extent, Place, cost};
use crate::meta::allocator::Need;
use crate::meta::footprint;
use crate::policy::placement::Learned;
use crate::policy::wear_index;
use crate::units::{BLOCK_BYTES, Ino, ZoneId};
use crate::zones::budget::metadata_charge;
use crate::zones::table::{Health, Role, Zone, ZoneTable};

/// The most extents that are listed in one hold of the lock.
const EXTENTS_PER_HOLD: usize = 1024;

/// How full a volume is, as statfs(2) reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// What users may fill.
    pub capacity_bytes: u64,
    /// What they have filled or reserved, with the charge for inodes, names and xattrs.
    pub used_bytes: u64,
    /// What can be written to a new file.
    pub available_bytes: u64,
    /// The inodes that exist.
    pub inodes: u64,
    /// The empty files, with short names, that could still be created.
    pub available_inodes: u64,
}

/// A volume's identity, health and counters. Counters run from mkfs and survive remounts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The volume's UUID.
    pub uuid: String,
    /// Its label, with any bytes that are not UTF-8 replaced.
    pub label: String,
    /// The version of its on-disk format.
    pub format_version: u32,
    /// `file`, `pmem` or `zbd`.
    pub backend: String,
    /// The placement policy in use, or last used.
    pub placement: String,
    /// The victim policy in use, or last used.
    pub victim: String,
    /// `ok`, `degraded` (there is known damage or loss, or zones have failed) or `read-only`
    /// (writes are refused).
    pub state: String,
    /// Why the state is not `ok`.
    pub last_error: Option<String>,
    /// The files with bytes that are known to be damaged or lost.
    #[serde(default)]
    pub damaged_files: u64,
    /// When a scrub of the volume in use last ran to its end, in seconds since 1970.
    #[serde(default)]
    pub last_scrub: Option<u64>,
    /// The daemon's process id, when a daemon answers.
    pub pid: Option<u32>,
    /// The number of zones.
    pub zones: u32,
    /// The bytes from one zone's start to the next's.
    pub zone_size: u64,
    /// The bytes that a zone can hold.
    pub zone_capacity: u64,
    /// The device's limit on open zones, or 0.
    pub max_open: u32,
    /// The device's limit on active zones, or 0.
    pub max_active: u32,
    /// The most data zones that are filled at once.
    pub streams: u8,
    /// The share of the data zones that is kept from users.
    pub reserve_percent: u8,
    /// What all zones can hold.
    pub raw_bytes: u64,
    /// What users may fill.
    pub capacity_bytes: u64,
    /// What they have filled.
    pub used_bytes: u64,
    /// The inodes that exist.
    pub inodes: u64,
    /// The extents of all files.
    pub extents: u64,
    /// About how much memory the metadata takes.
    #[serde(default)]
    pub memory_bytes: u64,
    /// How much it may take before new names and attributes are refused.
    #[serde(default)]
    pub memory_limit_bytes: u64,
    /// The zones that hold nothing.
    pub free_zones: u64,
    /// The zones that the device can no longer write: offline or read-only.
    pub offline_zones: u64,
    /// File data that the volume was asked to write.
    pub user_bytes: u64,
    /// File data that GC copied.
    pub gc_bytes: u64,
    /// Journal, checkpoints, summaries and superblocks.
    pub metadata_bytes: u64,
    /// Filler in partly used blocks.
    pub padding_bytes: u64,
    /// Capacity skipped by finishing zones, which a drive may fill with writes of its own.
    #[serde(default)]
    pub finish_bytes: u64,
    /// Every byte written to the device.
    pub device_bytes: u64,
    /// `device_bytes / user_bytes`, or `None` before any write.
    pub write_amplification: Option<f64>,
    /// Device flushes.
    pub flushes: u64,
    /// Data zones that were emptied, by GC or by dying whole, and freed.
    pub zones_reclaimed: u64,
    /// The time that writers have spent waiting for GC, added up.
    pub gc_stall_seconds: f64,
    /// Blocks that failed their checksums when read.
    pub checksum_errors: u64,
    /// Device commands that failed.
    pub io_errors: u64,
    /// Writes that a mount refused for lack of space.
    #[serde(default)]
    pub refused_writes: u64,
    /// Bytes that `write` accepted on a mount and the volume could not store. It should stay 0.
    #[serde(default)]
    pub dropped_bytes: u64,
    /// How evenly zones have been reset: 1 if all equally often, 1/N if one of N took every reset.
    /// A hard disk's zones are left out.
    pub wear_index: f64,
    /// The hard disk's part in these figures, if the volume has one.
    pub hdd: Option<HddStatus>,
    /// What placement has learned, if anything.
    #[doc(hidden)]
    pub learned: Option<Learned>,
}

/// A volume's hard disk. What [`Status`] counts beyond these figures is the fast device's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HddStatus {
    /// Where it was found.
    pub path: String,
    /// Its own UUID, which is not the volume's.
    pub uuid: String,
    /// `file`, `pmem` or `zbd`.
    pub backend: String,
    /// The number of its zones, which are the volume's last.
    pub zones: u32,
    /// Those that hold nothing.
    pub free_zones: u64,
    /// What its zones can hold.
    pub raw_bytes: u64,
    /// The file data in them.
    pub live_bytes: u64,
    /// Every byte written to it.
    pub device_bytes: u64,
    /// Its flushes.
    pub flushes: u64,
    /// The mode that MIOS is running in: `off`, `d` or `e`.
    pub mios: String,
    /// File data that MIOS has steered to it.
    pub steered_bytes: u64,
    /// The padding that has gone with that.
    pub padding_bytes: u64,
}

/// One zone. Ages are on the logical clock: the bytes that users have written since.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ZoneInfo {
    /// The number of the zone.
    pub zone: u32,
    /// `fast` or `hdd`. A volume's only device is `fast`.
    pub device: String,
    /// `free`, `anchor`, `journal`, `checkpoint`, `open`, `sealed`, `dead`, `read-only`, `offline`
    /// or `unused`.
    pub state: String,
    /// The class of the data, for a zone that holds any.
    pub class: Option<u8>,
    /// Since the zone was sealed or, if it is open, since it was opened.
    pub age_bytes: Option<u64>,
    /// Data that files still use.
    pub live_bytes: u64,
    /// Data that has been overwritten or deleted.
    pub dead_bytes: u64,
    /// The file data that the zone can hold.
    pub capacity_bytes: u64,
    /// How often the zone has been emptied.
    pub resets: u64,
}

/// One extent of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtentInfo {
    /// Where in the file the extent begins, in bytes.
    pub offset: u64,
    /// In bytes.
    pub length: u64,
    /// `written`, `inline`, `reserved` or `lost`.
    pub state: String,
    /// The zone that holds a written extent.
    pub zone: Option<u32>,
    /// Where in that zone the extent begins, in bytes.
    pub zone_offset: Option<u64>,
    /// That of its zone: `fast` or `hdd`.
    pub device: Option<String>,
    /// Where on its device the extent begins.
    pub device_offset: Option<u64>,
    /// The class of its zone.
    pub class: Option<u8>,
    /// The bytes that users have written since they wrote this.
    pub age_bytes: Option<u64>,
}

fn bytes(blocks: impl Into<u64>) -> u64 {
    blocks.into().saturating_mul(BLOCK_BYTES)
}

impl Volume {
    /// How full the volume is.
    pub fn space(&self) -> Space {
        let store = self.core.store.lock();
        let (capacity, used) = (store.room().capacity(), store.room().used_after(Need::NOTHING));
        // One block is held back for the inode and the name of the file that takes the rest.
        let available = capacity.saturating_sub(used + 1);
        let per_thousand_files = metadata_charge(1000 * (cost::INODE + cost::ENTRY + 32));
        Space {
            capacity_bytes: bytes(capacity),
            used_bytes: bytes(used),
            available_bytes: bytes(available),
            inodes: store.namespace().totals().inodes,
            available_inodes: (available * 1000 / per_thousand_files)
                .min(store.room().spare_memory() / footprint::EMPTY_FILE),
        }
    }

    /// Whether the volume takes changes.
    #[doc(hidden)]
    pub fn is_writable(&self) -> bool {
        self.core.store.lock().check_writable().is_ok()
    }

    /// How often all zones have been gone through, which a write must never cause.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn zone_scans(&self) -> u64 {
        self.core.store.lock().zones().scans()
    }

    /// The volume's identity, health and counters.
    pub fn status(&self) -> Status {
        self.status_with(self.core.queue.counters.totals())
    }

    pub(super) fn status_with(&self, totals: Totals) -> Status {
        let (core, space, learned) = (&self.core, self.space(), self.learned());
        let (superblock, geometry) = (&core.superblock, core.superblock.geometry());
        let count = |counter: Counter| totals[counter];
        let all_zones = core.store.copy_zones();
        let failed = |zone: &&Zone| matches!(zone.health, Health::Offline | Health::ReadOnly);
        let offline_zones = all_zones.iter().filter(failed).count() as u64;
        let (first_device, other_zones) =
            all_zones.split_at(superblock.members[0].geometry.zones as usize);
        let wears = |zone: &&Zone| zone.health == Health::Good && zone.role != Role::Anchor;
        let wear_index = wear_index(first_device.iter().filter(wears).map(|zone| zone.resets));
        let other_live_bytes = other_zones.iter().map(|zone| bytes(zone.live)).sum();
        let store = core.store.lock();
        let zones = store.zones();
        let (user_bytes, device_bytes) = (count(Counter::UserBytes), count(Counter::DeviceBytes));
        let status = Status {
            uuid: uuid::Uuid::from_bytes(superblock.uuid).to_string(),
            label: String::from_utf8_lossy(&superblock.label).into(),
            format_version: VERSION,
            backend: core.queue.device().backend().name().into(),
            placement: store.policies().placement.clone(),
            victim: store.policies().victim.clone(),
            state: String::new(),
            last_error: None,
            damaged_files: store.damage().file_count(),
            last_scrub: Some(count(Counter::LastScrub)).filter(|&time| time > 0),
            pid: None,
            zones: geometry.zones,
            zone_size: bytes(geometry.zone_size),
            zone_capacity: bytes(geometry.zone_capacity),
            max_open: geometry.max_open,
            max_active: geometry.max_active,
            streams: superblock.streams,
            reserve_percent: superblock.reserve_percent,
            raw_bytes: u64::from(geometry.zones) * bytes(geometry.zone_capacity),
            capacity_bytes: space.capacity_bytes,
            used_bytes: space.used_bytes,
            inodes: space.inodes,
            extents: store.namespace().totals().extents,
            memory_bytes: store.namespace().totals().memory_bytes(),
            memory_limit_bytes: store.room().memory_limit,
            free_zones: (zones.free_zones() + zones.dead_zones()) as u64,
            offline_zones,
            user_bytes,
            gc_bytes: count(Counter::GcBytes),
            metadata_bytes: count(Counter::MetadataBytes),
            padding_bytes: count(Counter::PaddingBytes),
            finish_bytes: count(Counter::FinishBytes),
            device_bytes,
            write_amplification: (user_bytes > 0).then(|| device_bytes as f64 / user_bytes as f64),
            flushes: count(Counter::Flushes),
            zones_reclaimed: count(Counter::ZonesReclaimed),
            gc_stall_seconds: count(Counter::GcStallMicros) as f64 / 1e6,
            checksum_errors: count(Counter::ChecksumErrors),
            io_errors: count(Counter::IoErrors),
            refused_writes: count(Counter::RefusedWrites),
            dropped_bytes: count(Counter::DroppedBytes),
            wear_index,
            hdd: self.hdd_status(zones, other_live_bytes, totals),
            learned,
        };
        drop(store);
        let (state, last_error) = core.health(offline_zones);
        Status { state: state.into(), last_error, ..status }
    }

    fn hdd_status(&self, zones: &ZoneTable, live_bytes: u64, totals: Totals) -> Option<HddStatus> {
        let (pair, member) = self.core.queue.device().pair().zip(self.core.superblock.disk())?;
        let count = |counter: Counter| totals[counter];
        Some(HddStatus {
            path: pair.disk_path.clone(),
            uuid: uuid::Uuid::from_bytes(member.uuid).to_string(),
            backend: pair.member(Tier::Disk).backend().name().into(),
            zones: member.geometry.zones,
            free_zones: (zones.free_on(Tier::Disk) + zones.dead_on(Tier::Disk)) as u64,
            raw_bytes: u64::from(member.geometry.zones) * bytes(member.geometry.zone_capacity),
            live_bytes,
            device_bytes: count(Counter::DiskBytes),
            flushes: count(Counter::DiskFlushes),
            mios: pair.with_mios(|mios, _| mios.mode.name()).unwrap_or("off").into(),
            steered_bytes: count(Counter::SteeredBytes),
            padding_bytes: count(Counter::DiskPaddingBytes),
        })
    }

    fn device_of(&self, zone: ZoneId) -> String {
        self.core.queue.tier(zone).name().into()
    }

    /// Every zone, in order.
    pub fn zones(&self) -> Vec<ZoneInfo> {
        let anchor_writes = self.core.anchors.lock().newest.sequence;
        let zones = self.core.store.copy_zones();
        let now = self.core.store.lock().now();
        let describe = |(zone, number): (Zone, u32)| {
            let since = match zone.role {
                Role::Open => Some(zone.opened),
                Role::Sealed | Role::Dead => Some(zone.sealed),
                _ => None,
            };
            ZoneInfo {
                zone: number,
                device: self.device_of(ZoneId(number)),
                state: state_name(&zone).into(),
                class: since.map(|_| zone.class.0),
                age_bytes: since.map(|since| bytes(now.since(since))),
                live_bytes: bytes(zone.live),
                dead_bytes: bytes(zone.length - zone.live),
                capacity_bytes: bytes(self.core.layout.data_blocks),
                resets: if zone.role == Role::Anchor { anchor_writes } else { zone.resets.into() },
            }
        };
        zones.into_iter().zip(0..).map(describe).collect()
    }

    /// A file's extents, in order. For a file that may have very many, see [`Volume::extents_from`].
    #[doc(hidden)]
    pub fn extents(&self, ino: Ino) -> Result<Vec<ExtentInfo>> {
        self.extents_from(ino, 0, usize::MAX)
    }

    /// Up to `limit` of a file's extents, in order, from the block that holds `offset` on. Fewer
    /// means that there are no more. To go on, pass the end of the last one as `offset`.
    pub fn extents_from(&self, ino: Ino, mut offset: u64, limit: usize) -> Result<Vec<ExtentInfo>> {
        let mut extents = Vec::new();
        loop {
            let wanted = EXTENTS_PER_HOLD.min(limit - extents.len());
            let page = self.page_of_extents(ino, offset / BLOCK_BYTES, wanted)?;
            let is_last = page.len() < EXTENTS_PER_HOLD;
            offset = page.last().map_or(offset, |last| last.offset + last.length);
            extents.extend(page);
            if is_last {
                return Ok(extents);
            }
        }
    }

    fn page_of_extents(&self, ino: Ino, block: u64, limit: usize) -> Result<Vec<ExtentInfo>> {
        let mut store = self.core.store.lock();
        store.place_now(ino, block..u64::MAX);
        let extents = store.namespace().extents(ino, block..u64::MAX, limit)?;
        let class = |extent: &Extent| extent.address().map(|at| store.zones()[at.zone].class.0);
        let (classes, now): (Vec<_>, _) = (extents.iter().map(class).collect(), store.now());
        drop(store);
        let fast = self.core.superblock.members[0].geometry;
        let extents = extents.into_iter().zip(classes).map(|(extent, class)| {
            let at = extent.address();
            let state = match extent.place {
                Place::Zone(_) => "written",
                Place::Inline => "inline",
                Place::Reserved => "reserved",
                Place::Lost => "lost",
            };
            ExtentInfo {
                offset: bytes(extent.start),
                length: bytes(extent.blocks),
                state: state.into(),
                zone: at.map(|at| at.zone.0),
                zone_offset: at.map(|at| bytes(at.offset)),
                device: at.map(|at| self.device_of(at.zone)),
                device_offset: at
                    .map(|at| fast.byte_offset(at))
                    .map(|offset| offset.checked_sub(fast.bytes()).unwrap_or(offset)),
                class,
                age_bytes: at.map(|_| bytes(now.since(extent.written))),
            }
        });
        Ok(extents.collect())
    }
}

fn state_name(zone: &Zone) -> &'static str {
    match (zone.health, zone.role) {
        (Health::Offline, _) => "offline",
        (Health::ReadOnly, _) => "read-only",
        (Health::Short, _) => "unused",
        (_, Role::Free) => "free",
        (_, Role::Anchor) => "anchor",
        (_, Role::Journal) => "journal",
        (_, Role::Checkpoint) => "checkpoint",
        (_, Role::Open) => "open",
        (_, Role::Sealed) => "sealed",
        (_, Role::Dead) => "dead",
    }
}
