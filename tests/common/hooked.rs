//! A device that lets a test step in before its commands.

use std::io;
use std::sync::Arc;

use zonal::device::{Backend, DeviceError, Geometry, ZoneReport, ZonedDevice};
use zonal::units::{Block, BlockAddr, ZoneId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Read,
    Write(usize),
    Flush,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ZoneCommand {
    Reset,
    Finish,
}

pub trait Hooks: Send + Sync {
    /// Called before each read, write and flush. It may delay that, or make it fail.
    fn before(&self, call: Call) -> io::Result<()>;

    /// Called before each reset and finish. It may delay that.
    fn before_zone_command(&self, _command: ZoneCommand) {}

    /// Changes what the device reports of its zones.
    fn amend(&self, _report: &mut [ZoneReport]) {}
}

impl<F: Fn(Call) -> io::Result<()> + Send + Sync> Hooks for F {
    fn before(&self, call: Call) -> io::Result<()> {
        self(call)
    }
}

pub struct Hooked {
    pub device: Arc<dyn ZonedDevice>,
    pub hooks: Arc<dyn Hooks>,
}

impl ZonedDevice for Hooked {
    fn backend(&self) -> Backend {
        self.device.backend()
    }

    fn geometry(&self) -> Geometry {
        self.device.geometry()
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        let mut report = self.device.report()?;
        self.hooks.amend(&mut report);
        Ok(report)
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        self.hooks.before(Call::Read)?;
        self.device.read(at, blocks)
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        self.hooks.before(Call::Write(parts.iter().map(|part| size_of_val(*part)).sum()))?;
        self.device.append(at, parts)
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.hooks.before(Call::Flush)?;
        self.device.flush()
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.hooks.before_zone_command(ZoneCommand::Reset);
        self.device.reset(zone)
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.hooks.before_zone_command(ZoneCommand::Finish);
        self.device.finish(zone)
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.device.discard(zone)
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.device.resume(at)
    }
}
