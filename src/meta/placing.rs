//! Puts file data into zones: asks the policy for a class, and appends to that class's stream.

use std::collections::BTreeMap;
use std::ops::Range;

use super::image::Image;
use super::pin;
use super::room::Need;
use super::store::Store;
use super::tiering::Route;
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::device::Tier;
use crate::device::queue::Buffer;
use crate::error::{Error, Result};
use crate::format::op::{Extent, Op, Place};
use crate::format::{NUMBER_LIMIT, data_checksums};
use crate::policy::placement::{FileTraits, Placed, Run, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::{BLOCK_BYTES, BlockAddr, Clock, Ino, ZoneId};
use crate::zones::budget::{Budget, GC_FLOOR};
use crate::zones::table::{Health, Role};

/// Consecutive blocks of a file, with their checksums.
#[derive(Clone)]
pub struct FileBlocks {
    pub ino: Ino,
    pub start: u64,
    pub data: Buffer,
    pub checksums: Vec<u32>,
}

impl FileBlocks {
    pub fn new(ino: Ino, start: u64, data: Blocks) -> FileBlocks {
        FileBlocks { ino, start, checksums: data_checksums(ino, start, &data), data: data.into() }
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.checksums.len() as u64
    }

    /// The part that holds the file's blocks in `range`.
    pub fn part(&self, range: Range<u64>) -> FileBlocks {
        let within = (range.start - self.start) as usize..(range.end - self.start) as usize;
        let (data, checksums) = (self.data.slice(within.clone()), self.checksums[within].to_vec());
        FileBlocks { ino: self.ino, start: range.start, data, checksums }
    }
}

/// Blocks on their way into a zone.
struct Classified {
    blocks: FileBlocks,
    placed: Placed,
    written: Clock,
    route: Route,
}

/// User writes that a policy wants placed in order, a block to an entry. The image shows them as
/// reserved, and they are placed before their commit is sealed or anyone reads them.
pub struct SortBuffer {
    held: BTreeMap<(Ino, u64), Classified>,
    limit: u64,
}

impl SortBuffer {
    const MAX_BLOCKS: u64 = (64 << 20) / BLOCK_BYTES;

    pub fn new(budget: &Budget, zones: u32) -> SortBuffer {
        let wanted = u64::from(zones) * u64::from(budget.layout.data_blocks);
        let limit = wanted.min(Self::MAX_BLOCKS).min(budget.device_blocks() / 32);
        SortBuffer { held: BTreeMap::new(), limit }
    }

    pub fn clear(&mut self) {
        self.held.clear();
    }

    pub fn len(&self) -> u64 {
        self.held.len() as u64
    }
}

impl Store {
    /// Writes a user's blocks, at most a zone's worth, over whatever the file has there.
    pub fn write(&mut self, blocks: &FileBlocks) {
        let (ino, range) = (blocks.ino, blocks.range());
        let mut start = range.start;
        while start < range.end {
            let (end, replaced) = self.replaced(ino, start..range.end);
            let run = run(&self.image, ino, start..end);
            let placed = self.placement.user_write(&run, replaced);
            let route = self.user_route(&run, replaced, &placed);
            self.image.when.now.0 += end - start;
            let classified =
                Classified { blocks: blocks.part(start..end), placed, written: run.now, route };
            if self.sort_buffer.limit == 0 {
                self.append(classified, GC_FLOOR).expect("admission left a spare zone");
            } else {
                self.hold(classified);
            }
            start = end;
        }
        if self.sort_buffer.len() >= self.sort_buffer.limit {
            self.drain_sort_buffer();
        }
    }

    /// The end of the first run in `range` that has one history, and that history.
    fn replaced(&self, ino: Ino, range: Range<u64>) -> (u64, Option<Stored>) {
        if let Some(Classified { placed, written, .. }) =
            self.sort_buffer.held.get(&(ino, range.start))
        {
            let stamp = Stamp { written: *written, state: placed.state };
            return (range.start + 1, Some(Stored { stamp, class: placed.class }));
        }
        let next_held = self.sort_buffer.held.range((ino, range.start)..(ino, range.end)).next();
        let end = next_held.map_or(range.end, |(&(_, block), _)| block);
        match stored(&self.image, ino, range.start..end).next() {
            Some((extent, stored)) if extent.start == range.start => (extent.end(), Some(stored)),
            Some((extent, _)) => (extent.start, None),
            None => (end, None),
        }
    }

    fn hold(&mut self, Classified { blocks, placed, written, route }: Classified) {
        let (ino, length) = (blocks.ino, blocks.checksums.len() as u32);
        let extents = vec![Extent::unplaced(blocks.start, length, Place::Reserved)];
        self.image.apply(&Op::Map { ino, extents }).expect("the write was checked");
        for block in blocks.range() {
            let blocks = blocks.part(block..block + 1);
            self.sort_buffer
                .held
                .insert((ino, block), Classified { blocks, placed, written, route });
        }
    }

    /// Whether any blocks wait in the sort buffer.
    pub fn has_unplaced(&self) -> bool {
        !self.sort_buffer.held.is_empty()
    }

    /// Makes sure that none of these blocks of a file wait in the sort buffer.
    pub fn place_now(&mut self, ino: Ino, range: Range<u64>) {
        if self.sort_buffer.held.range((ino, range.start)..(ino, range.end)).next().is_some() {
            self.drain_sort_buffer();
        }
    }

    pub fn drain_sort_buffer(&mut self) {
        let mut held: Vec<_> = std::mem::take(&mut self.sort_buffer.held).into_values().collect();
        held.sort_by(|a, b| a.placed.note.total_cmp(&b.placed.note));
        for classified in held {
            self.append(classified, GC_FLOOR).expect("zones were kept for the sort buffer");
        }
    }

    /// Keeps a file's partial block with the metadata, journalling only what is new in it.
    pub fn write_inline(&mut self, ino: Ino, block: u64, bytes: &[u8]) {
        self.report_deaths(ino, block..block + 1);
        let old = self.image.tree.inline_block(ino, block).map_or(&[][..], |old| old);
        let keep = if bytes.starts_with(old) { old.len() } else { 0 };
        self.record(&Op::Inline {
            ino,
            block,
            keep: keep as u16,
            bytes: bytes[keep..].to_vec().into(),
        });
    }

    pub fn has_too_much_inline(&self) -> bool {
        self.image.tree.totals().inline_blocks > self.image.budget.inline_limit() as u64
    }

    /// If there are too many inline blocks, moves the oldest quarter of them to data zones.
    pub fn evict_inline(&mut self) {
        if !self.has_too_much_inline() {
            return;
        }
        let budget = self.image.budget;
        let mut inline: Vec<_> = self.image.tree.inline_blocks().cloned().collect();
        inline.sort_unstable_by_key(|inline| inline.order);
        inline.truncate((budget.inline_limit() / 4).min(budget.layout.data_blocks as usize));
        for inline in inline {
            let data = Blocks::holding(1, 0, &inline.bytes);
            self.write(&FileBlocks::new(inline.ino, inline.block, data));
            self.queue.counters.add(Counter::PaddingBytes, BLOCK_BYTES - inline.bytes.len() as u64);
        }
    }

    /// Makes a hole of `range`, in a file that the caller has looked up.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>) {
        if self.image.tree.extents(ino, range.clone()).next().is_some() {
            self.report_deaths(ino, range.clone());
            self.record(&Op::Unmap { ino, start: range.start, end: range.end.min(NUMBER_LIMIT) });
        }
    }

    /// Tells the policy of data that is about to die other than by being overwritten.
    pub(super) fn report_deaths(&mut self, ino: Ino, range: Range<u64>) {
        let held = (ino, range.start)..(ino, range.end);
        self.sort_buffer.held.extract_if(held, |_, _| true).for_each(drop);
        for (extent, stored) in stored(&self.image, ino, range) {
            self.placement.deleted(&run(&self.image, ino, extent.start..extent.end()), stored);
        }
    }

    /// The parts of a file's blocks in `range` that still lie consecutively from `at`.
    pub fn still_at(&self, ino: Ino, range: Range<u64>, at: BlockAddr) -> Vec<Extent> {
        let expected = |extent: &Extent| at.plus((extent.start - range.start) as u32);
        let extents = stored(&self.image, ino, range.clone()).map(|(extent, _)| extent);
        extents.filter(|extent| extent.address() == Some(expected(extent))).collect()
    }

    /// Moves blocks that GC read at `from`, except those that have been replaced since.
    pub fn relocate(
        &mut self,
        blocks: &FileBlocks,
        from: BlockAddr,
        victim: &ZoneView,
    ) -> Result<()> {
        for extent in self.still_at(blocks.ino, blocks.range(), from) {
            let range = extent.start..extent.end();
            let (run, stamp) = (run(&self.image, blocks.ino, range.clone()), stamp(&extent));
            let placed = self.placement.gc_write(&run, stamp, victim);
            let route = self.survivor_route(from.zone, stamp, &placed);
            self.append(
                Classified { blocks: blocks.part(range), placed, written: stamp.written, route },
                0,
            )?;
            self.queue.counters.add(Counter::GcBytes, u64::from(extent.blocks) * BLOCK_BYTES);
        }
        Ok(())
    }

    /// Marks an extent that a file still has as lost.
    pub fn lose(&mut self, ino: Ino, extent: Extent) {
        log::error!(
            "{:?}: {} bytes at offset {} are damaged and now read as an error",
            self.image.tree.path(ino),
            u64::from(extent.blocks) * BLOCK_BYTES,
            extent.start * BLOCK_BYTES,
        );
        let extents = vec![Extent::unplaced(extent.start, extent.blocks, Place::Lost)];
        self.record(&Op::Map { ino, extents });
    }

    /// Appends to the class's stream, leaving at least `floor` zones spare.
    fn append(
        &mut self,
        Classified { blocks, placed, written, route }: Classified,
        floor: i64,
    ) -> Result<()> {
        let (ino, range, full) = (blocks.ino, blocks.range(), self.image.zones.layout.data_blocks);
        let route =
            if route == Route::Buffer { self.steer(range.end - range.start) } else { route };
        let mut start = range.start;
        while start < range.end {
            let zone = self.zone_for(route, placed.class, floor)?;
            let at = zone.at(self.image.zones[zone].length);
            let length = (range.end - start).min((full - at.offset).into()) as u32;
            let extent = Extent {
                start,
                blocks: length,
                place: Place::Zone(at),
                written,
                state: placed.state,
            };
            let FileBlocks { data, checksums, .. } = blocks.part(start..extent.end());
            self.queue.append(at, data);
            self.record(&Op::Append { ino, extent, checksums });
            self.image.zones.add_note(zone, length, placed.note);
            if at.offset + length == full {
                self.seal_zone(zone);
            }
            start = extent.end();
        }
        Ok(())
    }

    /// Appends about `blocks` of padding after the writes that MIOS has steered, if there is room.
    /// It is garbage from the start.
    pub fn pad(&mut self, blocks: u32) -> bool {
        let admitted = self.journal().is_some() && self.shortage(Need::NOTHING).is_none();
        if !(admitted && self.has_room_to_steer()) {
            return false;
        }
        let Ok(zone) = self.zone_for(Route::Buffer, Class(0), GC_FLOOR) else { return false };
        let (start, full) = (self.image.zones[zone].length, self.image.zones.layout.data_blocks);
        let length = full.min(start + blocks);
        self.queue.append_padding(zone.at(start), Blocks::zeroed((length - start) as usize).into());
        self.record(&Op::SkipBlocks { zone, length });
        for counter in [Counter::PaddingBytes, Counter::DiskPaddingBytes] {
            self.queue.counters.add(counter, u64::from(length - start) * BLOCK_BYTES);
        }
        if length == full {
            self.seal_zone(zone);
        }
        true
    }

    /// The zone to append a class to. When zones are about to run out, classes mix rather than
    /// each open one, so that a zone's worth of blocks never takes more than the last spare zone.
    fn zone_for(&mut self, route: Route, class: Class, floor: i64) -> Result<ZoneId> {
        let route = self.spill(route, class);
        let streams = &mut self.streams[route as usize];
        if let Some(zone) = streams.zone(class) {
            return Ok(zone);
        }
        let mut idle = self.placement.idle_neighbours(class).into_iter();
        if let Some(zone) = idle.find_map(|other| streams.hand_over(other, class)) {
            return Ok(zone);
        }
        let (streams, spare) = (&self.streams[route as usize], self.spare(0));
        let nearest = [streams].into_iter().chain(&self.streams).find_map(|s| s.nearest(class));
        if let Some(zone) = nearest.filter(|_| spare <= floor + 1) {
            return Ok(zone);
        }
        // A writer was admitted with zones to spare, so only GC can find none.
        let zone = self.image.zones.next_free(route.tier()).filter(|_| floor > 0 || spare > 0);
        let zone = zone.ok_or(Error::NoSpace)?;
        let now = self.image.when.now;
        self.record(&Op::OpenZone { zone, class: streams.label(class).0, now });
        self.queue.reset(zone);
        assert!(self.streams[route as usize].attach(class, zone), "the class's stream had no zone");
        Ok(zone)
    }

    /// Appends the summary to a zone whose data blocks are all written.
    fn seal_zone(&mut self, zone: ZoneId) {
        let (zones, salt) = (&self.image.zones, self.rng.u64(..));
        let summary = zones.layout.encode(zone, salt, &zones.owners()[&zone]);
        self.queue.append_metadata(zone.at(zones.layout.data_blocks), summary.into());
        self.queue.finish(zone);
        self.record_seal(zone, Some(salt));
    }

    fn record_seal(&mut self, zone: ZoneId, summary: Option<u64>) {
        let (now, note) = (self.image.when.now, self.image.zones[zone].note);
        self.record(&Op::SealZone { zone, summary, now, note });
        self.streams.iter_mut().for_each(|streams| streams.detach(zone));
    }

    /// Takes up the zones that were open when the volume was last in use. After a crash a real
    /// device's write pointer may be anywhere past what the journal recorded.
    pub fn resume_zones(&mut self) -> Result<()> {
        let open = self.image.zones.iter().filter(|(_, zone)| zone.role == Role::Open);
        let full = self.image.zones.layout.data_blocks;
        for (id, zone) in open.map(|(id, zone)| (id, *zone)).collect::<Vec<_>>() {
            if zone.health != Health::Good {
                self.record_seal(id, None);
                continue;
            }
            let pointer = self.queue.device().resume(id.at(zone.length))?;
            let (fast, disk) = self.streams.split_at_mut(Route::Disk as usize);
            let own = if self.queue.tier(id) == Tier::Fast { fast } else { disk };
            if !(zone.length..=full).contains(&pointer)
                || !own.iter_mut().any(|streams| streams.attach(zone.class, id))
            {
                self.queue.finish(id);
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

fn stamp(extent: &Extent) -> Stamp {
    Stamp { written: extent.written, state: extent.state }
}

/// The parts of a file's `range` that are in zones.
fn stored(image: &Image, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (Extent, Stored)> {
    image.tree.extents(ino, range).filter_map(|extent| {
        let class = image.zones[extent.address()?.zone].class;
        Some((extent, Stored { stamp: stamp(&extent), class }))
    })
}

fn run(image: &Image, ino: Ino, range: Range<u64>) -> Run {
    let (kind, hint) = image.tree.get(ino).map_or((0, 0), |i| (i.record.kind, i.record.hint));
    Run {
        now: image.when.now,
        ino,
        file: FileTraits { kind, hint, pin: pin::of(image, ino) },
        start: range.start,
        blocks: (range.end - range.start) as u32,
        live_blocks: image.zones.live_blocks(),
    }
}
