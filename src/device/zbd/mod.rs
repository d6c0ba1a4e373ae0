//! Zoned block devices (NVMe ZNS, host-managed SMR, null_blk), through zone ioctls and O_DIRECT.
//!
//! Conventional zones are emulated, as on a file. A zone that could hold more than the volume's
//! capacity is finished when it holds that much, so that its active slot comes free when the
//! rules say it does.

mod ioctl;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use self::ioctl::{Action, KernelZone};
use super::ruled::{Ruled, Storage};
use super::rules::{Rules, Zone};
use super::sysfs::BlockDevice;
use super::{Access, Backend, Condition, Geometry, OpenError, ZoneReport, blank, file};
use crate::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

const SECTOR_BYTES: u64 = 512;
const BLOCK_SECTORS: u64 = BLOCK_BYTES / SECTOR_BYTES;

/// A zoned device as it was found on opening. Nobody else can have changed it since.
pub(super) struct Drive {
    pub geometry: Geometry,
    zones: Vec<KernelZone>,
}

impl Drive {
    /// Reads a block device's zones and limits, or returns None if it is not zoned.
    pub fn probe(file: &File, bytes: u64, access: Access) -> Result<Option<Drive>, OpenError> {
        let Some(zone_sectors) = ioctl::zone_sectors(file)?.map(u64::from) else { return Ok(None) };
        let count = u32::try_from(bytes.div_ceil(zone_sectors * SECTOR_BYTES)).unwrap_or(0);
        if count == 0 || zone_sectors % BLOCK_SECTORS != 0 {
            return Err(OpenError::Geometry(format!(
                "{bytes} bytes in zones of {zone_sectors} sectors do not divide into 4 KiB \
                 blocks; use another device"
            )));
        }
        let disk = BlockDevice::of(&file.metadata()?);
        if access == Access::Write {
            disk.check_safe()?;
        }
        let zones = ioctl::report(file, 0, count as usize)?;
        let geometry = Geometry {
            zones: count,
            zone_size: (zone_sectors / BLOCK_SECTORS) as u32,
            zone_capacity: common_capacity(zones.iter().map(capacity_blocks).collect()),
            max_open: disk.limit("max_open_zones")?,
            max_active: disk.limit("max_active_zones")?,
        };
        Ok(Some(Drive { geometry, zones }))
    }

