//! All that a checkpoint holds, and what each operation does to it.

use std::ops::Range;

use super::damage::Damage;
use super::namespace::Namespace;
use super::read_plan::{FileState, ReadPlan};
use super::tree::Tree;
use super::views::Publisher;
use super::zone_file::DetachedExtents;
use crate::device::ZoneReport;
use crate::error::{Error, Result, ensure_sound};
use crate::format::NUMBER_LIMIT;
use crate::format::anchor::Superblock;
use crate::format::op::{DamagedBlocks, Extent, InodeRecord, Op, Owner, Place, Policies};
use crate::policy::Class;
use crate::units::{BLOCK_SIZE, BlockAddr, Ino};
use crate::zones::budget::Budget;
use crate::zones::table::{When, ZoneTable};

pub struct Metadata {
    pub(super) tree: Tree,
    pub zones: ZoneTable,
    pub damage: Damage,
    pub budget: Budget,
    /// The clock, and the commit that changes now belong to.
    pub when: When,
    pub next_ino: Ino,
    /// The counters as they were last recorded.
    pub counters: Vec<u64>,
    /// As of the last checkpoint.
    pub policies: Policies,
    pub(super) publisher: Publisher,
}

impl Metadata {
    /// A volume with nothing in it, not even a root directory.
    pub fn new(superblock: &Superblock, report: &[ZoneReport]) -> Metadata {
        let budget = Budget::new(superblock);
        let zones = ZoneTable::new(&budget, report);
        Metadata {
            tree: Tree::new(superblock.uuid),
            publisher: Publisher::new(zones.leases().clone()),
            zones,
            damage: Damage::default(),
            budget,
            when: When::default(),
            next_ino: Ino::ROOT,
            counters: Vec::new(),
            policies: Policies::default(),
        }
    }

