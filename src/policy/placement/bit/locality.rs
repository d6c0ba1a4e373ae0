//! What a write's neighbours say about it. Both tables have a fixed size.

use hashlink::LruCache;
use rustc_hash::FxBuildHasher;

use crate::policy::placement::Run;
use crate::units::Ino;

/// How long overwritten data lived in each region of each file. Regions that collide share a mean.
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
        let slot = Self::slot(run.ino, run.start / self.region_blocks);
        let mean = self.means[slot].get_or_insert(log);
        *mean += (log - *mean) / Self::MEMORY;
        (*mean / Self::LEVEL) as u8
    }

    /// A file's regions take consecutive slots.
    fn slot(ino: Ino, region: u64) -> usize {
        let scattered = ino.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (scattered.wrapping_add(region) % Self::SLOTS as u64) as usize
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

#[derive(Clone, Copy, Default)]
struct Sweep {
    blocks: u64,
    /// The blocks written since a block was last written twice.
    unrepeated: u64,
    lane: Option<u8>,
}

/// The sequences of writes in file order that are under way, by the file and the block that each
/// has reached. Those that have been still the longest are forgotten.
pub struct Sweeps(LruCache<(Ino, u64), Sweep, FxBuildHasher>);

impl Sweeps {
    const MOST: usize = 200;

    pub fn new() -> Sweeps {
        Sweeps(LruCache::with_hasher(Self::MOST, FxBuildHasher))
    }

    /// The lane of the sweep that a run has just been added to.
    pub fn lane(&mut self, run: &Run) -> &mut Option<u8> {
        let reached = (run.ino, run.start + u64::from(run.blocks));
        &mut self.0.peek_mut(&reached).expect("the run was followed").lane
    }

    pub fn follow(&mut self, run: &Run) -> Continuation {
        let (reached, earlier) = [run.start, run.start + 1]
            .into_iter()
            .find_map(|block| Some((block, self.0.remove(&(run.ino, block))?)))
            .unwrap_or((run.start, Sweep::default()));
        let end = run.start + u64::from(run.blocks);
        let advance = end.saturating_sub(reached);
        let unrepeated = if advance == 0 { 0 } else { earlier.unrepeated + advance };
        let sweep = Sweep { blocks: earlier.blocks + advance, unrepeated, ..earlier };
        self.0.insert((run.ino, end), sweep);

        match (advance, earlier.unrepeated) {
            // One block written over and over is no sweep.
            (0, 0..2) => Continuation::default(),
            _ => Continuation { behind: earlier.blocks, completes: advance == 0 },
        }
    }
}
