//! A device's history, which can be cut at any command after the workload has run once.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::cache::{Cached, Command};
use super::{History, SimDevice};

/// The commands that a device completed since [`SimDevice::record`].
///
/// A point in it is a value of [`SimDevice::commands`]. A workload notes that value after each
/// acknowledgement; a cut at that point or later must then hold what was acknowledged.
#[derive(Clone)]
pub struct Recording {
    start: Cached,
    log: Vec<Command>,
    /// The state at the last point asked for, so that rising points replay each command once.
    cursor: Cached,
}

/// What one power cut left.
pub struct Cut {
    /// How many commands had completed.
    pub command: u64,
    pub device: Arc<SimDevice>,
}

impl SimDevice {
    /// Starts a recording, in place of any earlier one. It keeps every written block in memory.
    pub fn record(&self) {
        let mut state = self.state.lock();
        state.history = Some(History { start: state.medium.clone(), log: Vec::new() });
    }

    /// Ends the recording that [`SimDevice::record`] started.
    pub fn take_recording(&self) -> Recording {
        let history = self.state.lock().history.take();
        let History { start, log } = history.expect("`record` starts a recording");
        Recording { cursor: start.clone(), start, log }
    }
}

impl Recording {
    /// Every point, from before the first recorded command to after the last.
    pub fn points(&self) -> RangeInclusive<u64> {
        self.start.commands..=self.start.commands + self.log.len() as u64
    }

    /// What [`SimDevice::power_cut`] would have returned at a point.
    pub fn power_cut(&mut self, command: u64, seed: u64) -> Arc<SimDevice> {
        SimDevice::open(Cached::new(self.seek(command).survivor(seed)))
    }

    /// What [`SimDevice::reopen`] would have returned at a point.
    pub fn reopen(&mut self, command: u64) -> Arc<SimDevice> {
        SimDevice::open(self.seek(command).clone())
    }

    /// One power cut at every point. `power_cut(cut.command, seed)` repeats any of them.
    pub fn cuts(&mut self, seed: u64) -> impl Iterator<Item = Cut> {
        self.points().map(move |command| Cut { command, device: self.power_cut(command, seed) })
    }

    fn seek(&mut self, command: u64) -> &Cached {
        assert!(self.points().contains(&command), "command {command} was not recorded");
        if command < self.cursor.commands {
            self.cursor = self.start.clone();
        }
        while self.cursor.commands < command {
            let next = (self.cursor.commands - self.start.commands) as usize;
            self.cursor.apply(self.log[next].clone());
        }
        &self.cursor
    }
}
