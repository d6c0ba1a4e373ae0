//! The lock on the store. A panic that begins while it is held poisons the volume, since half a
//! change must never be committed.

use std::ops::{Deref, DerefMut};
use std::thread;

use super::store::Store;
use crate::sync::{Mutex, MutexGuard};

pub struct StoreLock(Mutex<Store>);

impl StoreLock {
    pub fn new(store: Store) -> StoreLock {
        StoreLock(Mutex::new(store))
    }

    pub fn lock(&self) -> StoreGuard<'_> {
        StoreGuard { store: self.0.lock(), was_unwinding: thread::panicking() }
    }
}

pub struct StoreGuard<'a> {
    store: MutexGuard<'a, Store>,
    /// A destructor may take the lock while its thread unwinds from an unrelated panic. A second
    /// panic, in that destructor, aborts the process.
    was_unwinding: bool,
}

impl StoreGuard<'_> {
    /// Whether a panic has begun since the lock was taken.
    pub fn is_interrupted(&self) -> bool {
        thread::panicking() && !self.was_unwinding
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
    }
}
