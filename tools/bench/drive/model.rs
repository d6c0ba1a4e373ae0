//! A ZNS drive, modelled by sleeping. The simulator keeps the data and enforces the zone rules.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Backend, Condition, DeviceError, Geometry, ZoneReport, ZonedDevice};
use zonal::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

/// Bytes a second, which reads and writes share.
pub const DRIVE_RATE: f64 = 300e6;
const ZONE_RATE: f64 = 50e6;
const COMMAND: Duration = Duration::from_millis(1);
const RESET: Duration = Duration::from_millis(10);
const FINISH_OF_EMPTY_ZONE: Duration = Duration::from_millis(900);
/// Transfers take turns in pieces of this size.
const PIECE_BYTES: u64 = 128 << 10;

pub struct Drive {
    sim: Arc<SimDevice>,
    /// Off while a case prepares its volume.
    pub sleeps: AtomicBool,
    /// When the drive, and each zone, will have done the transfers that it has begun.
    busy_until: Mutex<(Instant, Vec<Instant>)>,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub finish_bytes: AtomicU64,
}

impl Drive {
    pub fn new(geometry: Geometry) -> Arc<Drive> {
        let now = Instant::now();
        Arc::new(Drive {
            sim: SimDevice::new(geometry, Media::Zoned),
            sleeps: false.into(),
            busy_until: Mutex::new((now, vec![now; geometry.zones as usize])),
            read_bytes: 0.into(),
            written_bytes: 0.into(),
            finish_bytes: 0.into(),
        })
    }

    fn sleep(&self, time: Duration) {
        if self.sleeps.load(Relaxed) {
            std::thread::sleep(time);
        }
    }

    fn transfer(&self, zone: ZoneId, bytes: u64, total: &AtomicU64) {
        let mut done = Instant::now() + COMMAND;
        for start in (0..bytes).step_by(PIECE_BYTES as usize) {
            let piece = PIECE_BYTES.min(bytes - start);
            if self.sleeps.load(Relaxed) {
                let time = |rate| Duration::from_secs_f64(piece as f64 / rate);
                let mut busy_until = self.busy_until.lock();
                let (drive, zones) = &mut *busy_until;
                *drive = done.max(*drive) + time(DRIVE_RATE);
                zones[zone.index()] = done.max(zones[zone.index()]) + time(ZONE_RATE);
                done = zones[zone.index()].max(*drive);
                drop(busy_until);
                std::thread::sleep(done.saturating_duration_since(Instant::now()));
            }
            total.fetch_add(piece, Relaxed);
        }
    }
}

impl ZonedDevice for Drive {
    fn backend(&self) -> Backend {
        self.sim.backend()
    }

    fn geometry(&self) -> Geometry {
        self.sim.geometry()
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        self.sim.report()
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        self.transfer(at.zone, size_of_val(blocks) as u64, &self.read_bytes);
        self.sim.read(at, blocks)
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        let bytes = parts.iter().map(|part| size_of_val(*part) as u64).sum();
        self.transfer(at.zone, bytes, &self.written_bytes);
        self.sim.append(at, parts)
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.sleep(COMMAND);
        self.sim.flush()
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        if self.report()?[zone.index()].condition != Condition::Empty {
            self.sleep(RESET);
        }
        self.sim.reset(zone)
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        let ZoneReport { pointer, capacity, .. } = self.report()?[zone.index()];
        if pointer < capacity {
            let skipped = capacity - pointer;
            self.finish_bytes.fetch_add(u64::from(skipped) * BLOCK_BYTES, Relaxed);
            self.sleep(COMMAND.max(FINISH_OF_EMPTY_ZONE * skipped / capacity));
        }
        self.sim.finish(zone)
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.reset(zone)
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.sim.resume(at)
    }
}
