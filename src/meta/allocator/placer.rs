//! Puts file data into zones: asks the policy for a class, and appends to that class's stream.

use std::ops::Range;

use super::blank_zones;
use super::room::{Need, Room};
use super::route::Route;
use super::sort_buffer::Classified;
use super::state::{Allocator, Detached};
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::format::op::{Extent, Op, Place};
use crate::meta::file_blocks::FileBlocks;
use crate::meta::log::Log;
use crate::meta::metadata::Metadata;
use crate::meta::pin;
use crate::policy::placement::{FileTraits, Placed, Run, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::{BLOCK_BYTES, BlockAddr, Ino, SnapshotId, ZoneId};
use crate::zones::budget::GC_FLOOR;
use crate::zones::streams::Streams;
use crate::zones::table::{Health, Role, stamp};

/// Who appends, which decides when a class that has no zone may open one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Appender {
    /// Leaves [`GC_FLOOR`] zones spare.
    User,
    /// May take the last spare zone.
    Gc,
    /// GC, while it empties a zone that was sealed before it was full. It fills the open zones
    /// before it opens another, or [`Placer::seal_early`] could go on for ever.
    Packer,
}

/// Where appended blocks come from, which decides the operation that records them.
#[derive(Clone, Copy)]
enum Origin {
    /// They replace whatever the live file has.
    New,
    /// They lay consecutively from this address, in whichever version of the file.
    Moved(BlockAddr),
    /// They belong to this incoming snapshot.
    Received(SnapshotId),
}

/// The allocator, with the metadata that it changes and the log that records the changes.
pub(in crate::meta) struct Placer<'a> {
    pub allocator: &'a mut Allocator,
    pub metadata: &'a mut Metadata,
    pub log: &'a mut Log,
}

