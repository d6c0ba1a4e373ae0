//! Verifies a volume that is in use, in short steps. It records the damage that it finds, and
//! replaces a damaged superblock, checkpoint or journal from memory. It changes no file.
//!
//! The caller keeps the position, so an abandoned scrub leaves nothing behind. Data is gone through
//! by file and not by zone: GC moves blocks between zones, but a block keeps its place in its file.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Core, ScrubCursor, Volume};
use crate::counters::Counter;
use crate::error::Result;
use crate::format::NUMBER_LIMIT;
use crate::format::checkpoint::CheckpointRef;
use crate::format::journal::JournalPage;
use crate::format::op::{Extent, Place, Timestamp};
use crate::format::page::{self, STRIPE_BLOCKS, Soundness};
use crate::meta::anchors::Anchors;
use crate::units::{BLOCK_BYTES, Block, BlockAddr, Ino, Lsn, ZoneId};
use crate::zones::summaries::{Summary, ZoneOwners};
use crate::zones::table::Role;

/// About the most blocks that a step reads. A separate read counts as [`SEEK_BLOCKS`] more.
const STEP_BLOCKS: u64 = 1024;
const SEEK_BLOCKS: u64 = 16;
/// The most inodes or zones that a step looks at.
const STEP_ITEMS: usize = 2048;
/// How long a step waits for a checkpoint to end, before it returns with no progress.
const CHECKPOINT_WAIT: Duration = Duration::from_millis(20);

/// What one step found.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ScrubStep {
    /// `None` at the end.
    pub next: Option<ScrubCursor>,
    pub problems: Vec<String>,
    /// Whether a new checkpoint has repaired those problems.
    #[serde(default)]
    pub mended: bool,
    /// The path of each file with bytes that cannot be read, and how many this step met.
    pub damaged_files: BTreeMap<u64, (String, u64)>,
    pub verified_bytes: u64,
    /// The volume's live data now.
    pub live_bytes: u64,
}

/// What a whole scrub found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Damage to the metadata, which has been replaced where that was possible.
    pub problems: Vec<String>,
    /// For each damaged file, its path and the number of bytes that cannot be read.
    pub damaged_files: BTreeMap<Ino, (String, u64)>,
    /// The bytes that were read and checked.
    pub verified_bytes: u64,
}

impl Volume {
    /// Reads and checks all metadata and data. Other threads can use the volume meanwhile.
    pub fn scrub(&self) -> ScrubReport {
        let (mut report, mut next) = (ScrubReport::default(), Some(ScrubCursor::default()));
        while let Some(cursor) = next {
            let step = self.scrub_step(cursor);
            report.problems.extend(step.problems);
            report.verified_bytes += step.verified_bytes;
            for (ino, (path, bytes)) in step.damaged_files {
                report.damaged_files.entry(Ino(ino)).or_insert((path, 0)).1 += bytes;
            }
            next = step.next;
        }
        report
    }

    #[doc(hidden)]
    pub fn scrub_step(&self, cursor: ScrubCursor) -> ScrubStep {
        let (core, mut step) = (&self.core, ScrubStep::default());
        step.next = match cursor {
            ScrubCursor::Summaries { zone } => Some(core.scrub_summaries(zone, &mut step)),
            ScrubCursor::Files { ino, block } => core.scrub_files(None, (ino, block), &mut step),
            ScrubCursor::Kept { layer, ino, block } => {
                core.scrub_files(Some(layer), (ino, block), &mut step)
            }
            // The lock keeps the root's zones from being freed.
            _ => Some(core.anchors.try_lock_for(CHECKPOINT_WAIT).map_or(cursor, |mut anchors| {
                let next = core.scrub_root(&mut anchors, cursor, &mut step);
                core.mend_root(&mut anchors, cursor, &mut step);
                next.unwrap_or(ScrubCursor::Summaries { zone: 0 })
            })),
        };
        if step.next.is_none() {
            core.queue.counters.raise(Counter::LastScrub, Timestamp::now().seconds.max(0) as u64);
            // This commits the findings too. A volume that takes no changes keeps both in memory.
            let _ = core.save_counters();
        }
        step.live_bytes = core.store.lock().zones().live_blocks() * BLOCK_BYTES;
        step.problems.iter().for_each(|problem| core.report(problem.clone()));
        for (path, bytes) in step.damaged_files.values() {
            core.report(format!("{path:?}: {bytes} bytes cannot be read"));
        }
        step
    }
}

