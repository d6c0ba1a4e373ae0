//! Reads inodes, names and extents. Every answer is a value, and every question may fail, so that
//! callers do not depend on all metadata being in memory.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::inode::{Body, FileKind, Inode};
use super::tree::{Totals, Tree};
use super::undo;
use crate::error::{Error, Result};
use crate::format::op::{Extent, InodeRecord, Place, SnapshotRecord};
use crate::sync::work;
use crate::units::Ino;

/// The device number of a symbolic link that is a claim on a stage. No other link has one, so no user
/// of a mount can forge a claim.
pub const CLAIM_MARK: u32 = u32::from_le_bytes(*b"STG1");

pub fn is_claim(record: &InodeRecord) -> bool {
    let is_link = record.mode & libc::S_IFMT == FileKind::Symlink as u32;
    is_link && record.nlink == 0 && record.rdev == CLAIM_MARK
}

/// What comes before the paths of a snapshot's files, in messages.
pub fn snapshot_path(snapshot: &SnapshotRecord) -> String {
    format!("/.snapshots/{}", snapshot.name().unwrap_or("(temporary)"))
}

/// A copy of an inode's attributes.
#[derive(Clone, Copy, Debug)]
pub struct InodeInfo {
    pub record: InodeRecord,
    pub kind: FileKind,
    /// The blocks of a file that are not holes.
    pub blocks: u64,
}

impl InodeInfo {
    fn of(inode: &Inode) -> InodeInfo {
        let blocks = inode.as_file().map_or(0, |file| file.blocks());
        InodeInfo { record: inode.record, kind: inode.kind(), blocks }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }
}

/// A directory entry, with the inode that it names.
pub struct Listed {
    pub cookie: u64,
    pub name: Vec<u8>,
    pub inode: InodeInfo,
}

/// The namespace, to read. It borrows the locked store, unless it is a [`FrozenNamespace`].
pub struct Namespace<'a>(Cow<'a, Tree>);

/// The namespace as it was at one moment. It needs no lock, so it suits long searches. GC may have
/// moved the data since, so its extents' addresses are not to be read.
pub type FrozenNamespace = Namespace<'static>;

impl<'a> Namespace<'a> {
    pub(super) fn new(tree: &'a Tree) -> Namespace<'a> {
        Namespace(Cow::Borrowed(tree))
    }

    pub(super) fn owning(tree: Tree) -> FrozenNamespace {
        Namespace(Cow::Owned(tree))
    }

    pub(super) fn tree(&self) -> &Tree {
        &self.0
    }

    /// This is cheap, since the copy shares memory with the original until that changes.
    pub fn freeze(&self) -> FrozenNamespace {
        Namespace(Cow::Owned(Tree::clone(&self.0)))
    }

    /// A frozen namespace that has only this inode. Changes to the others then copy nothing.
    pub fn freeze_inode(&self, ino: Ino) -> Result<FrozenNamespace> {
        Ok(Namespace(Cow::Owned(self.0.with_only(ino)?)))
    }

    pub fn totals(&self) -> Totals {
        self.0.totals()
    }

    pub fn inode(&self, ino: Ino) -> Result<InodeInfo> {
        self.0.get(ino).map(InodeInfo::of)
    }

    /// Fails unless the inode is a regular file.
    pub fn file(&self, ino: Ino) -> Result<InodeInfo> {
        let inode = self.0.get(ino)?;
        inode.file().map(|_| InodeInfo::of(inode))
    }

    /// Fails unless the inode is a directory.
    pub fn directory(&self, ino: Ino) -> Result<InodeInfo> {
        let inode = self.0.get(ino)?;
        inode.directory().map(|_| InodeInfo::of(inode))
    }

    /// Up to `limit` inodes whose numbers are `first` or above, in order.
    pub fn inodes_from(&self, first: Ino, limit: usize) -> Result<Vec<InodeInfo>> {
        Ok(self.0.inodes_from(first).take(limit).map(InodeInfo::of).collect())
    }

    /// Up to `limit` of the directories above an inode, from its parent up to the root.
    pub fn ancestors(&self, mut ino: Ino, limit: usize) -> Result<Vec<Ino>> {
        let mut ancestors = Vec::new();
        while ino != Ino::ROOT && ancestors.len() < limit {
            ino = self.0.get(ino)?.record.parent;
            ancestors.push(ino);
        }
        work::count_items(ancestors.len());
        Ok(ancestors)
    }

    /// The inode that a directory has under a name.
    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.0.find(directory, name)
    }

