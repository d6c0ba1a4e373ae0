//! All that a checkpoint holds, and what each operation does to it.

use std::ops::Range;

use super::adoption;
use super::damage::Damage;
use super::keeping;
use super::namespace::Namespace;
use super::read_plan::{FileState, ReadPlan};
use super::snapshot_inode::SnapshotInode;
use super::tree::{Tree, check_snapshot_name};
use super::undo::{self, Undone};
use super::views::Publisher;
use super::zone_file::DetachedExtents;
use crate::device::ZoneReport;
use crate::error::{Error, Result, ensure_sound};
use crate::format::NUMBER_LIMIT;
use crate::format::anchor::Superblock;
use crate::format::op::{
    DamagedAt, DamagedBlocks, Extent, InodeRecord, Op, Owner, Piece, Place, Policies,
};
use crate::policy::Class;
use crate::units::{BLOCK_SIZE, BlockAddr, Ino, SnapshotId};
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

    /// The parts of a file's blocks in `range` that still lie consecutively from `at`, in order.
    /// Each comes with its holder: the live file, or the file in the snapshot that keeps it.
    pub(super) fn still_at(
        &self,
        ino: Ino,
        range: Range<u64>,
        at: BlockAddr,
    ) -> Vec<(Ino, Extent)> {
        let is_there = |extent: &Extent| {
            extent.address() == Some(at.plus((extent.start - range.start) as u32))
        };
        let live = self.tree.extents(ino, range.clone()).filter(is_there);
        let mut found: Vec<_> = live.map(|extent| (ino, extent)).collect();
        for (snapshot, past) in self.tree.history.pasts_of(ino) {
            let kept = past.extents().range(range.clone()).filter(is_there);
            found.extend(kept.map(|extent| (ino.in_snapshot(snapshot), extent)));
        }
        found.sort_unstable_by_key(|(_, extent)| extent.start);
        found
    }

    /// An inode's attributes, to be changed. The caller journals them.
    pub(super) fn record_mut(&mut self, ino: Ino) -> Result<&mut InodeRecord> {
        self.publisher.withdraw(ino);
        keeping::keep_attributes(&mut self.tree, ino);
        self.tree.record_mut(ino)
    }

    pub(super) fn plan_read(&self, ino: Ino, blocks: Range<u64>) -> Result<ReadPlan> {
        if ino.snapshot().is_some() {
            let file = SnapshotInode::of(&self.tree, ino)?;
            return file.plan_read(blocks, &self.damage, self.zones.leases());
        }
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
        if self.tree.history.predates_a_snapshot(ino) {
            return None;
        }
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

    /// Makes the files what a snapshot sees, and removes the later snapshots. No operation does
    /// this, so only a checkpoint can record it.
    pub(super) fn roll_back(&mut self, snapshot: SnapshotId) -> Result<()> {
        let Metadata { tree, zones, damage, when, publisher, .. } = self;
        publisher.withdraw_all();
        undo::back_to(tree, snapshot, &mut |ino, undone| account(zones, damage, *when, ino, undone))
    }

    fn adopt(&mut self, snapshot: SnapshotId) -> Result<()> {
        let Metadata { tree, zones, damage, when, publisher, next_ino, .. } = self;
        publisher.withdraw_all();
        *next_ino = tree.history.layer(snapshot)?.end().max(*next_ino);
        adoption::adopt((tree, damage), snapshot, &mut |damage, ino, undone| {
            account(zones, damage, *when, ino, undone);
        })
    }

    fn keep(&mut self, snapshot: SnapshotId, ino: Ino, piece: &Piece) -> Result<()> {
        keeping::restore_piece((&mut self.tree, &mut self.zones), (snapshot, ino), piece)?;
        self.check_growth(self.tree.history.totals().usage.blocks)
    }

    /// Carries out an operation, or fails if it does not fit the metadata. The metadata stays
    /// well-formed either way, though a failed operation may have been carried out in part.
    pub fn apply(&mut self, op: &Op) -> Result<()> {
        if !self.tree.history.is_empty() {
            keeping::keep_before(&mut self.tree, op);
        }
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
            Op::Append { ino, extent, ref checksums } => {
                self.append(ino, extent, checksums)?;
                self.map(ino, extent)?;
            }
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
            Op::Snapshot { ref record, promised_bytes } => {
                record.name().map_or(Ok(()), check_snapshot_name)?;
                ensure_sound!(record.horizon <= self.next_ino, "a snapshot is from the future");
                self.tree.history.add_snapshot(record, promised_bytes)?;
            }
            Op::DropSnapshot { snapshot } => self.tree.history.drop_snapshot(snapshot)?,
            Op::Merge { snapshot, until } => {
                let mut free = |zone, blocks| self.zones.remove_live(zone, blocks, self.when);
                self.tree.merge(snapshot, until, &mut free)?;
            }
            Op::Move { ino, from, extent, ref checksums } => {
                self.move_blocks(ino, from, extent, checksums)?;
            }
            Op::Kept { snapshot, ino, ref piece } => self.keep(snapshot, ino, piece)?,
            Op::Receive { snapshot, ino, extent, ref checksums } => {
                self.append(ino, extent, checksums)?;
                self.keep(snapshot, ino, &Piece::Extents(vec![extent]))?;
            }
            Op::Adopt { snapshot } => self.adopt(snapshot)?,
            Op::DamagedAt(blocks) => self.set_damage_at(blocks),
            Op::DamagedBlocks(blocks) => self.set_damage(blocks),
            Op::DamagedSummary(summary) if self.zones.get(summary.zone).is_ok() => {
                self.damage.set_summary(summary)
            }
            Op::DamagedSummary(_) => {}
        }
        Ok(())
    }

    /// Records the owners of blocks that have been written to the end of an open zone.
    fn append(&mut self, ino: Ino, extent: Extent, checksums: &[u32]) -> Result<()> {
        let at = extent.address().filter(|_| checksums.len() == extent.blocks as usize);
        let at = at.ok_or_else(|| Error::damaged("an append has no address or no checksums"))?;
        let owner = |(index, &checksum): (usize, &u32)| Owner {
            ino,
            block: extent.start.wrapping_add(index as u64),
            checksum,
        };
        self.zones.append(at, checksums.iter().enumerate().map(owner))
    }

    /// Changes where blocks are and not what they hold, so snapshots keep nothing of it.
    fn move_blocks(&mut self, ino: Ino, from: BlockAddr, to: Extent, sums: &[u32]) -> Result<()> {
        let parts = self.parts_at(ino, to, from);
        let found: u64 = parts.iter().map(|(_, part)| u64::from(part.blocks)).sum();
        let possible = found > 0 && found == u64::from(to.blocks) && !to.is_dropped();
        ensure_sound!(possible, "inode {ino} has no blocks to move at {from}");
        if to.place != Place::Lost {
            self.append(ino, to, sums)?;
        }
        to.address().map_or(Ok(()), |at| self.zones.add_live(at, to.blocks))?;
        for (holder, old) in parts {
            let new = to.clip(old.start, old.end());
            if holder == ino {
                self.replace(ino, new.start..new.end(), Some(new))?;
            } else {
                self.replace_kept(holder, old, Extent { state: 0, ..new });
                self.zones.remove_live(from.zone, old.blocks, self.when);
            }
        }
        Ok(())
    }

    /// [`Metadata::still_at`] for the blocks of an extent that may be forged.
    fn parts_at(&self, ino: Ino, blocks: Extent, at: BlockAddr) -> Vec<(Ino, Extent)> {
        let possible = blocks.is_in_range() && at.offset.checked_add(blocks.blocks).is_some();
        if possible { self.still_at(ino, blocks.start..blocks.end(), at) } else { Vec::new() }
    }

    fn replace_kept(&mut self, holder: Ino, old: Extent, new: Extent) {
        let layer = holder.snapshot().and_then(|id| self.tree.history.index_of(id).ok());
        self.tree.history.edit(layer.expect("it was just found"), holder.live(), |past| {
            past.remove_extent(old);
            past.keep_extent(new, None);
        });
    }

    fn map(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        ensure_sound!(extent.is_in_range(), "an extent of inode {ino} is empty or out of range");
        self.tree.get(ino)?.file()?;
        self.check_growth(extent.charged_blocks())?;
        if let Some(at) = extent.address() {
            self.zones.add_live(at, extent.blocks)?;
        }
        self.remap(ino, extent.start..extent.end(), Some(extent))
    }

    fn remap(&mut self, ino: Ino, range: Range<u64>, extent: Option<Extent>) -> Result<()> {
        if self.tree.history.predates_a_snapshot(ino) {
            self.publisher.withdraw(ino);
            let gets_data = extent.is_some_and(|extent| extent.place != Place::Reserved);
            let Metadata { tree, zones, damage, when, .. } = self;
            keeping::keep_blocks((tree, damage), ino, range.clone(), gets_data, |damage, old| {
                account(zones, damage, *when, ino, Undone::Kept(old));
            })?;
        }
        self.replace(ino, range, extent)
    }

    /// Maps an extent or makes a hole, and frees what the live file had there.
    fn replace(&mut self, ino: Ino, range: Range<u64>, extent: Option<Extent>) -> Result<()> {
        self.publisher.withdraw(ino);
        extent.iter().for_each(|extent| self.zones.add_contents(extent));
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

    fn set_damage_at(&mut self, DamagedAt { ino, start, blocks, at, damaged }: DamagedAt) {
        for (holder, part) in self.parts_at(ino, Extent::unplaced(start, blocks, Place::Lost), at) {
            if holder == ino {
                self.set_damage(DamagedBlocks { ino, start: part.start, end: part.end(), damaged });
            } else {
                let state = if damaged { Piece::DAMAGED } else { 0 };
                self.replace_kept(holder, part, Extent { state, ..part });
            }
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
    zones.remove_contents(&extent);
    match extent.place {
        Place::Zone(at) => zones.remove_live(at.zone, extent.blocks, when),
        Place::Lost => damage.remove_blocks(ino, extent.blocks.into()),
        Place::Reserved | Place::Inline => {}
    }
}

/// Follows a file's blocks in the zones and the known damage, as they move to or from a layer.
fn account(zones: &mut ZoneTable, damage: &mut Damage, when: When, ino: Ino, undone: Undone) {
    match undone {
        Undone::Freed(old) => {
            damage.clear(ino, old.start..old.end());
            free(zones, damage, when, ino, old);
        }
        Undone::Kept(old) => {
            damage.forget(ino, &old);
            // What a snapshot takes over no longer dies as its file would.
            zones.remove_contents(&old);
        }
        Undone::Restored(kept) => {
            zones.add_contents(&Extent { state: 0, ..kept });
            if kept.place == Place::Lost {
                damage.add_blocks(ino, kept.blocks.into());
            } else if kept.state == Piece::DAMAGED {
                damage.mark(ino, kept.start..kept.end());
            }
        }
    }
}

fn file_state<'a>(tree: &'a Tree, damage: &Damage, ino: Ino) -> Result<FileState<'a>> {
    let inode = tree.get(ino)?;
    let has_damage = damage.within(ino, 0..NUMBER_LIMIT).next().is_some();
    Ok(FileState { size: inode.record.size, has_damage, extents: inode.file()? })
}
