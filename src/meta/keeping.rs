//! Keeps the old values that snapshots need, just before an operation changes the live tree.

use std::ops::Range;
use std::sync::Arc;

use super::damage::Damage;
use super::history::Past;
use super::inode::{Body, FileKind};
use super::namespace::is_claim;
use super::tree::{Tree, check_name};
use super::zone_file::gaps;
use crate::error::{Error, Result, ensure_sound};
use crate::format::op::{Extent, Op, Piece, Place, cost};
use crate::format::{
    MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES, NUMBER_LIMIT,
};
use crate::units::{BLOCK_SIZE, Ino, SnapshotId, blocks_for};
use crate::zones::table::ZoneTable;

/// Makes sure that an inode which a snapshot sees has a past, and returns the index of its layer.
/// A claim has none, or a rollback could bring it back.
pub(super) fn keep_attributes(tree: &mut Tree, ino: Ino) -> Option<usize> {
    if !tree.history.predates_a_snapshot(ino) {
        return None;
    }
    let inode = tree.get(ino).ok().filter(|inode| !is_claim(&inode.record))?;
    let (record, allocated) = (inode.record, inode.as_file().map_or(0, |file| file.blocks()));
    // If no snapshot has a name for it, its past covers all blocks and so keeps none.
    let is_seen = record.nlink > 0 || tree.history.pasts_of(ino).any(|(_, p)| p.record.nlink > 0);
    let holes_from = if is_seen { blocks_for(record.size) } else { 0 };
    Some(tree.history.layer_for(ino, || Past::new(record, allocated, holes_from)))
}

/// Keeps all that an operation is about to change, apart from blocks.
pub(super) fn keep_before(tree: &mut Tree, op: &Op) {
    match *op {
        Op::Inode(record) => drop(keep_attributes(tree, record.ino)),
        // A snapshot sees no name of a newer inode, so such a name needs nothing kept.
        Op::Link { directory, ref name, ino } if tree.history.predates_a_snapshot(ino) => {
            keep_entry(tree, directory, name);
        }
        Op::Unlink { directory, ref name } if names_an_old_inode(tree, directory, name) => {
            keep_entry(tree, directory, name);
        }
        Op::Link { directory, .. } | Op::Unlink { directory, .. } => {
            keep_attributes(tree, directory);
        }
        Op::Target { ino, .. } => keep_target(tree, ino),
        Op::Xattr { ino, ref name, .. } => keep_xattr(tree, ino, name),
        // A directory is empty by then.
        Op::Delete { ino } if tree.history.predates_a_snapshot(ino) => {
            keep_target(tree, ino);
            let xattrs = tree.get(ino).ok().and_then(|inode| inode.xattrs.clone());
            xattrs.iter().flat_map(|all| all.keys()).for_each(|name| keep_xattr(tree, ino, name));
        }
        _ => {}
    }
}

fn names_an_old_inode(tree: &Tree, directory: Ino, name: &[u8]) -> bool {
    let found = tree.find(directory, name).ok().flatten();
    found.is_some_and(|ino| tree.history.predates_a_snapshot(ino))
}

fn keep_entry(tree: &mut Tree, directory: Ino, name: &[u8]) {
    let Some(layer) = keep_attributes(tree, directory) else { return };
    let (hashed, old) = (tree.hashed(name), tree.find(directory, name).ok().flatten());
    if tree.history.recent_pasts(directory).all(|past| past.entries().get(hashed).is_none()) {
        let old = old.unwrap_or(Piece::NO_INODE);
        tree.history.edit(layer, directory, |past| past.keep_entry(hashed, old));
    }
}

fn keep_target(tree: &mut Tree, ino: Ino) {
    let Some(layer) = keep_attributes(tree, ino) else { return };
    if let Ok(Body::Symlink(target)) = tree.get(ino).map(|inode| inode.body())
        && tree.history.recent_pasts(ino).all(|past| past.target().is_none())
    {
        let target = target.clone();
        tree.history.edit(layer, ino, |past| past.keep_target(&target));
    }
}

fn keep_xattr(tree: &mut Tree, ino: Ino, name: &[u8]) {
    let Some(layer) = keep_attributes(tree, ino) else { return };
    if tree.history.recent_pasts(ino).all(|past| !past.xattrs().contains_key(name)) {
        let old = tree.get(ino).ok().and_then(|inode| inode.xattrs.as_ref()?.get(name).cloned());
        tree.history.edit(layer, ino, |past| past.keep_xattr(name, old));
    }
}

