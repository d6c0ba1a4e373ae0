//! An inode in a draft.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::op::{Extent, InodeRecord, Place};
use crate::meta::inode::FileKind;
use crate::meta::zone_file::ZoneFile;
use crate::units::{Clock, Ino};

/// What is known of an inode.
#[derive(Clone, Default)]
pub struct Node {
    pub record: Option<InodeRecord>,
    pub xattrs: BTreeMap<Box<[u8]>, Box<[u8]>>,
    pub target: Box<[u8]>,
    pub entries: BTreeMap<Box<[u8]>, Ino>,
    pub extents: ZoneFile,
    pub inline: BTreeMap<u64, Vec<u8>>,
    /// The blocks in which a hole may really be an extent that was not found. If this is not empty
    /// for a directory, it may have more entries.
    pub unknown: Range<u64>,
    /// Set if commits were lost while it existed.
    pub gap: Option<Box<Gap>>,
    /// Whether bytes that can be read may be wrong, so that it must not keep its name.
    pub suspect: bool,
}

/// How lost commits affect a file. If neither they nor later commits changed it, it is as it was
/// before. Otherwise its holes, and the blocks written before the lost commits, cannot be trusted.
#[derive(Clone, Default)]
pub struct Gap {
    /// The clock when the first lost commit began.
    pub began: Clock,
    /// The blocks that have not been written since the last lost commit.
    pub stale: ZoneFile,
    /// A later truncation made everything from this block on certain.
    pub truncated: Option<u64>,
    pub changed: bool,
}

impl Node {
    pub fn kind(&self) -> Option<FileKind> {
        FileKind::of_mode(self.record?.mode)
    }

    pub fn lost_blocks(&self) -> u64 {
        let lost = self.extents.extents().filter(|extent| extent.place == Place::Lost);
        lost.map(|extent| u64::from(extent.blocks)).sum()
    }

    pub fn map(&mut self, extent: Extent) {
        self.unmap(extent.start..extent.end());
        self.extents.map(extent, drop);
    }

    pub fn unmap(&mut self, range: Range<u64>) {
        self.extents.unmap(range, |old| {
            if old.place == Place::Inline {
                self.inline.remove(&old.start);
            }
        });
    }

    /// Maps a range to a place that is not in a zone.
    pub fn mark(&mut self, range: Range<u64>, place: Place) {
        for start in range.clone().step_by(u32::MAX as usize) {
            let blocks = (range.end - start).min(u32::MAX.into()) as u32;
            self.map(Extent::unplaced(start, blocks, place));
        }
    }

    /// Records that a user has replaced these blocks.
    pub fn rewritten(&mut self, range: Range<u64>) {
        if let Some(gap) = &mut self.gap {
            gap.changed = true;
            gap.stale.unmap(range, drop);
        }
    }
}
