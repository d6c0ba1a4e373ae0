//! The hard disk's part in a volume's status.

use serde::{Deserialize, Serialize};

use crate::counters::{Counter, Totals};
use crate::device::Tier;
use crate::units::bytes_in;
use crate::volume::Volume;
use crate::zones::frozen::FrozenZones;

/// A volume's hard disk. What [`Status`](crate::Status) counts beyond these figures is the fast device's.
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

impl Volume {
    pub(in crate::volume) fn second_device_status(
        &self,
        all_zones: &FrozenZones,
        totals: Totals,
    ) -> Option<HddStatus> {
        let superblock = self.core.superblock();
        let (pair, member) = self.core.queue.device().pair().zip(superblock.disk())?;
        let count = |counter: Counter| totals[counter];
        let own_zones = all_zones.iter().filter(|&(id, _)| pair.tier(id) == Tier::Disk);
        let live_bytes = own_zones.map(|(_, zone)| bytes_in(zone.live)).sum();
        let store = self.core.store.lock();
        let zones = store.zones();
        Some(HddStatus {
            path: pair.disk_path.clone(),
            uuid: uuid::Uuid::from_bytes(member.uuid).to_string(),
            backend: pair.member(Tier::Disk).backend().name().into(),
            zones: member.geometry.zones,
            free_zones: (zones.free_on(Tier::Disk) + zones.dead_on(Tier::Disk)) as u64,
            raw_bytes: u64::from(member.geometry.zones) * bytes_in(member.geometry.zone_capacity),
            live_bytes,
            device_bytes: count(Counter::DiskBytes),
            flushes: count(Counter::DiskFlushes),
            mios: pair.with_mios(|mios, _| mios.mode.name()).unwrap_or("off").into(),
            steered_bytes: count(Counter::SteeredBytes),
            padding_bytes: count(Counter::DiskPaddingBytes),
        })
    }
}
