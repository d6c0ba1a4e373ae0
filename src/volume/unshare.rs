//! Gives a file its own copies of blocks that it shares with a snapshot, so that they can be
//! overwritten on a full volume. This is how fallocate reserves a range that has data already.
//!
//! A copy changes nothing that a program can read. So it need not be atomic, and is made in pieces.

use std::ops::Range;

use super::write::{need_to_reserve, need_to_write};
use super::{Allocate, Core, WriteMode};
use crate::counters::Counter;
use crate::error::Result;
use crate::meta::FileBlocks;
use crate::meta::allocator::Need;
use crate::units::{BLOCK_BYTES, Ino, blocks_for, blocks_touched, bytes_in};

impl Core {
    /// Copies the shared blocks that reserving `bytes` of a file would leave in place. It copies none
    /// unless there is room for the whole reservation. The caller must not hold the file's lock.
    pub(super) fn unshare(&self, ino: Ino, bytes: &Range<u64>, mode: Allocate) -> Result<()> {
        let (range, file) = (blocks_touched(bytes), self.store.frozen_inode(ino)?);
        let runs = match mode {
            Allocate::Reserve { .. } => file.shared_blocks(ino, range.clone()),
            Allocate::Zero { .. } => {
                let ends = [bytes.start, bytes.end].map(|at| at / BLOCK_BYTES..blocks_for(at));
                ends.into_iter().flat_map(|end| file.shared_blocks(ino, end)).collect()
            }
            Allocate::PunchHole => Vec::new(),
        };
        if runs.is_empty() {
            return Ok(());
        }
        // What zeroing needs includes its ends.
        let zero = matches!(mode, Allocate::Zero { .. });
        let copies = if zero { 0 } else { runs.iter().map(|run| run.end - run.start).sum() };
        let blocks = copies + need_to_reserve(&file, ino, range, zero)?.blocks;
        drop(file);
        drop(self.begin_with(|_| Ok(Need { blocks, ..Need::NOTHING }))?);
        for mut rest in runs {
            while !rest.is_empty() {
                let end = rest.end.min(rest.start + u64::from(self.piece_blocks(WriteMode::PLAIN)));
                self.unshare_piece(ino, rest.start..end)?;
                rest.start = end;
            }
        }
        Ok(())
    }

    fn unshare_piece(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        self.cleaner.pace_writer(range.end - range.start, false, self)?;
        self.committer.await_blank_zones();
        let file = self.file_lock(ino).write();
        let first_ticket = self.queue.next_ticket();
        // Some may have been overwritten or removed since they were found.
        let runs = self.store.lock().namespace().shared_blocks(ino, range);
        for run in runs {
            let copy = FileBlocks::new(ino, run.start, self.read_blocks(ino, run.clone())?);
            self.begin_with(|store| need_to_write(&store.namespace(), ino, run.clone()))?
                .write(&copy);
            self.queue.counters.add(Counter::PaddingBytes, bytes_in(run.end - run.start));
        }
        let tickets = first_ticket..self.queue.next_ticket();
        drop(file);
        self.committer.throttle(&tickets);
        Ok(())
    }
}