impl Core {
    /// Verifies the next part of the anchors, the checkpoint or the journal. Returns `None` once
    /// all three are done.
    fn scrub_root(
        &self,
        anchors: &mut Anchors,
        cursor: ScrubCursor,
        step: &mut ScrubStep,
    ) -> Option<ScrubCursor> {
        let (root, sequence) = (&anchors.newest.current, anchors.newest.sequence);
        match cursor {
            ScrubCursor::Superblock => {
                match Anchors::read(&self.queue) {
                    Ok(found) => {
                        anchors.adopt_faults(&found);
                        let faults = found.each().flat_map(|(tier, _, copies)| {
                            let zones = self.superblock().anchor_zones(tier);
                            zones.into_iter().zip(copies.faults.clone())
                        });
                        step.problems.extend(faults.filter_map(|(zone, fault)| {
                            Some(format!("the superblock in zone {zone} is damaged: {}", fault?))
                        }));
                    }
                    Err(error) => step.problems.push(error.to_string()),
                }
                Some(ScrubCursor::Checkpoint { sequence, block: 0 })
            }
            ScrubCursor::Checkpoint { sequence: of, block } if of == sequence => {
                if block >= root.checkpoint.blocks {
                    let start = root.journal?;
                    return Some(ScrubCursor::Journal { sequence, lsn: start.lsn, at: start.at });
                }
                let block = self.scrub_stripe(&root.checkpoint, block, step);
                Some(ScrubCursor::Checkpoint { sequence, block })
            }
            ScrubCursor::Journal { sequence: of, lsn, at } if of == sequence => {
                let (lsn, at) = self.scrub_journal(root.journal?.epoch, lsn, at, step)?;
                Some(ScrubCursor::Journal { sequence, lsn, at })
            }
            _ => None,
        }
    }

    /// Writes a new checkpoint if the step found damage, which a crash could make fatal.
    fn mend_root(&self, anchors: &mut Anchors, cursor: ScrubCursor, step: &mut ScrubStep) {
        let mut known = self.root_damage.lock();
        known.retain(|(found_at, _)| *found_at != cursor);
        known.extend(step.problems.iter().map(|problem| (cursor, problem.clone())));
        drop(known);
        let mut store = self.store.lock();
        if step.problems.is_empty() || store.check_writable().is_err() {
            return;
        }
        let pending = store.begin_checkpoint();
        drop(store);
        match self.anchor(anchors, pending) {
            Ok(()) => {
                step.mended = true;
                step.problems
                    .iter_mut()
                    .for_each(|problem| *problem += "; it has been written anew");
            }
            Err(error) => {
                step.problems.push(format!("a new checkpoint cannot be written: {error}"))
            }
        }
    }

    /// Verifies the stripe that holds a block of the checkpoint, and returns where the next begins.
    fn scrub_stripe(&self, checkpoint: &CheckpointRef, block: u64, step: &mut ScrubStep) -> u64 {
        let first = block - block % STRIPE_BLOCKS as u64;
        let end = checkpoint.blocks.min(first + STRIPE_BLOCKS as u64);
        let address = |index: usize| checkpoint.address(first + index as u64, self.layout.capacity);
        let mut stripe = Block::zeroed_vec((end - first) as usize);
        for (index, block) in stripe.chunks_mut(1).enumerate() {
            self.queue.read_each(address(index), block);
        }
        if page::mend(&mut stripe, checkpoint.binding(), address) != Soundness::Sound {
            step.problems.push(format!("the checkpoint is damaged near {}", address(0)));
        }
        end
    }

    /// Verifies durable pages of the journal, and returns where to go on, if anywhere.
    fn scrub_journal(
        &self,
        epoch: u64,
        mut lsn: Lsn,
        mut at: BlockAddr,
        step: &mut ScrubStep,
    ) -> Option<(Lsn, BlockAddr)> {
        let end = {
            let store = self.store.lock();
            store.journal().map_or(store.next_commit(), |journal| journal.durable().end)
        };
        let room = self.layout.capacity.checked_sub(at.offset)?;
        let length = end.0.checked_sub(lsn.0)?.min(room.into()).min(STEP_BLOCKS);
        let mut blocks = Block::zeroed_vec(length as usize);
        self.queue.read_each(at, &mut blocks);
        for block in &blocks {
            let Some(page) = JournalPage::decode(epoch, at, block).filter(|p| p.lsn == lsn) else {
                step.problems.push(format!("the journal is damaged at {at}"));
                return None;
            };
            let last = at.offset + 1 == self.layout.capacity;
            (lsn, at) = (Lsn(lsn.0 + 1), if last { page.successor.at(0) } else { at.plus(1) });
        }
        (lsn < end && length > 0).then_some((lsn, at))
    }