impl Placer<'_> {
    pub fn record(&mut self, op: &Op) {
        self.log.record(self.metadata, op);
    }

    fn room(&self) -> Room<'_> {
        self.allocator.room(self.metadata, self.log)
    }

    /// Writes a user's blocks.
    pub fn write(&mut self, blocks: &FileBlocks) {
        let (ino, range) = (blocks.ino, blocks.range());
        let mut start = range.start;
        while start < range.end {
            let (end, replaced) = self.replaced(ino, start..range.end);
            let run = run(self.metadata, ino, start..end);
            let placed = self.allocator.placement.user_write(&run, replaced);
            let route = self.allocator.router.user_route(&run, replaced, &placed);
            self.metadata.when.now.0 += end - start;
            let classified =
                Classified { blocks: blocks.part(start..end), placed, written: run.now, route };
            if self.allocator.sort_buffer.is_enabled() {
                self.hold_back(&classified);
            } else {
                self.append(classified, Appender::User, Origin::New)
                    .expect("admission left a spare zone");
            }
            start = end;
        }
        if self.allocator.sort_buffer.is_full() {
            self.drain_sort_buffer();
        }
    }

    /// Writes blocks for an incoming snapshot. An extent in a layer holds no state of the policy.
    pub fn receive(&mut self, snapshot: SnapshotId, blocks: &FileBlocks) {
        let (ino, range) = (blocks.ino, blocks.range());
        let staged = self.metadata.tree.history.layer(snapshot).ok().and_then(|all| all.past(ino));
        let hint = staged.map_or(0, |staged| staged.record.hint);
        let traits =
            FileTraits { kind: 0, hint, pin: pin::of_received(self.metadata, snapshot, ino) };
        let run = run_with(self.metadata, ino, traits, range.clone());
        let placed = Placed { state: 0, ..self.allocator.placement.user_write(&run, None) };
        let route = self.allocator.router.user_route(&run, None, &placed);
        self.metadata.when.now.0 += range.end - range.start;
        let classified = Classified { blocks: blocks.clone(), placed, written: run.now, route };
        let appended = self.append(classified, Appender::User, Origin::Received(snapshot));
        appended.expect("admission left a spare zone");
    }

    /// What a write replaces at the start of `range`, if anything, and the block where that ends.
    fn replaced(&self, ino: Ino, range: Range<u64>) -> (u64, Option<Stored>) {
        let end = match self.allocator.sort_buffer.first_in(ino, range.clone()) {
            Some(Classified { blocks, placed, written, .. }) if blocks.start == range.start => {
                let stamp = Stamp { written: *written, state: placed.state };
                return (range.start + 1, Some(Stored { stamp, class: placed.class }));
            }
            Some(held) => held.blocks.start,
            None => range.end,
        };
        match stored(self.metadata, ino, range.start..end).next() {
            Some((extent, stored)) if extent.start == range.start => (extent.end(), Some(stored)),
            Some((extent, _)) => (extent.start, None),
            None => (end, None),
        }
    }

    /// Puts blocks in the sort buffer. They are journalled when they are placed.
    fn hold_back(&mut self, classified: &Classified) {
        let FileBlocks { ino, start, ref checksums, .. } = classified.blocks;
        let extents = vec![Extent::waiting(start, checksums.len() as u32)];
        self.metadata.apply(&Op::Map { ino, extents }).expect("the write was checked");
        self.allocator.sort_buffer.insert(classified);
    }

    /// Places all that the sort buffer holds.
    pub fn drain_sort_buffer(&mut self) {
        for blocks in self.allocator.sort_buffer.take_sorted() {
            self.append(blocks, Appender::User, Origin::New)
                .expect("zones were kept for the sort buffer");
        }
    }

    /// If there are too many inline blocks, moves the oldest quarter of them to data zones.
    pub fn evict_inline(&mut self) {
        if !self.room().has_too_much_inline() {
            return;
        }
        let budget = self.metadata.budget;
        let mut inline: Vec<_> = self.metadata.tree.inline_blocks().cloned().collect();
        inline.sort_unstable_by_key(|inline| inline.order);
        inline.truncate((budget.inline_limit() / 4).min(budget.layout.data_blocks as usize));
        for inline in inline {
            let data = Blocks::holding(1, 0, &inline.bytes);
            self.write(&FileBlocks::new(inline.ino, inline.block, data));
            let padding = BLOCK_BYTES - inline.bytes.len() as u64;
            self.log.queue.counters.add(Counter::PaddingBytes, padding);
        }
    }

    /// Prepares for an operation that removes a file's `range`. If the range has many extents, most
    /// of them are detached, and [`Placer::free_detached`] must follow.
    pub fn prepare_removal(&mut self, ino: Ino, range: Range<u64>) {
        if let Some(extents) = self.metadata.detach(ino, range.clone()) {
            let traits = traits(self.metadata, ino);
            self.allocator.detached.push(Detached { ino, traits, extents });
        }
        self.report_deaths(ino, range);
    }

    /// Frees about `limit` detached extents, and tells the policy that they have died.
    pub fn free_detached(&mut self, limit: usize) {
        let mut freed = 0;
        while freed < limit
            && let Some(Detached { ino, traits, extents }) = self.allocator.detached.last_mut()
        {
            let Some(extents) = extents.pop_some() else {
                self.allocator.detached.pop();
                continue;
            };
            for extent in &extents {
                let Some(stored) = history(self.metadata, extent) else { continue };
                let run = run_with(self.metadata, *ino, *traits, extent.start..extent.end());
                self.allocator.placement.deleted(&run, stored);
            }
            self.metadata.free_detached(*ino, &extents);
            freed += extents.len();
        }
        // A zone that has just died is freed once the commit being built is confirmed, so there
        // has to be one.
        if freed > 0 && self.log.journal().is_some() && self.log.pending_bytes() == 0 {
            self.log.record_progress(self.metadata);
        }
    }

    /// Tells the policy of data that is about to be removed, rather than overwritten.
    pub fn report_deaths(&mut self, ino: Ino, range: Range<u64>) {
        self.allocator.sort_buffer.remove(ino, range.clone());
        for (extent, stored) in stored(self.metadata, ino, range) {
            let run = run(self.metadata, ino, extent.start..extent.end());
            self.allocator.placement.deleted(&run, stored);
        }
    }

    /// Tells the policy that a thread has read the start of a file, if that is in a zone.
    pub fn report_reading(&mut self, ino: Ino, thread: u32) {
        if let Some((extent, stored)) = stored(self.metadata, ino, 0..1).next() {
            let run = run(self.metadata, ino, extent.start..extent.end());
            self.allocator.placement.began_reading(thread, &run, stored.stamp);
        }
    }

    /// Moves blocks that GC read at `from`, except those that have been replaced since.
    pub fn relocate(
        &mut self,
        blocks: &FileBlocks,
        from: BlockAddr,
        victim: &ZoneView,
    ) -> Result<()> {
        let has_summary = self.metadata.zones[from.zone].summary.is_some();
        let appender = if has_summary { Appender::Gc } else { Appender::Packer };
        let file = blocks.ino;
        let directory = self.metadata.tree.get(file).ok().map(|inode| inode.record.parent);
        for (holder, extent) in self.metadata.still_at(blocks.ino, blocks.range(), from) {
            let range = extent.start..extent.end();
            let (run, stamp) = (run(self.metadata, blocks.ino, range.clone()), stamp(&extent));
            let placed = match holder.snapshot() {
                None => self.allocator.placement.gc_write(&run, stamp, victim),
                // The policy has been told that this data died. It stays as long as its snapshot.
                Some(_) => {
                    self.allocator.streams.iter_mut().for_each(|streams| streams.keep_apart(true));
                    let class = self.allocator.streams[Route::MAIN.0].kept_class();
                    Placed { class, life: Some(u64::MAX), ..Placed::default() }
                }
            };
            // An append would pass for a change to the file, and a snapshot would keep the old copy.
            let moved_from = extent.address().filter(|_| !self.metadata.tree.history.is_empty());
            let route = self.allocator.router.gc_route(&self.room(), from.zone, stamp, &placed);
            let blocks = blocks.part(range);
            let classified = Classified { blocks, placed, written: stamp.written, route };
            self.append(classified, appender, moved_from.map_or(Origin::New, Origin::Moved))?;
            let bytes = u64::from(extent.blocks) * BLOCK_BYTES;
            self.log.queue.counters.add_gc_bytes(bytes, file, directory);
        }
        Ok(())
    }

    /// Appends to the class's stream.
    fn append(&mut self, classified: Classified, appender: Appender, origin: Origin) -> Result<()> {
        let Classified { blocks, placed, written, route } = classified;
        let (ino, range) = (blocks.ino, blocks.range());
        let full = self.metadata.zones.layout.data_blocks;
        let route =
            self.allocator.router.confirm_route(&self.room(), route, range.end - range.start);
        let mut start = range.start;
        while start < range.end {
            let zone = self.zone_for(route, placed.class, appender)?;
            let at = zone.at(self.metadata.zones[zone].length);
            let length = (range.end - start).min((full - at.offset).into()) as u32;
            let place = Place::Zone(at);
            let extent = Extent { start, blocks: length, place, written, state: placed.state };
            let FileBlocks { data, checksums, .. } = blocks.part(start..extent.end());
            self.log.queue.append(at, data);
            self.record(&match origin {
                Origin::New => Op::Append { ino, extent, checksums },
                Origin::Moved(from) => {
                    let from = from.plus((start - range.start) as u32);
                    Op::Move { ino, from, extent, checksums }
                }
                Origin::Received(snapshot) => Op::Receive { snapshot, ino, extent, checksums },
            });
            self.metadata.zones.add_update_estimate(zone, length, placed.update_estimate);
            if at.offset + length == full {
                self.seal_zone(zone);
            }
            start = extent.end();
        }
        Ok(())
    }

    fn routes_to(&self, zone: ZoneId) -> Range<Route> {
        self.allocator.router.routes_to(&self.metadata.zones, zone)
    }

    /// Appends about `blocks` of padding to the route that takes it, and returns whether there was
    /// room. Padding is garbage from the start.
    pub fn pad(&mut self, blocks: u32) -> bool {
        let room = self.room();
        let admitted = self.log.journal().is_some() && room.shortage(Need::NOTHING).is_none();
        let route = self.allocator.router.padding_route(&room).filter(|_| admitted);
        let Some(Ok(zone)) = route.map(|route| self.zone_for(route, Class(0), Appender::User))
        else {
            return false;
        };
        let zones = &self.metadata.zones;
        let (start, full) = (zones[zone].length, zones.layout.data_blocks);
        let length = full.min(start + blocks);
        let zeros = Blocks::zeroed((length - start) as usize);
        self.log.queue.append_padding(zone.at(start), zeros.into());
        self.record(&Op::SkipBlocks { zone, length });
        for counter in [Counter::PaddingBytes, Counter::DiskPaddingBytes] {
            self.log.queue.counters.add(counter, u64::from(length - start) * BLOCK_BYTES);
        }
        if length == full {
            self.seal_zone(zone);
        }
        true
    }

    /// The zone to append a class to. When zones are about to run out, classes share the open ones.
    /// A zone's worth of blocks then never takes more than the last spare zone.
    fn zone_for(&mut self, route: Route, class: Class, appender: Appender) -> Result<ZoneId> {
        if let Some(zone) = self.allocator.streams[route.0].zone(class) {
            return Ok(zone);
        }
        let route = self.allocator.router.overflow_route(&self.room(), route);
        let spare = self.room().spare(0);
        let lacks_garbage = self.lacks_garbage_for_another_zone(spare);
        let Allocator { streams, placement, router, .. } = &mut *self.allocator;
        let own = &mut streams[route.0];
        let open = own.zone(class).or_else(|| {
            let mut idle = placement.idle_neighbours(class).into_iter();
            idle.find_map(|other| own.hand_over(other, class))
        });
        if let Some(zone) = open {
            return Ok(zone);
        }
        let own = &streams[route.0];
        let floor = if appender == Appender::User { GC_FLOOR } else { 0 };
        let shared = if spare <= floor + 1 || appender == Appender::Packer {
            [own].into_iter().chain(&*streams).find_map(|any| any.nearest(class))
        } else {
            own.nearest(class).filter(|_| lacks_garbage)
        };
        if let Some(zone) = shared {
            return Ok(zone);
        }
        // A writer was admitted with zones to spare, so only GC can find none.
        let free = router.free_zone(&self.metadata.zones, route);
        let zone = free.filter(|_| floor > 0 || spare > 0).ok_or(Error::NoSpace)?;
        let zone = blank_zones::prefer(&self.metadata.zones, &self.log.queue, zone);
        let (label, now) = (own.label(class), self.metadata.when.now);
        self.record(&Op::OpenZone { zone, class: label.0, now });
        self.log.queue.reset(zone);
        blank_zones::replenish(&self.metadata.zones, &self.log.queue);
        let attached = self.allocator.streams[route.0].attach(class, zone);
        assert!(attached, "the class's stream had no zone");
        Ok(zone)
    }

    fn open_zones(&self) -> impl Iterator<Item = ZoneId> {
        self.allocator.streams.iter().flat_map(Streams::zones)
    }

    /// Whether the volume is so full that classes should share the zones that are open. What open
    /// zones leave unwritten is missing from the garbage that GC wins. This keeps a zone of
    /// garbage, or of spare room beyond GC's target, for each of them.
    fn lacks_garbage_for_another_zone(&self, spare: i64) -> bool {
        let Metadata { zones, budget, .. } = &*self.metadata;
        let garbage = zones.garbage_zones() as i64 + zones.dead_zones() as i64;
        garbage + spare - budget.gc_target() < self.open_zones().count() as i64
    }

    /// Seals the open zone with the fewest live blocks, so that GC can empty it into the others.
    /// Returns false if that would win nothing.
    ///
    /// Each time, either garbage is won or one zone fewer is open. So it ends with a single open
    /// zone and no garbage, which is what the volume's capacity is derived from.
    pub fn seal_early(&mut self) -> bool {
        let Metadata { zones, budget, .. } = &*self.metadata;
        let Some(id) = self.open_zones().min_by_key(|&id| zones[id].live) else { return false };
        let wins = self.open_zones().count() > 1 || zones[id].live < zones[id].length;
        // Until the zone is empty, its owners take room in the checkpoint.
        let can_be_emptied = zones[id].live == 0 || self.room().spare(budget.owner_bytes(1)) > 0;
        if wins && can_be_emptied {
            self.log.queue.finish(id);
            self.record_seal(id, None);
        }
        wins && can_be_emptied
    }

    /// Appends the summary to a zone whose data blocks are all written.
    fn seal_zone(&mut self, zone: ZoneId) {
        let (zones, salt) = (&self.metadata.zones, self.log.new_salt());
        let summary = zones.layout.encode(zone, salt, &zones.owners()[&zone]);
        self.log.queue.append_metadata(zone.at(zones.layout.data_blocks), summary.into());
        self.log.queue.finish(zone);
        self.record_seal(zone, Some(salt));
    }

    fn record_seal(&mut self, zone: ZoneId, summary: Option<u64>) {
        let (now, update_estimate) =
            (self.metadata.when.now, self.metadata.zones[zone].update_estimate);
        self.record(&Op::SealZone { zone, summary, now, update_estimate });
        self.allocator.streams.iter_mut().for_each(|streams| streams.detach(zone));
    }

    /// Takes up the zones that were open when the volume was last in use. After a crash a real
    /// device's write pointer may be anywhere past what the journal recorded.
    pub fn resume_zones(&mut self) -> Result<()> {
        let open = self.metadata.zones.iter().filter(|(_, zone)| zone.role == Role::Open);
        let full = self.metadata.zones.layout.data_blocks;
        for (id, zone) in open.map(|(id, zone)| (id, *zone)).collect::<Vec<_>>() {
            if zone.health != Health::Good {
                self.record_seal(id, None);
                continue;
            }
            let pointer = self.log.queue.resume(id.at(zone.length))?;
            let routes = self.routes_to(id);
            let streams = &mut self.allocator.streams[routes.start.0..routes.end.0];
            if !(zone.length..=full).contains(&pointer)
                || !streams.iter_mut().any(|streams| streams.attach(zone.class, id))
            {
                self.log.queue.finish(id);
                self.record_seal(id, None);
                continue;
            }
            if pointer > zone.length {
                self.record(&Op::SkipBlocks { zone: id, length: pointer });
            }
            if pointer == full {
                self.seal_zone(id);
            }
        }
        Ok(())
    }
}

