//! The running totals that a volume keeps from mkfs on, and their recent history.

mod history;

use std::ops::{Index, IndexMut};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub use self::history::{History, Period, Tally};
use crate::units::Ino;

/// What is counted. The order is part of the format, so new counters go last.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    UserBytes,
    GcBytes,
    MetadataBytes,
    PaddingBytes,
    DeviceBytes,
    Flushes,
    ChecksumErrors,
    IoErrors,
    GcStallMicros,
    ZonesReclaimed,
    /// The hard disk's part of `DeviceBytes` and of `Flushes`.
    DiskBytes,
    DiskFlushes,
    /// File data that MIOS steered to the disk, and its part of `PaddingBytes`.
    SteeredBytes,
    DiskPaddingBytes,
    /// Writes that a mount refused for lack of space.
    RefusedWrites,
    /// Bytes that the kernel accepted from a program and the volume had no room for.
    DroppedBytes,
    /// When a scrub last ran to its end, in seconds since 1970. Like a total, it only rises.
    LastScrub,
    /// Capacity skipped by finishing zones.
    FinishBytes,
}

/// How many counters there are.
pub const COUNTERS: usize = Counter::FinishBytes as usize + 1;

/// The counters at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals(pub [u64; COUNTERS]);

impl Totals {
    /// Reads a saved list, which another version may have made shorter or longer.
    pub fn from_saved(saved: &[u64]) -> Totals {
        Totals(std::array::from_fn(|index| saved.get(index).copied().unwrap_or(0)))
    }

    /// Whether no counter is lower than in `other`.
    pub fn covers(&self, other: Totals) -> bool {
        self.0.iter().zip(other.0).all(|(&own, other)| own >= other)
    }

    /// Keeps the higher value of each counter.
    pub fn raise(&mut self, other: Totals) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = other.max(*own));
    }
}

impl Index<Counter> for Totals {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl IndexMut<Counter> for Totals {
    fn index_mut(&mut self, counter: Counter) -> &mut u64 {
        &mut self.0[counter as usize]
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    totals: [AtomicU64; COUNTERS],
    history: Mutex<History>,
    /// The user bytes at which the history is next advanced.
    next_advance: AtomicU64,
}

impl Counters {
    pub fn add(&self, counter: Counter, amount: u64) {
        self.totals[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    /// The size of the device sets how far back the history goes.
    pub fn add_user_bytes(&self, bytes: u64, device_bytes: u64) {
        self.add(Counter::UserBytes, bytes);
        let written = self.get(Counter::UserBytes);
        if written >= self.next_advance.load(Ordering::Relaxed) {
            let interval = self.history.lock().advance(&self.totals().0, device_bytes);
            self.next_advance.store(written.saturating_add(interval), Ordering::Relaxed);
        }
    }

    pub fn add_gc_bytes(&self, bytes: u64, file: Ino, directory: Option<Ino>) {
        self.add(Counter::GcBytes, bytes);
        self.history.lock().copied(file, directory, bytes);
    }

    /// The recent past as one period.
    pub fn recent(&self) -> Period {
        self.history.lock().whole()
    }

    pub fn save_history(&self) -> Vec<Period> {
        self.history.lock().save()
    }

    pub fn set_history(&self, history: History) {
        *self.history.lock() = history;
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.totals[counter as usize].load(Ordering::Relaxed)
    }

    pub fn raise(&self, counter: Counter, value: u64) {
        self.totals[counter as usize].fetch_max(value, Ordering::Relaxed);
    }

    pub fn totals(&self) -> Totals {
        Totals(self.totals.each_ref().map(|total| total.load(Ordering::Relaxed)))
    }

    pub fn save(&self) -> Vec<u64> {
        self.totals().0.into()
    }

    /// Adds the totals of earlier mounts.
    pub fn carry_over(&self, saved: &[u64]) {
        for (total, saved) in self.totals.iter().zip(saved) {
            total.fetch_add(*saved, Ordering::Relaxed);
        }
    }
}
