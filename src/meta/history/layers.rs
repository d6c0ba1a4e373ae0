//! The snapshots' layers, and the totals that space accounting needs. Cloning them is cheap.

use std::ops::Range;
use std::sync::Arc;

use super::past::{Past, Usage};
use crate::error::{Error, Result, ensure_sound};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, MAX_SNAPSHOTS, SnapshotRecord, SnapshotState, cost};
use crate::meta::cow_map::CowMap;
use crate::units::{Ino, SnapshotId};

#[derive(Clone)]
pub(in crate::meta) struct Layer {
    pub snapshot: SnapshotRecord,
    pub(super) pasts: CowMap<Arc<Past>>,
    pub(super) past_count: u64,
}

impl Layer {
    pub fn past(&self, ino: Ino) -> Option<&Past> {
        self.pasts.get(ino).map(|past| &**past)
    }

    /// The pasts of the inodes whose numbers are `first` or above.
    pub fn pasts_from(&self, first: Ino) -> impl Iterator<Item = &Past> {
        self.pasts.iter_from(first).map(|past| &**past)
    }

    pub fn pasts(&self) -> impl Iterator<Item = &Past> {
        self.pasts_from(Ino(0))
    }

    /// The number after the highest inode that has a past.
    pub fn end(&self) -> Ino {
        Ino(self.pasts.floor(Ino(u64::MAX)).map_or(0, |last| last.record.ino.0) + 1)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HistoryTotals {
    /// The visible snapshots.
    pub snapshots: u64,
    pub usage: Usage,
    /// The checkpoint bytes that are set aside for what the newest snapshot may yet have to keep:
    /// a past for each inode, and the inline blocks. So removing things never needs room.
    pub promised_bytes: u64,
    /// The pasts that have unreadable blocks.
    pub damaged_files: u64,
}

impl HistoryTotals {
    fn add(&mut self, usage: Usage) {
        self.usage += usage;
        self.damaged_files += u64::from(usage.unreadable_blocks > 0);
    }

    fn remove(&mut self, usage: Usage) {
        self.usage -= usage;
        self.damaged_files -= u64::from(usage.unreadable_blocks > 0);
    }
}

#[derive(Clone, Default)]
pub(in crate::meta) struct History {
    /// The oldest first, after those that stage a receive. Their horizons never fall.
    layers: Arc<Vec<Arc<Layer>>>,
    /// The index of the newest visible snapshot.
    newest: usize,
    /// That snapshot's horizon, or 0 if there is none.
    horizon: u64,
    totals: HistoryTotals,
}

/// Reading.
impl History {
    pub fn is_empty(&self) -> bool {
        self.layers.is_empty()
    }

    pub fn totals(&self) -> HistoryTotals {
        self.totals
    }

    pub fn layers(&self) -> &[Arc<Layer>] {
        &self.layers
    }

    /// The layers that stage a receive, and the others.
    pub fn split_layers(&self) -> (&[Arc<Layer>], &[Arc<Layer>]) {
        self.layers.split_at(self.layers.partition_point(|layer| layer.snapshot.is_staging()))
    }

    pub fn layer(&self, id: SnapshotId) -> Result<&Arc<Layer>> {
        Ok(&self.layers[self.index_of(id)?])
    }

    pub fn index_of(&self, id: SnapshotId) -> Result<usize> {
        self.layers.iter().position(|layer| layer.snapshot.id == id).ok_or(Error::NotFound)
    }

    /// The lowest number of an inode that no snapshot has.
    pub fn horizon(&self) -> Ino {
        Ino(self.horizon)
    }

    /// Whether an inode is older than a snapshot, so that its old values are kept when it changes.
    pub fn predates_a_snapshot(&self, ino: Ino) -> bool {
        ino.0 < self.horizon
    }

    /// The pasts that say what the newest snapshot sees of an inode. There are several only while
    /// later snapshots are being deleted.
    pub fn recent_pasts(&self, ino: Ino) -> impl Iterator<Item = &Past> {
        self.layers[self.newest..].iter().filter_map(move |layer| layer.past(ino))
    }

    /// The runs in a file's `range` that the newest snapshot still reads from the live file.
    pub fn shared_runs(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        let whole = Vec::from_iter(self.predates_a_snapshot(ino).then_some(range));
        self.recent_pasts(ino).fold(whole, |runs, past| {
            runs.into_iter().flat_map(|run| past.uncovered(run)).collect()
        })
    }

    /// All pasts of an inode, the newest first, each with its snapshot.
    pub fn pasts_of(&self, ino: Ino) -> impl Iterator<Item = (SnapshotId, &Past)> {
        let (staging, taken) = self.split_layers();
        let taken = taken.iter().rev().take_while(move |layer| ino < layer.snapshot.horizon);
        taken.chain(staging).filter_map(move |layer| Some((layer.snapshot.id, layer.past(ino)?)))
    }

    /// Each past, with its inode's number in its snapshot.
    pub fn pasts(&self) -> impl Iterator<Item = (Ino, &Past)> {
        self.layers.iter().flat_map(|layer| {
            layer.pasts().map(|past| (past.record.ino.in_snapshot(layer.snapshot.id), past))
        })
    }

    /// Each kept extent, with its inode's number in its snapshot.
    pub fn extents(&self) -> impl Iterator<Item = (Ino, Extent)> {
        self.pasts().flat_map(|(ino, past)| past.extents().extents().map(move |kept| (ino, kept)))
    }

    /// A copy that has only the pasts of one inode. Changes to the others then copy nothing.
    pub fn with_only(&self, ino: Ino) -> History {
        let only = |layer: &Arc<Layer>| {
            let mut pasts = CowMap::default();
            layer.pasts.get(ino).into_iter().for_each(|past| drop(pasts.insert(past.clone())));
            Arc::new(Layer { snapshot: layer.snapshot.clone(), pasts, past_count: 0 })
        };
        let recent = self.layers[self.newest..].iter().map(only);
        History { layers: Arc::new(recent.collect()), newest: 0, ..*self }
    }
}

/// Changing.
impl History {
    pub fn add_snapshot(&mut self, snapshot: &SnapshotRecord, promised_bytes: u64) -> Result<()> {
        let clashes = |layer: &Arc<Layer>| {
            let other = &layer.snapshot;
            other.id == snapshot.id
                || (other.horizon > snapshot.horizon && !snapshot.is_staging())
                || other.name().is_some_and(|name| Some(name) == snapshot.name())
        };
        let possible = (SnapshotId::FIRST..=SnapshotId::LAST).contains(&snapshot.id)
            && snapshot.inodes.max(promised_bytes) <= NUMBER_LIMIT
            && (snapshot.is_dropped() || snapshot.is_visible() != snapshot.is_staging())
            && self.layers.len() < MAX_SNAPSHOTS
            && !self.layers.iter().any(clashes);
        ensure_sound!(possible, "snapshot {} is impossible", snapshot.id.0);
        let layer = Layer { snapshot: snapshot.clone(), pasts: CowMap::default(), past_count: 0 };
        let index = self.layers.partition_point(|other| other.snapshot.horizon <= snapshot.horizon);
        Arc::make_mut(&mut self.layers).insert(index, Arc::new(layer));
        self.totals.usage.charged_bytes += cost::SNAPSHOT;
        self.totals.promised_bytes = promised_bytes;
        self.find_newest();
        Ok(())
    }

    /// Hides a snapshot. Its layer stays until it has been merged.
    pub fn drop_snapshot(&mut self, id: SnapshotId) -> Result<()> {
        self.layer_mut(self.index_of(id)?).snapshot.state = SnapshotState::Dropped;
        self.find_newest();
        Ok(())
    }

    /// Removes a layer with whatever it has left. The caller accounts for that in the zones.
    pub fn remove_layer(&mut self, index: usize) -> Arc<Layer> {
        let layer = Arc::make_mut(&mut self.layers).remove(index);
        layer.pasts().for_each(|past| self.totals.remove(past.usage()));
        self.totals.usage.charged_bytes -= cost::SNAPSHOT;
        self.find_newest();
        layer
    }

    fn find_newest(&mut self) {
        let is_visible = |layer: &Arc<Layer>| layer.snapshot.is_visible();
        let newest = self.layers.iter().rposition(is_visible);
        self.newest = newest.unwrap_or(self.layers.len());
        self.horizon = newest.map_or(0, |index| self.layers[index].snapshot.horizon.0);
        self.totals.snapshots = self.layers.iter().filter(|layer| is_visible(layer)).count() as u64;
        if newest.is_none() {
            self.totals.promised_bytes = 0;
        }
    }

    /// Lowers the promise to what the newest snapshot can still need, given what the live tree's
    /// inline blocks take in a checkpoint.
    pub fn trim_promise(&mut self, inline_bytes: u64) {
        if let Some(newest) = self.layers.get(self.newest) {
            let unchanged = newest.snapshot.inodes.saturating_sub(newest.past_count);
            let needed = unchanged * cost::PAST + inline_bytes;
            self.totals.promised_bytes = self.totals.promised_bytes.min(needed);
        }
    }

    /// Notes that something which was promised room has taken it.
    pub fn redeem(&mut self, bytes: u64) {
        self.totals.promised_bytes = self.totals.promised_bytes.saturating_sub(bytes);
    }

    fn layer_mut(&mut self, index: usize) -> &mut Layer {
        Arc::make_mut(&mut Arc::make_mut(&mut self.layers)[index])
    }

    /// Gives a layer a past of an inode that it has none of.
    pub fn insert(&mut self, index: usize, past: Arc<Past>) {
        self.totals.add(past.usage());
        let layer = self.layer_mut(index);
        assert!(layer.pasts.insert(past).is_none(), "a layer has one past of an inode");
        layer.past_count += 1;
    }

    pub(super) fn remove(&mut self, index: usize, ino: Ino) -> Option<Arc<Past>> {
        let layer = self.layer_mut(index);
        let past = layer.pasts.remove(ino)?;
        layer.past_count -= 1;
        self.totals.remove(past.usage());
        Some(past)
    }

    /// Changes a past that a layer has.
    pub fn edit<T>(&mut self, index: usize, ino: Ino, change: impl FnOnce(&mut Past) -> T) -> T {
        let past = self.layer_mut(index).pasts.get_mut(ino).expect("the caller found the past");
        let past = Arc::make_mut(past);
        let (before, result) = (past.usage(), change(past));
        let after = past.usage();
        self.totals.remove(before);
        self.totals.add(after);
        result
    }

    /// The layer that takes the old values of an inode which predates a snapshot. If the inode has
    /// not changed since, it gets its past from `first`.
    pub fn layer_for(&mut self, ino: Ino, first: impl FnOnce() -> Past) -> usize {
        let has_past = |index: &usize| self.layers[*index].past(ino).is_some();
        (self.newest..self.layers.len()).find(has_past).unwrap_or_else(|| {
            self.insert(self.newest, Arc::new(first()));
            self.redeem(cost::PAST);
            self.newest
        })
    }
}
