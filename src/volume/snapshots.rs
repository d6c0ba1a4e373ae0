//! Creating, listing and deleting snapshots.
//!
//! Invariant: an operation about snapshots is written only while both anchors have the feature bit,
//! which makes older releases refuse the volume. The bit is set before the first snapshot is
//! journalled, and cleared by the update that anchors a checkpoint without any.

use std::time::SystemTime;

use super::{Core, Volume};
use crate::error::{Error, Result};
use crate::format::anchor::{HAD_SNAPSHOTS, HAS_SNAPSHOTS};
use crate::format::op::{MAX_SNAPSHOTS, Op, SnapshotRecord, SnapshotState, cost};
use crate::meta::allocator::Need;
use crate::meta::changes::Change;
use crate::meta::history::STEP_ITEMS;
use crate::meta::namespace::Namespace;
use crate::meta::store::Store;
use crate::meta::tree::check_snapshot_name;
use crate::units::{Ino, SnapshotId, bytes_in};

/// A snapshot that exists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub name: String,
    pub created: SystemTime,
    /// What deleting it, and no other, would free.
    pub exclusive_bytes: u64,
}

/// A snapshot that has just been taken.
#[derive(Clone, Copy, Debug)]
pub struct NewSnapshot {
    /// Its root directory. The calls that read take this, and the inodes that it leads to.
    pub root: Ino,
    /// Whether it is the one that has made the volume unreadable for older releases.
    pub set_feature: bool,
}

/// What a snapshot and its copies on other volumes have in common.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotIdentity {
    /// Empty for a temporary snapshot.
    pub name: String,
    pub uuid: [u8; 16],
    pub created: SystemTime,
}

/// Stores what programs have written and the volume does not have yet, and keeps them from writing
/// more while it makes the call that it is given.
pub type Pause<'a> = &'a dyn Fn(&mut dyn FnMut() -> Result<()>) -> Result<()>;

impl Volume {
    /// Durably takes a snapshot of all that the volume has been given.
    #[doc(hidden)]
    pub fn create_snapshot(&self, name: &str) -> Result<NewSnapshot> {
        self.create_snapshot_pausing(Some(name), &|take| take())
    }

    /// The same for a caller that buffers writes. A snapshot without a name is temporary: it is not
    /// listed, and is deleted when the volume is next opened for writing.
    #[doc(hidden)]
    pub fn create_snapshot_pausing(
        &self,
        name: Option<&str>,
        pause: Pause<'_>,
    ) -> Result<NewSnapshot> {
        name.map_or(Ok(()), check_snapshot_name)?;
        let core = &self.core;
        let mut highest = core.snapshot_lock.lock();
        // Whatever can be refused is refused before the format changes.
        drop(core.begin_with(|store| need_for_snapshot(store, name))?);
        let id = core.unused_snapshot_id(&mut highest)?;
        let set_feature = core.set_snapshot_feature()?;
        let state = name.map_or(SnapshotState::Temporary, |name| SnapshotState::Named(name.into()));
        let paused = pause(&mut || {
            core.store.free_detached();
            let mut store = core.begin_with(|store| need_for_snapshot(store, name))?;
            store.take_snapshot(id, state.clone());
            Ok(())
        });
        paused.inspect_err(|_| core.clean_up_after_failure(id))?;
        core.commit()?;
        Ok(NewSnapshot { root: Ino::ROOT.in_snapshot(id), set_feature })
    }

    /// The root directory of a snapshot.
    #[doc(hidden)]
    pub fn snapshot_root(&self, name: &str) -> Result<Ino> {
        let id = self.core.store.lock().namespace().snapshot_named(name.as_bytes());
        id.map(|id| Ino::ROOT.in_snapshot(id)).ok_or(Error::NotFound)
    }

    #[doc(hidden)]
    pub fn snapshot_identity(&self, root: Ino) -> Result<SnapshotIdentity> {
        let found = snapshot_with_root(&self.core.store.lock().namespace(), root)?;
        let name = found.name().unwrap_or_default().into();
        Ok(SnapshotIdentity { name, uuid: found.uuid, created: found.created.into() })
    }

