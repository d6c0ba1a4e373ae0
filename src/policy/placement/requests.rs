//! For policies that were designed for a block device, and count requests to ranges of addresses.
//!
//! A policy sees runs and not requests: the mount splits a write where the old data's history
//! changes, and the lab splits it into blocks. So a run that starts where the last one ended is
//! taken as part of the same request.

use std::ops::Range;

use super::Run;
use crate::units::Ino;

/// A range of one file that was written in order.
#[derive(Clone)]
pub struct Request {
    pub ino: Ino,
    pub blocks: Range<u64>,
}

/// A piece of a file, of a size that the policy chooses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Chunk {
    pub ino: Ino,
    pub index: u64,
}

impl Chunk {
    /// The most chunks that a policy keeps in memory.
    pub const MAX_TRACKED: usize = 1 << 18;
    /// The most chunks that a policy keeps in a checkpoint, at up to four words each.
    pub const MAX_SAVED: usize = 2000;

    /// The chunk in which `run` starts.
    pub fn of(run: &Run, chunk_blocks: u64) -> Chunk {
        Chunk { ino: run.ino, index: run.start / chunk_blocks }
    }
}

/// Joins users' runs into requests.
#[derive(Default)]
pub struct Requests {
    current: Option<Request>,
}

impl Requests {
    /// Whether `run` starts where the last one ended.
    pub fn continues(&self, run: &Run) -> bool {
        self.current
            .as_ref()
            .is_some_and(|last| (last.ino, last.blocks.end) == (run.ino, run.start))
    }

    /// The chunks that `run` writes to, leaving out one that its request has written to already.
    pub fn new_chunks(&self, run: &Run, chunk_blocks: u64) -> impl Iterator<Item = Chunk> + use<> {
        let first = match self.continues(run) {
            true => run.start.div_ceil(chunk_blocks),
            false => run.start / chunk_blocks,
        };
        let (ino, end) = (run.ino, run.start + u64::from(run.blocks));
        (first..end.div_ceil(chunk_blocks)).map(move |index| Chunk { ino, index })
    }

    /// Adds a run. If it starts a request, gives the one that is now complete.
    pub fn push(&mut self, run: &Run) -> Option<Request> {
        let (continues, end) = (self.continues(run), run.start + u64::from(run.blocks));
        match &mut self.current {
            Some(request) if continues => {
                request.blocks.end = end;
                None
            }
            current => current.replace(Request { ino: run.ino, blocks: run.start..end }),
        }
    }
}

/// The `count` smallest of `items`, in order, without sorting the rest.
pub fn least<T: Ord>(items: impl Iterator<Item = T>, count: usize) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    if items.len() > count {
        items.select_nth_unstable(count);
        items.truncate(count);
    }
    items.sort_unstable();
    items
}
