//! What the queue needs to know of each drive that a device is made of.

use super::Geometry;
use crate::counters::Counter;
use crate::units::{BlockAddr, ZoneId};

/// One of a volume's devices. A volume with one device has only the fast tier.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Tier {
    Fast,
    Disk,
}

impl Tier {
    pub const BOTH: [Tier; 2] = [Tier::Fast, Tier::Disk];

    /// The tier of a zone, where the fast device has that many.
    pub fn of(zone: ZoneId, fast_zones: u32) -> Tier {
        if zone.0 < fast_zones { Tier::Fast } else { Tier::Disk }
    }

    pub fn name(self) -> &'static str {
        match self {
            Tier::Fast => "fast",
            Tier::Disk => "hdd",
        }
    }
}

/// A drive with its own zone limits and its own cache. Most devices are just one.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub tier: Tier,
    /// The device's number for the member's zone 0.
    pub first_zone: ZoneId,
    pub geometry: Geometry,
    /// Whether it is slowed by having more than one command at a time.
    pub seeks: bool,
    /// What its writes and its flushes are counted in.
    pub byte_counters: &'static [Counter],
    pub flush_counters: &'static [Counter],
}

impl Member {
    /// The first member of a device, or its only one.
    pub fn first(geometry: Geometry) -> Member {
        Member {
            tier: Tier::Fast,
            first_zone: ZoneId(0),
            geometry,
            seeks: false,
            byte_counters: &[Counter::DeviceBytes],
            flush_counters: &[Counter::Flushes],
        }
    }

    /// Where one of its blocks lies, in bytes from the start of the drive.
    pub fn byte_offset(&self, at: BlockAddr) -> u64 {
        self.geometry.byte_offset(ZoneId(at.zone.0 - self.first_zone.0).at(at.offset))
    }
}
