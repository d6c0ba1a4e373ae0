//! All inodes, with the totals that space accounting needs. Cloning a tree is cheap.
//!
//! Each change checks what a forged or damaged operation could get wrong, so that no sequence of
//! them can make later code panic or hand out a name that escapes its directory.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::cow_map::{CowMap, Keyed};
use super::directory::Name;
use super::footprint;
use super::history::{History, HistoryTotals};
use super::inode::{Body, Inode, PERMISSIONS};
use super::zone_file::{DetachedExtents, ZoneFile};
use crate::error::{Error, Result, ensure_sound};
use crate::format::op::{Extent, InodeRecord, LayerPosition, Place, cost};
use crate::format::{
    MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES, NUMBER_LIMIT,
};
use crate::units::{Ino, SnapshotId, ZoneId};
use crate::zones::budget::metadata_charge;

/// The leading bytes of a block that is kept with the metadata. The rest are zeros.
#[derive(Clone)]
pub(super) struct InlineBlock {
    pub ino: Ino,
    pub block: u64,
    pub bytes: Arc<[u8]>,
    /// Higher in blocks that were written later.
    pub order: u64,
}

impl Keyed for InlineBlock {
    type Key = (Ino, u64);

    fn key(&self) -> (Ino, u64) {
        (self.ino, self.block)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub inodes: u64,
    /// What inodes, names, targets and extended attributes take in a checkpoint.
    pub named_bytes: u64,
    /// What they take in memory.
    named_memory: u64,
    /// Blocks of files that take capacity: all but holes and dropped blocks.
    pub blocks: u64,
    pub extents: u64,
    pub inline_blocks: u64,
    pub inline_bytes: u64,
    pub reserved_blocks: u64,
    pub reserved_extents: u64,
    /// What snapshots hold, which the other fields leave out.
    pub history: HistoryTotals,
}

impl Totals {
    /// An upper bound on what the tree takes in a checkpoint.
    pub fn checkpoint_bytes(&self) -> u64 {
        let extents = (self.extents + self.history.usage.extents) * cost::EXTENT;
        self.charged_bytes() + extents + self.inline_checkpoint_bytes()
    }

    fn inline_checkpoint_bytes(&self) -> u64 {
        self.inline_blocks * cost::ENTRY + self.inline_bytes
    }

    /// The checkpoint bytes that take capacity. Blocks pay for the others.
    fn charged_bytes(&self) -> u64 {
        self.named_bytes + self.history.usage.charged_bytes + self.history.promised_bytes
    }

    /// The blocks of capacity that the tree takes, if it gains this many bytes of names.
    pub fn used_blocks(&self, more_named_bytes: u64) -> u64 {
        let has_snapshots = self.history.snapshots > 0;
        let reservations = if has_snapshots { self.blocks_for_reservations() } else { 0 };
        let metadata = metadata_charge(self.charged_bytes() + more_named_bytes);
        self.blocks + self.history.usage.blocks + reservations + metadata
    }

    /// What is set aside while there are snapshots, so that reserved ranges can still be written.
    pub fn blocks_for_reservations(&self) -> u64 {
        cost_of_reserving(self.reserved_blocks, self.reserved_extents)
    }

    /// How many of those are taken because there are snapshots.
    pub fn blocks_for_snapshots(&self) -> u64 {
        self.used_blocks(0) - Totals { history: HistoryTotals::default(), ..*self }.used_blocks(0)
    }

    /// The checkpoint bytes that a new snapshot sets aside.
    pub fn promise_of_a_snapshot(&self) -> u64 {
        self.inodes * cost::PAST + self.inline_checkpoint_bytes()
    }

    /// The totals once a snapshot has been taken.
    pub fn with_another_snapshot(mut self) -> Totals {
        self.history.snapshots += 1;
        self.history.usage.charged_bytes += cost::SNAPSHOT;
        self.history.promised_bytes = self.promise_of_a_snapshot();
        self
    }

    /// About what the tree takes in memory.
    pub fn memory_bytes(&self) -> u64 {
        let inline = self.inline_blocks * footprint::INLINE + self.inline_bytes;
        let (kept, named) = (self.history.usage, self.named_memory);
        named + kept.memory_bytes + (self.extents + kept.extents) * footprint::EXTENT + inline
    }

    fn add(&mut self, size: Size) {
        self.named_bytes += size.checkpoint;
        self.named_memory += size.memory;
    }

    fn remove(&mut self, size: Size) {
        self.named_bytes -= size.checkpoint;
        self.named_memory -= size.memory;
    }
}

/// The bytes that something takes in a checkpoint, and in memory.
#[derive(Clone, Copy)]
struct Size {
    checkpoint: u64,
    memory: u64,
}

impl Size {
    const INODE: Size = Size { checkpoint: cost::INODE, memory: footprint::INODE };
    const XATTR_MAP: Size = Size { checkpoint: 0, memory: footprint::XATTR_MAP };

