//! Two simulated devices on one clock. Each has its own cache, flushes and active limit, and one
//! recording and one set of faults covers both.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Cached;
use super::image::Image;
use super::{Media, SimDevice};
use crate::device::{
    Backend, Condition, DeviceError, Geometry, Pair, Rule, Tier, ZoneReport, ZonedDevice,
};
use crate::units::{Block, BlockAddr, ZoneId};

impl SimDevice {
    /// A fast device and a disk with zones of one size. The other methods number zones as the pair
    /// does, and [`SimDevice::attach`] gives the pair.
    pub fn pair(fast: Geometry, disk: Geometry, media: Media) -> Arc<SimDevice> {
        let all = Geometry { zones: fast.zones + disk.zones, max_open: 0, max_active: 0, ..fast };
        SimDevice::open(Cached::new(Image::new(all, media).divided([fast, disk])))
    }

    /// The device to put a volume on.
    pub fn attach(self: &Arc<SimDevice>) -> Arc<dyn ZonedDevice> {
        match self.member(Tier::Fast).zip(self.member(Tier::Disk)) {
            Some((fast, disk)) => Arc::new(Pair::new(fast, disk, "in the simulator".into())),
            None => self.clone(),
        }
    }

    /// One device of a pair.
    pub fn member(self: &Arc<SimDevice>, tier: Tier) -> Option<Arc<dyn ZonedDevice>> {
        let members = self.state.lock().medium.visible.members?;
        let (geometry, first) = (members[tier as usize], tier as u32 * members[0].zones);
        Some(Arc::new(Member { both: self.clone(), geometry, first }))
    }
}

struct Member {
    both: Arc<SimDevice>,
    geometry: Geometry,
    first: u32,
}

impl Member {
    fn zones(&self) -> Range<u32> {
        self.first..self.first + self.geometry.zones
    }

    fn zone(&self, own: ZoneId) -> ZoneId {
        ZoneId(if own.0 < self.geometry.zones { self.first + own.0 } else { u32::MAX })
    }

    fn at(&self, own: BlockAddr) -> BlockAddr {
        self.zone(own.zone).at(own.offset)
    }

    /// Refuses to make one zone too many active.
    fn check_slot(&self, zone: ZoneId) -> Result<(), DeviceError> {
        let limit = self.geometry.max_active as usize;
        self.both.command(|state| {
            let report = &state.rules.report()[self.first as usize..self.zones().end as usize];
            let is_active =
                |z: &&ZoneReport| matches!(z.condition, Condition::Open | Condition::Closed);
            let is_new = report.get(zone.index()).is_some_and(|z| z.condition == Condition::Empty);
            if limit > 0 && is_new && report.iter().filter(is_active).count() >= limit {
                return Err(DeviceError::Rejected { zone, rule: Rule::TooManyActive });
            }
            Ok(())
        })
    }
}

impl ZonedDevice for Member {
    fn backend(&self) -> Backend {
        Backend::Sim
    }

    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        Ok(self.both.report()?[self.first as usize..self.zones().end as usize].to_vec())
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        self.both.read(self.at(at), blocks)
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        if at.offset == 0 {
            self.check_slot(at.zone)?;
        }
        self.both.append(self.at(at), parts)
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.both.flush_zones(self.zones())
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.both.reset(self.zone(zone))
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.check_slot(zone)?;
        self.both.finish(self.zone(zone))
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.both.discard(self.zone(zone))
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.both.resume(self.at(at))
    }
}
