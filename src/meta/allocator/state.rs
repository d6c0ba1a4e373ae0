//! What the allocator keeps between changes. It is rebuilt at each mount.

use std::collections::BTreeSet;

use super::blank_zones;
use super::metadata_zones::{MetadataZones, take_zone};
use super::room::{Limits, Room};
use super::router::{OneDevice, Router};
use super::sort_buffer::SortBuffer;
use super::two_devices::TwoDevices;
use crate::counters::Counter;
use crate::meta::log::Log;
use crate::meta::metadata::Metadata;
use crate::meta::zone_file::DetachedExtents;
use crate::policy::ZoneView;
use crate::policy::placement::{FileTraits, Placement};
use crate::units::{Clock, Ino, ZoneId};
use crate::zones::streams::Streams;
use crate::zones::table::{Health, Role};

/// Extents that a file no longer has, and whose space has not been freed yet.
pub(in crate::meta) struct Detached {
    pub ino: Ino,
    /// What the policy knew of the file, which may have been deleted since.
    pub traits: FileTraits,
    pub extents: DetachedExtents,
}

pub(in crate::meta) struct Allocator {
    pub detached: Vec<Detached>,
    pub placement: Box<dyn Placement>,
    pub router: Box<dyn Router>,
    pub sort_buffer: SortBuffer,
    pub metadata_zones: MetadataZones,
    /// The blocks that programs can overwrite without asking, through shared mappings.
    pub mapped_blocks: u64,
    /// One set for each route.
    pub(super) streams: Vec<Streams>,
    limits: Limits,
    /// The zones that GC chose and that are not free yet. The policy has been told of these.
    victims: BTreeSet<ZoneId>,
}

impl Allocator {
    pub fn new(metadata: &Metadata, placement: Box<dyn Placement>, limits: Limits) -> Allocator {
        let budget = &metadata.budget;
        let router: Box<dyn Router> = match TwoDevices::new(budget) {
            Some(router) => Box::new(router),
            None => Box::new(OneDevice),
        };
        let streams = router.streams(budget).into_iter();
        Allocator {
            streams: streams.map(|count| Streams::new(count, placement.classes())).collect(),
            sort_buffer: SortBuffer::new(budget, placement.sort_buffer_zones()),
            metadata_zones: MetadataZones::new(&metadata.zones),
            detached: Vec::new(),
            mapped_blocks: 0,
            placement,
            router,
            limits,
            victims: BTreeSet::new(),
        }
    }

    /// Takes on the streams of a volume that has grown, and a policy that was set up for its size.
    /// The sort buffer must be empty.
    pub fn grow(&mut self, metadata: &Metadata, placement: Box<dyn Placement>) {
        let counts = self.router.streams(&metadata.budget);
        for (streams, count) in self.streams.iter_mut().zip(counts) {
            let old = std::mem::replace(streams, Streams::new(count, placement.classes()));
            for zone in old.zones() {
                let is_attached = streams.attach(metadata.zones[zone].class, zone);
                assert!(is_attached, "a volume that grows loses no stream");
            }
        }
        self.sort_buffer = SortBuffer::new(&metadata.budget, placement.sort_buffer_zones());
        self.placement = placement;
    }

    pub fn room<'a>(&'a self, metadata: &'a Metadata, log: &'a Log) -> Room<'a> {
        Room {
            metadata,
            log,
            metadata_zones: &self.metadata_zones,
            unplaced_blocks: self.sort_buffer.blocks(),
            mapped_blocks: self.mapped_blocks,
            memory_limit: self.limits.memory_bytes,
        }
    }

    /// Gives the stream for what snapshots kept back to live data.
    pub fn share_all_streams(&mut self) {
        self.streams.iter_mut().for_each(|streams| streams.keep_apart(false));
    }

    /// Tells the policy that GC is about to empty a zone.
    pub fn collecting(&mut self, victim: &ZoneView, now: Clock) {
        if self.victims.insert(victim.id) {
            self.placement.collecting(victim, now);
        }
    }

    /// Frees the dead zones that neither recovery nor a read still needs.
    pub fn release_dead_zones(&mut self, metadata: &mut Metadata, log: &Log) {
        let Some(journal) = log.journal() else { return };
        let released = metadata.zones.release_dead(journal.durable().confirms);
        for zone in &released {
            if !self.victims.remove(&zone.id) {
                self.placement.collecting(zone, zone.last_death);
            }
            log.queue.counters.add(Counter::ZonesReclaimed, 1);
            if self.limits.discard && metadata.zones[zone.id].health == Health::Good {
                log.queue.discard(zone.id);
            }
        }
        if !released.is_empty() {
            blank_zones::replenish(&metadata.zones, &log.queue);
        }
    }

    /// Takes enough zones for a checkpoint of the metadata as it is now.
    pub fn take_checkpoint_zones(&mut self, metadata: &mut Metadata, log: &Log) -> Vec<ZoneId> {
        let room = self.room(metadata, log);
        let wanted = metadata.budget.zones_for(room.checkpoint_blocks(0));
        let by_journal = self.router.checkpoint_zones_by_journal(&room);
        let take = |nth| {
            let free = if nth < by_journal {
                metadata.zones.next_free_for_metadata()
            } else {
                self.router.overflow_zone_for_checkpoint(&metadata.zones)
            };
            take_zone(&mut metadata.zones, free, Role::Checkpoint)
        };
        let zones: Vec<_> = (0..wanted).map(take).collect();
        self.metadata_zones.checkpoints.extend(&zones);
        zones
    }
}
