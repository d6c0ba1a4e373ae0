//! A zoned device made of the zone rules and a [`Storage`] that does the I/O.
//!
//! The lock on the rules is never held across I/O, and a read that succeeds does not take it.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::rules::{Rules, Zone};
use super::{Access, Backend, DeviceError, Geometry, ZoneReport, ZonedDevice};
use crate::units::{Block, BlockAddr, ZoneId};

/// The I/O of one backend. It is sent only commands that obey the rules. The provided methods
/// suit a medium that knows nothing of zones.
pub(super) trait Storage: Send + Sync + 'static {
    const BACKEND: Backend;

    fn file(&self) -> Option<&File>;

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> io::Result<()>;

    fn write(&self, at: BlockAddr, parts: &[&[Block]]) -> io::Result<()>;

    fn flush(&self) -> io::Result<()>;

    /// Gives back the storage of a zone that has been reset.
    fn release(&self, zone: ZoneId) -> io::Result<()>;

    /// Prepares to be sent commands for more zones than the `had` so far, and returns the new ones.
    fn grow(&self, had: u32, geometry: &Geometry) -> io::Result<Vec<Zone>> {
        Ok(Zone::emulated_from(had, geometry))
    }

    fn reset(&self, _zone: ZoneId) -> io::Result<()> {
        Ok(())
    }

    fn finish(&self, _zone: ZoneId) -> io::Result<()> {
        Ok(())
    }

    fn close(&self, _zone: ZoneId) -> io::Result<()> {
        Ok(())
    }

    /// Asks the medium for a zone's state, after a command that changes it has failed.
    fn recover(&self, _zone: ZoneId) -> Option<ZoneReport> {
        None
    }

    /// Asked after a read has failed, so a write may be in flight beside it.
    fn is_offline(&self, _zone: ZoneId) -> bool {
        false
    }
}

pub(super) struct Ruled<S> {
    storage: S,
    /// As it was opened.
    geometry: Geometry,
    access: Access,
    rules: Mutex<Rules>,
    /// For each zone, how many blocks can be read without consulting the rules.
    readable: boxcar::Vec<AtomicU32>,
}

impl<S: Storage> Ruled<S> {
    pub fn new(storage: S, geometry: Geometry, access: Access, rules: Rules) -> Self {
        let readable = rules.report().iter().map(|zone| zone.readable().into()).collect();
        Ruled { storage, geometry, access, rules: Mutex::new(rules), readable }
    }

    fn check_writable(&self) -> io::Result<()> {
        match self.access {
            Access::Read => Err(io::Error::from_raw_os_error(libc::EROFS)),
            Access::Write => Ok(()),
        }
    }

    /// Begins a command that opens a zone. Not every drive closes another by itself to make room.
    fn begin<T>(
        &self,
        begin: impl FnOnce(&mut Rules) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        self.check_writable()?;
        let (begun, surplus) = {
            let mut rules = self.rules.lock();
            (begin(&mut rules)?, rules.close_surplus())
        };
        // Closing fails if the zone has just been filled or reset, which makes room as well.
        if let Some(Err(error)) = surplus.map(|zone| self.storage.close(zone)) {
            log::debug!("cannot close a zone: {error}");
        }
        Ok(begun)
    }

    /// A failed command may have moved the pointer, or be the first sign of a zone's failure.
    fn failed(&self, zone: ZoneId, error: io::Error) -> DeviceError {
        if let Some(report) = self.storage.recover(zone) {
            self.rules.lock().set(zone, report);
            self.readable[zone.index()].store(report.readable(), Relaxed);
        }
        error.into()
    }
}

impl<S: Storage> ZonedDevice for Ruled<S> {
    fn backend(&self) -> Backend {
        S::BACKEND
    }

    fn files(&self) -> Vec<&File> {
        self.storage.file().into_iter().collect()
    }

    fn geometry(&self) -> Geometry {
        Geometry { zones: self.readable.count() as u32, ..self.geometry }
    }

    fn grow(&self, zones: u32) -> Result<(), DeviceError> {
        self.check_writable()?;
        let added =
            self.storage.grow(self.geometry().zones, &Geometry { zones, ..self.geometry })?;
        self.rules.lock().add(added.clone());
        for zone in added {
            self.readable.push(zone.report.readable().into());
        }
        Ok(())
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        Ok(self.rules.lock().report())
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        let readable = self.readable.get(at.zone.index()).map_or(0, |zone| zone.load(Relaxed));
        if readable == 0 || at.offset as usize + blocks.len() > readable as usize {
            self.rules.lock().check_read(at, blocks.len())?;
        }
        self.storage.read(at, blocks).map_err(|error| {
            if self.storage.is_offline(at.zone) {
                self.rules.lock().set_offline(at.zone);
                self.readable[at.zone.index()].store(0, Relaxed);
            }
            error.into()
        })
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        let blocks = parts.iter().map(|part| part.len()).sum();
        self.begin(|rules| rules.begin_append(at, blocks))?;
        if blocks == 0 {
            return Ok(());
        }
        let result = self.storage.write(at, parts);
        self.rules.lock().end_append(at, if result.is_ok() { blocks } else { 0 });
        result.map_err(|error| self.failed(at.zone, error))
    }

    fn flush(&self) -> Result<(), DeviceError> {
        Ok(self.storage.flush()?)
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.check_writable()?;
        if self.rules.lock().begin_reset(zone)? {
            self.storage.reset(zone).map_err(|error| self.failed(zone, error))?;
            self.rules.lock().end_reset(zone);
        }
        Ok(())
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        if self.begin(|rules| rules.begin_finish(zone))? {
            self.storage.finish(zone).map_err(|error| self.failed(zone, error))?;
            self.rules.lock().end_finish(zone);
        }
        Ok(())
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.reset(zone)?;
        Ok(self.storage.release(zone)?)
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.rules.lock().resume(at)
    }
}
