//! Guesses when a write-back is the first half of an fsync, so that its commit can begin while the
//! kernel wakes the program and sends the second half. A wrong guess costs a flush and a block.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};
use parking_lot::Mutex;

use crate::units::Ino;

/// How often in a row a file must have had one write-back and then an fsync.
const STREAK: u32 = 4;

/// The file that was last written back. Only one is tracked: when several are synced at once they
/// share commits, and an early one would gain nothing.
#[derive(Default)]
struct Latest {
    ino: Option<Ino>,
    unsynced_writes: u32,
    streak: u32,
}

#[derive(Default)]
pub struct EarlyCommit(Mutex<Latest>);

impl EarlyCommit {
    /// Notes a write-back, and returns whether an fsync is expected to follow it.
    pub fn written_back(&self, ino: Ino) -> bool {
        let mut latest = self.0.lock();
        if latest.ino != Some(ino) || latest.unsynced_writes > 0 {
            *latest = Latest { ino: Some(ino), streak: 0, ..*latest };
        }
        latest.unsynced_writes = latest.unsynced_writes.saturating_add(1);
        latest.streak >= STREAK
    }

    pub fn synced(&self, ino: Ino) {
        let mut latest = self.0.lock();
        if latest.ino == Some(ino) {
            let follows_one_write = std::mem::take(&mut latest.unsynced_writes) == 1;
            latest.streak = if follows_one_write { latest.streak.saturating_add(1) } else { 0 };
        }
    }
}

/// Whether the kernel's clock for files has moved on since `mtime`. It then sends the file's new
/// times between the write-back and the fsync, and they would need a commit of their own.
pub fn has_clock_ticked_since(mtime: SystemTime) -> bool {
    let now = clock_gettime(ClockId::CLOCK_REALTIME_COARSE).map(Duration::from);
    now.ok().is_none_or(|now| SystemTime::UNIX_EPOCH + now > mtime)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fsync_is_expected_only_of_one_file_that_keeps_syncing_each_write() {
        let guess = EarlyCommit::default();
        let write_and_sync = |ino| (guess.written_back(ino), guess.synced(ino)).0;
        assert!(
            (0..6).map(|_| write_and_sync(Ino(2))).eq([false, false, false, false, true, true])
        );
        assert!(guess.written_back(Ino(2)) && !guess.written_back(Ino(2)));
        assert!((0..20).all(|turn| !write_and_sync(Ino(2 + turn % 2))));
    }
}
