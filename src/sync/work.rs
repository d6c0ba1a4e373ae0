//! Counts what a thread does under the store's lock, so that tests can bound it without a clock.
//! A build without debug assertions counts nothing.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    /// How often the lock was taken.
    pub holds: u64,
    /// The most inodes, directory entries, extents and zones that one hold went through. Maps are
    /// counted by whole leaves, leaving out the leaf that a search begins in.
    pub longest_hold: u64,
}

thread_local! {
    static WORK: Cell<Work> = const { Cell::new(Work { holds: 0, longest_hold: 0 }) };
    static ITEMS: Cell<u64> = const { Cell::new(0) };
}

/// Runs `task`, and returns what it did under the lock on this thread.
#[cfg(debug_assertions)]
pub fn measure(task: impl FnOnce()) -> Work {
    WORK.take();
    task();
    WORK.take()
}

pub(crate) fn count_items(items: usize) {
    if cfg!(debug_assertions) {
        ITEMS.set(ITEMS.get() + items as u64);
    }
}

pub(crate) fn begin_hold() {
    if cfg!(debug_assertions) {
        ITEMS.set(0);
    }
}

pub(crate) fn end_hold() {
    if cfg!(debug_assertions) {
        let Work { holds, longest_hold } = WORK.get();
        WORK.set(Work { holds: holds + 1, longest_hold: longest_hold.max(ITEMS.get()) });
    }
}
