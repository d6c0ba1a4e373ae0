//! Tells a handle's scans from its lookups, and says how far to read ahead of each scan.

use std::ops::Range;

/// The scans that one handle can follow at once. Threads that share it each have their own.
const SCANS: usize = 8;
/// A miss continues a scan if it comes at most this many blocks after the scan's last fetch. The
/// blocks between may have been cached.
const MISS_GAP_BLOCKS: u64 = 2;
/// The same for a read and the last one that was noted. Reads of requested blocks are not.
const READ_GAP_BYTES: u64 = 32 << 10;
const FIRST_WINDOW_BLOCKS: u64 = 16;

/// The last ranges of some runs, with the latest last.
#[derive(Default)]
struct Runs(Vec<Range<u64>>);

impl Runs {
    /// Removes and returns the range that `start` follows by at most `gap`.
    fn take_before(&mut self, start: u64, gap: u64) -> Option<Range<u64>> {
        let precedes = |run: &Range<u64>| start.checked_sub(run.end).is_some_and(|by| by <= gap);
        Some(self.0.remove(self.0.iter().position(precedes)?))
    }

    fn push(&mut self, range: Range<u64>) {
        if self.0.len() == SCANS {
            self.0.remove(0);
        }
        self.0.push(range);
    }
}

#[derive(Default)]
pub struct Scans {
    fetched_blocks: Runs,
    read_bytes: Runs,
}

impl Scans {
    /// If a miss at `block` continues a scan, returns how many blocks to fetch from there.
    pub fn continue_at(&mut self, block: u64, most: u64) -> Option<u64> {
        let last = self.fetched_blocks.take_before(block, MISS_GAP_BLOCKS)?;
        Some((4 * (last.end - last.start)).max(FIRST_WINDOW_BLOCKS).min(most))
    }

    /// Notes a fetch, which a later miss may continue.
    pub fn fetched(&mut self, blocks: Range<u64>) {
        self.fetched_blocks.push(blocks);
    }

    /// Notes a read, and returns whether it follows an earlier one.
    pub fn is_sequential(&mut self, bytes: Range<u64>) -> bool {
        let follows = self.read_bytes.take_before(bytes.start, READ_GAP_BYTES).is_some();
        self.read_bytes.push(bytes);
        follows
    }
}
