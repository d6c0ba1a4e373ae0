//! The counters that are durable. Commands show these, so that no counter falls after a crash.
//!
//! To keep them current, asking for them causes a commit, but only if something other than commits
//! has been counted since the last. So watching an idle volume writes nothing.

use std::time::{Duration, Instant};

use super::{Core, Status, Volume};
use crate::counters::Counter;
use crate::error::Result;

/// How long a status waits for its commit, before it shows the counters of an earlier one.
const COMMIT_WAIT: Duration = Duration::from_secs(2);

/// The counters that a commit itself raises.
const COSTS_OF_COMMITS: [Counter; 6] = [
    Counter::MetadataBytes,
    Counter::PaddingBytes,
    Counter::DeviceBytes,
    Counter::Flushes,
    Counter::DiskBytes,
    Counter::DiskFlushes,
];

/// A volume that takes no changes can save nothing, and must still show what goes wrong.
const SHOWN_IF_UNSAVED: [Counter; 4] =
    [Counter::ChecksumErrors, Counter::IoErrors, Counter::DroppedBytes, Counter::LastScrub];

impl Volume {
    /// The status with counters that a crash cannot lower.
    #[doc(hidden)]
    pub fn durable_status(&self) -> Status {
        let core = &self.core;
        let mut wanted = core.queue.counters.totals();
        COSTS_OF_COMMITS.into_iter().for_each(|counter| wanted[counter] = 0);
        if !core.committer.saved_counters().covers(wanted) && self.is_writable() {
            if self.threads.lock().is_empty() {
                // A failure is latched, and the status shows it.
                let _ = core.save_counters();
            } else {
                // The committer's thread commits, so that this call returns even while the device
                // stalls.
                core.committer.await_counters(wanted, Instant::now() + COMMIT_WAIT);
            }
        }
        let mut totals = core.committer.saved_counters();
        if !self.is_writable() {
            for counter in SHOWN_IF_UNSAVED {
                totals[counter] = core.queue.counters.get(counter);
            }
        }
        self.status_with(totals)
    }
}

impl Core {
    /// Commits, even if only counters have changed.
    pub(super) fn save_counters(&self) -> Result<()> {
        self.begin()?.record_progress();
        self.commit()
    }
}
