//! Which threads have lately begun to read which files.
//!
//! Placement needs this only when one of those threads makes a file. Until then it waits here, so
//! that a read does not take the store's lock.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::units::Ino;

/// Beyond this many reads, the oldest is forgotten.
const MAX_READS: usize = 1024;

/// Threads and files, oldest first. No other lock is taken while this one is held.
#[derive(Default)]
pub(super) struct RecentReads(Mutex<VecDeque<(u32, Ino)>>);

impl RecentReads {
    pub fn add(&self, thread: u32, ino: Ino) {
        let mut reads = self.0.lock();
        if reads.len() == MAX_READS {
            reads.pop_front();
        }
        reads.push_back((thread, ino));
    }

    /// Removes and returns the files that a thread has begun, oldest first.
    pub fn take(&self, thread: u32) -> Vec<Ino> {
        let mut files = Vec::new();
        self.0.lock().retain(|&(reader, ino)| {
            files.extend((reader == thread).then_some(ino));
            reader != thread
        });
        files
    }
}
