//! A zoned device that stores no file data. A replay writes only zeros to files, so the blocks that
//! have to be kept are the others, which are the volume's metadata.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use zonal::device::{Backend, Condition, DeviceError, Geometry, ZoneReport, ZonedDevice};
use zonal::units::{Block, BlockAddr, ZoneId};

pub struct Hollow {
    geometry: Geometry,
    /// For each zone, the blocks that are not zeros, by their offsets.
    zones: Vec<Mutex<BTreeMap<u32, Box<Block>>>>,
}

impl Hollow {
    pub fn new(geometry: Geometry) -> Hollow {
        Hollow { geometry, zones: (0..geometry.zones).map(|_| Mutex::default()).collect() }
    }
}

impl ZonedDevice for Hollow {
    fn backend(&self) -> Backend {
        Backend::Sim
    }

    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        let capacity = self.geometry.zone_capacity;
        let full = ZoneReport { condition: Condition::Full, pointer: capacity, capacity };
        Ok(vec![full; self.zones.len()])
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        Block::bytes_mut(blocks).fill(0);
        let zone = self.zones[at.zone.0 as usize].lock();
        for (offset, kept) in zone.range(at.offset..at.offset + blocks.len() as u32) {
            blocks[(offset - at.offset) as usize] = **kept;
        }
        Ok(())
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        let blocks = (at.offset..).zip(parts.iter().copied().flatten());
        let kept = blocks.filter(|(_, block)| block.0 != Block::ZERO.0);
        self.zones[at.zone.0 as usize]
            .lock()
            .extend(kept.map(|(at, block)| (at, Box::new(*block))));
        Ok(())
    }

    fn flush(&self) -> Result<(), DeviceError> {
        Ok(())
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.zones[zone.0 as usize].lock().clear();
        Ok(())
    }

    fn finish(&self, _: ZoneId) -> Result<(), DeviceError> {
        Ok(())
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.reset(zone)
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        Ok(at.offset)
    }
}
