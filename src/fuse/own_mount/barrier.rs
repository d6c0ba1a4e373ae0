//! Waits until the daemon has stored every page that the kernel has sent for write-back.
//!
//! Before Linux 6.16 the kernel counts a page as written once it has queued a copy, and the calls
//! that wait for more take the inode's lock, which the request that is waiting may hold. But the
//! close of a directory joins the same queue. So a visitor closes one for each request thread, and
//! each thread that gets one waits for the others. When all wait, none has an earlier request left.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Marks the directories of a barrier when they are opened.
pub const BARRIER_FLAG: i32 = libc::O_DSYNC;
/// How long a request thread waits for the others, one of which may need it.
const THREAD_LIMIT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Round {
    waiting: usize,
    finished: usize,
    passed: bool,
}

pub struct Barrier {
    threads: usize,
    /// Two barriers at once would each get only some of the threads.
    turn: Mutex<()>,
    round: Mutex<Round>,
    changed: Condvar,
}

impl Barrier {
    pub(super) fn new(threads: usize) -> Barrier {
        Barrier { threads, turn: Mutex::new(()), round: Mutex::default(), changed: Condvar::new() }
    }

    /// Opens the directories with `open` and closes them. Returns whether all threads met.
    pub(super) fn pass<T>(&self, open: impl Fn() -> Option<T>) -> bool {
        let _turn = self.turn.lock();
        *self.round.lock() = Round::default();
        let directories: Vec<_> = (0..self.threads).map_while(|_| open()).collect();
        let opened = directories.len();
        drop(directories);
        let mut round = self.round.lock();
        self.changed.wait_while(&mut round, |round| round.finished < opened);
        round.passed
    }

    pub(super) fn arrive(&self) {
        let mut round = self.round.lock();
        round.waiting += 1;
        round.passed |= round.waiting == self.threads;
        self.changed.notify_all();
        // Once one thread has given up, the rest need not wait.
        let is_pending = |round: &mut Round| !round.passed && round.finished == 0;
        self.changed.wait_while_for(&mut round, is_pending, THREAD_LIMIT);
        round.waiting -= 1;
        round.finished += 1;
        self.changed.notify_all();
    }
}
