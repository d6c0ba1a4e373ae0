//! Takes a tree back to a snapshot: for a rollback, or on a copy, to check or search the snapshot.

use std::ops::Range;

use super::history::Past;
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, Piece, Place};
use crate::units::{Ino, SnapshotId};

/// What undoing a layer, or adopting one, does to a file's blocks.
pub(super) enum Undone {
    /// The live file had this extent, and now nobody does.
    Freed(Extent),
    /// The live file had this extent, and now only a snapshot does.
    Kept(Extent),
    /// The live file has this extent, as the layer had it.
    Restored(Extent),
}

pub(super) type Observer<'a> = &'a mut dyn FnMut(Ino, Undone);

/// Makes the tree what a snapshot sees, with the orphans that it had. The later snapshots go.
pub(super) fn back_to(tree: &mut Tree, snapshot: SnapshotId, observer: Observer<'_>) -> Result<()> {
    let index = tree.history.index_of(snapshot)?;
    let record = tree.history.layers()[index].snapshot.clone();
    if !record.is_visible() {
        return Err(Error::NotFound);
    }
    while tree.history.layers().len() > index {
        last_layer(tree, observer)?;
    }
    tree.history.add_snapshot(&record, tree.totals().promise_of_a_snapshot())
}

/// Undoes and removes the last layer, which must exist. If it has been dropped, the tree is whole
/// again only once the visible layer before it has been undone too.
pub(super) fn last_layer(tree: &mut Tree, observer: Observer<'_>) -> Result<()> {
    let layer = tree.history.remove_layer(tree.history.layers().len() - 1);
    let newer = tree.inodes_from(layer.snapshot.horizon);
    let newer: Vec<_> = newer.map(|inode| (inode.record.ino, inode.as_file().is_some())).collect();
    for (ino, is_file) in newer.into_iter().rev() {
        if is_file {
            remap(tree, ino, 0..NUMBER_LIMIT, None, observer)?;
        }
        tree.remove_inode(ino)?;
    }
    // A dropped layer goes on taking changes for the snapshot before it, and those keep no name of
    // an inode that is newer than that snapshot.
    let horizon =
        if layer.snapshot.is_visible() { layer.snapshot.horizon } else { tree.history.horizon() };
    layer.pasts().try_for_each(|past| restore(tree, past, horizon, observer))
}

/// The names of the inodes from `horizon` on are removed, whether or not the past has them.
fn restore(tree: &mut Tree, past: &Past, horizon: Ino, observer: Observer<'_>) -> Result<()> {
    let ino = past.record.ino;
    tree.put_inode(past.record)?;
    past.target().map_or(Ok(()), |target| tree.set_target(ino, target))?;
    for (name, value) in past.xattrs() {
        tree.set_xattr(ino, name, value.as_deref())?;
    }
    restore_entries(tree, past, horizon)?;
    if tree.get(ino)?.as_file().is_some() {
        remap(tree, ino, past.holes_from..NUMBER_LIMIT, None, observer)?;
    }
    past.extents().extents().try_for_each(|kept| restore_extent(tree, past, kept, observer))
}

/// Gives the live file one of a past's extents.
pub(super) fn restore_extent(
    tree: &mut Tree,
    past: &Past,
    kept: Extent,
    observer: Observer<'_>,
) -> Result<()> {
    let ino = past.record.ino;
    let extent = Some(Extent { state: 0, ..kept }).filter(|_| kept.place != Place::Reserved);
    remap(tree, ino, kept.start..kept.end(), extent, observer)?;
    if let Some(bytes) = past.inline_bytes(&kept) {
        tree.put_inline(ino, kept.start, bytes.clone());
    }
    observer(ino, Undone::Restored(kept));
    Ok(())
}

fn restore_entries(tree: &mut Tree, past: &Past, horizon: Ino) -> Result<()> {
    let directory = past.record.ino;
    let live = tree.get(directory)?.directory().into_iter().flat_map(|live| live.entries());
    let changed =
        live.filter(|entry| entry.ino >= horizon || past.entries().get(entry.hashed()).is_some());
    for name in changed.map(|entry| entry.name.clone()).collect::<Vec<_>>() {
        tree.unlink(directory, &name)?;
    }
    let kept = past.entries().entries();
    kept.filter(|entry| entry.ino != Piece::NO_INODE && entry.ino < horizon)
        .try_for_each(|entry| tree.link(directory, &entry.name, entry.ino))
}

fn remap(
    tree: &mut Tree,
    ino: Ino,
    range: Range<u64>,
    extent: Option<Extent>,
    observer: Observer<'_>,
) -> Result<()> {
    tree.remap(ino, range, extent, |old| observer(ino, Undone::Freed(old)))
}
