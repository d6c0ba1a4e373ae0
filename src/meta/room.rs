//! Whether there is room for a change. The store only answers; the volume does the waiting.
//!
//! Invariant: the free zones always suffice for the journal to reach its limit and for a
//! checkpoint to be written, and for another after that. Only zones beyond those are *spare*.

use super::image::Image;
use super::journal::{Journal, MAX_UNFLUSHED_PAGES};
use super::store::Store;
use crate::format::anchor::Root;
use crate::format::journal::PAYLOAD;
use crate::format::op::cost;
use crate::zones::budget::{GC_FLOOR, WRITER_FLOOR, metadata_charge};
use crate::zones::table::{Health, Role};

/// What a change may add to the volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Need {
    /// File blocks that are holes now.
    pub blocks: u64,
    /// Checkpoint bytes of inodes, names and extended attributes.
    pub named_bytes: u64,
    /// Extents. Any change that writes to a data zone needs some.
    pub extents: u64,
    /// Whether the change may go beyond capacity, because it can no longer be refused.
    pub overdraft: bool,
}

impl Need {
    /// For a change that only removes things or alters them in place.
    pub const NOTHING: Need = Need { blocks: 0, named_bytes: 0, extents: 0, overdraft: false };

    pub fn named(named_bytes: u64) -> Need {
        Need { named_bytes, ..Need::NOTHING }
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

impl Store {
    /// The blocks that users may fill.
    pub fn capacity(&self) -> u64 {
        self.image.budget.capacity(self.image.zones.retired_zones())
    }

    /// The blocks that may be filled by a change with or without the overdraft.
    pub fn limit(&self, overdraft: bool) -> u64 {
        let Image { budget, zones, .. } = &self.image;
        self.capacity() + if overdraft { budget.overdraft(zones.retired_zones()) } else { 0 }
    }

    /// The blocks that users would have filled after a change.
    pub fn used_after(&self, need: Need) -> u64 {
        let totals = self.image.tree.totals();
        totals.blocks + need.blocks + metadata_charge(totals.named_bytes + need.named_bytes)
    }

    pub fn shortage(&self, need: Need) -> Option<Shortage> {
        let grows = need.blocks > 0 || need.named_bytes > 0;
        if grows && self.used_after(need) > self.limit(need.overdraft) {
            Some(Shortage::Capacity)
        } else if need.named_bytes > self.spare_memory() {
            Some(Shortage::Memory)
        } else if self.journal_is_full() {
            Some(Shortage::Journal)
        } else if self.journal().is_some_and(|j| j.unflushed() >= MAX_UNFLUSHED_PAGES) {
            Some(Shortage::Flush)
        } else if need != Need::NOTHING && self.spare_after(need) < WRITER_FLOOR {
            Some(Shortage::Zones)
        } else {
            None
        }
    }

    /// The bytes of memory that the metadata may still grow by. Extents count, but are never
    /// refused: what `statfs` calls available can be written.
    pub fn spare_memory(&self) -> u64 {
        self.memory_limit.saturating_sub(self.image.tree.totals().memory_bytes())
    }

    /// The spare zones that a writer may count on after a change.
    pub fn spare_after(&self, need: Need) -> i64 {
        let unadmitted = self.image.budget.unadmitted_bytes();
        self.spare(need.named_bytes + need.extents * cost::EXTENT + unadmitted)
    }

    /// Whether records of damage can be added without taking a zone that GC needs.
    pub fn has_room_for_damage(&self, records: u64) -> bool {
        let after = self.spare_after(Need::named(records * cost::DAMAGE));
        after >= self.spare_after(Need::NOTHING).min(GC_FLOOR)
    }

    /// The spare zones, were the checkpoint to grow by `growth` bytes.
    pub fn spare(&self, growth: u64) -> i64 {
        let (budget, zones) = (&self.image.budget, &self.image.zones);
        let held = self.checkpoint_zones.len() + self.journal().map_or(0, |j| j.zones().len());
        let metadata =
            budget.metadata_zones(self.checkpoint_blocks(growth).max(self.peak_checkpoint));
        let unplaced = self.sort_buffer.len().div_ceil(budget.layout.data_blocks.into());
        (zones.free_zones() + held) as i64 - (metadata + unplaced) as i64
    }

    /// An upper bound on a checkpoint of the image, were it to grow by `growth` bytes.
    pub fn checkpoint_blocks(&self, growth: u64) -> u64 {
        let unplaced = self.sort_buffer.len() * 2 * cost::EXTENT;
        let Image { tree, damage, .. } = &self.image;
        let bytes =
            tree.totals().checkpoint_bytes() + damage.checkpoint_bytes() + unplaced + growth;
        self.image.budget.checkpoint_blocks(bytes, self.image.zones.stranded().count())
    }

    /// Called after each change. Room once kept for the metadata stays kept until the next
    /// checkpoint, since the journal may already have grown into it.
    pub fn note_growth(&mut self) {
        self.peak_checkpoint = self.peak_checkpoint.max(self.checkpoint_blocks(0));
    }

    /// Keeps room for no more than the anchored `root` and the present image call for.
    pub fn peak_from(&mut self, root: &Root) {
        self.peak_checkpoint =
            root.checkpoint.blocks.max(self.journal().map_or(0, Journal::length));
        self.note_growth();
    }

    /// Whether a recovered image has the zones for a checkpoint, after which its journal and dead
    /// zones are free, and then for the invariant. Only zones that fail can take that away.
    pub fn has_room_to_start(&self) -> bool {
        let (budget, zones, blocks) =
            (&self.image.budget, &self.image.zones, self.checkpoint_blocks(0));
        let reusable = zones.iter().filter(|(_, zone)| {
            zone.health == Health::Good
                && !matches!(zone.role, Role::Anchor | Role::Open | Role::Sealed)
        });
        zones.free_zones() as u64 >= budget.zones_for(blocks)
            && reusable.count() as u64 >= budget.metadata_zones(blocks)
    }

    /// The zones that a checkpoint would make spare, because the metadata has shrunk.
    pub fn zones_kept_for_past_metadata(&self) -> u64 {
        let zones = |blocks| self.image.budget.metadata_zones(blocks);
        zones(self.peak_checkpoint).saturating_sub(zones(self.checkpoint_blocks(0)))
    }

    /// The journal's length in blocks once everything pending is in it.
    pub fn journal_length(&self) -> u64 {
        let pending = self.pending_bytes() + self.sort_buffer.len() * 2 * cost::EXTENT;
        self.journal().map_or(0, Journal::length) + pending.div_ceil(PAYLOAD as u64)
    }

    pub fn journal_is_full(&self) -> bool {
        self.journal_length() >= self.journal_limit()
    }

    pub fn journal_limit(&self) -> u64 {
        self.image.budget.journal_limit(self.peak_checkpoint)
    }
}
