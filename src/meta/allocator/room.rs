//! Whether there is room for a change. The allocator only answers; the volume does the waiting.
//!
//! Invariant: there are always enough free zones for the journal to reach its limit and for two
//! checkpoints to be written, one after the other. Only zones beyond those are *spare*.

use super::metadata_zones::MetadataZones;
use crate::format::journal::PAYLOAD;
use crate::format::op::cost;
use crate::meta::journal::{Journal, MAX_UNFLUSHED_PAGES};
use crate::meta::log::Log;
use crate::meta::metadata::Metadata;
use crate::zones::budget::{GC_FLOOR, WRITER_FLOOR};
use crate::zones::table::{Health, Role};

/// The options of a mount that the allocator follows.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The bytes of memory beyond which no name or attribute is added.
    pub memory_bytes: u64,
    /// Whether freed zones are given back to the storage beneath.
    pub discard: bool,
}

/// What a change may add to the volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Need {
    /// File blocks that are holes now, or whose old data a snapshot keeps.
    pub blocks: u64,
    /// Checkpoint bytes of inodes, names and extended attributes.
    pub named_bytes: u64,
    /// Extents. Any change that writes to a data zone needs some.
    pub extents: u64,
    /// Whether the change may go beyond capacity, because it can no longer be refused.
    pub overdraft: bool,
    /// Whether the change is a small write that an fsync is about to wait for.
    pub urgent: bool,
}

impl Need {
    /// For a change that only removes things or alters them in place.
    pub const NOTHING: Need =
        Need { blocks: 0, named_bytes: 0, extents: 0, overdraft: false, urgent: false };

    pub fn named(named_bytes: u64) -> Need {
        Need { named_bytes, ..Need::NOTHING }
    }

    /// The zones that must be spare for the change to begin. An urgent one opens at most one.
    pub fn floor(self) -> i64 {
        if self.urgent { GC_FLOOR + 1 } else { WRITER_FLOOR }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// The volume is full, and no work can change that.
    Capacity,
    /// The metadata has all the memory that it may take. Only removing some ends that.
    Memory,
    /// Too much of the journal has not been flushed. A commit ends that.
    Flush,
    /// The journal is at its limit. A checkpoint ends that.
    Journal,
    /// Too few zones are spare. GC ends that.
    Zones,
}

/// Answers questions about space.
pub struct Room<'a> {
    pub(super) metadata: &'a Metadata,
    pub(super) log: &'a Log,
    pub(super) metadata_zones: &'a MetadataZones,
    /// The blocks in the sort buffer.
    pub(super) unplaced_blocks: u64,
    /// The blocks that programs can overwrite without asking, through shared mappings.
    pub mapped_blocks: u64,
    pub memory_limit: u64,
}

