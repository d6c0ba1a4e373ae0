//! What a volume says about itself. The field names are the JSON keys of the commands.

use serde::{Deserialize, Serialize};

use super::{HddStatus, Recent, Volume};
use crate::counters::{Counter, Totals};
use crate::format::VERSION;
use crate::policy::placement::Learned;
use crate::policy::wear_index;
use crate::units::bytes_in;
use crate::zones::table::{Health, Role, Zone};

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
    /// The snapshots that exist.
    #[serde(default)]
    pub snapshots: u64,
    /// The part of `used_bytes` that deleting them all would free.
    #[serde(default)]
    pub snapshot_bytes: u64,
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
    /// Filler in partly used blocks, and the copies that fallocate makes of blocks in snapshots.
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
    /// The recent past, and the files that GC copied most in it.
    #[doc(hidden)]
    #[serde(default)]
    pub recent: Recent,
}

impl Volume {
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
        let superblock = core.superblock();
        let geometry = superblock.geometry();
        let count = |counter: Counter| totals[counter];
        let all_zones = core.store.frozen_zones();
        let each_zone = || all_zones.iter().map(|(_, zone)| zone);
        let failed = |zone: &&Zone| matches!(zone.health, Health::Offline | Health::ReadOnly);
        let offline_zones = each_zone().filter(failed).count() as u64;
        let first_device = each_zone().take(superblock.members[0].geometry.zones as usize);
        let wears = |zone: &&Zone| zone.health == Health::Good && zone.role != Role::Anchor;
        let wear_index = wear_index(first_device.filter(wears).map(|zone| zone.resets));
        let hdd = self.second_device_status(&all_zones, totals);
        let recent = self.recent(totals);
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
            damaged_files: store.damaged_files(),
            last_scrub: Some(count(Counter::LastScrub)).filter(|&time| time > 0),
            pid: None,
            zones: geometry.zones,
            zone_size: bytes_in(geometry.zone_size),
            zone_capacity: bytes_in(geometry.zone_capacity),
            max_open: geometry.max_open,
            max_active: geometry.max_active,
            streams: superblock.streams,
            reserve_percent: superblock.reserve_percent,
            raw_bytes: u64::from(geometry.zones) * bytes_in(geometry.zone_capacity),
            capacity_bytes: space.capacity_bytes,
            used_bytes: space.used_bytes,
            inodes: space.inodes,
            snapshots: store.namespace().totals().history.snapshots,
            snapshot_bytes: bytes_in(store.namespace().totals().blocks_for_snapshots()),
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
            hdd,
            learned,
            recent,
        };
        drop(store);
        let (state, last_error) = core.health(offline_zones);
        Status { state: state.into(), last_error, ..status }
    }
}
