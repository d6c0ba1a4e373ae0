//! Finds the damaged blocks of an extent, records damage, and derives the volume's `state` from it.

use std::ops::Range;

use super::Core;
use crate::format::data_checksum;
use crate::format::op::{DamagedAt, DamagedBlocks, DamagedSummary, Extent, Op};
use crate::format::summary::PAGE_OWNERS;
use crate::meta::history::is_unreadable;
use crate::meta::state::{POISONED, State};
use crate::meta::store::Store;
use crate::units::{BLOCK_BYTES, Block, BlockAddr, Ino};
use crate::zones::summaries::{Summary, ZoneOwners};

/// What reading an extent found.
#[derive(Default)]
pub(super) struct Verified {
    /// The runs of the file's blocks that cannot be read.
    pub bad: Vec<Range<u64>>,
    /// How many of those blocks were read, and failed their checksums.
    pub mismatches: u64,
}

impl Core {
    /// Reads an extent that lies at `at`, and checks each block separately.
    pub(super) fn verify(
        &self,
        ino: Ino,
        extent: Extent,
        at: BlockAddr,
        owners: &ZoneOwners,
    ) -> Verified {
        let (mut data, mut found) =
            (Block::zeroed_vec(extent.blocks as usize), Verified::default());
        let unreadable = self.queue.read_each(at, &mut data);
        let mut first = 0;
        // If a page of the summary is lost, only the blocks that it describes are bad.
        while first < extent.blocks {
            let on_page = PAGE_OWNERS - (at.offset + first) % PAGE_OWNERS;
            let count = on_page.min(extent.blocks - first);
            let checksums = owners.checksums(&self.queue, &self.checksums, at.plus(first), count);
            for (nth, index) in (first as usize..(first + count) as usize).enumerate() {
                let block = extent.start + index as u64;
                let expected = checksums.as_ref().filter(|_| !unreadable.contains(&index));
                let matches =
                    expected.map(|all| all[nth] == data_checksum(ino, block, &data[index]));
                found.mismatches += u64::from(matches == Some(false));
                match found.bad.last_mut() {
                    _ if matches == Some(true) => {}
                    Some(run) if run.end == block => run.end += 1,
                    _ => found.bad.push(block..block + 1),
                }
            }
            first += count;
        }
        found
    }

    /// Records that exactly the `bad` blocks of an extent failed a read, leaving out any that have
    /// been replaced since. The caller still holds a lease on the extent's zone.
    pub(super) fn record_blocks(&self, ino: Ino, extent: Extent, bad: &[Range<u64>]) {
        let Some(at) = extent.address() else { return };
        self.record_damage(|store| {
            let mut ops = Vec::new();
            for (holder, part) in store.still_at(ino, extent.start..extent.end(), at) {
                let whole = part.start..part.end();
                let clipped =
                    bad.iter().map(|run| run.start.max(whole.start)..run.end.min(whole.end));
                let found = clipped.filter(|run| !run.is_empty());
                let is_known = match holder.snapshot() {
                    None => store.damage().within(ino, whole.clone()).eq(found.clone()),
                    Some(_) => {
                        is_unreadable(&part).then(|| whole.clone()).into_iter().eq(found.clone())
                    }
                };
                let op = |Range { start, end }, damaged| match holder.snapshot() {
                    None => Op::DamagedBlocks(DamagedBlocks { ino, start, end, damaged }),
                    Some(_) => {
                        let (at, blocks) =
                            (at.plus((start - extent.start) as u32), (end - start) as u32);
                        Op::DamagedAt(DamagedAt { ino, start, blocks, at, damaged })
                    }
                };
                if !is_known {
                    ops.push(op(whole.clone(), false));
                    ops.extend(found.map(|run| op(run, true)));
                }
            }
            ops
        });
    }

    /// Records whether a summary is damaged. The caller still holds a lease on its zone.
    pub(super) fn record_summary(&self, Summary { zone, salt, .. }: Summary, damaged: bool) {
        self.record_damage(|store| {
            let known = store.damage().has_damaged_summary(store.zones(), zone);
            let op = Op::DamagedSummary(DamagedSummary { zone, salt, damaged });
            if known == damaged { Vec::new() } else { vec![op] }
        });
    }

    /// Journals the operations that `changes` asks for. A volume that takes no changes keeps them
    /// in memory. This never waits for GC, which could be waiting for the caller's lease.
    fn record_damage(&self, changes: impl Fn(&Store) -> Vec<Op>) {
        if changes(&self.store.lock()).is_empty() {
            return;
        }
        if let Ok(mut store) = self.begin() {
            let ops = changes(&store);
            if store.room().has_room_for_damage(ops.len() as u64) {
                ops.iter().for_each(|op| store.record(op));
            }
        } else {
            let mut store = self.store.lock();
            for op in changes(&store) {
                store.remember_damage(&op);
            }
        }
    }

    /// The `state` of a status, and why it is not `ok`.
    pub(super) fn health(&self, failed_zones: u64) -> (&'static str, Option<String>) {
        if let Some(reason) = self.why_read_only() {
            return ("read-only", Some(reason));
        }
        let failed = || (failed_zones > 0).then(|| format!("{failed_zones} zones have failed"));
        let damage = self.root_damage.lock().first().map(|(_, problem)| problem.clone());
        match damage.or_else(|| self.data_damage()).or_else(failed) {
            Some(damage) => ("degraded", Some(damage)),
            None => ("ok", None),
        }
    }

    /// Why the volume refuses changes, unless it was asked to.
    fn why_read_only(&self) -> Option<String> {
        let poisoned = matches!(self.store.lock().state(), State::Poisoned).then_some(POISONED);
        let failure = poisoned.or(self.queue.failure()).map(str::to_owned);
        failure.or_else(|| self.read_only_reason.get().cloned())
    }

    fn data_damage(&self) -> Option<String> {
        let store = self.store.lock();
        let (damage, zones) = (store.damage(), store.zones());
        let others = match store.damaged_files() {
            0 => {
                let zone = damage.summaries(zones).next()?;
                return Some(format!("the summary of zone {zone} is damaged; run zonal gc"));
            }
            1 => String::new(),
            files => format!("; zonal scrub lists all {files} damaged files"),
        };
        let (live, namespace) = (damage.first_file(), store.namespace().freeze());
        drop(store);
        let (ino, blocks) = live.or_else(|| namespace.first_damaged_in_snapshots())?;
        let bytes = blocks.saturating_mul(BLOCK_BYTES);
        Some(format!("{:?}: {bytes} bytes cannot be read{others}", namespace.path(ino)))
    }
}
