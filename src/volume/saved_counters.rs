//! The counters that are durable. Commands show these, so that no counter falls after a crash.
//!
//! To keep them current, asking for them causes a commit, but only if something other than commits
//! has been counted since the last. So watching an idle volume writes nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Core, Status, Volume};
use crate::counters::{Counter, Totals};
use crate::error::Result;
use crate::sync::{Condvar, Mutex};

/// How long a status waits for its commit, before it shows the counters of an earlier one.
const PATIENCE: Duration = Duration::from_secs(2);

/// What a commit itself adds to.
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

pub(super) struct SavedCounters {
    totals: Mutex<Totals>,
    raised: Condvar,
}

impl SavedCounters {
    pub(super) fn new(totals: Totals) -> SavedCounters {
        SavedCounters { totals: Mutex::new(totals), raised: Condvar::new() }
    }

    /// Notes that a commit or an anchor with these totals is durable.
    pub(super) fn raise(&self, durable: Totals) {
        self.totals.lock().raise(durable);
        self.raised.notify_all();
    }

    fn get(&self) -> Totals {
        *self.totals.lock()
    }
}

impl Volume {
    /// The status with counters that a crash cannot lower.
    #[doc(hidden)]
    pub fn durable_status(&self) -> Status {
        let (core, saved) = (&self.core, &self.core.saved_counters);
        let mut wanted = core.queue.counters.totals();
        COSTS_OF_COMMITS.into_iter().for_each(|counter| wanted[counter] = 0);
        if !saved.get().covers(wanted) && self.is_writable() {
            if self.threads.lock().is_empty() {
                // A failure is latched, and the status shows it.
                let _ = core.save_counters();
            } else {
                // The committer does it, so that a status is had even while the device stalls.
                core.signals.counters_wanted.store(true, Relaxed);
                core.signals.committer.ring();
                let behind = |totals: &mut Totals| !totals.covers(wanted);
                saved.raised.wait_while_until(
                    &mut saved.totals.lock(),
                    behind,
                    Instant::now() + PATIENCE,
                );
            }
        }
        let mut totals = saved.get();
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
