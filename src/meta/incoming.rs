//! Checks that the changes which a receive has staged lead to a sound tree.
//!
//! The live tree is sound, so only the inodes that the changes touch or name need to be looked at.

use std::collections::{BTreeMap, BTreeSet};

use super::adoption;
use super::damage::Damage;
use super::history::{Layer, Past};
use super::inode::{Body, FileKind, Inode, PERMISSIONS};
use super::keeping::is_possible;
use super::namespace::{FrozenNamespace, Namespace};
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::op::{Piece, Place};
use crate::units::{BLOCK_BYTES, Ino, SnapshotId};

/// Refuses a receive unless what it says about an inode holds.
pub fn require(holds: bool, ino: Ino, fault: &str) -> Result<()> {
    let refusal = || Error::Refused(format!("the stream is not valid: inode {ino} {fault}"));
    holds.then_some(()).ok_or_else(refusal)
}

impl Namespace<'_> {
    /// Checks that a piece can be added to what is staged of an inode. Its attributes come first.
    pub fn check_piece(&self, snapshot: SnapshotId, ino: Ino, piece: &Piece) -> Result<()> {
        require(is_possible(ino, piece), ino, "has an impossible name, size or type")?;
        let staged = self.tree().history.layer(snapshot)?.past(ino);
        if !matches!(piece, Piece::Attributes { .. }) {
            self.check_is_staged(snapshot, ino)?;
        }
        let is_repeated = staged.is_some_and(|staged| match piece {
            Piece::Attributes { .. } => true,
            Piece::Target(_) => staged.target().is_some(),
            Piece::Xattr { name, .. } => staged.xattrs().contains_key(&name[..]),
            Piece::Entry { name, .. } => staged.entries().get(self.tree().hashed(name)).is_some(),
            Piece::Extents(_) | Piece::Inline { .. } => false,
        });
        require(!is_repeated, ino, "is given the same thing twice")
    }

    /// Fails if an inode's attributes have been refused.
    pub fn check_is_staged(&self, snapshot: SnapshotId, ino: Ino) -> Result<()> {
        let staged = self.tree().history.layer(snapshot)?.past(ino);
        require(staged.is_some(), ino, "has contents and no attributes")
    }

    /// The inodes that are staged, in order.
    pub fn staged_inodes(&self, snapshot: SnapshotId) -> Result<Vec<Ino>> {
        Ok(self.tree().history.layer(snapshot)?.pasts().map(|past| past.record.ino).collect())
    }

    /// A horizon above all inodes that will have a name. It is as low as can be, because the next
    /// receive brings the numbers that follow on the sending volume.
    pub fn horizon_after_adopting(&self, snapshot: SnapshotId) -> Result<Ino> {
        let history = &self.tree().history;
        let horizons = history.layers().iter().map(|layer| layer.snapshot.horizon);
        Ok(horizons.chain([Ino(Ino::ROOT.0 + 1)]).fold(history.layer(snapshot)?.end(), Ino::max))
    }

    /// The namespace once the staged changes have been made, if they are sound.
    pub fn after_adopting(&self, snapshot: SnapshotId) -> Result<FrozenNamespace> {
        let (before, layer) = (self.tree(), self.tree().history.layer(snapshot)?);
        layer.pasts().try_for_each(|staged| check_fit(before, snapshot, staged))?;
        let mut after = before.clone();
        adoption::adopt((&mut after, &mut Damage::default()), snapshot, &mut |_, _, _| {})?;
        check_links(before, &after, layer)?;
        Ok(Namespace::owning(after))
    }
}

