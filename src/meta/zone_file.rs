//! A ZoneFile: the ordered map from a file's blocks to extents. What is not mapped is a hole.

use std::ops::Range;

use super::cow_map::{CowMap, Keyed, Leaves};
use crate::format::op::{Extent, Place};
use crate::units::{BlockAddr, Clock, ZoneId};

/// An [`Extent`] in 32 bytes: zone numbers that no device has stand for the other places.
#[derive(Clone, Copy)]
struct Packed {
    start: u64,
    written: Clock,
    at: BlockAddr,
    blocks: u32,
    state: u32,
}

const RESERVED: ZoneId = ZoneId(u32::MAX);
const LOST: ZoneId = ZoneId(u32::MAX - 1);
const INLINE: ZoneId = ZoneId(u32::MAX - 2);

impl Keyed for Packed {
    type Key = u64;

    fn key(&self) -> u64 {
        self.start
    }
}

impl From<Extent> for Packed {
    fn from(Extent { start, blocks, place, written, state }: Extent) -> Packed {
        let at = match place {
            Place::Zone(at) => at,
            Place::Reserved => RESERVED.at(0),
            Place::Lost => LOST.at(0),
            Place::Inline => INLINE.at(0),
        };
        Packed { start, written, at, blocks, state }
    }
}

impl From<&Packed> for Extent {
    fn from(&Packed { start, written, at, blocks, state }: &Packed) -> Extent {
        let place = match at.zone {
            RESERVED => Place::Reserved,
            LOST => Place::Lost,
            INLINE => Place::Inline,
            _ => Place::Zone(at),
        };
        Extent { start, blocks, place, written, state }
    }
}

/// A range with fewer leaves of extents than this is unmapped at once.
const FEWEST_DETACHED_LEAVES: usize = 8;

/// Extents that have been taken out of a file.
pub(super) struct DetachedExtents(Leaves<Packed>);

impl DetachedExtents {
    /// Removes and returns the first few.
    pub fn pop_some(&mut self) -> Option<Vec<Extent>> {
        Some(self.0.pop()?.iter().map(Extent::from).collect())
    }
}

#[derive(Clone, Default)]
pub struct ZoneFile {
    extents: CowMap<Packed>,
    blocks: u64,
}

impl ZoneFile {
    /// The blocks that are not holes.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.extents.iter().map(Extent::from)
    }

    /// The extent that holds `block`.
    pub fn at(&self, block: u64) -> Option<Extent> {
        self.extents.floor(block).map(Extent::from).filter(|extent| extent.end() > block)
    }

    /// The parts of extents that lie in `range`.
    pub fn range(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        self.overlapping(range.clone()).map(move |extent| extent.clip(range.start, range.end))
    }

    /// The whole extents that have a block in `range`.
    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let extents = self.extents.iter_from_floor(range.start).map(Extent::from);
        extents
            .skip_while(move |extent| extent.end() <= range.start)
            .take_while(move |extent| extent.start.max(range.start) < range.end)
    }

    /// The holes in `range`.
    pub fn holes(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        gaps(range.clone(), self.range(range))
    }

    /// The runs in `range` that need capacity to be written: holes, and dropped blocks.
    pub fn uncharged(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        gaps(range.clone(), self.range(range).filter(|extent| !extent.is_dropped()))
    }

    /// The block after the last that is mapped.
    pub fn end(&self) -> u64 {
        self.extents.floor(u64::MAX).map_or(0, |last| Extent::from(last).end())
    }

    /// Makes `range` a hole, passes on what it held, and returns the change in the extent count.
    pub fn unmap(&mut self, range: Range<u64>, unmapped: impl FnMut(Extent)) -> i64 {
        let change = self.cut_out(range.clone(), unmapped);
        self.extents.remove_range(range);
        change
    }

    /// Maps an extent, passes on what it replaces, and returns the change in the extent count.
    pub fn map(&mut self, extent: Extent, unmapped: impl FnMut(Extent)) -> i64 {
        let change = self.cut_out(extent.start..extent.end(), unmapped);
        let before = extent.start.checked_sub(1).and_then(|block| self.at(block));
        let joined = before.and_then(|before| join(before, extent));
        // An old extent with the same start is replaced where it lies, which moves no other.
        self.extents.remove_range(extent.start + u64::from(joined.is_none())..extent.end());
        self.extents.insert(joined.unwrap_or(extent).into());
        self.blocks += u64::from(extent.blocks);
        change + i64::from(joined.is_none())
    }

    /// Cuts extents at the ends of `range`, and accounts for those within it as gone. The caller
    /// removes them.
    fn cut_out(&mut self, range: Range<u64>, mut unmapped: impl FnMut(Extent)) -> i64 {
        let (mut change, mut cuts) = (0, [None; 2]);
        let mut blocks = self.blocks;
        for extent in self.overlapping(range.clone()) {
            if extent.start < range.start {
                cuts[0] = Some(range.start);
            }
            if extent.end() > range.end {
                cuts[1] = Some(range.end);
            }
            let gone = extent.clip(range.start, range.end);
            (change, blocks) = (change - 1, blocks - u64::from(gone.blocks));
            unmapped(gone);
        }
        self.blocks = blocks;
        change + cuts.into_iter().flatten().map(|block| self.split_at(block)).sum::<i64>()
    }

    /// If `range` has many extents, takes most of them out without going through them. They count
    /// in [`ZoneFile::blocks`] until they are passed to [`ZoneFile::forget_detached`].
    pub(super) fn detach(&mut self, range: Range<u64>) -> Option<DetachedExtents> {
        self.extents.take_leaves(range, FEWEST_DETACHED_LEAVES).map(DetachedExtents)
    }

    pub(super) fn forget_detached(&mut self, extents: &[Extent]) {
        self.blocks -= extents.iter().map(|extent| u64::from(extent.blocks)).sum::<u64>();
    }

    /// Clears the placement policy's state from every extent. A reserved one has none.
    pub fn forget_policy(&mut self) {
        self.extents.for_each_mut(|packed| {
            if packed.at.zone != RESERVED {
                packed.state = 0;
            }
        });
    }

    fn split_at(&mut self, block: u64) -> i64 {
        let Some(extent) = self.at(block).filter(|extent| extent.start < block) else { return 0 };
        self.extents.insert(extent.clip(0, block).into());
        self.extents.insert(extent.clip(block, u64::MAX).into());
        1
    }
}

