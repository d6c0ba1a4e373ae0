//! Counts blocks and extents afresh, and compares them with what the volume believes.

use super::Report;
use crate::error::Result;
use crate::format::op::{Extent, Place};
use crate::meta::metadata::Metadata;
use crate::meta::namespace::Namespace;
use crate::units::{BLOCK_BYTES, BlockAddr, Ino};
use crate::zones::table::{Health, Role};

/// An extent that lies in a zone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PlacedExtent {
    pub at: BlockAddr,
    pub blocks: u32,
    pub ino: Ino,
    pub start: u64,
}

impl PlacedExtent {
    pub fn of(ino: Ino, extent: Extent) -> Option<PlacedExtent> {
        let (start, blocks) = (extent.start, extent.blocks);
        extent.address().map(|at| PlacedExtent { at, blocks, ino: ino.live(), start })
    }
}

/// Every extent of a file or a snapshot that lies in a zone, in the device's order.
pub fn placed(namespace: &Namespace<'_>) -> Result<Vec<PlacedExtent>> {
    let mut placed = Vec::new();
    let mut add = |ino, extent| placed.extend(PlacedExtent::of(ino, extent));
    namespace.for_each_kept_extent(&mut add);
    namespace.for_each_extent(add)?;
    placed.sort_unstable();
    Ok(placed)
}

/// Returns the extents that lie in zones.
pub fn check(metadata: &Metadata, report: &mut Report) -> Result<Vec<PlacedExtent>> {
    let (mut blocks, mut inline, mut reserved, mut kept) = (0, 0, 0, 0);
    let namespace = metadata.namespace();
    report.inodes += namespace.count_inodes()?;
    namespace.for_each_extent(|_, extent| {
        report.extents += 1;
        blocks += extent.charged_blocks();
        inline += u64::from(extent.place == Place::Inline);
        reserved += u64::from(extent.is_reservation());
    })?;
    namespace.for_each_kept_extent(|_, extent| {
        let takes_blocks = matches!(extent.place, Place::Zone(_) | Place::Lost);
        kept += if takes_blocks { extent.charged_blocks() } else { 0 };
    });
    let totals = namespace.totals();
    for (what, kept, counted) in [
        ("inodes", totals.inodes, report.inodes),
        ("extents", totals.extents, report.extents),
        ("file blocks", totals.blocks, blocks),
        ("inline blocks", totals.inline_blocks, inline),
        ("reserved extents", totals.reserved_extents, reserved),
        ("blocks that only snapshots have", totals.history.usage.blocks, kept),
    ] {
        if kept != counted {
            report
                .problems
                .push(format!("there are {counted} {what}, and the accounts say {kept}"));
        }
    }

    let placed = placed(&namespace)?;
    for pair in placed.windows(2) {
        let (first, second) = (pair[0], pair[1]);
        if first.at.plus(first.blocks) > second.at {
            let (at, a, b) = (second.at, first.ino, second.ino);
            report.problems.push(format!("{at} belongs to both inode {a} and inode {b}"));
        }
    }
    let mut rest = &placed[..];
    for (id, zone) in metadata.zones.iter() {
        let here;
        (here, rest) = rest.split_at(rest.partition_point(|extent| extent.at.zone == id));
        let live: u64 = here.iter().map(|extent| u64::from(extent.blocks)).sum();
        report.live_bytes += live * BLOCK_BYTES;
        let holds_data = matches!(zone.role, Role::Open | Role::Sealed);
        if live != u64::from(zone.live) || (live > 0 && !holds_data) {
            let kept = zone.live;
            report
                .problems
                .push(format!("zone {id} has {live} live blocks, and the accounts say {kept}"));
        }
        if live > 0 && zone.health == Health::Offline {
            report.problems.push(format!("zone {id} is offline, with {live} live blocks"));
        }
    }
    Ok(placed)
}
