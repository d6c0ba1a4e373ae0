//! Files that a received snapshot has changed behind the kernel's back.
//!
//! With its writeback cache the kernel keeps a file's size and times itself, and no notification
//! corrects them. So requests about such a file get ESTALE, which makes the kernel look its name up
//! again. It then gets a new generation, for which it makes a new inode and gives up the old one.

use dashmap::DashMap;
use fuser::Generation;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::convert::GENERATION;
use crate::units::Ino;

#[derive(Default)]
struct Replacements {
    count: u64,
    /// Whether the kernel has yet to be told of the last one.
    is_stale: bool,
}

#[derive(Default)]
pub struct StaleFiles {
    files: DashMap<Ino, Replacements>,
    replacing: RwLock<()>,
}

impl StaleFiles {
    /// Keeps a file from being replaced while the guard lives. `None` means that the kernel's inode
    /// is from before the last time that it was.
    pub fn keep_current(&self, ino: Ino) -> Option<RwLockReadGuard<'_, ()>> {
        let guard = self.replacing.read();
        self.files.get(&ino).is_none_or(|file| !file.is_stale).then_some(guard)
    }

    pub fn is_stale(&self, ino: Ino) -> bool {
        self.keep_current(ino).is_none()
    }

    /// Held from before files change until they have been marked.
    pub fn begin_replacing(&self) -> RwLockWriteGuard<'_, ()> {
        self.replacing.write()
    }

    pub fn mark_replaced(&self, ino: Ino) {
        let mut file = self.files.entry(ino).or_default();
        (file.count, file.is_stale) = (file.count + 1, true);
    }

    pub fn forget(&self, ino: Ino) {
        self.files.remove(&ino);
    }

    /// The generation of a file that has been replaced. Attributes that go with it must be read
    /// after it.
    pub fn generation(&self, ino: Ino) -> Option<Generation> {
        self.files.get(&ino).map(|file| Generation(file.count))
    }

    /// Notes that the kernel is about to get an entry with this generation.
    pub fn announce(&self, ino: Ino, generation: Generation) {
        if generation != GENERATION
            && let Some(mut file) = self.files.get_mut(&ino)
        {
            file.is_stale &= file.count != generation.0;
        }
    }
}
