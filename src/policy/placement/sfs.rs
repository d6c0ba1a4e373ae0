//! SFS: Min et al., "SFS: Random Write Considered Harmful in Solid State Drives". A block's
//! hotness is its write count over its age, and it joins the class whose centre is nearest. The
//! centres come from k-means over the hotness of segments ("iterative segment quantization").
//!
//! A segment here is a stretch of one class's writes, a zone long or, on a device with many zones,
//! as much longer as keeps the table bounded. The state holds a block's segment and write count.

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::Clock;

const SEGMENTS: usize = 2048;
const ROUNDS: usize = 3;

/// Sums over a segment's live blocks.
#[derive(Clone, Copy, Default)]
struct Segment {
    blocks: f64,
    writes: f64,
    written: f64,
}

impl Segment {
    fn add(&mut self, blocks: f64, writes: u16, written: Clock) {
        self.blocks = (self.blocks + blocks).max(0.0);
        self.writes = (self.writes + blocks * f64::from(writes)).max(0.0);
        self.written = (self.written + blocks * written.0 as f64).max(0.0);
    }
}

#[derive(Clone, Copy, Default)]
struct Group {
    centre: f64,
    /// The segment that it fills, and the room that is left there.
    segment: usize,
    room: u64,
}

pub struct Sfs {
    /// Hottest first.
    groups: Vec<Group>,
    /// Segment 0 is never filled: it stands for data that another policy placed.
    segments: Vec<Segment>,
    segment_blocks: u64,
}

impl Sfs {
    pub fn new(setup: &Setup) -> Sfs {
        Sfs {
            groups: vec![Group::default(); setup.classes_or(6).into()],
            segments: vec![Segment::default(); SEGMENTS],
            segment_blocks: (2 * setup.device_blocks.div_ceil(SEGMENTS as u64))
                .max(setup.zone_blocks.into()),
        }
    }

    /// Takes a run out of its segment, and gives its write count and hotness.
    fn remove(&mut self, run: &Run, stamp: Stamp) -> (u16, f64) {
        let writes = (stamp.state as u16).max(1);
        if let Some(segment) = self.segments.get_mut((stamp.state >> 16) as usize) {
            segment.add(-f64::from(run.blocks), writes, stamp.written);
        }
        (writes, f64::from(writes) / run.now.since(stamp.written).max(1) as f64)
    }

    fn place(&mut self, run: &Run, writes: u16, hotness: f64, written: Clock) -> Placed {
        let class = self.nearest(hotness);
        if self.groups[class].room == 0 {
            let closed = (1..SEGMENTS).filter(|&index| !self.is_open(index));
            let emptiest =
                closed.min_by_key(|&index| self.segments[index].blocks as u64).unwrap_or(0);
            self.segments[emptiest] = Segment::default();
            (self.groups[class].segment, self.groups[class].room) = (emptiest, self.segment_blocks);
        }
        let group = &mut self.groups[class];
        group.room = group.room.saturating_sub(run.blocks.into());
        self.segments[group.segment].add(run.blocks.into(), writes, written);
        Placed {
            class: Class(class as u8),
            state: (group.segment as u32) << 16 | u32::from(writes),
            update_estimate: 0.0,
            life: None,
        }
    }

    fn is_open(&self, segment: usize) -> bool {
        self.groups.iter().any(|group| group.room > 0 && group.segment == segment)
    }

    fn nearest(&self, hotness: f64) -> usize {
        super::nearest(self.groups.iter().map(|group| (group.centre - hotness).abs()))
    }
}

impl Placement for Sfs {
    fn classes(&self) -> u8 {
        self.groups.len() as u8
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let (writes, hotness) = replaced.map_or((0, 0.0), |old| self.remove(run, old.stamp));
        self.place(run, writes.saturating_add(1), hotness, run.now)
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        let (writes, hotness) = self.remove(run, stamp);
        self.place(run, writes, hotness, stamp.written)
    }

    fn collecting(&mut self, _: &ZoneView, now: Clock) {
        let sealed = self
            .segments
            .iter()
            .enumerate()
            .filter(|&(index, segment)| segment.blocks > 0.0 && !self.is_open(index));
        let hotness: Vec<f64> = sealed
            .map(|(_, segment)| {
                segment.writes / (segment.blocks * now.0 as f64 - segment.written).max(1.0)
            })
            .collect();
        let mut centres = vec![0.0; self.groups.len()];
        for _ in 0..ROUNDS {
            let mut sums = vec![(0.0, 0.0); centres.len()];
            for &hotness in &hotness {
                let (sum, count) = &mut sums[self.nearest(hotness)];
                (*sum, *count) = (*sum + hotness, *count + 1.0);
            }
            // A centre that no segment is near starts again from the cold end.
            centres = sums.iter().map(|&(sum, count)| sum / f64::max(count, 1.0)).collect();
            centres.sort_by(|a, b| b.total_cmp(a));
            self.groups.iter_mut().zip(&centres).for_each(|(group, &centre)| group.centre = centre);
        }
    }

    fn deleted(&mut self, run: &Run, stored: Stored) {
        self.remove(run, stored.stamp);
    }

    fn save(&self) -> Vec<u8> {
        let segments = self
            .segments
            .iter()
            .flat_map(|segment| [segment.blocks, segment.writes, segment.written]);
        super::saved::encode_reals(segments.chain(self.groups.iter().map(|group| group.centre)))
    }

    fn load(&mut self, saved: &[u8]) {
        let reals = super::saved::decode_reals(saved);
        if reals.len() == 3 * SEGMENTS + self.groups.len() {
            let (segments, centres) = reals.split_at(3 * SEGMENTS);
            let segment =
                |&[blocks, writes, written]: &[f64; 3]| Segment { blocks, writes, written };
            self.segments = segments.as_chunks().0.iter().map(segment).collect();
            self.groups =
                centres.iter().map(|&centre| Group { centre, ..Group::default() }).collect();
        }
    }
}