    fn of_entry(name: &[u8]) -> Size {
        Size { checkpoint: entry_cost(name, &[]), memory: footprint::entry(name) }
    }

    fn of_target(target: &[u8]) -> Size {
        Size { checkpoint: target.len() as u64, memory: footprint::allocation(target.len()) }
    }

    fn of_xattr(name: &[u8], value: &[u8]) -> Size {
        Size { checkpoint: entry_cost(name, value), memory: footprint::xattr(name, value) }
    }
}

/// The blocks that it takes to write reserved extents under a snapshot, beyond their own. The
/// snapshot marks each hole that is filled, and keeps the half-written block before each extent.
pub fn cost_of_reserving(blocks: u64, extents: u64) -> u64 {
    metadata_charge(blocks * cost::EXTENT) + extents
}

/// What a directory entry, or an extended attribute with its value, takes in a checkpoint.
pub fn entry_cost(name: &[u8], value: &[u8]) -> u64 {
    cost::ENTRY + (name.len() + value.len()) as u64
}

pub fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        b"" | b"." | b".." => Err(Error::invalid("a name cannot be empty, . or ..")),
        _ if name.contains(&b'/') || name.contains(&0) => {
            Err(Error::invalid("a name cannot contain a slash or a zero byte"))
        }
        _ => Ok(()),
    }
}

/// A snapshot's name is a file name that can be printed.
pub fn check_snapshot_name(name: &str) -> Result<()> {
    if name.contains(char::is_control) {
        return Err(Error::invalid("a snapshot's name cannot contain a control character"));
    }
    check_name(name.as_bytes())
}

/// The error for an inode that the live tree lacks. Only a change looks a snapshot's inode up here.
fn absence(ino: Ino) -> Error {
    if ino.snapshot().is_some() { Error::ReadOnly } else { Error::NotFound }
}

fn reserved_blocks(extent: &Extent) -> u64 {
    if extent.is_reservation() { extent.blocks.into() } else { 0 }
}

#[derive(Clone)]
pub(super) struct Tree {
    /// The calls here change the live tree alone. `keeping` saves the old values first.
    pub history: History,
    inodes: CowMap<Inode>,
    inline: CowMap<InlineBlock>,
    inline_writes: u64,
    totals: Totals,
    name_key: [u8; 16],
}

impl Tree {
    pub fn new(name_key: [u8; 16]) -> Tree {
        let (history, inodes, inline) = Default::default();
        Tree { history, inodes, inline, inline_writes: 0, totals: Totals::default(), name_key }
    }

    pub fn totals(&self) -> Totals {
        Totals { history: self.history.totals(), ..self.totals }
    }

