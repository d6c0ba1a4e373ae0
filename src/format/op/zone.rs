//! A zone and the owners of its blocks, as operations hold them.

use serde::{Deserialize, Serialize};

use crate::units::{Clock, Ino, ZoneId};

/// Whose data a block of a zone was written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub ino: Ino,
    pub block: u64,
    pub checksum: u32,
}

impl Owner {
    /// Marks a block that was skipped.
    pub const NOBODY: Owner = Owner { ino: Ino(0), block: 0, checksum: 0 };
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ZoneRecord {
    pub zone: ZoneId,
    pub state: ZoneState,
    /// How often the zone has been reset, which is also its generation.
    pub resets: u32,
    pub class: u8,
    /// Data blocks written.
    pub length: u32,
    /// Data blocks that files still map. It follows from the extents, and fsck compares the two.
    pub live: u32,
    pub opened: Clock,
    pub sealed: Clock,
    pub last_death: Clock,
    pub update_estimate: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ZoneState {
    /// Holds no file data. The anchor and the journal say which such zones hold metadata.
    Free,
    Open,
    Sealed {
        summary: Option<u64>,
    },
}
