//! Reads an inode of a snapshot. All inode numbers here are those that the snapshot gives them.

use std::ops::Range;
use std::sync::Arc;

use super::damage::Damage;
use super::history::Version;
use super::inode::FileKind;
use super::namespace::{InodeInfo, Listed, Namespace};
use super::read_plan::{ReadPlan, Source};
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, InodeRecord};
use crate::units::{Ino, SnapshotId, blocks_for};
use crate::zones::leases::Leases;

pub struct SnapshotInode<'a> {
    tree: &'a Tree,
    snapshot: SnapshotId,
    version: Version<'a>,
}

impl Namespace<'_> {
    /// An inode of a snapshot. The calls that a change makes refuse its number.
    pub fn snapshot_inode(&self, ino: Ino) -> Result<SnapshotInode<'_>> {
        SnapshotInode::of(self.tree(), ino)
    }

    /// The attributes of an inode that is live or in a snapshot.
    pub fn any_inode(&self, ino: Ino) -> Result<InodeInfo> {
        match ino.snapshot() {
            None => self.inode(ino),
            Some(_) => Ok(self.snapshot_inode(ino)?.info()),
        }
    }
}

impl<'a> SnapshotInode<'a> {
    pub(super) fn of(tree: &'a Tree, ino: Ino) -> Result<SnapshotInode<'a>> {
        let (snapshot, own) = (ino.snapshot().ok_or(Error::NotFound)?, ino.live());
        let version = tree.history.version(snapshot, own, tree.get(own).ok())?;
        Ok(SnapshotInode { tree, snapshot, version })
    }

    pub fn info(&self) -> InodeInfo {
        let record = self.version.record;
        let [ino, parent] = [record.ino, record.parent].map(|ino| ino.in_snapshot(self.snapshot));
        let record = InodeRecord { ino, parent, ..record };
        InodeInfo { record, kind: self.kind(), blocks: self.version.allocated() }
    }

    fn kind(&self) -> FileKind {
        let kind = FileKind::of_mode(self.version.record.mode);
        kind.expect("the type was checked when the inode or its past was made")
    }

    fn check_is_directory(&self) -> Result<()> {
        if self.kind() == FileKind::Directory { Ok(()) } else { Err(Error::NotDirectory) }
    }

    fn check_is_file(&self) -> Result<()> {
        match self.kind() {
            FileKind::File => Ok(()),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::invalid("not a regular file")),
        }
    }

    /// The inode that a directory has under a name.
    pub fn find(&self, name: &[u8]) -> Result<Option<Ino>> {
        self.check_is_directory()?;
        Ok(self.version.find(self.tree.hashed(name)).map(|ino| ino.in_snapshot(self.snapshot)))
    }

    /// Up to `limit` entries of a directory whose cookies are above `cookie`, in order. It passes
    /// over all entries that were added since, so it is for a frozen namespace.
    pub fn list(&self, cookie: u64, limit: usize) -> Result<Vec<Listed>> {
        self.check_is_directory()?;
        let listed = |(cookie, name, ino): (u64, &[u8], Ino)| {
            let inode = SnapshotInode::of(self.tree, ino.in_snapshot(self.snapshot))?.info();
            Ok(Listed { cookie, name: name.to_vec(), inode })
        };
        self.version.entries_after(cookie).take(limit).map(listed).collect()
    }

    /// A symbolic link's target.
    pub fn target(&self) -> Result<Vec<u8>> {
        let target = self.version.target().filter(|_| self.kind() == FileKind::Symlink);
        target.map(<[u8]>::to_vec).ok_or_else(|| Error::invalid("not a symbolic link"))
    }

    pub fn xattr(&self, name: &[u8]) -> Option<Arc<[u8]>> {
        self.version.xattr(name)
    }

    /// The names of its extended attributes, in order.
    pub fn xattr_names(&self) -> Vec<Vec<u8>> {
        self.version.xattr_names()
    }

    /// A file's extents, in order, cut to fit the blocks in `range`. None is reserved.
    pub fn extents(&self, range: Range<u64>) -> Result<impl Iterator<Item = Extent>> {
        self.check_is_file()?;
        Ok(self.version.extents(range).map(|(extent, _)| extent))
    }

    pub(super) fn plan_read(
        &self,
        blocks: Range<u64>,
        damage: &Damage,
        leases: &Leases,
    ) -> Result<ReadPlan> {
        self.check_is_file()?;
        let InodeRecord { ino, size, .. } = self.version.record;
        let extents = self.version.extents(blocks.start..blocks.end.min(blocks_for(size)));
        let pieces = extents.filter_map(|(extent, past)| {
            let inline_bytes = || match past {
                Some(past) => past.inline_bytes(&extent).cloned(),
                None => self.tree.inline_block(ino, extent.start).cloned(),
            };
            Some((extent, Source::of(&extent, leases, inline_bytes)?))
        });
        let has_damage = self.version.has_unreadable_kept_blocks()
            || damage.within(ino, 0..NUMBER_LIMIT).next().is_some();
        Ok(ReadPlan { size, has_damage, pieces: pieces.collect() })
    }
}
