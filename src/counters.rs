//! The running totals that a volume keeps from mkfs on.

use std::ops::{Index, IndexMut};
use std::sync::atomic::{AtomicU64, Ordering};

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
pub struct Counters([AtomicU64; COUNTERS]);

impl Counters {
    pub fn add(&self, counter: Counter, amount: u64) {
        self.0[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Ordering::Relaxed)
    }

    pub fn raise(&self, counter: Counter, value: u64) {
        self.0[counter as usize].fetch_max(value, Ordering::Relaxed);
    }

    pub fn totals(&self) -> Totals {
        Totals(self.0.each_ref().map(|total| total.load(Ordering::Relaxed)))
    }

    pub fn save(&self) -> Vec<u64> {
        self.totals().0.into()
    }

    /// Adds the totals of earlier mounts.
    pub fn carry_over(&self, saved: &[u64]) {
        for (total, saved) in self.0.iter().zip(saved) {
            total.fetch_add(*saved, Ordering::Relaxed);
        }
    }
}
