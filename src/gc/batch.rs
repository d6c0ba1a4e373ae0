//! One step of GC: the live blocks that one summary page describes.

use std::collections::VecDeque;
use std::ops::Range;

use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::device::queue::{Buffer, Queue};
use crate::error::Result;
use crate::format::op::{Owner, Place};
use crate::format::summary::PAGE_OWNERS;
use crate::format::{anchor, data_checksum};
use crate::meta::FileBlocks;
use crate::meta::lock::StoreLock;
use crate::meta::namespace::FrozenNamespace;
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::policy::ZoneView;
use crate::units::{BlockAddr, Ino, ZoneId};
use crate::zones::summaries::ZoneOwners;
use crate::zones::table::{Role, ZoneTable};

/// Dead blocks between live ones are read along with them, up to this many.
const LONGEST_SKIP: usize = 32;

pub struct Batch {
    victim: ZoneView,
    sound: VecDeque<(BlockAddr, FileBlocks)>,
    damaged: Vec<(BlockAddr, Ino, Range<u64>)>,
    /// Whether the summary page could be read.
    has_owners: bool,
}

impl Batch {
    pub(super) fn read(
        store: &StoreLock,
        queue: &Queue,
        victim: ZoneView,
        page: u32,
    ) -> Result<Batch> {
        let mut batch =
            Batch { victim, sound: VecDeque::new(), damaged: Vec::new(), has_owners: false };
        let locked = store.lock();
        if !is_unchanged(locked.zones(), &victim) {
            return Ok(batch);
        }
        // This keeps the zone from being reset during the read.
        let (start, source) = ZoneOwners::of_page(locked.zones(), victim.id, page);
        drop(locked);
        let owners = match source.page(queue, page) {
            Some(owners) => owners,
            // The device may have come back only just in time for the check.
            None => check_device(queue, victim.id)
                .map(|()| source.page(queue, page).unwrap_or_default())?,
        };
        batch.has_owners = !owners.is_empty();
        let live = live_runs(&store.lock(), &owners, start);
        for near in live.chunk_by(|a, b| b.start - a.end <= LONGEST_SKIP) {
            let first = near[0].start;
            let mut data = Blocks::zeroed(near[near.len() - 1].end - first);
            if !queue.read_each(start.plus(first as u32), &mut data).is_empty() {
                check_device(queue, victim.id)?;
            }
            let data = Buffer::from(data);
            for run in near {
                let data = data.slice(run.start - first..run.end - first);
                batch.verify(queue, start.plus(run.start as u32), &owners[run.clone()], data);
            }
        }
        Ok(batch)
    }

    /// What files still have in a zone once its whole summary has been gone through. Their
    /// checksums were on pages that are lost, so nothing can vouch for them.
    pub(super) fn unlisted(namespace: &FrozenNamespace, victim: ZoneView) -> Result<Batch> {
        let in_victim = |place| matches!(place, Place::Zone(at) if at.zone == victim.id);
        let extents = namespace.find_extents(in_victim, PAGE_OWNERS as usize)?.into_iter();
        let damaged = extents
            .filter_map(|(ino, extent)| Some((extent.address()?, ino, extent.start..extent.end())))
            .collect();
        Ok(Batch { victim, sound: VecDeque::new(), damaged, has_owners: false })
    }

    pub(super) fn is_sound(&self) -> bool {
        self.has_owners && self.damaged.is_empty()
    }

    /// The blocks that moving this batch wins, going by the victim's garbage proportion.
    pub fn blocks_won(&self) -> u64 {
        (self.victim.garbage() * f64::from(PAGE_OWNERS.min(self.victim.blocks))).ceil() as u64
    }

    /// Verifies consecutive blocks of one file, and files each under sound or damaged.
    fn verify(&mut self, queue: &Queue, at: BlockAddr, owners: &[Owner], data: Buffer) {
        let Owner { ino, block: start, .. } = owners[0];
        let checksums = owners.iter().map(|owner| owner.checksum).collect();
        let blocks = FileBlocks { ino, start, data, checksums };
        let matches = |owner: &Owner, data| data_checksum(ino, owner.block, data) == owner.checksum;
        let mut sound_from = 0;
        for index in 0..=owners.len() {
            if owners.get(index).is_some_and(|owner| matches(owner, &blocks.data.blocks()[index])) {
                continue;
            }
            if sound_from < index {
                let part = blocks.part(start + sound_from as u64..start + index as u64);
                self.sound.push_back((at.plus(sound_from as u32), part));
            }
            sound_from = index + 1;
            let Some(owner) = owners.get(index) else { break };
            // A second read tells damage on the medium from damage on the way.
            let (at, mut again) = (at.plus(index as u32), Blocks::zeroed(1));
            queue.counters.add(Counter::ChecksumErrors, 1);
            if queue.read(at, &mut again).is_ok()
                && data_checksum(ino, owner.block, &again[0]) == owner.checksum
            {
                let (data, checksums) = (again.into(), vec![owner.checksum]);
                self.sound.push_back((at, FileBlocks { ino, start: owner.block, data, checksums }));
            } else {
                self.damaged.push((at, ino, owner.block..owner.block + 1));
            }
        }
    }

    /// Moves up to `most` blocks, and returns whether that was all.
    pub(super) fn apply(&mut self, mut most: u64, store: &mut Transaction<'_>) -> Result<bool> {
        // Once the zone has been emptied, these addresses may hold newer data of the same files.
        if !is_unchanged(store.zones(), &self.victim) {
            return Ok(true);
        }
        while let Some((from, mut blocks)) = self.sound.pop_front() {
            let Range { start, end } = blocks.range();
            if end - start > most {
                self.sound.push_front((from.plus(most as u32), blocks.part(start + most..end)));
                blocks = blocks.part(start..start + most);
            }
            store.relocate(&blocks, from, &self.victim)?;
            most -= blocks.range().end - start;
            if most == 0 && !self.sound.is_empty() {
                return Ok(false);
            }
        }
        for (at, ino, range) in self.damaged.drain(..) {
            store.lose(ino, range, at);
        }
        Ok(true)
    }
}

/// Whether a zone is still sealed, and has not been used again since it was chosen.
pub(super) fn is_unchanged(zones: &ZoneTable, victim: &ZoneView) -> bool {
    (zones[victim.id].role, zones[victim.id].resets) == (Role::Sealed, victim.resets)
}

/// The index ranges of `owners` that files or snapshots still map, each within one extent.
fn live_runs(store: &Store, owners: &[Owner], start: BlockAddr) -> Vec<Range<usize>> {
    let (mut live, mut first) = (Vec::new(), 0);
    for run in owners.chunk_by(|a, b| a.ino == b.ino && a.block + 1 == b.block) {
        let Owner { ino, block, .. } = run[0];
        let index = |at: u64| first + (at - block) as usize;
        let extents =
            store.still_at(ino, block..block + run.len() as u64, start.plus(first as u32));
        live.extend(extents.iter().map(|(_, extent)| index(extent.start)..index(extent.end())));
        first += run.len();
    }
    live
}

/// Blocks that cannot be read are given up only if others can be. A device that answers no read at
/// all may come back, and then nothing should have been lost.
fn check_device(queue: &Queue, victim: ZoneId) -> Result<()> {
    let device = queue.device().member(queue.tier(victim));
    let read = |zone: ZoneId| device.read(zone.at(0), &mut Blocks::zeroed(1));
    Ok(read(anchor::ZONES[0]).or_else(|_| read(anchor::ZONES[1]))?)
}