    pub fn hashed<'a>(&self, name: &'a [u8]) -> Name<'a> {
        Name::new(&self.name_key, name)
    }

    pub fn inodes(&self) -> impl Iterator<Item = &Inode> {
        self.inodes.iter()
    }

    /// The inodes whose numbers are `first` or above.
    pub fn inodes_from(&self, first: Ino) -> impl Iterator<Item = &Inode> {
        self.inodes.iter_from(first)
    }

    pub fn get(&self, ino: Ino) -> Result<&Inode> {
        self.inodes.get(ino).ok_or_else(|| absence(ino))
    }

    /// The inode that a directory has under a name.
    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let entries = self.get(directory)?.directory()?;
        Ok(entries.get(Name::new(&self.name_key, name)).map(|entry| entry.ino))
    }

    /// The parts of a file's extents that lie in `range`. Anything but a file has none.
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let file = self.inodes.get(ino).and_then(Inode::as_file);
        file.map(|file| file.range(range)).into_iter().flatten()
    }

    pub fn inline_block(&self, ino: Ino, block: u64) -> Option<&Arc<[u8]>> {
        self.inline.get((ino, block)).map(|inline| &inline.bytes)
    }

    pub fn inline_blocks(&self) -> impl Iterator<Item = &InlineBlock> {
        self.inline.iter()
    }

    /// The inline blocks of one file, from block `first` on.
    pub fn inline_blocks_of(&self, ino: Ino, first: u64) -> impl Iterator<Item = &InlineBlock> {
        self.inline.iter_from((ino, first)).take_while(move |inline| inline.ino == ino)
    }

    /// A tree that has only a copy of this inode and its recent pasts, without its inline blocks.
    pub fn with_only(&self, ino: Ino) -> Result<Tree> {
        let mut tree = Tree { history: self.history.with_only(ino), ..Tree::new(self.name_key) };
        tree.inodes.insert(self.get(ino)?.clone());
        Ok(tree)
    }

    /// A path to an inode, or its number if it has none. This searches directories, so it is for
    /// messages and reports.
    pub fn path(&self, ino: Ino) -> PathBuf {
        let (mut names, mut at) = (Vec::new(), ino);
        while at != Ino::ROOT {
            let hinted = self.get(at).and_then(|inode| self.get(inode.record.parent));
            let found = hinted.into_iter().chain(self.inodes()).find_map(|parent| {
                let entry = parent.directory().ok()?.entries().find(|entry| entry.ino == at)?;
                Some((parent.record.ino, OsStr::from_bytes(&entry.name)))
            });
            match found {
                Some((parent, name)) if (names.len() as u64) < self.totals.inodes => {
                    names.push(name);
                    at = parent;
                }
                _ => return format!("(inode {ino})").into(),
            }
        }
        std::iter::once(OsStr::new("/")).chain(names.into_iter().rev()).collect()
    }

    fn get_mut(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inodes.get_mut(ino).ok_or(Error::NotFound)
    }

    pub fn record_mut(&mut self, ino: Ino) -> Result<&mut InodeRecord> {
        Ok(&mut self.get_mut(ino)?.record)
    }

    pub fn put_inode(&mut self, record: InodeRecord) -> Result<()> {
        let InodeRecord { ino, mode, size, .. } = record;
        ensure_sound!((1..NUMBER_LIMIT).contains(&ino.0), "inode {ino} is out of range");
        ensure_sound!(size <= MAX_FILE_BYTES, "inode {ino} is too large");
        if let Some(inode) = self.inodes.get_mut(ino) {
            ensure_sound!(
                (inode.record.mode ^ mode) & !PERMISSIONS == 0,
                "inode {ino} changes type"
            );
            inode.record = record;
            return Ok(());
        }
        let inode = Inode::new(record);
        self.inodes
            .insert(inode.ok_or_else(|| Error::damaged(format!("inode {ino} has no type")))?);
        self.totals.inodes += 1;
        self.totals.add(Size::INODE);
        Ok(())
    }

    /// Removes an inode whose extents have been unmapped.
    pub fn remove_inode(&mut self, ino: Ino) -> Result<()> {
        let inode = self.inodes.remove(ino).ok_or(Error::NotFound)?;
        let totals = &mut self.totals;
        match &inode.body {
            Body::Directory(names) => {
                names.entries().for_each(|entry| totals.remove(Size::of_entry(&entry.name)))
            }
            Body::Symlink(target) => totals.remove(Size::of_target(target)),
            Body::File(_) | Body::Special => {}
        }
        inode.xattrs().for_each(|(name, value)| totals.remove(Size::of_xattr(name, value)));
        if inode.xattrs.is_some() {
            totals.remove(Size::XATTR_MAP);
        }
        totals.inodes -= 1;
        totals.remove(Size::INODE);
        Ok(())
    }

    pub fn link(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        check_name(name)?;
        let hashed = Name::new(&self.name_key, name);
        let Body::Directory(entries) = &mut self.get_mut(directory)?.body else {
            return Err(Error::NotDirectory);
        };
        if !entries.insert(hashed, ino) {
            return Err(Error::Exists);
        }
        self.totals.add(Size::of_entry(name));
        Ok(())
    }

    pub fn unlink(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        let hashed = Name::new(&self.name_key, name);
        let Body::Directory(entries) = &mut self.get_mut(directory)?.body else {
            return Err(Error::NotDirectory);
        };
        entries.remove(hashed).ok_or(Error::NotFound)?;
        self.totals.remove(Size::of_entry(name));
        Ok(())
    }

    pub fn set_target(&mut self, ino: Ino, target: &[u8]) -> Result<()> {
        ensure_sound!(target.len() <= MAX_TARGET_BYTES, "the target of inode {ino} is too long");
        let Body::Symlink(old) = &mut self.get_mut(ino)?.body else {
            return Err(Error::invalid("not a symbolic link"));
        };
        let old = std::mem::replace(old, target.into());
        self.totals.add(Size::of_target(target));
        self.totals.remove(Size::of_target(&old));
        Ok(())
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        if name.len() > MAX_NAME_BYTES || value.is_some_and(|value| value.len() > MAX_XATTR_BYTES) {
            return Err(Error::AttributeTooLarge);
        }
        let slot = &mut self.inodes.get_mut(ino).ok_or(Error::NotFound)?.xattrs;
        if slot.is_none() {
            self.totals.add(Size::XATTR_MAP);
        }
        let xattrs = Arc::make_mut(slot.get_or_insert_default());
        let old = match value {
            Some(value) => {
                self.totals.add(Size::of_xattr(name, value));
                xattrs.insert(name.into(), value.into())
            }
            None => xattrs.remove(name),
        };
        if let Some(old) = old {
            self.totals.remove(Size::of_xattr(name, &old));
        }
        if slot.take_if(|xattrs| xattrs.is_empty()).is_some() {
            self.totals.remove(Size::XATTR_MAP);
        }
        Ok(())
    }

    /// Maps `extent`, which must span `range`, or else makes a hole of that range of a file.
    /// What the range held is passed to `unmapped`.
    pub fn remap(
        &mut self,
        ino: Ino,
        range: Range<u64>,
        extent: Option<Extent>,
        mut unmapped: impl FnMut(Extent),
    ) -> Result<()> {
        let Body::File(file) = &mut self.inodes.get_mut(ino).ok_or(Error::NotFound)?.body else {
            return Err(Error::invalid("not a regular file"));
        };
        let totals = &mut self.totals;
        // The extents next to the range may be cut, or joined to the new one.
        let around = range.start.saturating_sub(1)..range.end.saturating_add(1);
        let count_reserved = |file: &ZoneFile, totals: &Totals| match totals.reserved_blocks {
            0 => 0,
            _ => file.range(around.clone()).filter(Extent::is_reservation).count() as u64,
        };
        totals.reserved_extents -= count_reserved(file, totals);
        let unmapped = |old: Extent| {
            totals.blocks -= old.charged_blocks();
            totals.reserved_blocks -= reserved_blocks(&old);
            if old.place == Place::Inline
                && let Some(inline) = self.inline.remove((ino, old.start))
            {
                totals.inline_blocks -= 1;
                totals.inline_bytes -= inline.bytes.len() as u64;
            }
            unmapped(old);
        };
        let change = match extent {
            Some(extent) => file.map(extent, unmapped),
            None => file.unmap(range, unmapped),
        };
        totals.blocks += extent.map_or(0, |extent| extent.charged_blocks());
        totals.reserved_blocks += extent.as_ref().map_or(0, reserved_blocks);
        totals.reserved_extents += count_reserved(file, totals);
        totals.extents = totals.extents.strict_add_signed(change);
        Ok(())
    }

    /// Begins to unmap a range that has many extents, by taking most of them out of the file. They
    /// stay in the totals until they are passed to [`Tree::forget_detached`].
    pub fn detach(&mut self, ino: Ino, range: Range<u64>) -> Option<DetachedExtents> {
        let Body::File(file) = &mut self.inodes.get_mut(ino)?.body else { return None };
        let detached = file.detach(range.clone())?;
        let inline = self.inline_blocks_of(ino, range.start).take_while(|i| i.block < range.end);
        let (blocks, bytes) =
            inline.fold((0, 0), |(n, sum), i| (n + 1, sum + i.bytes.len() as u64));
        self.totals.inline_blocks -= blocks;
        self.totals.inline_bytes -= bytes;
        self.inline.remove_range((ino, range.start)..(ino, range.end));
        Some(detached)
    }

    /// Takes detached extents out of the totals. Their file may have been deleted.
    pub fn forget_detached(&mut self, ino: Ino, extents: &[Extent]) {
        self.totals.extents -= extents.len() as u64;
        self.totals.blocks -= extents.iter().map(Extent::charged_blocks).sum::<u64>();
        self.totals.reserved_blocks -= extents.iter().map(reserved_blocks).sum::<u64>();
        self.totals.reserved_extents -=
            extents.iter().filter(|e| e.is_reservation()).count() as u64;
        if let Some(Inode { body: Body::File(file), .. }) = self.inodes.get_mut(ino) {
            file.forget_detached(extents);
        }
    }

    /// Gives its bytes to an inline extent that has just been mapped.
    pub fn put_inline(&mut self, ino: Ino, block: u64, bytes: Arc<[u8]>) {
        self.totals.inline_blocks += 1;
        self.totals.inline_bytes += bytes.len() as u64;
        self.inline_writes += 1;
        self.inline.insert(InlineBlock { ino, block, bytes, order: self.inline_writes });
    }

    /// Merges a dropped snapshot's layer up to a position. `free` gets the blocks that this frees.
    pub fn merge(
        &mut self,
        snapshot: SnapshotId,
        until: LayerPosition,
        free: &mut dyn FnMut(ZoneId, u32),
    ) -> Result<()> {
        self.history.merge((snapshot, until), &self.inodes, free)?;
        self.history.trim_promise(self.totals.inline_checkpoint_bytes());
        Ok(())
    }

    /// Clears what a placement policy has stored in inodes and extents.
    pub fn forget_policy(&mut self) {
        self.inodes.for_each_mut(|inode| {
            inode.record.kind = 0;
            if let Body::File(file) = &mut inode.body {
                file.forget_policy();
            }
        });
    }
}
