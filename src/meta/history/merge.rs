//! Disposes of a dropped snapshot's layer, in short steps.
//!
//! What the snapshot before it reads from the layer moves into that one's own, and the rest is
//! freed. Since nothing lies between the two layers, every snapshot sees the same after each step.

use std::sync::Arc;

use super::layers::History;
use super::past::Past;
use crate::error::{Result, ensure_sound};
use crate::format::op::{Extent, LayerPosition, Piece};
use crate::meta::cow_map::CowMap;
use crate::meta::directory::{Entry, Name};
use crate::meta::inode::Inode;
use crate::units::{Ino, SnapshotId, ZoneId};

/// About how many inodes, entries and extents a step can go through without holding up other calls.
pub const STEP_ITEMS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct MergeStep {
    pub snapshot: SnapshotId,
    /// The step deals with all that comes before this.
    pub until: LayerPosition,
    /// The most extents that it adds, by cutting others.
    pub cuts: u64,
}

impl History {
    /// The next step, if any snapshot has been dropped. The oldest goes first. The step goes through
    /// about `limit` items, which must be at least 2.
    pub fn plan_merge(&self, limit: usize) -> Option<MergeStep> {
        let index = self.layers().iter().position(|layer| layer.snapshot.is_dropped())?;
        let until = LayerPosition { ino: Ino(0), key: LayerPosition::END_OF_INODE };
        let mut step = MergeStep { snapshot: self.layers()[index].snapshot.id, until, cuts: 0 };
        let mut left = limit;
        for past in self.layers()[index].pasts() {
            step.until.ino = past.record.ino;
            let heir = self.heir(index, step.until.ino);
            let older = heir.and_then(|heir| self.layers()[heir].past(step.until.ino));
            if heir.is_none() || older.is_some() {
                step.until.key = plan_past(past, older, &mut left, &mut step.cuts);
            }
            left = left.saturating_sub(1);
            if left == 0 {
                break;
            }
        }
        Some(step)
    }

    /// The layer before this one, if its snapshot is young enough to have the inode.
    fn heir(&self, index: usize, ino: Ino) -> Option<usize> {
        index.checked_sub(1).filter(|&heir| ino < self.layers()[heir].snapshot.horizon)
    }

    /// Takes a step, and removes the layer if that empties it. `free` is told how many blocks of a
    /// zone nobody maps any more.
    pub(in crate::meta) fn merge(
        &mut self,
        (id, until): (SnapshotId, LayerPosition),
        live: &CowMap<Inode>,
        free: &mut dyn FnMut(ZoneId, u32),
    ) -> Result<()> {
        let index = self.index_of(id)?;
        let oldest_dropped = self.layers().iter().position(|layer| layer.snapshot.is_dropped());
        ensure_sound!(oldest_dropped == Some(index), "snapshot {} is merged out of turn", id.0);
        loop {
            let Some(ino) = self.layers()[index].pasts().next().map(|past| past.record.ino) else {
                self.remove_layer(index);
                return Ok(());
            };
            let end = if ino == until.ino { until.key } else { LayerPosition::END_OF_INODE };
            if ino > until.ino || !self.merge_past(index, ino, end, live, free) {
                return Ok(());
            }
        }
    }

