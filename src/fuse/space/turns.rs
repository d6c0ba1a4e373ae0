//! Follows one file's writes while the mount has the `sync` flag.
//!
//! The daemon then sees each write as a request for attributes, the write-back of its pages, and an
//! fsync from the same thread. Pages do not say whose they are, so a file's writers take *turns*
//! from that first request to the fsync. A write that does not fit is refused at its fsync. Its
//! pages get no error, since the kernel would report that once to every descriptor of the file.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::fuse::caller::Call;
use crate::volume::FileEnd;

/// How long a turn lasts with no sign of its write, which may have failed in the kernel.
const WRITE_PATIENCE: Duration = Duration::from_secs(5);
/// The same until a caller is known to write: reads and seeks ask for attributes in the same way.
const DOUBT_PATIENCE: Duration = Duration::from_millis(50);

struct Turn {
    thread: u32,
    /// The bytes being written, if they are known.
    bytes: Option<Range<u64>>,
    /// Whether the file was rolled back during the turn, which may have taken its write along.
    undone: bool,
}

/// What an fsync means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Stored,
    /// It ends a write that did not fit, so the file must be rolled back to `end`. The
    /// kernel has it at least `reached` bytes long.
    Refused {
        end: FileEnd,
        reached: u64,
    },
    /// It is a program's own, after pages were lost that no write will answer for.
    Lost,
}

pub struct Turns {
    /// Where the file ended when no write was under way.
    settled: FileEnd,
    turn: Option<Turn>,
    /// When the turn, and the wait for the fsync of what was left out, are given up.
    deadline: Instant,
    /// Bytes that were not stored, although the kernel was told that they were.
    left_out: Vec<Range<u64>>,
    /// The corrections of the kernel's size that are under way.
    corrections: u32,
}

impl Turns {
    pub fn new(settled: FileEnd) -> Turns {
        let deadline = Instant::now();
        Turns { settled, turn: None, deadline, left_out: Vec::new(), corrections: 0 }
    }

    pub fn is_idle(&self) -> bool {
        self.turn.is_none() && !self.is_refusing()
    }

    pub fn is_refusing(&self) -> bool {
        !self.left_out.is_empty() || self.is_correcting()
    }

    /// Whether the kernel may still have the size that a refused write gave the file.
    pub fn is_correcting(&self) -> bool {
        self.corrections > 0
    }

    fn is_turn_of(&self, thread: u32) -> bool {
        self.turn.as_ref().is_some_and(|turn| turn.thread == thread)
    }

    /// Whether a thread may begin a write. One that asks again has ended its last.
    pub fn is_free_for(&self, thread: u32) -> bool {
        let asks_again = thread != 0 && self.is_turn_of(thread);
        (self.turn.is_none() || asks_again) && !self.is_refusing()
    }

    pub fn begin(&mut self, thread: u32, call: Call, end: FileEnd) {
        let patience = if call.is_write() { WRITE_PATIENCE } else { DOUBT_PATIENCE };
        self.turn = Some(Turn { thread, bytes: call.bytes(end.size), undone: false });
        (self.settled, self.deadline) = (end, Instant::now() + patience);
    }

    /// Notes a sign that a write is under way.
    pub fn prolong(&mut self) {
        self.deadline = Instant::now() + WRITE_PATIENCE;
    }

    /// Ends the turn of a write that has failed, and so sends no fsync.
    pub fn abandon(&mut self, thread: u32) {
        self.turn.take_if(|turn| turn.thread == thread);
    }

    /// Notes a truncation or a fallocate, which may come between a write and its fsync.
    pub fn resized(&mut self, change: impl FnOnce(FileEnd) -> FileEnd) {
        self.settled = change(self.settled);
    }

    /// The offset from which pages must be left out, because their write is being refused.
    pub fn refused_from(&self) -> Option<u64> {
        self.is_refusing().then_some(self.settled.size)
    }

