//! One step of GC: the live blocks that one summary page describes.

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
use crate::zones::table::Lease;

/// Dead blocks between live ones are read along with them, up to this many.
const LONGEST_SKIP: usize = 32;

pub struct Batch {
    victim: ZoneView,
    sound: Vec<(BlockAddr, FileBlocks)>,
    damaged: Vec<(BlockAddr, Ino, Range<u64>)>,
    /// Keeps the addresses above from being reused.
    _lease: Lease,
}

impl Batch {
    pub(super) fn read(
        store: &StoreLock,
        queue: &Queue,
        victim: ZoneView,
        start: BlockAddr,
        source: ZoneOwners,
        page: u32,
    ) -> Result<Batch> {
        let owners = match source.page(queue, page) {
            Some(owners) => owners,
            // The device may have come back only just in time for the check.
            None => check_device(queue, victim.id)
                .map(|()| source.page(queue, page).unwrap_or_default())?,
        };
        let live = live_runs(&store.lock(), &owners, start);
        let mut batch =
            Batch { victim, sound: Vec::new(), damaged: Vec::new(), _lease: source.into_lease() };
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
    pub(super) fn unlisted(
        namespace: &FrozenNamespace,
        victim: ZoneView,
        lease: Lease,
    ) -> Result<Batch> {
        let in_victim = |place| matches!(place, Place::Zone(at) if at.zone == victim.id);
        let extents = namespace.find_extents(in_victim, PAGE_OWNERS as usize)?.into_iter();
        let damaged = extents
            .filter_map(|(ino, extent)| Some((extent.address()?, ino, extent.start..extent.end())))
            .collect();
        Ok(Batch { victim, sound: Vec::new(), damaged, _lease: lease })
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
                self.sound.push((at.plus(sound_from as u32), part));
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
                self.sound.push((at, FileBlocks { ino, start: owner.block, data, checksums }));
            } else {
                self.damaged.push((at, ino, owner.block..owner.block + 1));
            }
        }
    }

    pub(super) fn apply(self, store: &mut Transaction<'_>) -> Result<()> {
        for (from, blocks) in &self.sound {
            store.relocate(blocks, *from, &self.victim)?;
        }
        for (at, ino, range) in self.damaged {
            for extent in store.still_at(ino, range, at) {
                store.lose(ino, extent);
            }
        }
        Ok(())
    }
}

/// The index ranges of `owners` that files still map, each within one extent.
fn live_runs(store: &Store, owners: &[Owner], start: BlockAddr) -> Vec<Range<usize>> {
    let (mut live, mut first) = (Vec::new(), 0);
    for run in owners.chunk_by(|a, b| a.ino == b.ino && a.block + 1 == b.block) {
        let Owner { ino, block, .. } = run[0];
        let index = |at: u64| first + (at - block) as usize;
        let extents =
            store.still_at(ino, block..block + run.len() as u64, start.plus(first as u32));
        live.extend(extents.iter().map(|extent| index(extent.start)..index(extent.end())));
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