    /// Merges a past's keys below `end`, and returns whether the past has left its layer.
    fn merge_past(
        &mut self,
        index: usize,
        ino: Ino,
        end: u64,
        live: &CowMap<Inode>,
        free: &mut dyn FnMut(ZoneId, u32),
    ) -> bool {
        let mut past = self.remove(index, ino).expect("the caller found the past");
        let heir = self.heir(index, ino);
        if let Some(heir) = heir.filter(|&heir| self.layers()[heir].past(ino).is_none()) {
            self.insert(heir, past);
            return true;
        }
        let is_last_step = end == LayerPosition::END_OF_INODE;
        let mut entries = take_entries(Arc::make_mut(&mut past), end);
        let extents = take_extents(Arc::make_mut(&mut past), end);
        if let Some(heir) = heir {
            let horizon = self.layers()[heir].snapshot.horizon;
            let is_seen = |child: Ino| child != Piece::NO_INODE && child < horizon;
            // An entry that only says that a name did not exist is kept only if it hides another.
            let hides =
                |name: Name<'_>| self.find_after(index, ino, name, live).is_some_and(is_seen);
            entries.retain(|entry| is_seen(entry.ino) || hides(entry.hashed()));
            self.edit(heir, ino, |older| {
                entries.iter().for_each(|entry| older.keep_entry(entry.hashed(), entry.ino));
                extents.into_iter().for_each(|extent| inherit_extent(older, extent, free));
                if is_last_step {
                    inherit_rest(older, &past);
                }
            });
        } else {
            let stored =
                extents.iter().filter_map(|(kept, _)| Some((kept.address()?, kept.blocks)));
            stored.for_each(|(at, blocks)| free(at.zone, blocks));
        }
        if !is_last_step {
            self.insert(index, past);
        }
        is_last_step
    }

    /// What the layers after this one, or else the live tree, have under a name.
    fn find_after(
        &self,
        index: usize,
        directory: Ino,
        name: Name<'_>,
        live: &CowMap<Inode>,
    ) -> Option<Ino> {
        let later = self.layers()[index + 1..].iter().filter_map(|layer| layer.past(directory));
        let live = live.get(directory).and_then(|inode| inode.directory().ok());
        let found = later.map(Past::entries).chain(live).find_map(|entries| entries.get(name));
        found.map(|entry| entry.ino)
    }
}

/// Counts the items of a past, and those of `older` that cut its extents, until none are `left`.
/// Returns the key that the step stops before.
fn plan_past(past: &Past, older: Option<&Past>, left: &mut usize, cuts: &mut u64) -> u64 {
    let mut is_enough = || {
        *left = left.saturating_sub(1);
        *left == 0
    };
    if let Some(entry) = past.entries().entries().find(|_| is_enough()) {
        return entry.cookie;
    }
    for extent in past.extents().extents() {
        if is_enough() {
            return extent.start;
        }
        let within = extent.start + 1..extent.end();
        for cutting in older.iter().flat_map(|older| older.extents().range(within.clone())) {
            if is_enough() {
                return cutting.start;
            }
            *cuts += 1;
        }
    }
    LayerPosition::END_OF_INODE
}

/// An extent, with its bytes if it is inline.
type Taken = (Extent, Option<Arc<[u8]>>);

fn take_extents(past: &mut Past, end: u64) -> Vec<Taken> {
    let extents: Vec<_> = past.extents().range(0..end).collect();
    extents.into_iter().map(|extent| (extent, past.remove_extent(extent))).collect()
}

fn take_entries(past: &mut Past, end: u64) -> Vec<Entry> {
    let before = past.entries().entries().take_while(|entry| entry.cookie < end);
    let entries: Vec<_> = before.cloned().collect();
    entries.iter().for_each(|entry| past.remove_entry(entry.hashed()));
    entries
}

/// Keeps the parts of an extent that `older` does not cover, and frees the others.
fn inherit_extent(older: &mut Past, (extent, inline): Taken, free: &mut dyn FnMut(ZoneId, u32)) {
    let mut unneeded = extent.blocks;
    for run in older.uncovered(extent.start..extent.end()).collect::<Vec<_>>() {
        let part = extent.clip(run.start, run.end);
        older.keep_extent(part, inline.clone());
        unneeded -= part.blocks;
    }
    if let Some(at) = extent.address().filter(|_| unneeded > 0) {
        free(at.zone, unneeded);
    }
}

/// Takes over what has no key. The holes come last, as they would cover extents yet to be taken.
fn inherit_rest(older: &mut Past, newer: &Past) {
    newer.target().into_iter().for_each(|target| older.keep_target(target));
    newer.xattrs().iter().for_each(|(name, value)| older.keep_xattr(name, value.clone()));
    older.holes_from = older.holes_from.min(newer.holes_from);
}