    fn scrub_summaries(&self, first: u32, step: &mut ScrubStep) -> ScrubCursor {
        let (layout, mut next, mut summaries) = (self.layout, None, Vec::new());
        let most = (STEP_BLOCKS / (u64::from(layout.pages()) + SEEK_BLOCKS)).max(1) as usize;
        let store = self.store.lock();
        let zones = store.zones();
        for (looked_at, zone) in (first..u32::MAX).map(ZoneId).enumerate() {
            let Ok(state) = zones.get(zone) else { break };
            if looked_at == STEP_ITEMS || summaries.len() == most {
                next = Some(ScrubCursor::Summaries { zone: zone.0 });
                break;
            }
            let salt = state.summary.filter(|_| state.role == Role::Sealed);
            summaries.extend(salt.map(|salt| (Summary { layout, zone, salt }, zones.lease(zone))));
        }
        drop(store);
        for (summary, _lease) in summaries {
            let damaged = summary.soundness(&self.queue) != Soundness::Sound;
            self.record_summary(summary, damaged);
            if damaged {
                step.problems.push(format!("the summary of zone {} is damaged", summary.zone));
            }
        }
        next.unwrap_or(ScrubCursor::Files { ino: Ino::ROOT, block: 0 })
    }

    /// Verifies live files, or what one layer of the snapshots keeps.
    fn scrub_files(
        &self,
        layer: Option<u32>,
        (first, block): (Ino, u64),
        step: &mut ScrubStep,
    ) -> Option<ScrubCursor> {
        let (planned, next) = self.plan_scrub(layer, first, block).unwrap_or_else(|error| {
            step.problems
                .push(format!("the files from inode {first} on cannot be listed: {error}"));
            (Vec::new(), None)
        });
        let mut bad: BTreeMap<Ino, u64> = BTreeMap::new();
        for (ino, extent, owners) in planned {
            let blocks = match extent.address().zip(owners) {
                Some((at, owners)) => {
                    step.verified_bytes += u64::from(extent.blocks) * BLOCK_BYTES;
                    let found = self.verify(ino.live(), extent, at, &owners);
                    self.queue.counters.add(Counter::ChecksumErrors, found.mismatches);
                    self.record_blocks(ino.live(), extent, &found.bad);
                    found.bad.iter().map(|run| run.end - run.start).sum::<u64>()
                }
                None => extent.blocks.into(),
            };
            if blocks > 0 {
                *bad.entry(ino).or_default() += blocks;
            }
        }
        if !bad.is_empty() {
            let namespace = self.store.frozen_namespace();
            for (ino, blocks) in bad {
                let path = namespace.path(ino).to_string_lossy().into();
                step.damaged_files.insert(ino.0, (path, blocks * BLOCK_BYTES));
            }
        }
        next
    }

    /// The written and the lost extents of one step, with leases on their zones, and what follows them.
    fn plan_scrub(
        &self,
        layer: Option<u32>,
        first: Ino,
        block: u64,
    ) -> Result<(Vec<Planned>, Option<ScrubCursor>)> {
        let store = self.store.lock();
        let (mut planned, mut cost) = (Vec::new(), 0);
        let namespace = store.namespace();
        let inodes: Vec<_> = match layer {
            None => {
                let live = namespace.inodes_from(first, STEP_ITEMS + 1)?.into_iter();
                live.map(|inode| (inode.record.ino, inode.blocks > 0)).collect()
            }
            Some(layer) => {
                let kept = namespace.kept_inodes(layer as usize, first, STEP_ITEMS + 1);
                kept.into_iter().map(|ino| (ino, true)).collect()
            }
        };
        for (looked_at, (ino, may_have_blocks)) in inodes.into_iter().enumerate() {
            let mut block = if ino.live() == first { block } else { 0 };
            while may_have_blocks && looked_at < STEP_ITEMS && cost < STEP_BLOCKS {
                let next = match layer {
                    None => namespace.first_extent(ino, block..NUMBER_LIMIT)?,
                    Some(_) => namespace.first_kept_extent(ino, block..NUMBER_LIMIT),
                };
                let Some(mut extent) = next else { break };
                if extent.address().is_some() {
                    extent = extent.clip(extent.start, extent.start + STEP_BLOCKS - cost);
                    cost += u64::from(extent.blocks);
                }
                (block, cost) = (extent.end(), cost + SEEK_BLOCKS);
                let zones = store.zones();
                let owners = extent.address().map(|at| ZoneOwners::new(zones, at, extent.blocks));
                if owners.is_some() || extent.place == Place::Lost {
                    planned.push((ino, extent, owners));
                }
            }
            if looked_at == STEP_ITEMS || cost >= STEP_BLOCKS {
                let ino = ino.live();
                let kept = layer.map(|layer| ScrubCursor::Kept { layer, ino, block });
                return Ok((planned, kept.or(Some(ScrubCursor::Files { ino, block }))));
            }
        }
        let older = layer.unwrap_or(u32::MAX).min(namespace.layer_count() as u32).checked_sub(1);
        Ok((planned, older.map(|layer| ScrubCursor::Kept { layer, ino: Ino::ROOT, block: 0 })))
    }
}

/// An extent to verify, with its owners unless it is lost already.
type Planned = (Ino, Extent, Option<ZoneOwners>);
