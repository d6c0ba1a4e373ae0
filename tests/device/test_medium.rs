//! A medium that tests can open again and again, and helpers to drive it.

use std::path::PathBuf;
use std::sync::Arc;

use zonal::device::{Access, Backend, DeviceError, Geometry, Medium, Rule, ZonedDevice};
use zonal::units::{Block, BlockAddr, ZoneId};

pub type Device = Arc<dyn ZonedDevice>;

/// The geometry for media that have none of their own.
pub const EMULATED: Geometry =
    Geometry { zones: 12, zone_size: 1280, zone_capacity: 1200, max_open: 3, max_active: 5 };

pub trait TestMedium {
    /// Opens the medium as a new process would. The previous device must have been dropped.
    fn open(&mut self) -> Device;

    /// How many zones, from the first on, keep no write pointer.
    fn pointerless_zones(&self) -> u32;

    /// Opens the medium with every zone empty.
    fn open_empty(&mut self) -> Device {
        let device = self.open();
        (0..device.geometry().zones).for_each(|zone| device.reset(ZoneId(zone)).unwrap());
        device
    }
}

pub struct PathMedium {
    pub path: PathBuf,
    pub backend: Option<Backend>,
    pub pointerless_zones: u32,
}

impl TestMedium for PathMedium {
    fn open(&mut self) -> Device {
        let medium = Medium::open(&self.path, Access::Write, self.backend).unwrap();
        let geometry = medium.geometry().unwrap_or(EMULATED);
        medium.into_device(geometry).unwrap()
    }

    fn pointerless_zones(&self) -> u32 {
        self.pointerless_zones
    }
}

/// Blocks in which every sector differs from any other, under this seed or another.
pub fn pattern(seed: u64, blocks: u32) -> Vec<Block> {
    let mut data = Block::zeroed_vec(blocks as usize);
    let sectors = bytemuck::cast_slice_mut::<_, [u64; 64]>(&mut data);
    for (n, sector) in (1..).zip(sectors) {
        *sector = [seed << 32 | n; 64];
    }
    data
}

pub fn read(device: &dyn ZonedDevice, at: BlockAddr, blocks: u32) -> Vec<Block> {
    let mut data = Block::zeroed_vec(blocks as usize);
    device.read(at, &mut data).unwrap();
    data
}

/// The rule that a command broke, or None if it succeeded. A failure of the medium is a panic.
#[track_caller]
pub fn broken<T>(result: Result<T, DeviceError>) -> Option<Rule> {
    match result {
        Ok(_) => None,
        Err(DeviceError::Rejected { rule, .. }) => Some(rule),
        Err(DeviceError::Io(error)) => panic!("the medium failed: {error}"),
    }
}