/// Checks one staged inode against what the volume has, and had, under its number.
fn check_fit(tree: &Tree, snapshot: SnapshotId, staged: &Past) -> Result<()> {
    let (record, ino, live) = (staged.record, staged.record.ino, tree.get(staged.record.ino).ok());
    if staged.usage().unreadable_blocks > 0 {
        return Err(Error::damaged("the device has damaged some of the received data; try again"));
    }
    if live.is_some_and(|live| live.record.nlink == 0) {
        return Err(Error::Refused(format!(
            "the stream needs inode number {ino}, which an open file without a name has; close it"
        )));
    }
    if record.nlink == 0 {
        return require(live.is_some() && ino != Ino::ROOT, ino, "cannot be removed");
    }
    let is_same_type = |mode: u32| (mode ^ record.mode) & !PERMISSIONS == 0;
    require(live.is_none_or(|live| is_same_type(live.record.mode)), ino, "changes its type")?;
    let mut kept = tree.history.pasts_of(ino).filter(|&(id, _)| id != snapshot);
    if kept.any(|(_, past)| !is_same_type(past.record.mode)) {
        return Err(Error::Refused(format!(
            "a snapshot here has another file with inode number {ino}; delete the snapshots that \
             were not received"
        )));
    }
    if FileKind::of_mode(record.mode) == Some(FileKind::Symlink) {
        let target = staged.target().or(match live.map(Inode::body) {
            Some(Body::Symlink(target)) => Some(&target[..]),
            _ => None,
        });
        let length = target.map_or(0, |target| target.len() as u64);
        require(length > 0 && length == record.size, ino, "is a link without a fitting target")?;
    }
    let last = record.size / BLOCK_BYTES..record.size.div_ceil(BLOCK_BYTES);
    let keeps_its_end = live.is_some_and(|live| live.record.size > record.size)
        && tree.extents(ino, last.clone()).any(|extent| extent.place != Place::Reserved)
        && staged.extents().range(last).next().is_none();
    require(!keeps_its_end, ino, "keeps bytes beyond its size")
}

/// How the changes to directories affect an inode.
#[derive(Default)]
struct Links {
    names: i64,
    subdirectories: i64,
    /// A directory in which it has got a name.
    new_parent: Option<Ino>,
}

fn count_links(before: &Tree, after: &Tree, layer: &Layer) -> BTreeMap<Ino, Links> {
    let mut links = BTreeMap::<Ino, Links>::new();
    for staged in layer.pasts() {
        let directory = staged.record.ino;
        links.entry(directory).or_default();
        let old = before.get(directory).and_then(Inode::directory).ok();
        let changed = if staged.record.nlink == 0 { old } else { Some(staged.entries()) };
        for entry in changed.into_iter().flat_map(|changed| changed.entries()) {
            for (tree, step) in [(before, -1), (after, 1)] {
                let Ok(Some(ino)) = tree.find(directory, &entry.name) else { continue };
                let child = links.entry(ino).or_default();
                child.names += step;
                child.new_parent = (step > 0).then_some(directory).or(child.new_parent);
                if tree.get(ino).is_ok_and(Inode::is_directory) {
                    links.entry(directory).or_default().subdirectories += step;
                }
            }
        }
    }
    links
}

fn check_links(before: &Tree, after: &Tree, layer: &Layer) -> Result<()> {
    let mut reachable = BTreeSet::from([Ino::ROOT]);
    for (ino, links) in count_links(before, after, layer) {
        let old = before.get(ino).ok().filter(|old| old.record.nlink > 0);
        let old_names = old.map_or(0, |old| if old.is_directory() { 1 } else { old.record.nlink });
        let names = i64::from(old_names) + links.names;
        let Ok(new) = after.get(ino) else {
            require(names == 0, ino, "has a name and does not exist")?;
            continue;
        };
        let nlink = i64::from(new.record.nlink);
        if !new.is_directory() {
            require(names == nlink, ino, "has the wrong link count")?;
            continue;
        }
        let expected = old.map_or(2, |old| old.record.nlink.into()) + links.subdirectories;
        require(names == 1 && nlink == expected, ino, "has the wrong link count")?;
        let parent = links.new_parent.or(old.map(|old| old.record.parent));
        require(parent == Some(new.record.parent), ino, "does not name its parent")?;
        check_reachable(after, ino, &mut reachable)?;
    }
    Ok(())
}

/// Follows a directory's parents to one that is known to be `reachable`, and adds them to those.
fn check_reachable(tree: &Tree, ino: Ino, reachable: &mut BTreeSet<Ino>) -> Result<()> {
    let (mut way, mut at) = (BTreeSet::new(), ino);
    while !reachable.contains(&at) {
        require(way.insert(at) && tree.get(at).is_ok(), ino, "is not below the root")?;
        at = tree.get(at)?.record.parent;
    }
    reachable.extend(way);
    Ok(())
}
