//! Where the blocks of a read are. A plan holds leases on their zones, so it needs no lock.

use std::ops::Range;
use std::sync::Arc;

use super::zone_file::ZoneFile;
use crate::format::op::{Extent, Place};
use crate::units::blocks_for;
use crate::zones::leases::Leases;
use crate::zones::summaries::ZoneOwners;

pub struct ReadPlan {
    /// The size of the file.
    pub size: u64,
    /// Whether an earlier read of any of the file's blocks failed.
    pub has_damage: bool,
    /// In order. The blocks between them read as zeros.
    pub pieces: Vec<(Extent, Source)>,
}

pub enum Source {
    Zone(ZoneOwners),
    /// The leading bytes of one block.
    Inline(Arc<[u8]>),
    Lost,
}

impl Source {
    /// Where an extent is read from, unless it is reserved.
    pub(super) fn of(
        extent: &Extent,
        leases: &Leases,
        inline_bytes: impl FnOnce() -> Option<Arc<[u8]>>,
    ) -> Option<Source> {
        Some(match extent.place {
            Place::Reserved => return None,
            Place::Lost => Source::Lost,
            Place::Inline => Source::Inline(inline_bytes().expect("inline extents have bytes")),
            Place::Zone(at) => Source::Zone(ZoneOwners::leased(leases, at, extent.blocks)),
        })
    }
}

/// What a plan is made from.
pub(super) struct FileState<'a> {
    pub size: u64,
    pub has_damage: bool,
    pub extents: &'a ZoneFile,
}

impl FileState<'_> {
    /// Plans to read `blocks`. The file must not change until this returns.
    pub fn plan(
        &self,
        blocks: Range<u64>,
        leases: &Leases,
        inline_block: impl Fn(u64) -> Option<Arc<[u8]>>,
    ) -> ReadPlan {
        let piece = |extent: Extent| {
            Some((extent, Source::of(&extent, leases, || inline_block(extent.start))?))
        };
        let within_file = blocks.start..blocks.end.min(blocks_for(self.size));
        let pieces = self.extents.range(within_file).filter_map(piece).collect();
        ReadPlan { size: self.size, has_damage: self.has_damage, pieces }
    }
}