    /// Whether pages come from a write that can still be refused. Those of a mapping cannot be,
    /// and they never lengthen a file.
    pub fn can_refuse(&self, pages: &Range<u64>) -> bool {
        let overlaps = |bytes: &Range<u64>| bytes.start < pages.end && pages.start < bytes.end;
        pages.end > self.settled.size
            || self.turn.as_ref().is_some_and(|turn| turn.bytes.as_ref().is_none_or(overlaps))
    }

    pub fn leave_out(&mut self, bytes: Range<u64>) {
        match self.left_out.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => self.left_out.push(bytes),
        }
        self.prolong();
    }

    /// Takes in an fsync, when the volume has the file ending at `end`.
    pub fn fsync(&mut self, thread: u32, call: Call, end: FileEnd) -> Verdict {
        let own_turn = self.turn.take_if(|turn| turn.thread == thread);
        let undone = own_turn.is_some_and(|turn| turn.undone);
        if call == Call::Sync {
            let is_answered_for = self.left_out.is_empty() || self.turn.is_some();
            return if is_answered_for { Verdict::Stored } else { Verdict::Lost };
        }
        if !undone && !self.is_refusing() {
            self.settled = end;
            return Verdict::Stored;
        }
        self.turn.iter_mut().for_each(|turn| turn.undone = true);
        let reached = self.left_out.drain(..).map(|bytes| bytes.end).fold(end.size, u64::max);
        self.corrections += 1;
        Verdict::Refused { end: self.settled, reached }
    }

    pub fn corrected(&mut self) {
        self.corrections -= 1;
    }

    /// Gives up waiting for an fsync if its time has passed, or at once if the file is `closed`.
    /// Returns the bytes that are then lost, since their write was not refused after all.
    pub fn expire(&mut self, closed: bool) -> Vec<Range<u64>> {
        if !closed && Instant::now() < self.deadline {
            return Vec::new();
        }
        self.turn = None;
        std::mem::take(&mut self.left_out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WRITE: Call = Call::OtherWrite;

    fn end(size: u64) -> FileEnd {
        FileEnd::default().truncated(size)
    }

    fn refused(size: u64, reached: u64) -> Verdict {
        Verdict::Refused { end: end(size), reached }
    }

    #[test]
    fn a_refused_write_is_rolled_back_before_the_next_begins() {
        let mut turns = Turns::new(end(0));
        turns.begin(1, WRITE, end(100));
        assert!(!turns.is_free_for(2));
        turns.leave_out(4096..5000);
        assert_eq!(turns.fsync(2, Call::Sync, end(4096)), Verdict::Stored);
        assert_eq!(turns.fsync(1, WRITE, end(4096)), refused(100, 5000));
        assert!(!turns.is_free_for(2) && turns.refused_from() == Some(100));
        turns.corrected();
        assert!(turns.is_idle());
    }

    #[test]
    fn a_write_that_began_before_the_turns_did_neither_loses_nor_is_lost_to_the_next() {
        let mut turns = Turns::new(end(100));
        turns.begin(2, WRITE, end(200));
        assert_eq!(turns.fsync(1, WRITE, end(300)), Verdict::Stored);
        turns.leave_out(4096..5000);
        assert_eq!(turns.fsync(3, WRITE, end(4096)), refused(300, 5000));
        turns.corrected();
        assert_eq!(turns.fsync(2, WRITE, end(300)), refused(300, 300));
    }

    #[test]
    fn pages_that_no_write_answers_for_are_reported_as_lost() {
        let mut turns = Turns::new(end(1 << 20));
        turns.begin(1, Call::Write { offset: Some(0), length: 10 }, end(1 << 20));
        assert!(turns.can_refuse(&(0..4096)) && !turns.can_refuse(&(4096..8192)));
        turns.leave_out(0..4096);
        assert_eq!(turns.fsync(1, Call::Sync, end(1 << 20)), Verdict::Lost);
        assert!(turns.expire(true).into_iter().eq(std::iter::once(0..4096)));
    }
}
