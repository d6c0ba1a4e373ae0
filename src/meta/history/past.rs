//! What one inode held when a snapshot was taken, as far as that has changed since.

use std::collections::BTreeMap;
use std::ops::{AddAssign, Range, SubAssign};
use std::sync::Arc;

use crate::error::Result;
use crate::format::op::{BATCH, Extent, InodeRecord, Piece, Place, cost};
use crate::meta::cow_map::Keyed;
use crate::meta::directory::{Directory, Name};
use crate::meta::footprint;
use crate::meta::zone_file::ZoneFile;
use crate::units::Ino;

/// What pasts take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Blocks that take capacity: those in zones, and those that were lost to damage.
    pub blocks: u64,
    /// The extents of those blocks, which pay for them.
    pub extents: u64,
    /// What all the rest takes in a checkpoint.
    pub charged_bytes: u64,
    /// What all the rest takes in memory.
    pub memory_bytes: u64,
    /// Blocks that are lost, or whose last read failed.
    pub unreadable_blocks: u64,
}

impl Usage {
    fn of_bytes(charged_bytes: u64, memory_bytes: u64) -> Usage {
        Usage { charged_bytes, memory_bytes, ..Usage::default() }
    }

    fn of_target(target: &[u8]) -> Usage {
        Usage::of_bytes(target.len() as u64, footprint::allocation(target.len()))
    }

    fn of_xattr(name: &[u8], value: Option<&[u8]>) -> Usage {
        let value = value.unwrap_or_default();
        let bytes = cost::ENTRY + (name.len() + value.len()) as u64;
        Usage::of_bytes(bytes, footprint::xattr(name, value))
    }

    fn of_entry(name: &[u8]) -> Usage {
        Usage::of_bytes(cost::ENTRY + name.len() as u64, footprint::entry(name))
    }

    fn of_inline(bytes: &[u8]) -> Usage {
        let length = bytes.len() as u64;
        Usage::of_bytes(cost::ENTRY + length, footprint::INLINE + footprint::EXTENT + length)
    }

    /// The extents of the same kind as this one, without their blocks.
    fn of_extents(like: &Extent, count: u64) -> Usage {
        match like.place {
            Place::Inline => Usage::default(),
            Place::Zone(_) | Place::Lost if !like.is_dropped() => {
                Usage { extents: count, ..Usage::default() }
            }
            _ => Usage::of_bytes(count * cost::EXTENT, count * footprint::EXTENT),
        }
    }

    fn of_blocks(extent: &Extent) -> Usage {
        let takes_none = matches!(extent.place, Place::Reserved | Place::Inline);
        Usage {
            blocks: if takes_none { 0 } else { extent.charged_blocks() },
            unreadable_blocks: if is_unreadable(extent) { extent.blocks.into() } else { 0 },
            ..Usage::default()
        }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Usage) {
        self.blocks += other.blocks;
        self.extents += other.extents;
        self.charged_bytes += other.charged_bytes;
        self.memory_bytes += other.memory_bytes;
        self.unreadable_blocks += other.unreadable_blocks;
    }
}

impl SubAssign for Usage {
    fn sub_assign(&mut self, other: Usage) {
        self.blocks -= other.blocks;
        self.extents -= other.extents;
        self.charged_bytes -= other.charged_bytes;
        self.memory_bytes -= other.memory_bytes;
        self.unreadable_blocks -= other.unreadable_blocks;
    }
}

/// Whether a kept extent is lost, or failed its last read.
pub fn is_unreadable(kept: &Extent) -> bool {
    kept.place == Place::Lost || kept.state == Piece::DAMAGED
}

/// It has room for the contents of every type of inode, so no forged operation can make it unfit.
#[derive(Clone)]
pub(in crate::meta) struct Past {
    pub record: InodeRecord,
    /// The blocks that were written or reserved.
    pub allocated: u64,
    /// All blocks from here on are covered. Those that have no extent were holes.
    pub holes_from: u64,
    target: Option<Box<[u8]>>,
    /// One that did not exist has no value.
    xattrs: BTreeMap<Box<[u8]>, Option<Arc<[u8]>>>,
    /// One that did not exist names [`Piece::NO_INODE`].
    entries: Directory,
    /// A reserved extent stands for a hole.
    extents: ZoneFile,
    inline: BTreeMap<u64, Arc<[u8]>>,
    usage: Usage,
}

impl Keyed for Arc<Past> {
    type Key = Ino;

    fn key(&self) -> Ino {
        self.record.ino
    }
}

