//! Holds changes back on their request threads, for a limited time.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A change that waits has a request thread and locks in the kernel, and whoever has shut the gate may
/// need either. So after this long it opens the gate for all.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Gate {
    is_shut: Mutex<bool>,
    opened: Condvar,
}

impl Gate {
    pub fn shut(&self) {
        *self.is_shut.lock() = true;
    }

    /// Whether nobody has passed since it was shut.
    pub fn is_shut(&self) -> bool {
        *self.is_shut.lock()
    }

    pub fn open(&self) {
        *self.is_shut.lock() = false;
        self.opened.notify_all();
    }

    pub fn pass(&self) {
        let mut is_shut = self.is_shut.lock();
        if self.opened.wait_while_for(&mut is_shut, |is_shut| *is_shut, LONGEST_WAIT).timed_out() {
            *is_shut = false;
            self.opened.notify_all();
        }
    }
}
