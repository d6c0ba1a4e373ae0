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

/// The last range of a scan, or a range that may turn out to be the first of one.
struct Run {
    last: Range<u64>,
    is_scan: bool,
}

/// The latest is last. Scans and lone ranges each have their own room, so lookups push out no scan.
#[derive(Default)]
struct Runs(Vec<Run>);

impl Runs {
    fn take(&mut self, is_continued: impl Fn(&Range<u64>) -> bool) -> Option<Range<u64>> {
        Some(self.0.remove(self.0.iter().position(|run| is_continued(&run.last))?).last)
    }

    fn push(&mut self, last: Range<u64>, is_scan: bool) {
        let mut alike = (0..self.0.len()).filter(|&index| self.0[index].is_scan == is_scan);
        if let Some(oldest) = alike.next().filter(|_| alike.count() + 1 == SCANS) {
            self.0.remove(oldest);
        }
        self.0.push(Run { last, is_scan });
    }
}

fn follows(earlier: &Range<u64>, later: u64, gap: u64) -> bool {
    later.checked_sub(earlier.end).is_some_and(|distance| distance <= gap)
}

#[derive(Default)]
pub struct Scans {
    fetched_blocks: Runs,
    read_bytes: Runs,
}

impl Scans {
    /// Notes a miss at `block`, and returns the blocks that `choose` says to fetch. If the miss
    /// continues a scan, `choose` is given the number to read ahead, up to `most`.
    pub fn plan_fetch(
        &mut self,
        block: u64,
        most: u64,
        choose: impl FnOnce(Option<u64>) -> Range<u64>,
    ) -> Range<u64> {
        let last = self.fetched_blocks.take(|last| follows(last, block, MISS_GAP_BLOCKS));
        let window =
            last.map(|last| (4 * (last.end - last.start)).max(FIRST_WINDOW_BLOCKS).min(most));
        let blocks = choose(window);
        self.fetched_blocks.push(blocks.clone(), window.is_some());
        blocks
    }

    /// If `block` is in a scan's last fetch, and that was for `most` blocks or more, returns the blocks
    /// after it and notes that they are being fetched. A short scan never gets so far.
    pub fn plan_next_fetch(&mut self, block: u64, most: u64) -> Option<Range<u64>> {
        let runs = &mut self.fetched_blocks;
        let index = runs.0.iter().position(|Run { last, is_scan }| {
            *is_scan && last.contains(&block) && last.end - last.start >= most
        })?;
        let start = runs.0.remove(index).last.end;
        runs.push(start..start + most, true);
        Some(start..start + most)
    }

    /// Notes a read, and returns whether it continues an earlier one, forwards or backwards.
    pub fn is_sequential(&mut self, bytes: Range<u64>) -> bool {
        let is_next_to = |last: &Range<u64>| {
            follows(last, bytes.start, READ_GAP_BYTES)
                || follows(&bytes, last.start, READ_GAP_BYTES)
        };
        let is_scan = self.read_bytes.take(is_next_to).is_some();
        self.read_bytes.push(bytes, is_scan);
        is_scan
    }
}