/// Reading.
impl Past {
    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub fn target(&self) -> Option<&[u8]> {
        self.target.as_deref()
    }

    pub fn xattrs(&self) -> &BTreeMap<Box<[u8]>, Option<Arc<[u8]>>> {
        &self.xattrs
    }

    pub fn entries(&self) -> &Directory {
        &self.entries
    }

    pub fn extents(&self) -> &ZoneFile {
        &self.extents
    }

    /// The bytes of an extent, if it is inline.
    pub fn inline_bytes(&self, extent: &Extent) -> Option<&Arc<[u8]>> {
        self.inline.get(&extent.start).filter(|_| extent.place == Place::Inline)
    }

    /// The runs in `range` that this says nothing about.
    pub fn uncovered(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.extents.holes(range.start..range.end.min(self.holes_from))
    }

    /// Passes on the pieces that build it, as a checkpoint holds them.
    pub fn for_each_piece(&self, mut visit: impl FnMut(Piece) -> Result<()>) -> Result<()> {
        let Past { record, allocated, holes_from, .. } = *self;
        let bytes = |bytes: &[u8]| bytes.to_vec().into();
        visit(Piece::Attributes { record, allocated, holes_from })?;
        self.target.iter().try_for_each(|target| visit(Piece::Target(bytes(target))))?;
        for (name, value) in &self.xattrs {
            visit(Piece::Xattr { name: bytes(name), value: value.as_deref().map(bytes) })?;
        }
        for entry in self.entries.entries() {
            visit(Piece::Entry { name: bytes(&entry.name), ino: entry.ino })?;
        }
        let extents = self.extents.extents();
        let mut rest = extents.filter(|extent| extent.place != Place::Inline).peekable();
        while rest.peek().is_some() {
            visit(Piece::Extents(rest.by_ref().take(BATCH).collect()))?;
        }
        let mut inline = self.inline.iter();
        inline.try_for_each(|(&block, data)| visit(Piece::Inline { block, bytes: bytes(data) }))
    }
}

/// Changing. Keeping something that is covered already does nothing, except where noted.
impl Past {
    pub fn new(record: InodeRecord, allocated: u64, holes_from: u64) -> Past {
        let (target, xattrs, entries, extents, inline) = Default::default();
        let usage = Usage::of_bytes(cost::PAST, footprint::allocation(16 + size_of::<Past>()) + 9);
        Past { record, allocated, holes_from, target, xattrs, entries, extents, inline, usage }
    }

    pub fn keep_target(&mut self, target: &[u8]) {
        if self.target.is_none() {
            self.usage += Usage::of_target(target);
            self.target = Some(target.into());
        }
    }

    pub fn keep_xattr(&mut self, name: &[u8], value: Option<Arc<[u8]>>) {
        if !self.xattrs.contains_key(name) {
            self.usage += Usage::of_xattr(name, value.as_deref());
            self.xattrs.insert(name.into(), value);
        }
    }

    pub fn keep_entry(&mut self, name: Name<'_>, ino: Ino) {
        if self.entries.insert(name, ino) {
            self.usage += Usage::of_entry(name.bytes());
        }
    }

    pub fn remove_entry(&mut self, name: Name<'_>) {
        if self.entries.remove(name).is_some() {
            self.usage -= Usage::of_entry(name.bytes());
        }
    }

    /// Keeps an extent, with its bytes if it is inline. It must overlap no other.
    pub fn keep_extent(&mut self, extent: Extent, inline: Option<Arc<[u8]>>) {
        let added = self.extents.map(extent, |_| unreachable!("a block is kept once"));
        self.usage += Usage::of_extents(&extent, added as u64);
        self.usage += Usage::of_blocks(&extent);
        if let Some(bytes) = inline {
            self.usage += Usage::of_inline(&bytes);
            self.inline.insert(extent.start, bytes);
        }
    }

    /// Removes one of its extents, or a part of one, and returns its bytes if it is inline.
    pub fn remove_extent(&mut self, extent: Extent) -> Option<Arc<[u8]>> {
        // Removing the middle of an extent leaves one more than there were.
        let change = self.extents.unmap(extent.start..extent.end(), drop);
        self.usage += Usage::of_extents(&extent, (change + 1) as u64);
        self.usage -= Usage::of_extents(&extent, 1);
        self.usage -= Usage::of_blocks(&extent);
        let bytes = self.inline.remove(&extent.start)?;
        self.usage -= Usage::of_inline(&bytes);
        Some(bytes)
    }
}