    /// Visits what has changed up to the snapshot with this root, `since` the one with that root or
    /// else from nothing. No lock is held meanwhile.
    #[doc(hidden)]
    pub fn for_each_change(
        &self,
        since: Option<Ino>,
        root: Ino,
        mut visit: impl FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        let namespace = self.core.store.frozen_namespace();
        let id = |root| snapshot_with_root(&namespace, root).map(|found| found.id);
        namespace.for_each_change(since.map(id).transpose()?, id(root)?, &mut visit)
    }

    /// The name and the root directory of each snapshot that has a name, the oldest first.
    #[doc(hidden)]
    pub fn snapshot_roots(&self) -> Vec<(String, Ino)> {
        let all = self.core.store.lock().namespace().snapshots().into_iter();
        all.filter_map(|found| Some((found.name()?.into(), Ino::ROOT.in_snapshot(found.id))))
            .collect()
    }

    /// The snapshots that have names, the oldest first. This goes through all that they keep.
    #[doc(hidden)]
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let namespace = self.core.store.frozen_namespace().after_deleting(None)?;
        let (used, mut listed) = (namespace.totals().used_blocks(0), Vec::new());
        for snapshot in namespace.snapshots() {
            let Some(name) = snapshot.name() else { continue };
            let left = namespace.after_deleting(Some(snapshot.id))?.totals().used_blocks(0);
            listed.push(SnapshotInfo {
                name: name.into(),
                created: snapshot.created.into(),
                exclusive_bytes: bytes_in(used.saturating_sub(left)),
            });
        }
        Ok(listed)
    }

    /// Durably deletes the snapshot that has this root, and frees what only it held. That takes
    /// time, in which other calls go on. Returns whether older releases can read the volume again.
    #[doc(hidden)]
    pub fn delete_snapshot(&self, root: Ino) -> Result<bool> {
        let _turn = self.core.snapshot_lock.lock();
        let id = snapshot_with_root(&self.core.store.lock().namespace(), root)?.id;
        self.core.drop_snapshot(id)?;
        self.core.commit()?;
        self.core.dispose_of_dropped_snapshots()
    }

    /// Only begins to delete a snapshot, so that a test can put other calls between the steps.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn hide_snapshot(&self, root: Ino) -> Result<()> {
        self.core.drop_snapshot(root.snapshot().ok_or(Error::NotFound)?)
    }

    /// Takes one of those steps, through about `limit` items.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn merge_snapshots(&self, limit: usize) -> Result<()> {
        self.core.merge_step(limit).map(drop)
    }
}

fn snapshot_with_root(namespace: &Namespace<'_>, root: Ino) -> Result<SnapshotRecord> {
    let id = root.snapshot().filter(|_| root.live() == Ino::ROOT).ok_or(Error::NotFound)?;
    Some(namespace.snapshot(id)?).filter(SnapshotRecord::is_visible).ok_or(Error::NotFound)
}

pub(super) fn check_name_is_free(namespace: &Namespace<'_>, name: &str) -> Result<()> {
    namespace.snapshot_named(name.as_bytes()).map_or(Ok(()), |_| Err(Error::Exists))
}

pub(super) fn check_count(namespace: &Namespace<'_>) -> Result<()> {
    if namespace.snapshots().len() < MAX_SNAPSHOTS {
        return Ok(());
    }
    Err(Error::invalid(format!("a volume can have {MAX_SNAPSHOTS} snapshots; delete one first")))
}

fn need_for_snapshot(store: &Store, name: Option<&str>) -> Result<Need> {
    let namespace = store.namespace();
    name.map_or(Ok(()), |name| check_name_is_free(&namespace, name))?;
    check_count(&namespace)?;
    let totals = namespace.totals();
    let promise = totals.promise_of_a_snapshot().saturating_sub(totals.history.promised_bytes);
    let set_aside = totals.blocks_for_reservations() + store.room().mapped_blocks;
    let blocks = if totals.history.snapshots == 0 { set_aside } else { 0 };
    Ok(Need { blocks, ..Need::named(cost::SNAPSHOT + promise) })
}

