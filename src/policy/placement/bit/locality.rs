//! What a write's neighbours say about it. Both tables have a fixed size and forget on a collision.

use crate::policy::placement::Run;
use crate::units::Ino;

/// A place in a table of `slots` for a position in a file. A file's positions are consecutive.
fn slot(ino: Ino, position: u64, slots: usize) -> usize {
    let scattered = ino.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    (scattered.wrapping_add(position) % slots as u64) as usize
}

/// How long overwritten data lived in each region of each file.
pub struct Regions {
    region_blocks: u64,
    /// The moving average of the lifespans' logarithms.
    means: Vec<Option<f32>>,
}

impl Regions {
    const SLOTS: usize = 8192;
    /// Each moving average is over about this many overwrites.
    const MEMORY: f32 = 16.0;
    /// The doublings of life between one level and the next.
    const LEVEL: f32 = 2.5;
    /// Below this level, data lives for less than a sixth of a turn.
    pub const HOT_BELOW: u8 = 3;

    pub fn new(device_blocks: u64) -> Regions {
        let region_blocks = (2 * device_blocks / Self::SLOTS as u64).max(32);
        Regions { region_blocks, means: vec![None; Self::SLOTS] }
    }

    /// Notes an overwrite of data that lived for `lifespan` turns, and gives the region's level.
    pub fn overwritten(&mut self, run: &Run, lifespan: f64) -> u8 {
        let log = (1.0 + lifespan as f32 * 1024.0).log2();
        let slot = slot(run.ino, run.start / self.region_blocks, Self::SLOTS);
        let mean = self.means[slot].get_or_insert(log);
        *mean += (log - *mean) / Self::MEMORY;
        (*mean / Self::LEVEL) as u8
    }
}

/// How a write follows on from an earlier one.
#[derive(Clone, Copy, Default)]
pub struct Continuation {
    /// The blocks that were written in order before it.
    pub behind: u64,
    /// Whether it only rewrites the last block of a longer write, which happens when that ended
    /// mid-block.
    pub completes: bool,
}

#[derive(Clone, Copy)]
struct Sweep {
    ino: Ino,
    end: u64,
    blocks: u64,
    /// The blocks written since a block was last written twice.
    unrepeated: u64,
    lane: Option<u8>,
}

/// The sequences of writes in file order that are under way, looked up by the block that each has
/// reached.
pub struct Sweeps(Vec<Option<Sweep>>);

impl Sweeps {
    const SLOTS: usize = 251;

    pub fn new() -> Sweeps {
        Sweeps(vec![None; Self::SLOTS])
    }

    /// The lane of the sweep that a run has just been added to.
    pub fn lane(&mut self, run: &Run) -> &mut Option<u8> {
        let slot = slot(run.ino, run.start + u64::from(run.blocks), Self::SLOTS);
        &mut self.0[slot].as_mut().expect("the run was followed").lane
    }

    pub fn follow(&mut self, run: &Run) -> Continuation {
        let (ino, end) = (run.ino, run.start + u64::from(run.blocks));
        let earlier = [run.start, run.start + 1].into_iter().find_map(|end| {
            self.0[slot(ino, end, Self::SLOTS)].take_if(|old| (old.ino, old.end) == (ino, end))
        });
        let earlier =
            earlier.unwrap_or(Sweep { ino, end: run.start, blocks: 0, unrepeated: 0, lane: None });
        let advance = end.saturating_sub(earlier.end);
        let unrepeated = if advance == 0 { 0 } else { earlier.unrepeated + advance };
        let sweep = Sweep { end, blocks: earlier.blocks + advance, unrepeated, ..earlier };
        self.0[slot(ino, end, Self::SLOTS)] = Some(sweep);

        match (advance, earlier.unrepeated) {
            // One block written over and over is no sweep.
            (0, 0..2) => Continuation::default(),
            _ => Continuation { behind: earlier.blocks, completes: advance == 0 },
        }
    }
}