    /// Up to `limit` entries of a directory whose cookies are above `cookie`, in order.
    pub fn list(&self, directory: Ino, cookie: u64, limit: usize) -> Result<Vec<Listed>> {
        let entries = self.0.get(directory)?.directory()?.after(cookie).take(limit);
        entries
            .map(|entry| {
                let inode = self.inode(entry.ino)?;
                Ok(Listed { cookie: entry.cookie, name: entry.name.to_vec(), inode })
            })
            .collect()
    }

    pub fn is_empty_directory(&self, directory: Ino) -> Result<bool> {
        Ok(self.0.get(directory)?.directory()?.is_empty())
    }

    /// A symbolic link's target.
    pub fn target(&self, ino: Ino) -> Result<Vec<u8>> {
        match self.0.get(ino)?.body() {
            Body::Symlink(target) => Ok(target.to_vec()),
            _ => Err(Error::invalid("not a symbolic link")),
        }
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Arc<[u8]>>> {
        Ok(self.0.get(ino)?.xattrs.as_ref().and_then(|xattrs| xattrs.get(name).cloned()))
    }

    /// The names of an inode's extended attributes, in order.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        Ok(self.0.get(ino)?.xattrs().map(|(name, _)| name.to_vec()).collect())
    }

    /// The length of the list of those names, with a zero byte after each.
    pub fn xattr_list_bytes(&self, ino: Ino) -> Result<usize> {
        Ok(self.0.get(ino)?.xattrs().map(|(name, _)| name.len() + 1).sum())
    }

    /// Up to `limit` of a file's extents, in order, cut to fit the blocks in `range`.
    pub fn extents(&self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        Ok(self.0.get(ino)?.file()?.range(range).take(limit).collect())
    }

    /// The first of those extents.
    pub fn first_extent(&self, ino: Ino, range: Range<u64>) -> Result<Option<Extent>> {
        Ok(self.0.get(ino)?.file()?.range(range).next())
    }

    /// The holes of a file within `range`.
    pub fn holes(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(self.0.get(ino)?.file()?.holes(range).collect())
    }

    /// The runs within `range` that take no capacity now: holes and dropped blocks.
    pub fn uncharged(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(self.0.get(ino)?.file()?.uncharged(range).collect())
    }

    /// The first block in `range` that has been written.
    pub fn next_data(&self, ino: Ino, range: Range<u64>) -> Result<Option<u64>> {
        let mut extents = self.0.get(ino)?.file()?.range(range);
        Ok(extents.find(|extent| extent.place != Place::Reserved).map(|extent| extent.start))
    }

    /// The first block in `range` that has not been written, or else the end of `range`.
    pub fn next_hole(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut block = range.start;
        for extent in self.0.get(ino)?.file()?.range(range) {
            if extent.start != block || extent.place == Place::Reserved {
                break;
            }
            block = extent.end();
        }
        Ok(block)
    }

    /// The block after the last one of a file that is not a hole.
    pub fn mapped_end(&self, ino: Ino) -> Result<u64> {
        Ok(self.0.get(ino)?.file()?.end())
    }
}

