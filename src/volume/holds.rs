//! Holding inodes, and deleting those that have no name and no hold.

use super::admission::Admitted;
use super::{Core, Volume, trace};
use crate::error::Result;
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::recording::Event;
use crate::units::Ino;

impl Volume {
    /// Keeps an inode, and its data, even if it loses its last name. Each call needs a
    /// [`Volume::release`]; closing the volume or a crash releases all.
    pub fn hold(&self, ino: Ino) -> Result<()> {
        let store = self.core.store.lock();
        store.namespace().any_inode(ino)?;
        self.core.holds.add(ino);
        Ok(())
    }

    /// Undoes `count` holds.
    pub fn release(&self, ino: Ino, count: u64) {
        if self.core.holds.remove(ino, count) {
            self.core.delete_if_orphan(ino);
        }
    }

    /// All names of those of some files that are held, each with its directory.
    pub(crate) fn names_of_held(&self, files: impl Iterator<Item = Ino>) -> Vec<(Ino, Vec<u8>)> {
        let held = files.filter(|&ino| self.core.holds.is_held(ino)).collect();
        self.core.store.frozen_namespace().names_of(&held)
    }
}

impl Core {
    /// Whether an inode has no name and no hold.
    pub(super) fn is_orphan(&self, store: &Store, ino: Ino) -> bool {
        store.namespace().inode(ino).is_ok_and(|inode| inode.record.nlink == 0)
            && !self.holds.is_held(ino)
    }

    /// Deletes an inode that has no name and is not held.
    pub(super) fn delete_unless_needed(&self, store: &mut Transaction<'_>, ino: Ino) {
        if self.is_orphan(store, ino) {
            store.delete(ino);
            self.trace(|| Event::Delete(trace::file(ino)));
        }
    }

    /// On a volume that takes no changes the orphan stays, and the next mount deletes it.
    pub(super) fn delete_if_orphan(&self, ino: Ino) {
        if !self.is_orphan(&self.store.lock(), ino) {
            return;
        }
        if let Ok(mut store) = self.begin() {
            self.delete_unless_needed(&mut store, ino);
            self.end_removal(store);
        }
    }

    /// Ends a transaction that may have removed many extents, and frees their space in short holds
    /// of the lock. Returns whether there were any to free.
    pub(super) fn end_removal(&self, store: Admitted<'_>) -> bool {
        let has_detached = store.has_detached();
        drop(store);
        if has_detached {
            self.store.free_detached();
            // An empty transaction tells the background threads of the zones that have died.
            drop(self.begin());
        }
        has_detached
    }
}
