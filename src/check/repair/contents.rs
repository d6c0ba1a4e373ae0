//! Decides what each file holds: every block is verified, and what is not known becomes lost.

use std::ops::Range;

use super::data_zone::DataZone;
use super::draft::Draft;
use super::node::Node;
use super::{Source, summaries};
use crate::check::accounts::PlacedExtent;
use crate::check::{Depth, Progress, data};
use crate::format::op::{Extent, Owner, Place, ZoneState};
use crate::format::page::Soundness;
use crate::format::{MAX_FILE_BYTES, NUMBER_LIMIT};
use crate::meta::inode::FileKind;
use crate::units::{BLOCK_BYTES, blocks_for};
use crate::zones::summaries::Summary;

pub fn decide(source: &Source<'_>, draft: &mut Draft, older: &Draft, progress: Progress<'_>) {
    for node in draft.nodes.values_mut() {
        apply_gap(node);
        trim(node);
    }
    for bad in verify(source, draft, older, &draft.placed(), progress) {
        let node = draft.nodes.get_mut(&bad.ino).expect("the extent is this file's");
        node.mark(bad.start..bad.start + u64::from(bad.blocks), Place::Lost);
    }
    let metadata = source.empty_metadata();
    mark_unknown_holes_lost(draft, metadata.budget.capacity(0), metadata.budget.device_blocks());
}

/// The bytes that a file has or, if its record is lost or old, that its extents reach to.
pub fn size(node: &Node) -> u64 {
    let recorded = node.record.map_or(0, |record| record.size);
    let last = node.extents.extents().filter(|extent| extent.place != Place::Reserved).last();
    let reached = last.map_or(0, |extent| match node.inline.get(&extent.start) {
        Some(bytes) => extent.start * BLOCK_BYTES + bytes.len() as u64,
        None => extent.end() * BLOCK_BYTES,
    });
    let outgrown =
        (node.suspect || node.record.is_none()) && blocks_for(reached) > blocks_for(recorded);
    if outgrown { reached.min(MAX_FILE_BYTES) } else { recorded }
}

fn apply_gap(node: &mut Node) {
    let Some(gap) = node.gap.take().filter(|gap| gap.changed) else { return };
    if node.kind().is_some_and(|kind| kind != FileKind::File) {
        return;
    }
    node.unknown = 0..gap.truncated.unwrap_or(NUMBER_LIMIT).max(node.unknown.end);
    node.suspect |= gap.stale.extents().any(|extent| extent.place != Place::Reserved);
}

/// Drops data that nothing could read.
fn trim(node: &mut Node) {
    if node.kind().is_some_and(|kind| kind != FileKind::File) {
        return node.unmap(0..NUMBER_LIMIT);
    }
    let size = size(node);
    let beyond = node.extents.range(blocks_for(size)..NUMBER_LIMIT);
    let beyond: Vec<_> = beyond.filter(|extent| extent.place != Place::Reserved).collect();
    beyond.into_iter().for_each(|extent| node.unmap(extent.start..extent.end()));
    if let Some(record) = node.record.as_mut() {
        record.size = size;
    }
}

/// Returns the parts of the `placed` extents that are bad. Afterwards each of their zones in the draft
/// has either a sound summary or all its owners.
pub fn verify(
    source: &Source<'_>,
    draft: &mut Draft,
    older: &Draft,
    placed: &[PlacedExtent],
    progress: Progress<'_>,
) -> Vec<PlacedExtent> {
    let (mut bad, layout) = (Vec::new(), draft.layout);
    let total = placed.iter().map(|extent| u64::from(extent.blocks) * BLOCK_BYTES).sum();
    let mut done = 0;
    let mut advance = |blocks: u64| {
        done += blocks * BLOCK_BYTES;
        progress(done, total);
    };
    for extents in placed.chunk_by(|a, b| a.at.zone == b.at.zone) {
        let id = extents[0].at.zone;
        let unknown = || DataZone::new(id, ZoneState::Free, 1, draft.now);
        let zone = draft.zones.entry(id).or_insert_with(unknown);
        let mut owners = summaries::owners(source, layout, zone);
        // An owner from the older state will do, if it names the same block and the data passes its
        // checksum.
        if let Some(old) = older.zones.get(&id) {
            owners.resize(owners.len().max(old.owners.len()), Owner::NOBODY);
            summaries::fill_in(&mut owners, &old.owners);
        }
        bad.extend(data::verify(source.queue, id, extents, &owners, Depth::Data, &mut advance));
        let summarised = match zone.record.state {
            ZoneState::Sealed { summary: Some(salt) } => {
                Summary { layout, zone: id, salt }.soundness(source.queue) == Soundness::Sound
            }
            _ => false,
        };
        let grown = owners.len() != zone.record.length as usize;
        zone.record.length = owners.len() as u32;
        if !summarised && (grown || zone.record.state != ZoneState::Open) {
            // The checkpoint holds its owners until GC has emptied it.
            zone.record.state = ZoneState::Sealed { summary: None };
        }
        zone.owners = if summarised { Vec::new() } else { owners };
    }
    bad
}

/// The ranges of a file that would read as zeros, and may have held data.
fn unknown_ranges(node: &Node) -> Vec<Range<u64>> {
    let range = node.unknown.start..node.unknown.end.min(blocks_for(size(node)));
    if range.is_empty() || node.kind().is_some_and(|kind| kind != FileKind::File) {
        return Vec::new();
    }
    let reserved = node.extents.range(range.clone()).filter(|e| e.place == Place::Reserved);
    reserved.map(|extent| extent.start..extent.end()).chain(node.extents.holes(range)).collect()
}

/// Marks unknown holes as lost. Lost blocks take up room, which a large sparse file may not have:
/// then its holes stay, and it is suspect.
fn mark_unknown_holes_lost(draft: &mut Draft, capacity: u64, device_blocks: u64) {
    let blocks = |draft: &Draft| {
        let extents = draft.nodes.values().flat_map(|node| node.extents.extents());
        extents.map(|extent| extent.charged_blocks()).sum::<u64>()
    };
    let mut excess = blocks(draft).saturating_sub(device_blocks);
    for node in draft.nodes.values_mut() {
        let is_empty = |e: &Extent| matches!(e.place, Place::Reserved | Place::Lost);
        let empty = node.extents.extents().filter(|e| is_empty(e) && !e.is_dropped());
        for extent in empty.take_while(|_| excess > 0).collect::<Vec<_>>() {
            node.unmap(extent.start..extent.end());
            node.suspect |= extent.place == Place::Lost;
            excess = excess.saturating_sub(extent.blocks.into());
        }
    }
    let mut room = capacity.saturating_sub(blocks(draft));
    let mut files: Vec<_> = draft.nodes.values_mut().filter(|n| !n.unknown.is_empty()).collect();
    files.sort_by_cached_key(|node| size(node));
    for node in files {
        let ranges = unknown_ranges(node);
        let holes = ranges.iter().filter(|range| node.extents.at(range.start).is_none());
        match room.checked_sub(holes.map(|hole| hole.end - hole.start).sum()) {
            Some(left) => {
                room = left;
                ranges.into_iter().for_each(|range| node.mark(range, Place::Lost));
            }
            None => node.suspect = true,
        }
    }
}
