//! The trait that every backend implements, and the ways in which its commands fail.

use std::any::Any;
use std::io;

use super::{Backend, Geometry, Member, Tier, ZoneReport};
use crate::units::{Block, BlockAddr, ZoneId};

/// Why a device command failed.
#[derive(Debug, thiserror::Error)]
pub enum DeviceError {
    /// The command broke a zone rule and changed nothing.
    #[error("zone {zone}: {rule}")]
    Rejected { zone: ZoneId, rule: Rule },
    /// The medium failed. What a failed write left behind is unknown.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The zone rule that a command broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rule {
    #[error("no such zone or block")]
    OutOfRange,
    #[error("write away from the write pointer")]
    OffPointer,
    #[error("write beyond the zone's capacity")]
    OverCapacity,
    #[error("too many active zones")]
    TooManyActive,
    #[error("the zone is read-only")]
    ReadOnly,
    #[error("the zone is offline")]
    Offline,
}

/// A device of append-only zones. Commands may run side by side, but the caller sends those that
/// change one zone one at a time.
///
/// Emulated and conventional zones keep no write pointer on the medium. They report
/// [`Condition::Full`](super::Condition::Full) after opening, until they are reset or resumed.
pub trait ZonedDevice: Any + Send + Sync {
    fn backend(&self) -> Backend;

    fn geometry(&self) -> Geometry;

    /// The drives that it is made of, in the order of their zones.
    fn members(&self) -> Vec<Member> {
        vec![Member::first(self.geometry())]
    }

    /// The open files of the host through which it is reached, and which hold its locks.
    fn files(&self) -> Vec<&std::fs::File> {
        Vec::new()
    }

    /// Takes in more of the medium, which has been enlarged, so that there are `zones` zones. Other
    /// commands may be running. Of several [members](ZonedDevice::members), the one itself is asked.
    fn grow(&self, _zones: u32) -> Result<(), DeviceError> {
        Err(io::Error::from(io::ErrorKind::Unsupported).into())
    }

    /// The state of every zone, in order.
    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError>;

    /// Fills `blocks` from within one zone's capacity.
    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError>;

    /// Writes `parts` one after another at the write pointer, which `at` must name. There may be
    /// any number of parts. At the open limit, the device closes another zone to open this one.
    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError>;

    /// Makes every command that has returned durable.
    fn flush(&self) -> Result<(), DeviceError>;

    /// The same for one of the [members](ZonedDevice::members).
    fn flush_member(&self, _tier: Tier) -> Result<(), DeviceError> {
        self.flush()
    }

    /// Empties a zone. Resetting an empty zone does nothing.
    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError>;

    /// Makes a zone full, which frees its active slot. Finishing a full zone does nothing.
    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError>;

    /// Resets a zone and gives its storage back to whatever lies beneath, where that is possible.
    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError>;

    /// Takes up a zone that was being written when the device was last in use, and returns its
    /// write pointer. A zone that keeps no pointer adopts `at`; any other ignores it.
    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError>;
}