/// The parts of `range` that lie between `extents`, which are within it and in order.
pub(super) fn gaps(
    range: Range<u64>,
    extents: impl Iterator<Item = Extent>,
) -> impl Iterator<Item = Range<u64>> {
    let mut from = range.start;
    extents
        .map(|extent| extent.start..extent.end())
        .chain(std::iter::once(range.end..range.end))
        .map(move |mapped| std::mem::replace(&mut from, mapped.end)..mapped.start)
        .filter(|gap| !gap.is_empty())
}

/// Joins neighbours that are contiguous on the device too, and of similar age.
fn join(first: Extent, second: Extent) -> Option<Extent> {
    let contiguous = match (first.place, second.place) {
        (Place::Zone(first_at), Place::Zone(at)) => first_at.plus(first.blocks) == at,
        (Place::Reserved, Place::Reserved) | (Place::Lost, Place::Lost) => true,
        _ => false,
    };
    let blocks = first.blocks.checked_add(second.blocks)?;
    // Up to 16 files that grow side by side, each in its own zone, still get long extents.
    let similar = first.written.0.abs_diff(second.written.0) <= 16 * u64::from(blocks);
    let joins = contiguous && similar && first.state == second.state;
    joins.then_some(Extent { blocks, ..first })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(start: u64, blocks: u32, offset: u32, clock: u64) -> Extent {
        let place = Place::Zone(ZoneId(5).at(offset));
        Extent { start, blocks, place, written: Clock(clock), state: 0 }
    }

    #[test]
    fn an_extent_takes_32_bytes() {
        assert_eq!(size_of::<Packed>(), 32);
    }

    #[test]
    fn only_contiguous_extents_of_similar_age_merge() {
        let mut file = ZoneFile::default();
        assert_eq!(file.map(written(0, 4, 10, 100), drop), 1);
        assert_eq!(file.map(written(4, 4, 14, 104), drop), 0);
        assert_eq!(file.map(written(8, 1, 18, 9000), drop), 1);
        assert_eq!(file.map(written(9, 1, 20, 9001), drop), 1);
        assert_eq!(file.at(7), Some(written(0, 8, 10, 100)));
    }

    #[test]
    fn mapping_over_extents_replaces_them_and_keeps_what_lies_beside() {
        let (mut file, mut gone) = (ZoneFile::default(), Vec::new());
        for extent in [written(0, 4, 0, 1), written(4, 2, 50, 1), written(6, 4, 90, 1)] {
            file.map(extent, drop);
        }
        assert_eq!(file.map(written(4, 2, 70, 1), |extent| gone.push(extent)), 0);
        assert_eq!(file.map(written(4, 3, 4, 1), |extent| gone.push(extent)), -1);
        assert_eq!(gone, [written(4, 2, 50, 1), written(4, 2, 70, 1), written(6, 1, 90, 1)]);
        assert!(file.extents().eq([written(0, 7, 0, 1), written(7, 3, 91, 1)]));
        assert_eq!(file.blocks(), 10);
    }

    #[test]
    fn unmapping_the_middle_of_an_extent_leaves_both_ends() {
        let (mut file, mut gone) = (ZoneFile::default(), Vec::new());
        file.map(written(10, 10, 0, 1), drop);
        assert_eq!(file.unmap(13..15, |extent| gone.push(extent)), 1);
        assert_eq!(gone, [written(13, 2, 3, 1)]);
        assert!(file.extents().eq([written(10, 3, 0, 1), written(15, 5, 5, 1)]));
        assert!(file.holes(0..25).eq([0..10, 13..15, 20..25]));
        assert_eq!(file.range(12..12).count(), 0);
        assert_eq!(file.blocks(), 8);
    }
}
