//! A file's extents, as operations hold them.

use serde::{Deserialize, Serialize};

use crate::format::NUMBER_LIMIT;
use crate::units::{BlockAddr, Clock};

/// A run of a file's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    pub blocks: u32,
    pub place: Place,
    /// When a user last wrote the data.
    pub written: Clock,
    /// State that only the placement policy interprets.
    pub state: u32,
}

/// Where an extent's data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    Zone(BlockAddr),
    /// Promised by fallocate, and read as zeros.
    Reserved,
    /// Found damaged, and read as an error.
    Lost,
    /// One block, kept with the metadata.
    Inline,
}

/// Stored as the time of writing in a lost extent that was dropped, and not damaged.
const NEVER_STORED: Clock = Clock(u64::MAX);

impl Extent {
    /// An extent that is not in a zone, and so has no history.
    pub fn unplaced(start: u64, blocks: u32, place: Place) -> Extent {
        Extent { start, blocks, place, written: Clock(0), state: 0 }
    }

    /// Blocks that were written into a hole when the volume had no room for them. They are lost,
    /// and unlike blocks that were lost to damage they take no capacity.
    pub fn dropped(start: u64, blocks: u32) -> Extent {
        Extent { written: NEVER_STORED, ..Extent::unplaced(start, blocks, Place::Lost) }
    }

    /// Stands in for blocks that wait in the sort buffer. It is only ever in memory.
    pub fn waiting(start: u64, blocks: u32) -> Extent {
        Extent { state: 1, ..Extent::unplaced(start, blocks, Place::Reserved) }
    }

    /// Whether fallocate has reserved it.
    pub fn is_reservation(&self) -> bool {
        self.place == Place::Reserved && self.state == 0
    }

    pub fn is_dropped(&self) -> bool {
        self.place == Place::Lost && self.written == NEVER_STORED
    }

    /// The blocks of capacity that the extent takes.
    pub fn charged_blocks(&self) -> u64 {
        if self.is_dropped() { 0 } else { self.blocks.into() }
    }

    /// Whether it has blocks, and a file can have them all.
    pub fn is_in_range(&self) -> bool {
        self.blocks > 0 && self.start <= NUMBER_LIMIT - u64::from(self.blocks)
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.blocks)
    }

    pub fn address(&self) -> Option<BlockAddr> {
        match self.place {
            Place::Zone(at) => Some(at),
            _ => None,
        }
    }

    /// The part within `start..end`, which must overlap the extent.
    pub fn clip(&self, start: u64, end: u64) -> Extent {
        let (start, end) = (start.max(self.start), end.min(self.end()));
        let place = match self.place {
            Place::Zone(at) => Place::Zone(at.plus((start - self.start) as u32)),
            other => other,
        };
        Extent { start, blocks: (end - start) as u32, place, ..*self }
    }
}