    pub fn namespace(&self) -> Namespace<'_> {
        Namespace::new(&self.tree)
    }

    /// The parts of a file's blocks in `range` that still lie consecutively from `at`.
    pub(super) fn still_at(&self, ino: Ino, range: Range<u64>, at: BlockAddr) -> Vec<Extent> {
        let expected = |extent: &Extent| at.plus((extent.start - range.start) as u32);
        let extents = self.tree.extents(ino, range.clone());
        extents.filter(|extent| extent.address() == Some(expected(extent))).collect()
    }

    /// An inode's attributes, to be changed. The caller journals them.
    pub(super) fn record_mut(&mut self, ino: Ino) -> Result<&mut InodeRecord> {
        self.publisher.withdraw(ino);
        self.tree.record_mut(ino)
    }

    pub(super) fn plan_read(&self, ino: Ino, blocks: Range<u64>) -> Result<ReadPlan> {
        let inline_block = |block| self.tree.inline_block(ino, block).cloned();
        let file = file_state(&self.tree, &self.damage, ino)?;
        Ok(file.plan(blocks, self.zones.leases(), inline_block))
    }

    /// Lets a file be read without the lock, if it still exists.
    pub(super) fn publish_view(&mut self, ino: Ino) {
        if let Ok(file) = file_state(&self.tree, &self.damage, ino) {
            let inline = self.tree.inline_blocks_of(ino, 0).map(|i| (i.block, i.bytes.clone()));
            self.publisher.publish(ino, &file, inline.collect());
        }
    }

    /// If a range has many extents, takes most of them out of the file. The caller unmaps the range
    /// next, in the same transaction. The extents' blocks stay live until they are freed.
    pub(super) fn detach(&mut self, ino: Ino, range: Range<u64>) -> Option<DetachedExtents> {
        self.publisher.withdraw(ino);
        let detached = self.tree.detach(ino, range.clone())?;
        self.damage.clear(ino, range);
        Some(detached)
    }

    /// Frees the space of detached extents.
    pub(super) fn free_detached(&mut self, ino: Ino, extents: &[Extent]) {
        self.tree.forget_detached(ino, extents);
        for &extent in extents {
            free(&mut self.zones, &mut self.damage, self.when, ino, extent);
        }
    }

    /// Records the names of the policies now in use, and returns whether they have changed.
    pub fn adopt_policies(&mut self, placement: &str, victim: &str) -> bool {
        let switched = self.policies.placement != placement || self.policies.victim != victim;
        if self.policies.placement != placement {
            self.tree.forget_policy();
        }
        (self.policies.placement, self.policies.victim) = (placement.into(), victim.into());
        switched
    }

    /// Carries out an operation, or fails if it does not fit the metadata. The metadata stays
    /// well-formed either way, though a failed operation may have been carried out in part.
    pub fn apply(&mut self, op: &Op) -> Result<()> {
        match *op {
            Op::Inode(record) => {
                self.publisher.withdraw(record.ino);
                self.tree.put_inode(record)?;
                self.next_ino = self.next_ino.max(Ino(record.ino.0 + 1));
            }
            Op::Delete { ino } => {
                if self.tree.get(ino)?.as_file().is_some() {
                    self.remap(ino, 0..NUMBER_LIMIT, None)?;
                }
                self.tree.remove_inode(ino)?;
            }
            Op::Link { directory, ref name, ino } => self.tree.link(directory, name, ino)?,
            Op::Unlink { directory, ref name } => self.tree.unlink(directory, name)?,
            Op::Target { ino, ref target } => self.tree.set_target(ino, target)?,
            Op::Xattr { ino, ref name, ref value } => {
                self.tree.set_xattr(ino, name, value.as_ref().map(|value| &value[..]))?;
            }
            Op::Append { ino, extent, ref checksums } => self.append(ino, extent, checksums)?,
            Op::Map { ino, ref extents } => {
                for &extent in extents {
                    ensure_sound!(extent.place != Place::Inline, "an inline extent has no bytes");
                    self.map(ino, extent)?;
                }
            }
            Op::Unmap { ino, start, end } => self.remap(ino, start..end, None)?,
            Op::Reserve { ino, start, end } => self.reserve(ino, start..end)?,
            Op::Inline { ino, block, keep, ref bytes } => self.inline(ino, block, keep, bytes)?,
            Op::OpenZone { zone, class, now } => self.zones.open(zone, Class(class), now)?,
            Op::SkipBlocks { zone, length } => {
                let from = self.zones.get(zone)?.length;
                self.zones.append(zone.at(from), (from..length).map(|_| Owner::NOBODY))?;
            }
            Op::SealZone { zone, summary, now, update_estimate } => {
                self.zones.seal(zone, summary, update_estimate, When { now, ..self.when })?;
            }
            Op::Progress { now, next_ino, ref counters } => {
                let possible = now.0 < u64::MAX / 2 && next_ino.0 <= NUMBER_LIMIT;
                ensure_sound!(possible, "the clock or the next inode number is impossible");
                self.when.now = now;
                self.next_ino = self.next_ino.max(next_ino);
                self.counters.clone_from(counters);
            }
            Op::Zone(ref record) => self.zones.restore(record)?,
            Op::Owners { zone, ref owners } => {
                self.zones.hold_owners(zone, owners.iter().copied())?
            }
            Op::Policies(ref policies) => self.policies.clone_from(policies),
            Op::DamagedBlocks(blocks) => self.set_damage(blocks),
            Op::DamagedSummary(summary) if self.zones.get(summary.zone).is_ok() => {
                self.damage.set_summary(summary)
            }
            Op::DamagedSummary(_) => {}
        }
        Ok(())
    }

    fn append(&mut self, ino: Ino, extent: Extent, checksums: &[u32]) -> Result<()> {
        let at = extent.address().filter(|_| checksums.len() == extent.blocks as usize);
        let at = at.ok_or_else(|| Error::damaged("an append has no address or no checksums"))?;
        let owner = |(index, &checksum): (usize, &u32)| Owner {
            ino,
            block: extent.start.wrapping_add(index as u64),
            checksum,
        };
        self.zones.append(at, checksums.iter().enumerate().map(owner))?;
        self.map(ino, extent)
    }

    fn map(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        let possible = extent.blocks > 0 && extent.start <= NUMBER_LIMIT - u64::from(extent.blocks);
        ensure_sound!(possible, "an extent of inode {ino} is empty or out of range");
        self.tree.get(ino)?.file()?;
        self.check_growth(extent.charged_blocks())?;
        if let Some(at) = extent.address() {
            self.zones.add_live(at, extent.blocks)?;
        }
        self.remap(ino, extent.start..extent.end(), Some(extent))
    }

    fn remap(&mut self, ino: Ino, range: Range<u64>, extent: Option<Extent>) -> Result<()> {
        self.publisher.withdraw(ino);
        self.tree.remap(ino, range, extent, |old| {
            self.damage.clear(ino, old.start..old.end());
            free(&mut self.zones, &mut self.damage, self.when, ino, old);
        })?;
        if let Some(lost) = extent.filter(|extent| extent.place == Place::Lost) {
            self.damage.add_blocks(ino, lost.blocks.into());
        }
        Ok(())
    }

    fn set_damage(&mut self, DamagedBlocks { ino, start, end, damaged }: DamagedBlocks) {
        self.publisher.withdraw(ino);
        let set = if damaged { Damage::mark } else { Damage::clear };
        for extent in self.tree.extents(ino, start..end).filter(|e| e.address().is_some()) {
            set(&mut self.damage, ino, extent.start..extent.end());
        }
    }

    fn reserve(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let holes: Vec<_> = self.tree.get(ino)?.file()?.holes(range).collect();
        for hole in holes {
            self.check_growth(hole.end - hole.start)?;
            for start in hole.clone().step_by(u32::MAX as usize) {
                let blocks = (hole.end - start).min(u32::MAX.into()) as u32;
                self.map(ino, Extent::unplaced(start, blocks, Place::Reserved))?;
            }
        }
        Ok(())
    }

    /// Keeps forged extents from overflowing the totals. New blocks may replace old ones, so the
    /// two are not added.
    fn check_growth(&self, blocks: u64) -> Result<()> {
        let possible = blocks.max(self.tree.totals().blocks) <= self.budget.device_blocks();
        ensure_sound!(possible, "files hold more blocks than the device has");
        Ok(())
    }

    fn inline(&mut self, ino: Ino, block: u64, keep: u16, bytes: &[u8]) -> Result<()> {
        let old = self.tree.inline_block(ino, block).map_or(&[][..], |old| old);
        let kept = old.get(..keep.into()).filter(|kept| kept.len() + bytes.len() < BLOCK_SIZE);
        let kept = kept.ok_or_else(|| Error::damaged("an inline block does not fit together"))?;
        self.put_inline(ino, block, &[kept, bytes].concat())
    }

    pub(super) fn put_inline(&mut self, ino: Ino, block: u64, bytes: &[u8]) -> Result<()> {
        self.map(ino, Extent::unplaced(block, 1, Place::Inline))?;
        self.tree.put_inline(ino, block, bytes.into());
        Ok(())
    }
}

/// Stops counting an extent that its file no longer maps.
fn free(zones: &mut ZoneTable, damage: &mut Damage, when: When, ino: Ino, extent: Extent) {
    match extent.place {
        Place::Zone(at) => zones.remove_live(at.zone, extent.blocks, when),
        Place::Lost => damage.remove_blocks(ino, extent.blocks.into()),
        Place::Reserved | Place::Inline => {}
    }
}

fn file_state<'a>(tree: &'a Tree, damage: &Damage, ino: Ino) -> Result<FileState<'a>> {
    let inode = tree.get(ino)?;
    let has_damage = damage.within(ino, 0..NUMBER_LIMIT).next().is_some();
    Ok(FileState { size: inode.record.size, has_damage, extents: inode.file()? })
}
