//! What a background thread sleeps on.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::meta::lock::StoreLock;
use crate::sync::{Condvar, Mutex};

/// How long a thread rests after it found nothing that it could do.
pub(super) const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Bell {
    rung: Mutex<bool>,
    condvar: Condvar,
    stopped: AtomicBool,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.condvar.notify_one();
    }

    /// Tells the thread to end.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
        self.ring();
    }

    /// Whether the thread should go on.
    pub fn is_running(&self, store: &StoreLock) -> bool {
        !self.stopped.load(Relaxed) && store.lock().check_writable().is_ok()
    }

    pub fn wait(&self, deadline: Option<Instant>) {
        let mut rung = self.rung.lock();
        match deadline {
            Some(deadline) => {
                self.condvar.wait_while_until(&mut rung, |rung| !*rung, deadline);
            }
            None => self.condvar.wait_while(&mut rung, |rung| !*rung),
        }
        *rung = false;
    }
}
