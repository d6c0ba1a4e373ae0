//! Stops programs for a moment, so that the volume has all that they have written, and no change
//! without the writes that came before it.
//!
//! A cached write begins by asking for its file's attributes if they have expired, and holds no lock
//! while it waits for them. So a pause expires them, and leaves those requests unanswered. A thread
//! that had its answer just before may still cache one write, and go on to rename a file. So the
//! changes that reach the volume at once wait too, from before the last write-back. A store through
//! a mapping asks nothing, and cannot be paused.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};

use parking_lot::MutexGuard;

use super::allowance::Allowance;
use super::{Claim, Space, Want};
use crate::units::Ino;

/// How often the last write-back is tried with the gate shut.
const MOST_TRIES: usize = 4;

/// Programs go on when this is dropped, in whatever room there is by then.
pub struct Pause<'a> {
    space: &'a Space,
    _turn: MutexGuard<'a, ()>,
}

impl Space {
    /// This waits for requests to be served, so a request thread must not call it.
    pub fn pause(&self) -> Pause<'_> {
        let pause = Pause { space: self, _turn: self.pause_turn.lock() };
        // Most pages can be stored while programs still write.
        self.cache.write_back_all();
        self.is_paused.store(true, SeqCst);
        self.expire_writers();
        self.cache.try_to_save_all();
        for _ in 0..MOST_TRIES {
            self.gate.shut();
            // A file that was being created has only now been given its attributes.
            self.expire_writers();
            self.cache.write_back_all();
            if self.gate.is_shut() {
                break;
            }
        }
        pause
    }

    /// Called before a change that does not go through the kernel's cache.
    pub fn before_change(&self) {
        if self.is_paused.load(SeqCst) {
            self.gate.pass();
        }
    }

    /// Claims `bytes`, and waits until no dirty page needs them. A request thread must not call it.
    pub fn await_room(self: &Arc<Self>, bytes: u64) -> Claim {
        let (claim, is_ready) = self.claim(Ino::ROOT, bytes);
        if !is_ready {
            let (ready, waiting) = mpsc::channel::<()>();
            self.when(self.inner.lock(), Want::Space(Ino::ROOT), move |_| drop(ready));
            let _ = waiting.recv();
        }
        claim
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let space = self.space;
        let mut inner = space.inner.lock();
        inner.allowance = Allowance::none();
        *space.allowance_end.write() = inner.allowance.end;
        space.update(&mut inner);
        space.is_paused.store(false, SeqCst);
        space.gate.open();
    }
}
