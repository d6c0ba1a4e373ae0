//! Keeps writes off the disk while fsync is called often.
//!
//! A commit holds every change before it, so an fsync waits for the disk if *any* file has written
//! there since the last one. The disk could have written a megabyte or so in the time of that
//! flush. So each fsync keeps the next megabyte on the fast device: a load that syncs more often
//! than that never waits for the disk, and one that syncs seldom hardly notices.

const BYTES_PER_SYNC: u64 = 1 << 20;
/// How many fsyncs' credit can be saved up, to carry a load over a burst of other writes.
const SAVED_SYNCS: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub struct SyncCredit {
    per_sync: u64,
    left: u64,
}

impl SyncCredit {
    /// A fast device of under 64 MiB cannot afford the usual credit.
    pub fn new(fast_device_bytes: u64) -> SyncCredit {
        SyncCredit { per_sync: BYTES_PER_SYNC.min(fast_device_bytes / 64), left: 0 }
    }

    pub fn synced(&mut self) {
        self.left = (self.left + self.per_sync).min(SAVED_SYNCS * self.per_sync);
    }

    /// Whether a user's write should stay on the fast device.
    pub fn covers(&mut self, bytes: u64) -> bool {
        let covered = self.left > 0;
        self.left = self.left.saturating_sub(bytes);
        covered
    }
}