    /// Whether every sequential zone is empty and the conventional ones look unwritten.
    pub fn is_blank(&self, file: &File) -> io::Result<bool> {
        let online = || self.zones.iter().filter(|zone| zone.condition() != Condition::Offline);
        if online().any(|zone| zone.is_sequential() && zone.condition() != Condition::Empty) {
            return Ok(false);
        }
        let conventional = |zone: &KernelZone| zone.condition() == Condition::Full;
        for run in self.zones.chunk_by(|a, b| conventional(a) == conventional(b)) {
            let (first, last) = (run[0], run[run.len() - 1]);
            let bytes = first.start * SECTOR_BYTES..(last.start + last.sectors) * SECTOR_BYTES;
            if conventional(&first) && !blank::device(file, bytes)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a byte lies in a conventional zone that can be written.
    pub fn is_conventional(&self, byte_offset: u64) -> bool {
        let index = byte_offset / BLOCK_BYTES / u64::from(self.geometry.zone_size);
        let zone = self.zones.get(index as usize);
        zone.is_some_and(|zone| !zone.is_sequential() && zone.condition() == Condition::Full)
    }

    /// Makes a zoned device of the drive, with a volume's geometry. That may use less than the
    /// drive offers.
    pub fn into_device(
        self,
        file: File,
        asked: Geometry,
        access: Access,
    ) -> Result<Ruled<ZbdStorage>, OpenError> {
        let geometry = self.fit(asked)?;
        let storage = ZbdStorage { file, geometry, zones: boxcar::Vec::new() };
        let zones = storage.take_in(0, &self.zones[..geometry.zones as usize], access)?;
        let rules = Rules::new(&geometry, zones);
        Ok(Ruled::new(storage, geometry, access, rules))
    }

    fn fit(&self, asked: Geometry) -> Result<Geometry, OpenError> {
        let own = self.geometry;
        let largest = self.zones.iter().map(capacity_blocks).max().unwrap_or(0);
        if asked.zone_size != own.zone_size || asked.zone_capacity > largest {
            let kib = |blocks: u32| u64::from(blocks) * BLOCK_BYTES / 1024;
            return Err(OpenError::Geometry(format!(
                "the device's zones are {} KiB and hold {} KiB, not {} and {}; \
                 format it with its own geometry",
                kib(own.zone_size),
                kib(own.zone_capacity),
                kib(asked.zone_size),
                kib(asked.zone_capacity),
            )));
        }
        if asked.zones > own.zones {
            return Err(OpenError::Truncated { has: own.bytes(), needs: asked.bytes() });
        }
        let tighter = |a: u32, b: u32| if a == 0 || b == 0 { a.max(b) } else { a.min(b) };
        let max_open = tighter(asked.max_open, own.max_open);
        Ok(Geometry { max_open, max_active: tighter(asked.max_active, own.max_active), ..asked })
    }
}

fn capacity_blocks(zone: &KernelZone) -> u32 {
    (zone.capacity / BLOCK_SECTORS) as u32
}

/// The one capacity that yields most space when smaller zones go unused. The first two zones,
/// where a volume is anchored, are never among those.
fn common_capacity(mut capacities: Vec<u32>) -> u32 {
    let anchors = capacities.iter().take(2).copied().min().unwrap_or(0);
    capacities.sort_unstable_by(|a, b| b.cmp(a));
    let choices = (1u64..).zip(capacities).filter(|&(_, capacity)| capacity <= anchors);
    choices.max_by_key(|&(zones, capacity)| zones * u64::from(capacity)).map_or(0, |best| best.1)
}

pub(super) struct ZbdStorage {
    file: File,
    /// As it was opened.
    geometry: Geometry,
    /// The zones as they were first found, kept for their place, kind and capacity.
    zones: boxcar::Vec<KernelZone>,
}

impl ZbdStorage {
    /// Returns the state of the zones from number `first` on, given a report of `all`.
    fn take_in(&self, first: u32, all: &[KernelZone], access: Access) -> io::Result<Vec<Zone>> {
        for &zone in all.iter().skip(self.zones.count()) {
            self.zones.push(zone);
        }
        let mut found: Vec<_> =
            (0..).map(ZoneId).zip(all.iter().copied()).skip(first as usize).collect();
        if access == Access::Write {
            self.settle(&mut found)?;
        }
        let state =
            |zone| Zone { report: self.translate(zone), keeps_pointer: zone.is_sequential() };
        Ok(found.iter().map(|(_, zone)| state(zone)).collect())
    }

    /// Brings the zones that a crash or another program left active under the rules. All are
    /// closed first, because the device never takes back the slot of an explicitly opened zone.
    fn settle(&self, zones: &mut [(ZoneId, KernelZone)]) -> io::Result<()> {
        let active: Vec<_> =
            zones.iter_mut().filter(|(_, zone)| zone.written().is_some()).collect();
        for (id, zone) in &active {
            if zone.condition() == Condition::Open {
                self.manage(*id, Action::Close)?;
            }
        }
        for (id, zone) in active {
            *zone = self.mend(*id)?;
        }
        Ok(())
    }

    /// Asks the device about a zone. If an interrupted write has left it inside a block, which
    /// 512-byte sectors allow, or at the volume's capacity but active, that write is completed.
    /// A zone that is active with nothing in it, which NVMe allows, gives its slot back.
    fn mend(&self, id: ZoneId) -> io::Result<KernelZone> {
        let zone = self.ask(id)?;
        let Some(written) = zone.written() else { return Ok(zone) };
        if written == 0 {
            self.manage(id, Action::Reset)?;
        } else if self.translate(&zone).condition == Condition::Full {
            self.manage(id, Action::Finish)?;
        } else if written % BLOCK_SECTORS != 0 {
            let torn = (written % BLOCK_SECTORS * SECTOR_BYTES) as usize;
            let zeros = Block::ZERO;
            self.file.write_all_at(&zeros.0[torn..], (zone.start + written) * SECTOR_BYTES)?;
            self.manage(id, Action::Close)?;
        } else {
            return Ok(zone);
        }
        self.ask(id)
    }

    fn ask(&self, id: ZoneId) -> io::Result<KernelZone> {
        Ok(ioctl::report(&self.file, self.zones[id.index()].start, 1)?[0])
    }

    fn translate(&self, zone: &KernelZone) -> ZoneReport {
        let capacity = capacity_blocks(zone).min(self.geometry.zone_capacity);
        let pointer = zone.written().unwrap_or(0).div_ceil(BLOCK_SECTORS) as u32;
        match zone.condition() {
            Condition::Empty => ZoneReport::written(0, capacity),
            condition @ (Condition::Open | Condition::Closed) if pointer < capacity => {
                ZoneReport { condition, pointer, capacity }
            }
            Condition::ReadOnly => ZoneReport::read_only(capacity),
            Condition::Offline => ZoneReport::offline(capacity),
            _ => ZoneReport::written(capacity, capacity),
        }
    }

    /// A conventional zone would refuse the command, and needs none.
    fn manage(&self, id: ZoneId, action: Action) -> io::Result<()> {
        match &self.zones[id.index()] {
            zone if zone.is_sequential() => {
                ioctl::manage(&self.file, action, zone.start, zone.sectors)
            }
            _ => Ok(()),
        }
    }
}

impl Storage for ZbdStorage {
    const BACKEND: Backend = Backend::Zbd;

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> io::Result<()> {
        self.file.read_exact_at(Block::bytes_mut(blocks), self.geometry.byte_offset(at))
    }

    fn write(&self, at: BlockAddr, parts: &[&[Block]]) -> io::Result<()> {
        file::write_parts(&self.file, self.geometry.byte_offset(at), parts)?;
        let zone = &self.zones[at.zone.index()];
        let end = at.offset + parts.iter().map(|part| part.len() as u32).sum::<u32>();
        let filled = end == capacity_blocks(zone).min(self.geometry.zone_capacity);
        if filled && u64::from(end) * BLOCK_SECTORS < zone.capacity {
            self.finish(at.zone)?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// A reset has already told the drive that the zone's contents are garbage.
    fn release(&self, _zone: ZoneId) -> io::Result<()> {
        Ok(())
    }

    fn grow(&self, had: u32, geometry: &Geometry) -> io::Result<Vec<Zone>> {
        self.take_in(had, &ioctl::report(&self.file, 0, geometry.zones as usize)?, Access::Write)
    }

    fn reset(&self, zone: ZoneId) -> io::Result<()> {
        self.manage(zone, Action::Reset)
    }

    fn finish(&self, zone: ZoneId) -> io::Result<()> {
        self.manage(zone, Action::Finish)
    }

    fn close(&self, zone: ZoneId) -> io::Result<()> {
        self.manage(zone, Action::Close)
    }

    /// The report is also what makes the kernel accept writes to the zone again.
    fn recover(&self, id: ZoneId) -> Option<ZoneReport> {
        let zone = self.mend(id).or_else(|_| self.ask(id)).ok()?;
        let knows = zone.is_sequential() || zone.condition() != Condition::Full;
        knows.then(|| self.translate(&zone))
    }

    fn is_offline(&self, id: ZoneId) -> bool {
        self.ask(id).is_ok_and(|zone| zone.condition() == Condition::Offline)
    }
}

#[cfg(test)]
mod tests {
    use super::common_capacity;

    #[test]
    fn the_common_capacity_yields_most_space_and_suits_the_anchors() {
        assert_eq!(common_capacity(vec![16, 16, 12, 12, 12, 12]), 12, "conventional zones first");
        assert_eq!(common_capacity(vec![12, 12, 12, 12, 12, 5]), 12, "a short last zone");
        assert_eq!(common_capacity(vec![12, 12, 2, 12, 12, 12]), 12, "one odd zone");
        assert_eq!(common_capacity(vec![12, 4, 12, 12, 12, 12]), 4, "a small anchor");
    }
}
