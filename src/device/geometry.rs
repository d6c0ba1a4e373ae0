//! How a device is divided into zones, and what it reports of each.

use serde::{Deserialize, Serialize};

use crate::units::{BLOCK_BYTES, BlockAddr};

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
