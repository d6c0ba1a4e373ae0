//! Zoned devices: one trait with the rules of NVMe ZNS, and the media that implement it.
//!
//! The rules, which every backend enforces:
//! - A write starts at its zone's write pointer and ends within the zone's capacity.
//! - A zone that is neither empty nor full is *active*, and only so many may be.
//! - Nothing is durable until [`ZonedDevice::flush`] returns: no write, reset or finish.
//! - A read past the write pointer succeeds, with unspecified bytes.

mod blank;
mod error;
mod file;
mod holders;
mod host;
mod identity;
mod medium;
mod member;
pub mod mios;
mod pair;
mod pmem;
pub mod queue;
mod ruled;
mod rules;
pub mod signatures;
#[cfg(feature = "test-hooks")]
pub mod sim;
mod sysfs;
mod zbd;

use std::io;

use serde::{Deserialize, Serialize};

pub use self::error::OpenError;
pub use self::holders::holders;
pub use self::identity::DeviceId;
pub use self::medium::{Access, Medium};
pub use self::member::Member;
pub use self::pair::{Pair, Tier};
use crate::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

/// The kinds of medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    File,
    Pmem,
    Zbd,
    Sim,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Backend::File => "file",
            Backend::Pmem => "pmem",
            Backend::Zbd => "zbd",
            Backend::Sim => "sim",
        }
    }
}

/// How a device is divided into zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub zones: u32,
    /// Blocks from the start of one zone to the start of the next.
    pub zone_size: u32,
    /// Blocks that a zone can hold. A real drive may report single zones that differ.
    pub zone_capacity: u32,
    /// The most zones that may be open at once, or 0 for no limit.
    pub max_open: u32,
    /// The most zones that may be active at once, or 0 for no limit.
    pub max_active: u32,
}

impl Geometry {
    /// The bytes that the zones span.
    pub fn bytes(&self) -> u64 {
        u64::from(self.zones) * u64::from(self.zone_size) * BLOCK_BYTES
    }

    /// The most zones that may be active at once, if any of them may be open.
    pub fn active_limit(&self) -> u32 {
        [self.max_open, self.max_active].into_iter().filter(|&n| n > 0).min().unwrap_or(u32::MAX)
    }

    pub fn byte_offset(&self, at: BlockAddr) -> u64 {
        (u64::from(at.zone.0) * u64::from(self.zone_size) + u64::from(at.offset)) * BLOCK_BYTES
    }
}

/// A zone's condition on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Empty,
    /// Active and holding an open slot.
    Open,
    /// Active, with its open slot given back.
    Closed,
    Full,
    ReadOnly,
    Offline,
}

/// What the device says of one zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZoneReport {
    pub condition: Condition,
    /// The write pointer, in blocks from the zone's start. Where the device keeps none (full and
    /// read-only zones) it is the capacity, and for an offline zone it is 0.
    pub pointer: u32,
    pub capacity: u32,
}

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
/// [`Condition::Full`] after opening, until they are reset or resumed.
pub trait ZonedDevice: Send + Sync {
    fn backend(&self) -> Backend;

    fn geometry(&self) -> Geometry;

    /// The two devices that this one is made of, if it is.
    fn pair(&self) -> Option<&Pair> {
        None
    }

    /// The drives that it is made of, in the order of their zones.
    fn members(&self) -> Vec<Member> {
        vec![Member::first(self.geometry())]
    }

    /// The open files of the host through which it is reached, and which hold its locks.
    fn files(&self) -> Vec<&std::fs::File> {
        Vec::new()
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

impl dyn ZonedDevice + '_ {
    /// The device that has a tier's zones, which it numbers from 0.
    pub fn member(&self, tier: Tier) -> &dyn ZonedDevice {
        self.pair().map_or(self, |pair| pair.member(tier))
    }
}