/// What the policy knows of an extent, if it is in a zone.
fn history(metadata: &Metadata, extent: &Extent) -> Option<Stored> {
    Some(Stored { stamp: stamp(extent), class: metadata.zones[extent.address()?.zone].class })
}

/// The parts of a file's `range` that are in zones.
fn stored(
    metadata: &Metadata,
    ino: Ino,
    range: Range<u64>,
) -> impl Iterator<Item = (Extent, Stored)> {
    let extents = metadata.tree.extents(ino, range);
    extents.filter_map(|extent| Some((extent, history(metadata, &extent)?)))
}

/// Describes blocks of a file to the policy.
fn run(metadata: &Metadata, ino: Ino, range: Range<u64>) -> Run {
    run_with(metadata, ino, traits(metadata, ino), range)
}

fn traits(metadata: &Metadata, ino: Ino) -> FileTraits {
    let (kind, hint) = metadata.tree.get(ino).map_or((0, 0), |i| (i.record.kind, i.record.hint));
    FileTraits { kind, hint, pin: pin::of(metadata, ino) }
}

fn run_with(metadata: &Metadata, ino: Ino, file: FileTraits, range: Range<u64>) -> Run {
    Run {
        now: metadata.when.now,
        ino,
        file,
        start: range.start,
        blocks: (range.end - range.start) as u32,
        live_blocks: metadata.zones.live_blocks(),
    }
}
