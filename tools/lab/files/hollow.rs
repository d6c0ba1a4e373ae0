//! A zoned device that stores no file data. A replay writes only zeros to files, so the blocks that
//! have to be kept are the others, which are the volume's metadata.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use zonal::device::{Backend, Condition, DeviceError, Geometry, ZoneReport, ZonedDevice};
use zonal::format::summary::ZoneLayout;
use zonal::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

pub struct Hollow {
    geometry: Geometry,
    /// For each zone, the blocks before `summary_start` that are not zeros, by their offsets.
    zones: Vec<Mutex<BTreeMap<u32, Box<Block>>>>,
    summary_start: u32,
    /// The ends of the zones. Summaries take a 250th of a device, which may be too much for memory.
    summaries: File,
}

impl Hollow {
    pub fn new(geometry: Geometry) -> io::Result<Hollow> {
        let hollow = Hollow {
            geometry,
            zones: (0..geometry.zones).map(|_| Mutex::default()).collect(),
            summary_start: ZoneLayout::new(geometry.zone_capacity).data_blocks,
            summaries: tempfile::tempfile()?,
        };
        let end = hollow.position(ZoneId(geometry.zones).at(hollow.summary_start));
        hollow.summaries.set_len(end).map(|()| hollow)
    }

    /// Where a block of a summary is in the file.
    fn position(&self, at: BlockAddr) -> u64 {
        let per_zone = u64::from(self.geometry.zone_capacity - self.summary_start);
        (u64::from(at.zone.0) * per_zone + u64::from(at.offset - self.summary_start)) * BLOCK_BYTES
    }

    /// How many of `count` blocks at `at` come before the summary.
    fn before_summary(&self, at: BlockAddr, count: usize) -> usize {
        count.min(self.summary_start.saturating_sub(at.offset) as usize)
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
        let (body, summary) = blocks.split_at_mut(self.before_summary(at, blocks.len()));
        let end = at.plus(body.len() as u32);
        Block::bytes_mut(body).fill(0);
        for (offset, kept) in self.zones[at.zone.index()].lock().range(at.offset..end.offset) {
            body[(offset - at.offset) as usize] = **kept;
        }
        if !summary.is_empty() {
            self.summaries.read_exact_at(Block::bytes_mut(summary), self.position(end))?;
        }
        Ok(())
    }

    fn append(&self, mut at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        let mut zone = self.zones[at.zone.index()].lock();
        for part in parts {
            let (body, summary) = part.split_at(self.before_summary(at, part.len()));
            let kept = (at.offset..).zip(body).filter(|(_, block)| block.0 != Block::ZERO.0);
            zone.extend(kept.map(|(offset, block)| (offset, Box::new(*block))));
            if !summary.is_empty() {
                let position = self.position(at.plus(body.len() as u32));
                self.summaries.write_all_at(Block::bytes(summary), position)?;
            }
            at = at.plus(part.len() as u32);
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), DeviceError> {
        Ok(())
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.zones[zone.index()].lock().clear();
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
