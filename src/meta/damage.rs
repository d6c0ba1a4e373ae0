//! The damage that is known: what makes a volume `degraded`.
//!
//! A block that failed a read keeps its place, so a later read may still succeed and clear it.
//! Only GC and fsck give blocks up, as lost extents.
//!
//! Invariant: damaged blocks lie in zones. Whatever replaces or moves one clears it.
//!
//! This is about live files. A block that only snapshots have carries its mark in its extent.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::op::{DamagedBlocks, DamagedSummary, Extent, Op, Place, cost};
use crate::units::{Ino, ZoneId};
use crate::zones::table::{Role, ZoneTable};

#[derive(Default)]
pub struct Damage {
    /// The end of each run of damaged blocks, by its file and start. No two runs touch.
    runs: BTreeMap<(Ino, u64), u64>,
    /// How many blocks of each file are damaged or lost.
    files: BTreeMap<Ino, u64>,
    /// The salts of damaged summaries. An entry counts while its zone still has that summary.
    summaries: BTreeMap<ZoneId, u64>,
}

impl Damage {
    /// How many files have damaged or lost blocks.
    pub fn file_count(&self) -> u64 {
        self.files.len() as u64
    }

    /// The first of those files, and how many such blocks it has.
    pub fn first_file(&self) -> Option<(Ino, u64)> {
        self.files.first_key_value().map(|(&ino, &blocks)| (ino, blocks))
    }

    /// The damaged parts of a file's `range`.
    pub fn within(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let runs = self.overlapping(ino, range.clone());
        runs.map(move |run| run.start.max(range.start)..run.end.min(range.end))
    }

    fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.runs.range((ino, 0)..(ino, range.start)).next_back();
        let inside = self.runs.range((ino, range.start)..(ino, range.end.max(range.start)));
        let runs = before.into_iter().chain(inside).map(|(&(_, start), &end)| start..end);
        runs.filter(move |run| run.end > range.start && !range.is_empty())
    }

    pub(super) fn mark(&mut self, ino: Ino, range: Range<u64>) {
        let touching = self.overlapping(ino, range.start.saturating_sub(1)..range.end + 1);
        let run = touching.fold(range, |all, run| all.start.min(run.start)..all.end.max(run.end));
        self.clear(ino, run.clone());
        self.add_blocks(ino, run.end - run.start);
        self.runs.insert((ino, run.start), run.end);
    }

    pub(super) fn clear(&mut self, ino: Ino, range: Range<u64>) {
        if self.runs.is_empty() {
            return;
        }
        for run in self.overlapping(ino, range.clone()).collect::<Vec<_>>() {
            self.runs.remove(&(ino, run.start));
            self.remove_blocks(ino, run.end.min(range.end) - run.start.max(range.start));
            let rest = [run.start..range.start, range.end..run.end];
            let rest = rest.into_iter().filter(|part| !part.is_empty());
            self.runs.extend(rest.map(|part| ((ino, part.start), part.end)));
        }
    }

    /// Forgets the damage of an extent that its file no longer has.
    pub(super) fn forget(&mut self, ino: Ino, extent: &Extent) {
        self.clear(ino, extent.start..extent.end());
        if extent.place == Place::Lost {
            self.remove_blocks(ino, extent.blocks.into());
        }
    }

    /// Counts blocks of a file as unreadable.
    pub(super) fn add_blocks(&mut self, ino: Ino, blocks: u64) {
        *self.files.entry(ino).or_default() += blocks;
    }

    pub(super) fn remove_blocks(&mut self, ino: Ino, blocks: u64) {
        let count = self.files.get_mut(&ino).expect("the blocks were counted");
        *count -= blocks;
        if *count == 0 {
            self.files.remove(&ino);
        }
    }

    /// The zones whose summaries are damaged.
    pub fn summaries(&self, zones: &ZoneTable) -> impl Iterator<Item = ZoneId> {
        self.summaries.keys().copied().filter(|&zone| self.has_damaged_summary(zones, zone))
    }

    pub fn has_damaged_summary(&self, zones: &ZoneTable, zone: ZoneId) -> bool {
        let salt = self.summaries.get(&zone).copied();
        salt.is_some() && (zones[zone].role, zones[zone].summary) == (Role::Sealed, salt)
    }

    pub(super) fn set_summary(&mut self, DamagedSummary { zone, salt, damaged }: DamagedSummary) {
        if damaged {
            self.summaries.insert(zone, salt);
        } else {
            self.summaries.remove(&zone);
        }
    }

    /// An upper bound on what [`Damage::ops`] take in a checkpoint.
    pub fn checkpoint_bytes(&self) -> u64 {
        (self.runs.len() + self.summaries.len()) as u64 * cost::DAMAGE
    }

    /// The operations that record it all. Lost blocks need none, as they are extents.
    pub fn ops(&self, zones: &ZoneTable) -> Vec<Op> {
        let runs = self.runs.iter().map(|(&(ino, start), &end)| {
            Op::DamagedBlocks(DamagedBlocks { ino, start, end, damaged: true })
        });
        let summaries = self.summaries(zones).map(|zone| {
            Op::DamagedSummary(DamagedSummary { zone, salt: self.summaries[&zone], damaged: true })
        });
        runs.chain(summaries).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_and_counts_agree_with_a_flag_for_each_block() {
        let (mut damage, mut flags) = (Damage::default(), [[false; 40]; 3]);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let (file, start, damaged) = (rng.usize(..3), rng.u64(..40), rng.u8(..3) == 0);
            let (ino, end) = (Ino(file as u64), rng.u64(start + 1..=40));
            [Damage::clear, Damage::mark][usize::from(damaged)](&mut damage, ino, start..end);
            flags[file][start as usize..end as usize].fill(damaged);
            for (ino, flags) in (0..).map(Ino).zip(flags) {
                let expected: Vec<u64> = (0..40).filter(|&block| flags[block as usize]).collect();
                let runs: Vec<_> = damage.within(ino, 0..40).collect();
                assert!(runs.windows(2).all(|pair| pair[0].end < pair[1].start));
                assert!(runs.into_iter().flatten().eq(expected.iter().copied()));
                let count = Some(expected.len() as u64).filter(|&count| count > 0);
                assert_eq!(damage.files.get(&ino).copied(), count);
            }
        }
    }
}
