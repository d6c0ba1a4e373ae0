//! The log-structured store that drives a pair of policies, one block at a time.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use zonal::policy::placement::{FileTraits, Placed, Placement, Run, Stored};
use zonal::policy::victim::{self, Victim};
use zonal::policy::{Class, Stamp};
use zonal::units::{BlockAddr, Clock, Ino, ZoneId};

use super::zones::Zones;
use super::{Config, Space, Tally};
use crate::workload::{Address, BlockWrite};

/// Flat, so that it takes half a cache line: the simulation's speed is that of reaching these.
#[repr(align(32))]
struct Block {
    volume: u32,
    number: u64,
    written: Clock,
    state: u32,
    at: BlockAddr,
}

const NOWHERE: BlockAddr = BlockAddr { zone: ZoneId(u32::MAX), offset: 0 };
/// How many user writes' blocks are fetched into the cache together.
const FETCHED_TOGETHER: usize = 64;

impl Block {
    fn stamp(&self) -> Stamp {
        Stamp { written: self.written, state: self.state }
    }
}

/// Reads from each block in a tight loop, so that the cache misses overlap.
fn fetch(blocks: &[Block], ids: impl Iterator<Item = u32>) {
    std::hint::black_box(ids.fold(0, |sum, id| sum ^ blocks[id as usize].state));
}

/// A user's write on its way to the device.
#[derive(Clone, Copy)]
struct Write {
    id: u32,
    stamp: Stamp,
    placed: Placed,
}

pub struct Log {
    config: Config,
    placement: Box<dyn Placement>,
    victim: Box<dyn Victim>,
    zones: Zones,
    blocks: Vec<Block>,
    live_blocks: u64,
    now: Clock,
    /// For each class, the lowest class that shares its stream. That one names the stream.
    streams: Vec<Class>,
    open: Vec<Option<ZoneId>>,
    sort_buffer_blocks: usize,
    sort_buffer: Vec<Write>,
    /// The newest write of each block in the sort buffer.
    buffered: FxHashMap<u32, Stored>,
    /// Blocks that GC has read and not yet written.
    moving: VecDeque<(u32, Placed)>,
    pub tally: Tally,
}

impl Log {
    pub fn new(
        config: &Config,
        addresses: &[Address],
        placement: Box<dyn Placement>,
        victim: Box<dyn Victim>,
    ) -> Log {
        let classes = placement.classes();
        let stream = |class| Class(class).stream(classes, config.streams);
        let lowest = |class| {
            Class((0..class).find(|&other| stream(other) == stream(class)).unwrap_or(class))
        };
        let least_garbage = match config.space {
            _ if config.offer_all => 0,
            Space::Threshold(share) => (share * f64::from(config.zone_blocks)).ceil() as u32,
            Space::Zones(_) => 1,
        };
        let sort_buffer_zones =
            placement.sort_buffer_zones().min(config.sort_buffer.unwrap_or(u32::MAX));
        let unwritten = |&Address { volume, block }| Block {
            volume,
            number: block,
            written: Clock(0),
            state: 0,
            at: NOWHERE,
        };
        Log {
            config: *config,
            zones: Zones::new(config.zone_blocks, config.space.zones(), least_garbage),
            blocks: addresses.iter().map(unwritten).collect(),
            live_blocks: 0,
            now: Clock(0),
            streams: (0..classes).map(lowest).collect(),
            open: vec![None; classes.into()],
            sort_buffer_blocks: sort_buffer_zones as usize * config.zone_blocks as usize,
            sort_buffer: Vec::new(),
            buffered: FxHashMap::default(),
            moving: VecDeque::new(),
            tally: Tally::default(),
            placement,
            victim,
        }
    }

    pub fn resets(&self) -> Vec<u32> {
        self.zones.resets()
    }

    pub fn write_all(&mut self, writes: &[BlockWrite]) {
        for writes in writes.chunks(FETCHED_TOGETHER) {
            fetch(&self.blocks, writes.iter().map(|write| write.id()));
            writes.iter().for_each(|write| self.write(write.id()));
        }
    }

    pub fn write(&mut self, id: u32) {
        let block = &self.blocks[id as usize];
        let stored = || {
            (block.at != NOWHERE)
                .then(|| Stored { stamp: block.stamp(), class: self.zones.class(block.at.zone) })
        };
        let replaced = self.buffered.get(&id).copied().or_else(stored);
        let placed = self.placement.user_write(&run(block, self.now, self.live_blocks), replaced);
        let write = Write { id, stamp: Stamp { written: self.now, state: placed.state }, placed };
        self.live_blocks += u64::from(replaced.is_none());
        self.now.0 += 1;
        self.tally.user_blocks += 1;
        if self.sort_buffer_blocks == 0 {
            return self.store(write, true);
        }
        self.buffered.insert(id, Stored { stamp: write.stamp, class: placed.class });
        self.sort_buffer.push(write);
        if self.sort_buffer.len() == self.sort_buffer_blocks {
            self.drain();
        }
    }

