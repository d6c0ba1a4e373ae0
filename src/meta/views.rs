//! Views of the files that are being read, from which a read is planned without the store's lock.
//!
//! A file's first read takes the lock and publishes its view. Invariants:
//! - A view equals its file. It is withdrawn before the file changes, and published again as the
//!   lock is released. A read in between waits for the lock, so it never sees half a transaction.
//! - A read takes its leases while it holds the view, and withdrawing waits for that. So a lease is
//!   always taken before the blocks die.
//!
//! A view shares a large file's extents. Since it is gone before they change, none are copied.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use rustc_hash::FxBuildHasher;

use super::read_plan::{FileState, ReadPlan};
use super::zone_file::ZoneFile;
use crate::units::Ino;
use crate::zones::leases::Leases;

/// The most files that have a view.
const MAX_VIEWS: usize = 8192;

struct View {
    size: u64,
    has_damage: bool,
    extents: ZoneFile,
    /// The bytes of the inline blocks, by block and in order.
    inline: Vec<(u64, Arc<[u8]>)>,
    was_read: AtomicBool,
}

/// The readers' side.
pub(super) struct Views {
    files: DashMap<Ino, View, FxBuildHasher>,
    leases: Leases,
}

impl Views {
    /// `None` if the file has no view.
    pub fn plan(&self, ino: Ino, blocks: Range<u64>) -> Option<ReadPlan> {
        let view = self.files.get(&ino)?;
        // Storing only once keeps readers on other cores from sharing a dirty cache line.
        if !view.was_read.load(Relaxed) {
            view.was_read.store(true, Relaxed);
        }
        let inline_block = |block| {
            let index = view.inline.binary_search_by_key(&block, |&(block, _)| block).ok()?;
            Some(view.inline[index].1.clone())
        };
        let View { size, has_damage, ref extents, .. } = *view;
        Some(FileState { size, has_damage, extents }.plan(blocks, &self.leases, inline_block))
    }
}

/// The side that the store's lock guards.
pub(super) struct Publisher {
    pub views: Arc<Views>,
    published: BTreeSet<Ino>,
    /// Files whose views were in use, and have been withdrawn in this hold of the lock.
    withdrawn: Vec<Ino>,
    /// Views are evicted in turn, by inode number.
    last_evicted: Ino,
}

impl Publisher {
    pub fn new(leases: Leases) -> Publisher {
        Publisher {
            views: Arc::new(Views { files: DashMap::default(), leases }),
            published: BTreeSet::new(),
            withdrawn: Vec::new(),
            last_evicted: Ino::ROOT,
        }
    }

    pub fn publish(&mut self, ino: Ino, file: &FileState<'_>, inline: Vec<(u64, Arc<[u8]>)>) {
        if self.published.len() >= MAX_VIEWS {
            self.evict_one();
        }
        let (size, has_damage, extents) = (file.size, file.has_damage, file.extents.clone());
        let view = View { size, has_damage, extents, inline, was_read: false.into() };
        self.published.insert(ino);
        self.views.files.insert(ino, view);
    }

    fn evict_one(&mut self) {
        let next = self.published.range(self.last_evicted..).next().or(self.published.first());
        let Some(&ino) = next else { return };
        self.published.remove(&ino);
        self.views.files.remove(&ino);
        self.last_evicted = ino;
    }

    /// Called before a file changes.
    pub fn withdraw(&mut self, ino: Ino) {
        if self.published.remove(&ino)
            && let Some((_, view)) = self.views.files.remove(&ino)
            && view.was_read.into_inner()
        {
            self.withdrawn.push(ino);
        }
    }

    pub fn withdraw_all(&mut self) {
        self.views.files.clear();
        self.published.clear();
        self.withdrawn.clear();
    }

    /// The next file whose view should be published again.
    pub fn next_withdrawn(&mut self) -> Option<Ino> {
        self.withdrawn.pop()
    }
}