impl Room<'_> {
    /// The blocks that users may fill.
    pub fn capacity(&self) -> u64 {
        self.metadata.budget.capacity(self.metadata.zones.retired_zones())
    }

    /// The blocks that may be filled by a change with or without the overdraft.
    pub fn limit(&self, overdraft: bool) -> u64 {
        let Metadata { budget, zones, .. } = self.metadata;
        match overdraft {
            true => self.capacity() + budget.overdraft(zones.retired_zones()),
            false => self.capacity().saturating_sub(self.kept_for_mappings()),
        }
    }

    /// The blocks that only stores through shared mappings may take.
    pub fn kept_for_mappings(&self) -> u64 {
        if self.has_snapshots() { self.mapped_blocks } else { 0 }
    }

    fn has_snapshots(&self) -> bool {
        self.metadata.tree.history.totals().snapshots > 0
    }

    /// The blocks that users would have filled after a change.
    pub fn used_after(&self, need: Need) -> u64 {
        self.metadata.tree.totals().used_blocks(need.named_bytes) + need.blocks
    }

    /// The blocks that can be written before the limit is reached. A snapshot may have to mark the
    /// hole that each one fills, which takes a 32nd of a block.
    pub fn writable_blocks(&self, overdraft: bool) -> u64 {
        let free = self.limit(overdraft).saturating_sub(self.used_after(Need::NOTHING));
        if self.has_snapshots() { free - free.div_ceil(32) } else { free }
    }

    pub fn shortage(&self, need: Need) -> Option<Shortage> {
        let grows = need.blocks > 0 || need.named_bytes > 0;
        if grows && self.used_after(need) > self.limit(need.overdraft) {
            Some(Shortage::Capacity)
        } else if need.named_bytes > self.spare_memory() {
            Some(Shortage::Memory)
        } else if self.journal_is_full() {
            Some(Shortage::Journal)
        } else if self.log.journal().is_some_and(|j| j.unflushed() >= MAX_UNFLUSHED_PAGES) {
            Some(Shortage::Flush)
        } else if need != Need::NOTHING && self.spare_after(need) < need.floor() {
            Some(Shortage::Zones)
        } else {
            None
        }
    }

    /// The bytes of memory that the metadata may still grow by. Extents count, but are never
    /// refused: what `statfs` calls available can be written.
    pub fn spare_memory(&self) -> u64 {
        self.memory_limit.saturating_sub(self.metadata.tree.totals().memory_bytes())
    }

    /// The spare zones that a writer may count on after a change.
    pub fn spare_after(&self, need: Need) -> i64 {
        let unadmitted = self.metadata.budget.unadmitted_bytes();
        self.spare(need.named_bytes + need.extents * cost::EXTENT + unadmitted)
    }

    /// Whether records of damage can be added without taking a zone that GC needs.
    pub fn has_room_for_damage(&self, records: u64) -> bool {
        let after = self.spare_after(Need::named(records * cost::DAMAGE));
        after >= self.spare_after(Need::NOTHING).min(GC_FLOOR)
    }

    /// The zones that would be spare if the checkpoint grew by `growth` bytes.
    pub fn spare(&self, growth: u64) -> i64 {
        let (budget, zones) = (&self.metadata.budget, &self.metadata.zones);
        let held = self.metadata_zones.checkpoints.len()
            + self.log.journal().map_or(0, |j| j.zones().len());
        let metadata = budget.metadata_zones(
            self.checkpoint_blocks(growth).max(self.metadata_zones.peak_checkpoint),
        );
        let unplaced = self.unplaced_blocks.div_ceil(budget.layout.data_blocks.into());
        (zones.free_zones() + held) as i64 - (metadata + unplaced) as i64
    }

    /// An upper bound on the blocks of a checkpoint, if the metadata grew by `growth` bytes.
    pub fn checkpoint_blocks(&self, growth: u64) -> u64 {
        let unplaced = self.unplaced_blocks * 2 * cost::EXTENT;
        let Metadata { tree, damage, .. } = self.metadata;
        let bytes =
            tree.totals().checkpoint_bytes() + damage.checkpoint_bytes() + unplaced + growth;
        self.metadata.budget.checkpoint_blocks(bytes, self.metadata.zones.stranded().count())
    }

    pub fn has_too_much_inline(&self) -> bool {
        self.metadata.tree.totals().inline_blocks > self.metadata.budget.inline_limit() as u64
    }

    /// Whether a volume that has just been recovered can write a checkpoint, and keep the invariant
    /// once that has freed the journal and the dead zones. This is false only if zones have failed.
    pub fn has_room_to_start(&self) -> bool {
        let (budget, zones, blocks) =
            (&self.metadata.budget, &self.metadata.zones, self.checkpoint_blocks(0));
        let reusable = zones.iter().filter(|(_, zone)| {
            zone.health == Health::Good
                && !matches!(zone.role, Role::Anchor | Role::Open | Role::Sealed)
        });
        zones.free_zones() as u64 >= budget.zones_for(blocks)
            && reusable.count() as u64 >= budget.metadata_zones(blocks)
    }

    /// The zones that a checkpoint would make spare, because the metadata has shrunk.
    pub fn zones_kept_for_past_metadata(&self) -> u64 {
        let zones = |blocks| self.metadata.budget.metadata_zones(blocks);
        zones(self.metadata_zones.peak_checkpoint).saturating_sub(zones(self.checkpoint_blocks(0)))
    }

    /// The journal's length in blocks once everything pending is in it.
    pub fn journal_length(&self) -> u64 {
        let pending = self.log.pending_bytes() + self.unplaced_blocks * 2 * cost::EXTENT;
        self.log.journal().map_or(0, Journal::length) + pending.div_ceil(PAYLOAD as u64)
    }

    pub fn journal_is_full(&self) -> bool {
        self.journal_length() >= self.journal_limit()
    }

    pub fn journal_limit(&self) -> u64 {
        self.metadata.budget.journal_limit(self.metadata_zones.peak_checkpoint)
    }
}