impl Core {
    /// A number that no snapshot has. One that was used before is not taken while the inodes of
    /// its old snapshot are held, or their holders would see the new one's.
    pub(super) fn unused_snapshot_id(
        &self,
        highest: &mut Option<SnapshotId>,
    ) -> Result<SnapshotId> {
        if *highest != Some(SnapshotId::LAST) {
            return Ok(*highest.insert(highest.map_or(SnapshotId::FIRST, SnapshotId::next)));
        }
        let snapshots = self.store.lock().namespace().snapshots();
        let mut used = self.holds.snapshots();
        used.extend(snapshots.iter().map(|snapshot| snapshot.id));
        let newest = snapshots.last().map_or(SnapshotId::LAST, |snapshot| snapshot.id);
        let later = std::iter::successors(Some(newest.next()), |id| Some(id.next()));
        let unused = later.take(SnapshotId::LAST.0.into()).find(|id| !used.contains(id));
        unused.ok_or_else(|| Error::invalid("too many deleted snapshots are open; close them"))
    }

    /// Returns whether the bit was clear.
    pub(super) fn set_snapshot_feature(&self) -> Result<bool> {
        let mut anchors = self.anchors.lock();
        self.store.lock().check_writable()?;
        if anchors.newest.features.has_snapshots() {
            return Ok(false);
        }
        anchors.newest.features.incompatible |= HAS_SNAPSHOTS;
        anchors.newest.features.compatible |= HAD_SNAPSHOTS;
        let root = anchors.newest.current.clone();
        self.update_anchors(&mut anchors, root).map(|()| true)
    }

    /// Clears the bit if no snapshot is left, and returns whether it did.
    fn clear_snapshot_feature(&self) -> Result<bool> {
        let mut anchors = self.anchors.lock();
        let mut store = self.store.lock();
        store.check_writable()?;
        if !anchors.newest.features.has_snapshots() || store.namespace().has_history() {
            return Ok(false);
        }
        let pending = store.begin_checkpoint();
        drop(store);
        let root = pending.write(&self.queue)?;
        anchors.newest.features.incompatible &= !HAS_SNAPSHOTS;
        self.replace_root_for_good(&mut anchors, root).map(|()| true)
    }

    pub(super) fn drop_snapshot(&self, snapshot: SnapshotId) -> Result<()> {
        let mut store = self.begin()?;
        store.namespace().snapshot(snapshot)?;
        store.change_snapshots(&Op::DropSnapshot { snapshot });
        Ok(())
    }

    /// Removes a snapshot, if a call that then failed got as far as making it. That call's error is
    /// the one to report, and what is left of a nameless snapshot goes at the next open.
    pub(super) fn clean_up_after_failure(&self, snapshot: SnapshotId) {
        let _ = self.drop_snapshot(snapshot);
        let _ = self.dispose_of_dropped_snapshots();
    }

    /// Returns whether that left no snapshot, and so cleared the feature bit.
    pub(super) fn dispose_of_dropped_snapshots(&self) -> Result<bool> {
        while self.merge_step(STEP_ITEMS)? {}
        self.commit()?;
        self.clear_snapshot_feature()
    }

    /// Takes no capacity, so it works on a full volume. Returns false if there was nothing to do.
    fn merge_step(&self, limit: usize) -> Result<bool> {
        let mut next = None;
        let mut store = self.begin_with(|store| {
            next = store.namespace().plan_merge(limit);
            Ok(Need { extents: next.map_or(0, |step| step.cuts), ..Need::NOTHING })
        })?;
        let Some(step) = next else { return Ok(false) };
        store.change_snapshots(&Op::Merge { snapshot: step.snapshot, until: step.until });
        Ok(true)
    }

    /// Deletes temporary and incoming snapshots, and finishes whatever a crash cut short.
    pub(super) fn tidy_snapshots(&self) -> Result<()> {
        let _turn = self.snapshot_lock.lock();
        if !self.anchors.lock().newest.features.has_snapshots() {
            return Ok(());
        }
        let snapshots = self.store.lock().namespace().snapshots();
        for nameless in snapshots.iter().filter(|found| found.name().is_none()) {
            self.drop_snapshot(nameless.id)?;
        }
        self.dispose_of_dropped_snapshots().map(drop)
    }
}
