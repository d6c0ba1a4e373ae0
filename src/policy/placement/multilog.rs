//! MultiLog: Stoica and Ailamaki, "Improving Flash Write Performance by Using Update Frequency".
//! Data enters the hottest log, and each copy moves it one log colder. An overwrite that comes
//! sooner than its log expects may move it one log hotter. The state is the log.

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::Clock;

#[derive(Clone, Copy, Default)]
struct Log {
    live: f64,
    /// Over all its victims, the blocks that they held and the ones that were alive.
    collected: f64,
    copied: f64,
}

pub struct MultiLog {
    logs: Vec<Log>,
    zone_blocks: f64,
    random: fastrand::Rng,
}

impl MultiLog {
    pub fn new(setup: &Setup) -> MultiLog {
        MultiLog {
            logs: vec![Log::default(); setup.classes_or(6).into()],
            zone_blocks: setup.zone_blocks.into(),
            random: fastrand::Rng::with_seed(0),
        }
    }

    fn log_of(&self, stamp: Stamp) -> usize {
        (stamp.state as usize).min(self.logs.len() - 1)
    }

    fn leave(&mut self, log: usize, run: &Run) {
        self.logs[log].live = (self.logs[log].live - f64::from(run.blocks)).max(0.0);
    }

    fn enter(&mut self, log: usize, run: &Run) -> Placed {
        self.logs[log].live += f64::from(run.blocks);
        Placed { class: Class(log as u8), state: log as u32, ..Placed::default() }
    }
}

impl Placement for MultiLog {
    fn classes(&self) -> u8 {
        self.logs.len() as u8
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let Some(Stored { stamp, .. }) = replaced else { return self.enter(0, run) };
        let log = self.log_of(stamp);
        self.leave(log, run);
        let Log { live, collected, copied } = self.logs[log];
        let expected = live * copied / collected.max(1.0) / 2.0;
        // The chance of promotion is 1 - interval / expected.
        let promoted = (run.now.since(stamp.written) as f64) < expected * self.random.f64();
        self.enter(log.saturating_sub(promoted.into()), run)
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        let log = self.log_of(stamp);
        // A colder log is started only from one that holds a zone's worth.
        let established = self.logs[log].live >= self.zone_blocks;
        let demoted = self.logs.get(log + 1).is_some_and(|colder| established || colder.live > 0.0);
        self.leave(log, run);
        self.enter(log + usize::from(demoted), run)
    }

    fn collecting(&mut self, victim: &ZoneView, _: Clock) {
        if let Some(log) = self.logs.get_mut(usize::from(victim.class.0)) {
            log.collected += f64::from(victim.blocks);
            log.copied += f64::from(victim.live);
        }
    }

    fn deleted(&mut self, run: &Run, stored: Stored) {
        self.leave(self.log_of(stored.stamp), run);
    }

    fn save(&self) -> Vec<u8> {
        super::saved::encode_reals(
            self.logs.iter().flat_map(|log| [log.live, log.collected, log.copied]),
        )
    }

    fn load(&mut self, saved: &[u8]) {
        let reals = super::saved::decode_reals(saved);
        if reals.len() == 3 * self.logs.len() {
            let log = |&[live, collected, copied]: &[f64; 3]| Log { live, collected, copied };
            self.logs = reals.as_chunks().0.iter().map(log).collect();
        }
    }
}
