//! The running totals that a volume keeps from mkfs on.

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
}

/// How many counters there are.
pub const COUNTERS: usize = Counter::DroppedBytes as usize + 1;

#[derive(Debug, Default)]
pub struct Counters([AtomicU64; COUNTERS]);

impl Counters {
    pub fn add(&self, counter: Counter, amount: u64) {
        self.0[counter as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Ordering::Relaxed)
    }

    pub fn save(&self) -> Vec<u64> {
        self.0.iter().map(|total| total.load(Ordering::Relaxed)).collect()
    }

    /// Adds the totals of earlier mounts.
    pub fn carry_over(&self, saved: &[u64]) {
        for (total, saved) in self.0.iter().zip(saved) {
            total.fetch_add(*saved, Ordering::Relaxed);
        }
    }
}