/// These go through all inodes, so they are for a frozen namespace, or a volume that is not in use.
impl Namespace<'_> {
    /// A path to an inode, or its number if it has none.
    pub fn path(&self, ino: Ino) -> PathBuf {
        self.path_in_snapshot(ino).unwrap_or_else(|| self.0.path(ino.live()))
    }

    /// What a dropped snapshot still keeps is named after the one before it.
    fn path_in_snapshot(&self, ino: Ino) -> Option<PathBuf> {
        let layers = &self.0.history.layers()[..=self.0.history.index_of(ino.snapshot()?).ok()?];
        let snapshot = &layers.iter().rfind(|layer| layer.snapshot.is_visible())?.snapshot;
        let mut tree = Tree::clone(&self.0);
        undo::back_to(&mut tree, snapshot.id, &mut |_, _| {}).ok()?;
        let path = tree.path(ino.live());
        Some(PathBuf::from(snapshot_path(snapshot)).join(path.strip_prefix("/").unwrap_or(&path)))
    }

    /// The inodes that have no name.
    pub fn orphans(&self) -> Result<Vec<Ino>> {
        let orphans = self.0.inodes().filter(|inode| inode.record.nlink == 0);
        Ok(orphans.map(|inode| inode.record.ino).collect())
    }

    /// Those of them that are claims on a stage.
    pub fn claims(&self) -> Result<Vec<Ino>> {
        let claims = self.0.inodes().filter(|inode| is_claim(&inode.record));
        Ok(claims.map(|inode| inode.record.ino).collect())
    }

    /// Whether any inode, live or in a snapshot, has an extended attribute whose name is `wanted`.
    pub fn has_xattr(&self, wanted: impl Fn(&[u8]) -> bool) -> Result<bool> {
        let mut kept = self.0.history.pasts().flat_map(|(_, past)| past.xattrs().keys());
        let live = self.0.inodes().any(|inode| inode.xattrs().any(|(name, _)| wanted(name)));
        Ok(live || kept.any(|name| wanted(name)))
    }

    pub fn count_inodes(&self) -> Result<u64> {
        Ok(self.0.inodes().count() as u64)
    }

    /// Visits each directory entry, as the directory, the name and the inode that it names.
    pub fn for_each_entry(&self, mut visit: impl FnMut(Ino, &[u8], Ino)) -> Result<()> {
        for inode in self.0.inodes() {
            let Body::Directory(directory) = inode.body() else { continue };
            directory.entries().for_each(|entry| visit(inode.record.ino, &entry.name, entry.ino));
        }
        Ok(())
    }

    /// All names of some inodes that are not directories, each with its directory. It searches beyond
    /// the directories that they were last linked into only if some names are elsewhere.
    pub fn names_of(&self, inodes: &BTreeSet<Ino>) -> Vec<(Ino, Vec<u8>)> {
        let search = |directories: &mut dyn Iterator<Item = &Inode>| {
            let mut names = Vec::new();
            for inode in directories {
                let entries = inode.directory().into_iter().flat_map(|all| all.entries());
                let wanted = entries.filter(|entry| inodes.contains(&entry.ino));
                names.extend(wanted.map(|entry| (inode.record.ino, entry.name.to_vec())));
            }
            names
        };
        let records = || inodes.iter().filter_map(|&ino| Some(self.0.get(ino).ok()?.record));
        let parents: BTreeSet<Ino> = records().map(|record| record.parent).collect();
        let near = search(&mut parents.into_iter().filter_map(|ino| self.0.get(ino).ok()));
        let links: usize = records().map(|record| record.nlink as usize).sum();
        if near.len() == links { near } else { search(&mut self.0.inodes()) }
    }

    /// Visits each extent of each live file, in order.
    pub fn for_each_extent(&self, mut visit: impl FnMut(Ino, Extent)) -> Result<()> {
        self.all_extents().for_each(|(ino, extent)| visit(ino, extent));
        Ok(())
    }

    /// The first `limit` extents whose place is `wanted`, live or kept, each with its file.
    pub fn find_extents(
        &self,
        wanted: impl Fn(Place) -> bool,
        limit: usize,
    ) -> Result<Vec<(Ino, Extent)>> {
        let kept = self.0.history.extents().map(|(ino, extent)| (ino.live(), extent));
        let all = self.all_extents().chain(kept);
        Ok(all.filter(|(_, extent)| wanted(extent.place)).take(limit).collect())
    }

    fn all_extents(&self) -> impl Iterator<Item = (Ino, Extent)> {
        let files = self.0.inodes().filter_map(|inode| Some((inode.record.ino, inode.as_file()?)));
        files.flat_map(|(ino, file)| file.extents().map(move |extent| (ino, extent)))
    }
}
