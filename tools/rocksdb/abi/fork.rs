//! Keeps a forked child away from its parent's volumes.
//!
//! The child has none of a volume's threads, and its copy of the metadata goes out of date. It also
//! must not keep the device locked once its parent has gone.

use std::os::fd::RawFd;
use std::sync::Once;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI32, AtomicU32};

use crate::boundary::{Code, Failure, Result};

/// The forks that have led to this process.
static FORKS: AtomicU32 = AtomicU32::new(0);

const VACANT: RawFd = -1;
/// The descriptors that a child closes. It cannot take a lock, so they are in a fixed table.
static DESCRIPTORS: [AtomicI32; 1024] = [const { AtomicI32::new(VACANT) }; 1024];

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    for descriptor in DESCRIPTORS.iter().map(|slot| slot.swap(VACANT, SeqCst)) {
        if descriptor != VACANT {
            // SAFETY: it belongs to a volume, which the child neither uses nor drops.
            unsafe { libc::close(descriptor) };
        }
    }
}

/// Tells a process from the one that it was forked from, without a system call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process {
    forks: u32,
}

impl Process {
    pub fn current() -> Process {
        static WATCHING: Once = Once::new();
        // SAFETY: the handler does only what is allowed after a fork.
        WATCHING.call_once(|| unsafe {
            libc::pthread_atfork(None, None, Some(in_child));
        });
        Process { forks: FORKS.load(Relaxed) }
    }

    pub fn is_current(self) -> bool {
        self.forks == FORKS.load(Relaxed)
    }

    pub fn check_is_current(self) -> Result {
        let why = "a forked child cannot use a volume that its parent opened";
        if self.is_current() { Ok(()) } else { Err(Failure::new(Code::Failed, why)) }
    }
}

/// Has children close a descriptor. It must be dropped before the descriptor is closed.
pub struct ClosedInChildren(&'static AtomicI32);

impl ClosedInChildren {
    pub fn new(descriptor: RawFd) -> Result<ClosedInChildren> {
        let take =
            |slot: &&AtomicI32| slot.compare_exchange(VACANT, descriptor, SeqCst, SeqCst).is_ok();
        let slot = DESCRIPTORS.iter().find(take).map(ClosedInChildren);
        slot.ok_or_else(|| Failure::new(Code::Failed, "this process has too many devices open"))
    }
}

impl Drop for ClosedInChildren {
    fn drop(&mut self) {
        self.0.store(VACANT, SeqCst);
    }
}