/// Moves the blocks in a file's `range` that a snapshot reads from the live file into its past.
/// They stay live in their zones. Holes need to be marked only if the range `gets_data`. `moved` is
/// told of each extent that leaves the file.
pub(super) fn keep_blocks(
    (tree, damage): (&mut Tree, &mut Damage),
    ino: Ino,
    range: Range<u64>,
    gets_data: bool,
    mut moved: impl FnMut(&mut Damage, Extent),
) -> Result<()> {
    let Some(layer) = keep_attributes(tree, ino) else { return Ok(()) };
    for run in tree.history.shared_runs(ino, range) {
        let data = || tree.extents(ino, run.clone()).filter(|old| old.place != Place::Reserved);
        let holes = gets_data.then(|| gaps(run.clone(), data())).into_iter().flatten();
        // A range that gets data is one extent, so the length of a hole in it fits another.
        let mark = |hole: Range<u64>| {
            Extent::unplaced(hole.start, (hole.end - hole.start) as u32, Place::Reserved)
        };
        let mut kept: Vec<_> = holes.map(|hole| (mark(hole), None)).collect();
        for old in data() {
            let inline = tree.inline_block(ino, old.start).cloned();
            kept.extend(split_by_damage(damage, ino, old).map(|part| (part, inline.clone())));
        }
        tree.remap(ino, run, None, |old| moved(damage, old))?;
        let inline = kept.iter().flat_map(|(_, inline)| inline);
        tree.history.redeem(inline.map(|bytes| cost::ENTRY + bytes.len() as u64).sum());
        tree.history.edit(layer, ino, |past| {
            kept.into_iter().for_each(|(extent, inline)| past.keep_extent(extent, inline));
        });
    }
    Ok(())
}

/// The parts of a live extent, each with the state that says whether its last read failed.
fn split_by_damage(damage: &Damage, ino: Ino, extent: Extent) -> impl Iterator<Item = Extent> {
    let range = extent.start..extent.end();
    let part = move |run: Range<u64>, state| Extent { state, ..extent.clip(run.start, run.end) };
    let damaged = move |range| damage.within(ino, range).map(move |run| part(run, Piece::DAMAGED));
    let sound = gaps(range.clone(), damaged(range.clone())).map(move |run| part(run, 0));
    sound.chain(damaged(range))
}

/// Puts a piece from a checkpoint or a receive into a snapshot's layer.
pub(super) fn restore_piece(
    (tree, zones): (&mut Tree, &mut ZoneTable),
    (snapshot, ino): (SnapshotId, Ino),
    piece: &Piece,
) -> Result<()> {
    let index = tree.history.index_of(snapshot)?;
    let layer = &tree.history.layers()[index];
    let is_first = matches!(piece, Piece::Attributes { .. });
    let end = if layer.snapshot.is_staging() { Ino(NUMBER_LIMIT) } else { layer.snapshot.horizon };
    let fits = (Ino::ROOT..end).contains(&ino)
        && layer.past(ino).is_none() == is_first
        && is_possible(ino, piece);
    ensure_sound!(fits, "what snapshot {} keeps of inode {ino} is impossible", snapshot.0);
    let mut restore_extent = |past: &mut Past, extent: Extent, inline| {
        if past.extents().range(extent.start..extent.end()).next().is_some() {
            return Err(Error::damaged(format!("a block of inode {ino} is kept twice")));
        }
        extent.address().map_or(Ok(()), |at| zones.add_live(at, extent.blocks))?;
        past.keep_extent(extent, inline);
        Ok(())
    };
    match *piece {
        Piece::Attributes { record, allocated, holes_from } => {
            tree.history.insert(index, Arc::new(Past::new(record, allocated, holes_from)));
        }
        Piece::Target(ref target) => tree.history.edit(index, ino, |past| past.keep_target(target)),
        Piece::Xattr { ref name, ref value } => {
            let value = value.as_ref().map(|value| value[..].into());
            tree.history.edit(index, ino, |past| past.keep_xattr(name, value));
        }
        Piece::Entry { ref name, ino: child } => {
            let hashed = tree.hashed(name);
            tree.history.edit(index, ino, |past| past.keep_entry(hashed, child));
        }
        Piece::Extents(ref extents) => tree.history.edit(index, ino, |past| {
            extents.iter().try_for_each(|&extent| restore_extent(past, extent, None))
        })?,
        Piece::Inline { block, ref bytes } => tree.history.edit(index, ino, |past| {
            restore_extent(past, Extent::unplaced(block, 1, Place::Inline), Some(bytes[..].into()))
        })?,
    }
    Ok(())
}

/// Whether a piece passes the checks that the live tree would make of it.
pub fn is_possible(ino: Ino, piece: &Piece) -> bool {
    match piece {
        Piece::Attributes { record, allocated, holes_from } => {
            (record.ino == ino && record.size <= MAX_FILE_BYTES)
                && FileKind::of_mode(record.mode).is_some()
                && *allocated.max(holes_from) < NUMBER_LIMIT
        }
        Piece::Target(target) => target.len() <= MAX_TARGET_BYTES,
        Piece::Xattr { name, value } => {
            name.len() <= MAX_NAME_BYTES && value.iter().all(|value| value.len() <= MAX_XATTR_BYTES)
        }
        Piece::Entry { name, .. } => check_name(name).is_ok(),
        Piece::Extents(extents) => extents.iter().all(|extent| {
            let states = if extent.address().is_some() { Piece::DAMAGED } else { 0 };
            extent.is_in_range() && extent.place != Place::Inline && extent.state <= states
        }),
        Piece::Inline { block, bytes } => *block < NUMBER_LIMIT && bytes.len() < BLOCK_SIZE,
    }
}
