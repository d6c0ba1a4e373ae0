//! A fast device and a hard disk as one row of zones: the fast device's, and then the disk's.
//!
//! Each member keeps its own zone limits and its own cache. A power cut may take either cache and
//! spare the other, which is no worse than what it can do to two zones of one device.

use std::any::Any;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::mios::Scheduler;
use super::ruled::{Ruled, Storage};
use super::rules::Rules;
use super::{Access, Backend, DeviceError, Geometry, Member, Tier, ZoneReport, ZonedDevice};
use crate::counters::Counter;
use crate::units::{Block, BlockAddr, ZoneId};

pub struct Pair {
    /// It is dropped first, so whoever has waited for the fast device's lock finds both free.
    disk: Arc<dyn ZonedDevice>,
    fast: Arc<dyn ZonedDevice>,
    fast_zones: u32,
    /// For messages.
    pub disk_path: String,
    /// The scheduler, while MIOS is on. It is told of every command to the disk.
    mios: Mutex<Option<Scheduler>>,
    made: Instant,
}

impl Pair {
    pub fn new(fast: Arc<dyn ZonedDevice>, disk: Arc<dyn ZonedDevice>, disk_path: String) -> Pair {
        let (fast_zones, made) = (fast.geometry().zones, Instant::now());
        Pair { disk, fast, fast_zones, disk_path, mios: Mutex::new(None), made }
    }

    /// A pair whose disk is gone, so that no block of it can be read.
    pub fn without_disk(fast: Arc<dyn ZonedDevice>, disk: Geometry, disk_path: String) -> Pair {
        let absent = Ruled::new(Absent, disk, Access::Read, Rules::emulated(&disk));
        Pair::new(fast, Arc::new(absent), disk_path)
    }

    pub fn tier(&self, zone: ZoneId) -> Tier {
        Tier::of(zone, self.fast_zones)
    }

    /// One of the devices, to ask about its geometry or backend. Its zones are numbered from 0.
    pub fn member(&self, tier: Tier) -> &dyn ZonedDevice {
        match tier {
            Tier::Fast => &*self.fast,
            Tier::Disk => &*self.disk,
        }
    }

    /// The pair's number for a zone of the disk.
    pub fn on_disk(&self, zone: ZoneId) -> ZoneId {
        ZoneId(self.fast_zones + zone.0)
    }

    pub fn set_mios(&self, scheduler: Option<Scheduler>) {
        *self.mios.lock() = scheduler;
    }

    /// Gives the scheduler and its clock to `ask`, if MIOS is on.
    pub fn with_mios<T>(&self, ask: impl FnOnce(&mut Scheduler, Duration) -> T) -> Option<T> {
        self.mios.lock().as_mut().map(|mios| ask(mios, self.made.elapsed()))
    }

    fn route<T>(
        &self,
        zone: ZoneId,
        command: impl FnOnce(&dyn ZonedDevice, ZoneId) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        let Some(own) = zone.0.checked_sub(self.fast_zones) else {
            return command(&*self.fast, zone);
        };
        command(&*self.disk, ZoneId(own)).map_err(|error| match error {
            DeviceError::Rejected { rule, .. } => DeviceError::Rejected { zone, rule },
            failure => self.blame_disk(failure),
        })
    }

    fn blame_disk(&self, failure: DeviceError) -> DeviceError {
        io::Error::other(format!("{}: {failure}", self.disk_path)).into()
    }
}

impl ZonedDevice for Pair {
    fn backend(&self) -> Backend {
        self.fast.backend()
    }

    fn files(&self) -> Vec<&File> {
        [self.fast.files(), self.disk.files()].concat()
    }

    fn geometry(&self) -> Geometry {
        Geometry { zones: self.fast_zones + self.disk.geometry().zones, ..self.fast.geometry() }
    }

    fn members(&self) -> Vec<Member> {
        let disk = Member {
            tier: Tier::Disk,
            first_zone: ZoneId(self.fast_zones),
            geometry: self.disk.geometry(),
            seeks: true,
            byte_counters: &[Counter::DeviceBytes, Counter::DiskBytes],
            flush_counters: &[Counter::Flushes, Counter::DiskFlushes],
        };
        vec![Member::first(self.fast.geometry()), disk]
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        Ok([self.fast.report()?, self.disk.report()?].concat())
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        if self.tier(at.zone) == Tier::Disk {
            self.with_mios(|mios, now| mios.read_began(now));
        }
        self.route(at.zone, |device, zone| device.read(zone.at(at.offset), blocks))
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        let began = Instant::now();
        self.route(at.zone, |device, zone| device.append(zone.at(at.offset), parts))?;
        if self.tier(at.zone) == Tier::Disk {
            let latency = began.elapsed();
            let bytes = parts.iter().map(|part| size_of_val(*part) as u64).sum();
            self.with_mios(|mios, now| mios.wrote(now, bytes, latency));
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.flush_member(Tier::Disk)?;
        self.flush_member(Tier::Fast)
    }

    fn flush_member(&self, tier: Tier) -> Result<(), DeviceError> {
        if tier == Tier::Fast {
            return self.fast.flush();
        }
        self.with_mios(|mios, _| mios.flush_began());
        let result = self.disk.flush();
        self.with_mios(|mios, _| mios.flush_ended());
        result.map_err(|error| self.blame_disk(error))
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.route(zone, |device, zone| device.reset(zone))
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.route(zone, |device, zone| device.finish(zone))
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.route(zone, |device, zone| device.discard(zone))
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.route(at.zone, |device, zone| device.resume(zone.at(at.offset)))
    }
}

impl dyn ZonedDevice {
    /// The two devices that this one is made of, if it is.
    pub fn pair(&self) -> Option<&Pair> {
        (self as &dyn Any).downcast_ref()
    }

    /// The device that has a tier's zones, which it numbers from 0.
    pub fn member(&self, tier: Tier) -> &dyn ZonedDevice {
        self.pair().map_or(self, |pair| pair.member(tier))
    }
}

/// Stands in for a disk that is gone.
struct Absent;

impl Storage for Absent {
    const BACKEND: Backend = Backend::File;

    fn file(&self) -> Option<&File> {
        None
    }

    fn read(&self, _: BlockAddr, _: &mut [Block]) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(libc::ENODEV))
    }

    fn write(&self, _: BlockAddr, _: &[&[Block]]) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(libc::ENODEV))
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn release(&self, _: ZoneId) -> io::Result<()> {
        Ok(())
    }
}
