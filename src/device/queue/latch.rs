//! Stops all writing once a command has failed.
//!
//! Other zones may have commands under way at that moment. The failure is made known only after
//! those have ended, so whoever learns of it knows that the device will not change any more.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use crate::counters::{Counter, Counters};
use crate::sync::RwLock;

pub(super) struct Latch {
    counters: Arc<Counters>,
    /// Each command holds this for reading while it is under way.
    under_way: RwLock<()>,
    /// No command begins once this is set.
    first_failure: OnceLock<String>,
    /// Whether the commands that began before the failure have ended.
    settled: AtomicBool,
}

impl Latch {
    pub fn new(counters: Arc<Counters>) -> Latch {
        let (under_way, first_failure, settled) = Default::default();
        Latch { counters, under_way, first_failure, settled }
    }

    pub fn failure(&self) -> Option<&str> {
        self.first_failure.get().filter(|_| self.settled.load(Acquire)).map(String::as_str)
    }

    pub fn check(&self) -> io::Result<()> {
        self.failure().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    /// Runs a command, unless one has failed. A panic in it counts as its failure.
    pub fn run<T>(&self, command: impl FnOnce() -> Result<T, String>) -> io::Result<T> {
        let panic_guard = PanicGuard { latch: self, was_unwinding: std::thread::panicking() };
        let under_way = self.under_way.read();
        if self.first_failure.get().is_none() {
            match command() {
                Ok(value) => return Ok(value),
                Err(failure) => self.record(failure),
            }
        }
        drop((under_way, panic_guard));
        self.settle();
        Err(io::Error::other(self.failure().expect("a failure has been recorded")))
    }

    fn record(&self, failure: String) {
        log::error!("{failure}; the volume is read-only until it is mounted again");
        self.counters.add(Counter::IoErrors, 1);
        self.first_failure.get_or_init(|| failure);
    }

    fn settle(&self) {
        drop(self.under_way.write());
        self.settled.store(true, Release);
    }
}

struct PanicGuard<'a> {
    latch: &'a Latch,
    was_unwinding: bool,
}

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.was_unwinding {
            self.latch.record("a thread panicked while it wrote to the device".into());
            self.latch.settle();
        }
    }
}
