//! How much one zone of the device can take in a short time, going by its latest writes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A write that takes no longer than this does not hold up an fsync for long.
const QUICK: Duration = Duration::from_millis(4);
/// Shorter writes would spend most of their time on the command, and say little about the rate.
const FEWEST_BLOCKS: u32 = 32;
const MOST_BLOCKS: u32 = 256;

/// The blocks that can be written in [`QUICK`].
pub(super) struct ZoneSpeed(AtomicU32);

impl ZoneSpeed {
    pub fn new() -> ZoneSpeed {
        ZoneSpeed(MOST_BLOCKS.into())
    }

    /// Notes a write. The estimate rises at once and falls slowly, since a quick device too has
    /// writes that wait for something else.
    pub fn record(&self, blocks: usize, took: Duration) {
        if blocks >= FEWEST_BLOCKS as usize {
            let measured = (blocks as f64 * QUICK.div_duration_f64(took)) as u32;
            let estimate = measured.max(self.0.load(Relaxed) / 4 * 3);
            self.0.store(estimate.clamp(FEWEST_BLOCKS, MOST_BLOCKS), Relaxed);
        }
    }

    /// The length of the longest write that is quick, as a power of two.
    pub fn quick_write_blocks(&self) -> u32 {
        1 << self.0.load(Relaxed).ilog2()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_device_that_stays_slow_gets_short_writes() {
        let speed = ZoneSpeed::new();
        let after = |writes, blocks, milliseconds| {
            (0..writes).for_each(|_| speed.record(blocks, Duration::from_millis(milliseconds)));
            speed.quick_write_blocks()
        };
        assert_eq!(after(20, 1, 100), 256);
        assert_eq!(after(1, 256, 100), 128);
        assert_eq!(after(20, 256, 12), 64);
        assert_eq!(after(20, 256, 100), 32);
        assert_eq!(after(1, 32, 0), 256);
    }
}
