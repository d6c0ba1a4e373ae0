//! Questions about snapshots, and about what they make a change cost.

use std::ops::Range;

use super::history::{MergeStep, STEP_ITEMS, is_unreadable};
use super::namespace::{FrozenNamespace, Namespace};
use super::tree::{Tree, entry_cost};
use super::undo;
use crate::error::Result;
use crate::format::op::{Extent, Place, SnapshotRecord};
use crate::units::{Ino, SnapshotId};

impl Namespace<'_> {
    /// Whether any snapshot exists, or is still being deleted.
    pub fn has_history(&self) -> bool {
        !self.tree().history.is_empty()
    }

    /// The snapshots, the oldest first, with those that are being received or deleted.
    pub fn snapshots(&self) -> Vec<SnapshotRecord> {
        self.tree().history.layers().iter().map(|layer| layer.snapshot.clone()).collect()
    }

    pub fn snapshot(&self, id: SnapshotId) -> Result<SnapshotRecord> {
        Ok(self.tree().history.layer(id)?.snapshot.clone())
    }

    pub fn snapshot_named(&self, name: &[u8]) -> Option<SnapshotId> {
        let mut all = self.tree().history.layers().iter().map(|layer| &layer.snapshot);
        all.find(|snapshot| snapshot.name().map(str::as_bytes) == Some(name)).map(|found| found.id)
    }

    /// The snapshot that old values are kept for.
    pub fn newest_snapshot(&self) -> Option<SnapshotId> {
        let mut all = self.tree().history.layers().iter().map(|layer| &layer.snapshot);
        all.rfind(|snapshot| snapshot.is_visible()).map(|newest| newest.id)
    }

    /// The next step in disposing of dropped snapshots, if there are any.
    pub fn plan_merge(&self, limit: usize) -> Option<MergeStep> {
        self.tree().history.plan_merge(limit)
    }

    /// The runs in a file's `range` whose blocks a snapshot would keep if they were replaced. New
    /// data there takes capacity, as it does in a hole.
    pub fn shared_blocks(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        let takes_blocks =
            |old: &Extent| matches!(old.place, Place::Zone(_) | Place::Lost) && !old.is_dropped();
        let mut runs: Vec<Range<u64>> = Vec::new();
        let shared = self.tree().history.shared_runs(ino, range).into_iter();
        for old in shared.flat_map(|run| self.tree().extents(ino, run)).filter(takes_blocks) {
            match runs.last_mut() {
                Some(last) if last.end == old.start => last.end = old.end(),
                _ => runs.push(old.start..old.end()),
            }
        }
        runs
    }

    /// The checkpoint bytes that a snapshot takes when an inode is given a name that is not in use.
    pub fn cost_of_keeping_vacancy(&self, directory: Ino, name: &[u8], ino: Ino) -> u64 {
        if self.keeps_entry(directory, name, ino) { entry_cost(name, &[]) } else { 0 }
    }

    /// Whether a snapshot keeps an entry, or its absence, when the entry is removed or added.
    pub fn keeps_entry(&self, directory: Ino, name: &[u8], ino: Ino) -> bool {
        let history = &self.tree().history;
        let mut pasts = history.recent_pasts(directory);
        history.predates_a_snapshot(directory.max(ino))
            && pasts.all(|past| past.entries().get(self.tree().hashed(name)).is_none())
    }

    /// The checkpoint bytes that setting or removing an extended attribute adds.
    pub fn cost_of_xattr(&self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<u64> {
        let (history, old) = (&self.tree().history, self.xattr(ino, name)?);
        let cost = |value: Option<&[u8]>| value.map_or(0, |value| entry_cost(name, value));
        let is_kept = history.predates_a_snapshot(ino)
            && history.recent_pasts(ino).all(|past| !past.xattrs().contains_key(name));
        Ok(match (is_kept, &old, value) {
            (true, None, Some(_)) => cost(value) + entry_cost(name, &[]),
            (true, ..) => cost(value),
            (false, ..) => cost(value).saturating_sub(cost(old.as_deref())),
        })
    }

    /// How many layers there are, apart from those that stage a receive. Among these, a layer keeps
    /// its index or moves to a lower one.
    pub fn layer_count(&self) -> usize {
        self.tree().history.split_layers().1.len()
    }

    /// Up to `limit` of the inodes that have a past in a layer, from `first` on, by their numbers in
    /// the layer's snapshot.
    pub fn kept_inodes(&self, layer: usize, first: Ino, limit: usize) -> Vec<Ino> {
        let Some(layer) = self.tree().history.split_layers().1.get(layer) else {
            return Vec::new();
        };
        let pasts = layer.pasts_from(first.live()).take(limit);
        pasts.map(|past| past.record.ino.in_snapshot(layer.snapshot.id)).collect()
    }

    /// The first extent in `range` that one of those has in its past. A reserved one is a hole.
    pub fn first_kept_extent(&self, ino: Ino, range: Range<u64>) -> Option<Extent> {
        let layer = self.tree().history.layer(ino.snapshot()?).ok()?;
        layer.past(ino.live())?.extents().range(range).next()
    }
}

/// These go through all that snapshots keep, so they are for a frozen namespace, or a volume that is
/// not in use.
impl Namespace<'_> {
    /// Visits each extent that only snapshots have, with its inode's number in the newest of them.
    /// A reserved one is a hole.
    pub fn for_each_kept_extent(&self, mut visit: impl FnMut(Ino, Extent)) {
        self.tree().history.extents().for_each(|(ino, extent)| visit(ino, extent));
    }

    /// The first inode of a snapshot with kept blocks that cannot be read, and how many it has.
    pub fn first_damaged_in_snapshots(&self) -> Option<(Ino, u64)> {
        let mut pasts = self.tree().history.pasts();
        let (ino, past) = pasts.find(|(_, past)| past.usage().unreadable_blocks > 0)?;
        let unreadable = past.extents().extents().filter(is_unreadable);
        Some((ino, unreadable.map(|extent| u64::from(extent.blocks)).sum()))
    }

    /// The namespace once a snapshot, if one is given, and those that were dropped are gone.
    pub fn after_deleting(&self, snapshot: Option<SnapshotId>) -> Result<FrozenNamespace> {
        let mut tree = self.tree().clone();
        snapshot.map_or(Ok(()), |id| tree.history.drop_snapshot(id))?;
        while let Some(step) = tree.history.plan_merge(STEP_ITEMS) {
            tree.merge(step.snapshot, step.until, &mut |_, _| {})?;
        }
        Ok(Namespace::owning(tree))
    }

    /// The namespace after a rollback to a snapshot.
    pub fn rolled_back_to(&self, snapshot: SnapshotId) -> Result<FrozenNamespace> {
        let mut tree = self.tree().clone();
        undo::back_to(&mut tree, snapshot, &mut |_, _| {})?;
        Ok(Namespace::owning(tree))
    }

    /// Visits each snapshot with a namespace whose live files are its own, the newest first.
    pub fn for_each_snapshot(
        &self,
        mut visit: impl FnMut(&SnapshotRecord, &Namespace<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut tree: Tree = self.tree().clone();
        let layers = self.tree().history.layers();
        let oldest = layers.iter().position(|layer| layer.snapshot.is_visible());
        for layer in layers[oldest.unwrap_or(layers.len())..].iter().rev() {
            undo::last_layer(&mut tree, &mut |_, _| {})?;
            if layer.snapshot.is_visible() {
                visit(&layer.snapshot, &Namespace::new(&tree))?;
            }
        }
        Ok(())
    }
}
