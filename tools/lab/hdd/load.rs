//! A write load that comes in bursts.

use fastrand::Rng;
use zonal::units::BLOCK_BYTES;

const BURST_BLOCKS: std::ops::RangeInclusive<u64> = 256..=8192;
const BURST_BYTES_PER_SECOND: std::ops::Range<f64> = 50e6..500e6;
const MEAN_PAUSE_SECONDS: f64 = 0.25;

pub struct Write {
    pub seconds: f64,
    pub block: u64,
    pub blocks: u64,
}

/// Bursts of 1 to 32 MiB, each at a rate of its own, of writes of 4 to 128 KiB to random places.
/// Writes arrive, and bursts follow each other, as Poisson processes.
pub fn bursty(working_set: u64, total_blocks: u64, seed: u64) -> impl Iterator<Item = Write> {
    let mut rng = Rng::with_seed(seed);
    let (mut seconds, mut left, mut left_in_burst, mut rate) = (0.0, total_blocks, 0, 0.0);
    std::iter::from_fn(move || {
        let wait = |rng: &mut Rng, mean: f64| -mean * (1.0 - rng.f64()).ln();
        if left_in_burst == 0 {
            let std::ops::Range { start, end } = BURST_BYTES_PER_SECOND;
            (left_in_burst, rate) = (rng.u64(BURST_BLOCKS), start + (end - start) * rng.f64());
            seconds += wait(&mut rng, MEAN_PAUSE_SECONDS);
        }
        let blocks = (1 << rng.u8(..6)).min(working_set).min(left_in_burst).min(left);
        (left, left_in_burst) = (left - blocks, left_in_burst - blocks);
        seconds += wait(&mut rng, (blocks * BLOCK_BYTES) as f64 / rate);
        (blocks > 0).then(|| Write { seconds, block: rng.u64(..=working_set - blocks), blocks })
    })
}
