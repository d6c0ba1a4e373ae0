//! The recent past: where the counters stood a while ago, and whose data GC has copied since.
//!
//! It is kept as a few periods, of which the oldest is dropped when a new one begins. Only writes
//! end a period, so an idle volume still tells of its last work.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::SystemTime;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::units::Ino;

const PERIODS: usize = 4;
/// A period ends once users have written this part of the device's size, or after this long.
const PERIODS_PER_DEVICE: u64 = 8;
const PERIOD_SECONDS: u64 = 6 * 3600;
/// How much is written between two looks at the clock.
const BYTES_BETWEEN_CHECKS: u64 = 1 << 20;
/// The files of a period, and its directories, that are kept in memory and that are saved.
const KEPT: usize = 1024;
const SAVED: usize = 10;
/// Keeps an anchor short, whatever the last one held.
const MOST_COUNTERS: usize = 64;

/// The bytes copied, by inode. When it grows too large it forgets those with the fewest, so a
/// figure may be too low and is never too high.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<(Ino, u64)>", into = "Vec<(Ino, u64)>")]
pub struct Tally(FxHashMap<Ino, u64>);

impl Tally {
    fn add(&mut self, ino: Ino, bytes: u64) {
        if self.0.len() >= 2 * KEPT && !self.0.contains_key(&ino) {
            *self = self.largest(KEPT);
        }
        let total = self.0.entry(ino).or_default();
        *total = total.saturating_add(bytes);
    }

    fn largest(&self, count: usize) -> Tally {
        Tally(Vec::from(self.clone()).into_iter().take(count).collect())
    }
}

impl From<Vec<(Ino, u64)>> for Tally {
    fn from(list: Vec<(Ino, u64)>) -> Tally {
        Tally(list.into_iter().collect())
    }
}

/// The largest first.
impl From<Tally> for Vec<(Ino, u64)> {
    fn from(tally: Tally) -> Vec<(Ino, u64)> {
        let mut list: Vec<_> = tally.0.into_iter().collect();
        list.sort_unstable_by_key(|&(ino, bytes)| (Reverse(bytes), ino));
        list
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Period {
    /// When it began, in seconds since 1970, or 0 under a seed.
    began: u64,
    /// The counters at that time, of which the first is the bytes that users had written.
    pub counters: Vec<u64>,
    pub files: Tally,
    /// A directory is charged for the files that are directly in it.
    pub directories: Tally,
}

#[derive(Debug, Default)]
pub struct History {
    /// The oldest is first.
    periods: VecDeque<Period>,
    reads_clock: bool,
}

impl History {
    /// Goes on from the `saved` periods, or begins with `counters` if there are none.
    pub fn resume(saved: &[Period], counters: &[u64], reads_clock: bool) -> History {
        let periods = saved[saved.len().saturating_sub(PERIODS)..].iter().cloned().collect();
        let mut history = History { periods, reads_clock };
        if saved.is_empty() {
            history.begin_period(counters, history.now());
        }
        history
    }

    pub fn save(&self) -> Vec<Period> {
        let shortened = |period: &Period| Period {
            counters: period.counters.iter().copied().take(MOST_COUNTERS).collect(),
            files: period.files.largest(SAVED),
            directories: period.directories.largest(SAVED),
            ..*period
        };
        self.periods.iter().map(shortened).collect()
    }

    fn now(&self) -> u64 {
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        if self.reads_clock { now() } else { 0 }
    }

    fn begin_period(&mut self, counters: &[u64], began: u64) {
        if self.periods.len() == PERIODS {
            self.periods.pop_front();
        }
        self.periods.push_back(Period { began, counters: counters.into(), ..Period::default() });
    }

    /// Begins a new period if it is time. Returns how much may be written before the next call.
    pub fn advance(&mut self, counters: &[u64], device_bytes: u64) -> u64 {
        let period_bytes = device_bytes / PERIODS_PER_DEVICE;
        self.advance_at(counters, period_bytes, self.now());
        BYTES_BETWEEN_CHECKS.min(period_bytes / 8)
    }

    fn advance_at(&mut self, counters: &[u64], period_bytes: u64, now: u64) {
        let Some(last) = self.periods.back() else { return };
        let written = counters[0].saturating_sub(last.counters.first().copied().unwrap_or(0));
        if written >= period_bytes || now.abs_diff(last.began) >= PERIOD_SECONDS {
            self.begin_period(counters, now);
        }
    }

    pub fn copied(&mut self, file: Ino, directory: Option<Ino>, bytes: u64) {
        let Some(period) = self.periods.back_mut() else { return };
        period.files.add(file, bytes);
        directory.into_iter().for_each(|directory| period.directories.add(directory, bytes));
    }

    /// All the periods as one.
    pub fn whole(&self) -> Period {
        let mut whole = self.periods.front().cloned().unwrap_or_default();
        for Period { files, directories, .. } in self.periods.iter().skip(1) {
            for (sum, part) in [(&mut whole.files, files), (&mut whole.directories, directories)] {
                part.0.iter().for_each(|(&ino, &bytes)| sum.add(ino, bytes));
            }
        }
        whole
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_that_is_written_slowly_forgets_after_a_day() {
        let mut history = History::resume(&[], &[0], false);
        history.copied(Ino(2), None, 4096);
        for hour in 1..=24 {
            assert_eq!(Vec::from(history.whole().files), [(Ino(2), 4096)]);
            history.advance_at(&[hour], 1 << 40, hour * 3600);
        }
        assert_eq!((history.whole().files, history.whole().counters), (Tally::default(), vec![6]));
    }

    #[test]
    fn the_file_that_is_copied_most_stands_out_among_any_number_of_others() {
        let mut history = History::resume(&[], &[0], false);
        for other in 0..20_000 {
            history.copied(Ino(other + 10), Some(Ino::ROOT), 4096);
            if other % 100 == 0 {
                history.copied(Ino(2), Some(Ino(3)), 4096);
            }
        }
        let Period { files, directories, .. } = history.whole();
        assert!(files.0.len() <= 2 * KEPT && history.save()[0].files.0.len() == SAVED);
        assert_eq!(Vec::from(files)[0], (Ino(2), 200 * 4096));
        assert_eq!(Vec::from(directories), [(Ino::ROOT, 20_000 * 4096), (Ino(3), 200 * 4096)]);
    }
}
