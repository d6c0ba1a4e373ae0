//! Compares extents with the zone summaries, and data with its checksums, in the device's order.

use super::accounts::PlacedExtent;
use super::{Depth, Progress, Report};
use crate::device::queue::Queue;
use crate::format::data_checksum;
use crate::format::op::Owner;
use crate::format::page::Soundness;
use crate::format::summary::PAGE_OWNERS;
use crate::meta::metadata::Metadata;
use crate::units::{BLOCK_BYTES, Block, Ino, ZoneId};
use crate::zones::summaries::Summary;

/// Returns the parts of extents that are bad.
pub fn check(
    queue: &Queue,
    metadata: &Metadata,
    placed: &[PlacedExtent],
    depth: Depth,
    report: &mut Report,
    progress: Progress<'_>,
) -> Vec<PlacedExtent> {
    let (mut bad, mut done, layout) = (Vec::new(), 0, metadata.zones.layout);
    for extents in placed.chunk_by(|a, b| a.at.zone == b.at.zone) {
        let zone = extents[0].at.zone;
        let owners = match metadata.zones[zone].summary.map(|salt| Summary { layout, zone, salt }) {
            Some(summary) => {
                if summary.soundness(queue) != Soundness::Sound {
                    report.problems.push(format!("the summary of zone {zone} is damaged"));
                }
                read_summary(queue, summary)
            }
            None => {
                metadata.zones.owners().get(&zone).map(|held| held.to_vec()).unwrap_or_default()
            }
        };
        let mut advance = |blocks: u64| {
            done += blocks * BLOCK_BYTES;
            progress(done, report.live_bytes);
        };
        bad.extend(verify(queue, zone, extents, &owners, depth, &mut advance));
    }
    if depth == Depth::Data {
        report.verified_bytes = report.live_bytes;
    }
    bad
}

/// The owner of each data block, which is [`Owner::NOBODY`] where a page is lost.
pub fn read_summary(queue: &Queue, summary: Summary) -> Vec<Owner> {
    let lost = || vec![Owner::NOBODY; PAGE_OWNERS as usize];
    let pages = (0..summary.layout.pages()).map(|n| summary.page(queue, n).unwrap_or_else(lost));
    pages.flatten().take(summary.layout.data_blocks as usize).collect()
}

/// Returns the parts of a zone's extents that were written for another owner or, at that depth,
/// fail their checksums. `advance` is called with the number of blocks that have just been checked.
pub fn verify(
    queue: &Queue,
    zone: ZoneId,
    extents: &[PlacedExtent],
    owners: &[Owner],
    depth: Depth,
    advance: &mut dyn FnMut(u64),
) -> Vec<PlacedExtent> {
    let mut bad: Vec<PlacedExtent> = Vec::new();
    let mut mark_bad = |offset: u32, ino: Ino, start: u64| match bad.last_mut() {
        Some(run)
            if (run.ino, run.start + u64::from(run.blocks)) == (ino, start)
                && run.at.offset + run.blocks == offset =>
        {
            run.blocks += 1;
        }
        _ => bad.push(PlacedExtent { at: zone.at(offset), blocks: 1, ino, start }),
    };
    let mut live = Vec::new();
    for &PlacedExtent { at, blocks, ino, start } in extents {
        for (offset, block) in (at.offset..at.offset + blocks).zip(start..) {
            match owners.get(offset as usize) {
                Some(owner) if (owner.ino, owner.block) == (ino, block) => live.push(offset),
                _ => mark_bad(offset, ino, block),
            }
        }
    }
    live.sort_unstable();
    for near in live.chunk_by(|a, b| a / PAGE_OWNERS == b / PAGE_OWNERS) {
        if depth == Depth::Data {
            let first = near[0];
            let mut data = Block::zeroed_vec((near[near.len() - 1] - first + 1) as usize);
            let unreadable = queue.read_each(zone.at(first), &mut data);
            for &offset in near {
                let (index, owner) = ((offset - first) as usize, owners[offset as usize]);
                let sound = !unreadable.contains(&index) && is_sound(owner, &data[index]);
                // A second read shows whether the medium is damaged, or only the first transfer
                // was.
                if !sound && !holds(queue, zone, offset, owner) {
                    mark_bad(offset, owner.ino, owner.block);
                }
            }
        }
        advance(near.len() as u64);
    }
    bad
}

fn is_sound(owner: Owner, data: &Block) -> bool {
    data_checksum(owner.ino, owner.block, data) == owner.checksum
}

/// Whether a block can be read, and is what `owner` says.
pub fn holds(queue: &Queue, zone: ZoneId, offset: u32, owner: Owner) -> bool {
    let mut data = Block::zeroed_vec(1);
    queue.read(zone.at(offset), &mut data).is_ok() && is_sound(owner, &data[0])
}