    /// Empties the sort buffer. A write that was overwritten there is still stored, as garbage:
    /// otherwise the buffer would be a cache, which no other policy has.
    pub fn drain(&mut self) {
        let mut writes = std::mem::take(&mut self.sort_buffer);
        writes.sort_by(|a, b| a.placed.update_estimate.total_cmp(&b.placed.update_estimate));
        for write in writes {
            self.store(write, self.buffered[&write.id].stamp == write.stamp);
        }
        self.buffered.clear();
    }

    fn store(&mut self, Write { id, stamp, placed }: Write, is_newest: bool) {
        if is_newest {
            let block = &mut self.blocks[id as usize];
            (block.written, block.state) = (stamp.written, stamp.state);
            let old = block.at;
            if old != NOWHERE {
                let emptied = self.zones.kill(old, self.now);
                // A mount resets a dead zone at once. The papers' devices leave it to GC.
                if emptied && self.config.space.zones().is_some() && !self.config.offer_all {
                    self.reclaim(old.zone);
                }
            }
        }
        self.append(is_newest.then_some(id), placed);
        match self.config.space {
            Space::Threshold(share) => {
                if self.zones.garbage_exceeds(share) {
                    self.collect();
                }
            }
            Space::Zones(_) => {
                while self.zones.free() < self.config.free_zones && self.collect() {}
            }
        }
    }

    fn append(&mut self, id: Option<u32>, placed: Placed) {
        let stream = self.streams[usize::from(placed.class.0)];
        let zone = match self.open[usize::from(stream.0)].or_else(|| self.inherit(stream)) {
            Some(zone) => zone,
            None => {
                // One victim's blocks can fill the open zones of several classes at once.
                if self.zones.free() == 0 {
                    assert!(self.read_victim(), "the device was checked to have room");
                }
                self.zones.open(stream, self.now)
            }
        };
        let at = self.zones.append(zone, id, placed.update_estimate, self.now);
        self.open[usize::from(stream.0)] =
            (at.offset + 1 < self.config.zone_blocks).then_some(zone);
        if let Some(id) = id {
            self.blocks[id as usize].at = at;
        }
    }

    /// Takes the open zone of an idle class next to this one, unless classes share streams.
    fn inherit(&mut self, class: Class) -> Option<ZoneId> {
        if self.placement.classes() > self.config.streams {
            return None;
        }
        let idle = self.placement.idle_neighbours(class);
        idle.into_iter().find_map(|other| self.open[usize::from(other.0)].take())
    }

    /// Collects a zone, if any is on offer.
    fn collect(&mut self) -> bool {
        let found = self.read_victim();
        while let Some((id, placed)) = self.moving.pop_front() {
            self.append(Some(id), placed);
        }
        found
    }

    fn read_victim(&mut self) -> bool {
        let offered = self.zones.offered();
        let cutoff = match self.config.space {
            Space::Threshold(share) => share,
            Space::Zones(_) if self.victim.uses_cutoff() => victim::adaptive_cutoff(offered),
            Space::Zones(_) => 0.0,
        };
        let chosen = self.victim.pick(offered, self.now, cutoff).map(|index| offered[index].id);
        chosen.map(|zone| self.reclaim(zone)).is_some()
    }

    fn reclaim(&mut self, zone: ZoneId) {
        let (view, survivors) = self.zones.reset(zone);
        self.placement.collecting(&view, self.now);
        self.tally.count_victim(&view);
        fetch(&self.blocks, survivors.iter().copied());
        for &id in survivors {
            let block = &mut self.blocks[id as usize];
            let placed = self.placement.gc_write(
                &run(block, self.now, self.live_blocks),
                block.stamp(),
                &view,
            );
            block.state = placed.state;
            self.moving.push_back((id, placed));
        }
    }
}

/// Each volume of a trace is one file.
fn run(block: &Block, now: Clock, live_blocks: u64) -> Run {
    let ino = Ino(Ino::ROOT.0 + 1 + u64::from(block.volume));
    Run { now, ino, file: FileTraits::default(), start: block.number, blocks: 1, live_blocks }
}
