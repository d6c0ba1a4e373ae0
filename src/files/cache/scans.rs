//! Tells which cache misses belong to a scan, and how far to read ahead of each.

use std::ops::Range;

/// The scans that one handle can follow at once. Threads that share it each have their own.
const SCANS: usize = 8;
/// A miss continues a scan if it comes at most this many blocks after where the scan's last read ended.
/// The blocks between may have been cached.
const SLACK_BLOCKS: u64 = 2;
const FIRST_WINDOW_BLOCKS: u64 = 16;

#[derive(Clone, Copy)]
struct Scan {
    /// The block after the last that was fetched.
    end: u64,
    /// How many blocks that fetch was for.
    window: u64,
}

/// The latest is last.
#[derive(Default)]
pub struct Scans(Vec<Scan>);

impl Scans {
    /// If a miss at `block` continues a scan, returns how many blocks to fetch from there.
    pub fn continue_at(&mut self, block: u64, most: u64) -> Option<u64> {
        let continues = |scan: &Scan| (scan.end..=scan.end + SLACK_BLOCKS).contains(&block);
        let scan = self.0.remove(self.0.iter().position(continues)?);
        Some((4 * scan.window).max(FIRST_WINDOW_BLOCKS).min(most))
    }

    /// Notes a fetch, which a later miss may continue.
    pub fn fetched(&mut self, blocks: &Range<u64>) {
        if self.0.len() == SCANS {
            self.0.remove(0);
        }
        self.0.push(Scan { end: blocks.end, window: blocks.end - blocks.start });
    }
}
