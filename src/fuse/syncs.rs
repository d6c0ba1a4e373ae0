//! Answers fsyncs in groups. One request thread commits, and the requests that arrive meanwhile
//! share its next commit without keeping a thread each.

use std::time::Instant;

use fuser::{Errno, ReplyEmpty};
use parking_lot::Mutex;

use crate::control::meter::{Meter, Operation};
use crate::volume::Volume;

/// The requests for the next commit, with their arrival times. `None` while no thread commits.
#[derive(Default)]
pub struct Syncs(Mutex<Option<Vec<(ReplyEmpty, Instant)>>>);

impl Syncs {
    /// Sends `reply` after a commit that begins after this call.
    pub fn answer(&self, volume: &Volume, meter: &Meter, reply: ReplyEmpty) {
        self.join(volume, meter, vec![(reply, Instant::now())]);
    }

    /// Commits for an fsync that has yet to arrive, unless a thread is committing already.
    pub fn begin_early(&self, volume: &Volume, meter: &Meter) {
        self.join(volume, meter, Vec::new());
    }

    fn join(&self, volume: &Volume, meter: &Meter, mut group: Vec<(ReplyEmpty, Instant)>) {
        match &mut *self.0.lock() {
            Some(waiting) => return waiting.append(&mut group),
            idle => *idle = Some(Vec::new()),
        }
        loop {
            let result = volume.sync().map_err(Errno::from);
            for (reply, arrived) in group {
                meter.record(Operation::Fsync, arrived);
                match result {
                    Ok(()) => reply.ok(),
                    Err(errno) => reply.error(errno),
                }
            }
            let mut waiting = self.0.lock();
            let Some(next) = waiting.take().filter(|next| !next.is_empty()) else { return };
            (group, *waiting) = (next, Some(Vec::new()));
        }
    }
}
