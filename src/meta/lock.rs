//! The lock on the store. A panic that begins while it is held poisons the volume, since half a
//! change must never be committed.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;
use std::thread;

use super::namespace::FrozenNamespace;
use super::read_plan::ReadPlan;
use super::store::Store;
use super::views::Views;
use crate::error::Result;
use crate::format::op::Extent;
use crate::sync::{Mutex, MutexGuard, work};
use crate::units::{BLOCK_BYTES, Ino};
use crate::zones::frozen::FrozenZones;

/// The most ancestors of a directory that are looked up in one hold of the lock.
const ANCESTORS_PER_HOLD: usize = 1024;
/// About the most detached extents that are freed in one hold of the lock.
const EXTENTS_PER_HOLD: usize = 1024;

pub struct StoreLock {
    store: Mutex<Store>,
    views: Arc<Views>,
}

impl StoreLock {
    pub fn new(store: Store) -> StoreLock {
        StoreLock { views: store.metadata.publisher.views.clone(), store: Mutex::new(store) }
    }

    pub fn lock(&self) -> StoreGuard<'_> {
        let store = self.store.lock();
        work::begin_hold();
        StoreGuard { store, was_unwinding: thread::panicking(), losses: None }
    }

    /// Plans to read some of a file's blocks. This takes the lock only if the file has no view.
    pub fn plan_read(&self, ino: Ino, blocks: Range<u64>) -> Result<ReadPlan> {
        if let Some(plan) = self.views.plan(ino, blocks.clone()) {
            return Ok(plan);
        }
        let mut store = self.lock();
        // The change that this read waited for may have published the view again.
        if let Some(plan) = self.views.plan(ino, blocks.clone()) {
            return Ok(plan);
        }
        let plan = store.plan_read(ino, blocks)?;
        store.publish_view(ino);
        Ok(plan)
    }

    /// Frees the space of all detached extents, a few in each hold of the lock.
    pub fn free_detached(&self) {
        loop {
            let mut store = self.lock();
            if !store.has_detached() || store.state().check_not_poisoned().is_err() {
                return;
            }
            store.placer().free_detached(EXTENTS_PER_HOLD);
        }
    }

    /// The namespace as it is now, to be searched without the lock.
    pub fn frozen_namespace(&self) -> FrozenNamespace {
        self.lock().namespace().freeze()
    }

    /// A namespace that has only this inode as it is now, to be searched without the lock.
    pub fn frozen_inode(&self, ino: Ino) -> Result<FrozenNamespace> {
        self.lock().namespace().freeze_inode(ino)
    }

    /// The zone table as it is now, to be gone through without the lock.
    pub fn frozen_zones(&self) -> FrozenZones {
        FrozenZones::of(self.lock().zones())
    }

    /// The subdirectory of `directory` that is `descendant` or contains it, if there is one. The
    /// lock is released on the way, so the caller must keep directories from being moved.
    pub fn child_containing(&self, directory: Ino, descendant: Ino) -> Result<Option<Ino>> {
        let mut child = descendant;
        while child != Ino::ROOT {
            let ancestors = self.lock().namespace().ancestors(child, ANCESTORS_PER_HOLD)?;
            for parent in ancestors {
                if parent == directory {
                    return Ok(Some(child));
                }
                child = parent;
            }
        }
        Ok(None)
    }
}

pub struct StoreGuard<'a> {
    store: MutexGuard<'a, Store>,
    /// A destructor may take the lock while its thread unwinds from an unrelated panic. A second
    /// panic, in that destructor, aborts the process.
    was_unwinding: bool,
    /// This comes after `store`, so that it is dropped once the lock has been released.
    losses: Option<Box<Losses>>,
}

/// Extents that have been given up. Dropping this logs them, which takes a search for their paths.
struct Losses {
    namespace: FrozenNamespace,
    extents: Vec<(Ino, Extent)>,
}

impl Drop for Losses {
    fn drop(&mut self) {
        for of_file in self.extents.chunk_by(|a, b| a.0 == b.0) {
            let path = self.namespace.path(of_file[0].0);
            for (_, extent) in of_file {
                log::error!(
                    "{path:?}: {} bytes at offset {} are damaged and now read as an error",
                    u64::from(extent.blocks) * BLOCK_BYTES,
                    extent.start * BLOCK_BYTES,
                );
            }
        }
    }
}

impl StoreGuard<'_> {
    /// Whether a panic has begun since the lock was taken.
    pub fn is_interrupted(&self) -> bool {
        thread::panicking() && !self.was_unwinding
    }

    pub(super) fn log_loss_after_unlock(&mut self, ino: Ino, extent: Extent) {
        let new = || Losses { namespace: self.store.namespace().freeze(), extents: Vec::new() };
        self.losses.get_or_insert_with(|| new().into()).extents.push((ino, extent));
    }
}

impl Deref for StoreGuard<'_> {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl DerefMut for StoreGuard<'_> {
    fn deref_mut(&mut self) -> &mut Store {
        &mut self.store
    }
}

impl Drop for StoreGuard<'_> {
    fn drop(&mut self) {
        if self.is_interrupted() && self.store.journal().is_some() {
            self.store.poison();
        }
        self.store.end_hold();
        work::end_hold();
    }
}
