//! Follows one file's writes while the mount has the `sync` flag.
//!
//! The daemon then sees each write as a request for attributes, the write-back of its pages, and an
//! fsync from the same thread. Pages do not say whose they are, so a file's writers take *turns*
//! from that first request to the fsync. A write that does not fit is refused at its fsync. Its
//! pages get no error, since the kernel would report that once to every descriptor of the file.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::fuse::caller::{Call, Caller};
use crate::volume::FileEnd;

/// How long a turn lasts with no sign of its write, which may have failed in the kernel.
const WRITE_TURN_LIMIT: Duration = Duration::from_secs(5);
/// How long a turn lasts if its caller is not known to be writing. Reads and seeks ask for
/// attributes in the same way as writes.
const UNKNOWN_TURN_LIMIT: Duration = Duration::from_millis(50);

/// Who has a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TurnOwner {
    pub caller: Caller,
    /// Whether its system call is known to be a write.
    pub writes: bool,
    pub since: Instant,
}

struct Turn {
    holder: TurnOwner,
    /// The bytes being written, if they are known.
    bytes: Option<Range<u64>>,
    /// Whether the file was rolled back during the turn, which may have undone this turn's write
    /// too.
    undone: bool,
}

/// What must be taken back of a write that did not fit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Undo {
    /// Where the file ended before.
    pub end: FileEnd,
    /// The kernel has the file at least this long.
    pub reached: u64,
    /// Ranges that were not stored and stay holes, though their pages may have come from a mapping
    /// and not from the write.
    pub doubtful: Vec<Range<u64>>,
}

/// What an fsync means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Stored,
    /// It ends a write that did not fit.
    Refused(Undo),
    /// The program itself called it, after pages were lost that belong to no known write.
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
    /// Whether some of those bytes were attributed to a write only because its range is unknown.
    is_in_doubt: bool,
    /// The corrections of the kernel's size that are under way.
    corrections: u32,
    last_correction_began: Instant,
    /// The visitors that have the file open for a correction, which may be done already.
    visitors: u32,
}

impl Turns {
    pub fn new(settled: FileEnd) -> Turns {
        let deadline = Instant::now();
        Turns {
            settled,
            turn: None,
            deadline,
            left_out: Vec::new(),
            is_in_doubt: false,
            corrections: 0,
            last_correction_began: deadline,
            visitors: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.turn.is_none() && !self.is_refusing() && !self.has_visitor()
    }

    pub fn is_refusing(&self) -> bool {
        !self.left_out.is_empty() || self.is_correcting()
    }

    /// Whether the kernel may still have the size that a refused write gave the file.
    pub fn is_correcting(&self) -> bool {
        self.corrections > 0
    }

    pub fn has_been_correcting_for(&self, time: Duration) -> bool {
        self.is_correcting() && self.last_correction_began.elapsed() >= time
    }

    /// Whether a visitor may still ask for the inode's lock, to close the file. The next correction
    /// would then be second in the queue for that lock, where it can be overtaken.
    pub fn has_visitor(&self) -> bool {
        self.visitors > 0
    }

    pub fn holder(&self) -> Option<TurnOwner> {
        self.turn.as_ref().map(|turn| turn.holder)
    }

    /// Whether a thread may begin a write. One that asks again has ended its last.
    pub fn is_free_for(&self, thread: u32) -> bool {
        let asks_again = |holder: TurnOwner| thread != 0 && holder.caller.thread == thread;
        self.holder().is_none_or(asks_again) && !self.is_refusing()
    }

    pub fn begin(&mut self, caller: Caller, call: Call, end: FileEnd) {
        let holder = TurnOwner { caller, writes: call.is_write(), since: Instant::now() };
        self.turn = Some(Turn { holder, bytes: call.bytes(end.size), undone: false });
        self.settled = end;
        self.deadline =
            holder.since + if holder.writes { WRITE_TURN_LIMIT } else { UNKNOWN_TURN_LIMIT };
    }

    /// Notes a sign that a write is under way.
    pub fn prolong(&mut self) {
        self.deadline = Instant::now() + WRITE_TURN_LIMIT;
    }

    /// Ends a thread's turn with no fsync, and returns whose it was.
    pub fn abandon(&mut self, thread: u32) -> Option<TurnOwner> {
        self.turn.take_if(|turn| turn.holder.caller.thread == thread).map(|turn| turn.holder)
    }

    /// Notes a truncation, a fallocate or a direct write, which may come between a write and its fsync.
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
        self.is_in_doubt |= self.turn.as_ref().is_some_and(|turn| turn.bytes.is_none());
        match self.left_out.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => self.left_out.push(bytes),
        }
        self.prolong();
    }

    /// Decides what an fsync means. `end` is where the file ends in the volume.
    pub fn fsync(&mut self, thread: u32, call: Call, end: FileEnd) -> Verdict {
        let own_turn = self.turn.take_if(|turn| turn.holder.caller.thread == thread);
        let undone = own_turn.is_some_and(|turn| turn.undone);
        match call {
            Call::Sync | Call::SyncMapping if self.left_out.is_empty() => Verdict::Stored,
            Call::SyncMapping if self.is_in_doubt => Verdict::Lost,
            Call::Sync | Call::SyncMapping if self.turn.is_some() => Verdict::Stored,
            Call::Sync | Call::SyncMapping => Verdict::Lost,
            _ if undone || self.is_refusing() => Verdict::Refused(self.refuse(end)),
            _ => {
                self.settled = end;
                Verdict::Stored
            }
        }
    }

    /// Begins to take back the write that is under way. [`Turns::corrected`] and then
    /// [`Turns::visitor_left`] end that.
    pub fn refuse(&mut self, end: FileEnd) -> Undo {
        self.turn.iter_mut().for_each(|turn| turn.undone = true);
        self.corrections += 1;
        self.visitors += 1;
        self.last_correction_began = Instant::now();
        let (is_in_doubt, size) = (self.is_in_doubt, self.settled.size);
        let mut left_out = self.take_left_out();
        let reached = left_out.iter().map(|bytes| bytes.end).fold(end.size, u64::max);
        left_out.retain(|bytes| is_in_doubt && bytes.end <= size);
        Undo { end: self.settled, reached, doubtful: left_out }
    }

    pub fn corrected(&mut self) {
        self.corrections -= 1;
    }

    pub fn visitor_left(&mut self) {
        self.visitors -= 1;
    }

    pub fn is_overdue(&self) -> bool {
        Instant::now() >= self.deadline
    }

    pub fn has_left_out(&self) -> bool {
        !self.left_out.is_empty()
    }

    pub fn take_left_out(&mut self) -> Vec<Range<u64>> {
        self.is_in_doubt = false;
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
        Verdict::Refused(Undo { end: end(size), reached, doubtful: Vec::new() })
    }

    #[test]
    fn a_refused_write_is_rolled_back_before_the_next_begins() {
        let mut turns = Turns::new(end(0));
        turns.begin(Caller::thread(1), WRITE, end(100));
        assert!(!turns.is_free_for(2));
        turns.leave_out(4096..5000);
        assert_eq!(turns.fsync(2, Call::Sync, end(4096)), Verdict::Stored);
        assert_eq!(turns.fsync(1, WRITE, end(4096)), refused(100, 5000));
        assert!(!turns.is_free_for(2) && turns.refused_from() == Some(100));
        turns.corrected();
        assert!(turns.refused_from().is_none() && !turns.is_idle());
        turns.visitor_left();
        assert!(turns.is_idle());
    }

    #[test]
    fn a_write_that_began_before_the_turns_did_neither_loses_nor_is_lost_to_the_next() {
        let mut turns = Turns::new(end(100));
        turns.begin(Caller::thread(2), WRITE, end(200));
        assert_eq!(turns.fsync(1, WRITE, end(300)), Verdict::Stored);
        turns.leave_out(4096..5000);
        assert_eq!(turns.fsync(3, WRITE, end(4096)), refused(300, 5000));
        turns.corrected();
        assert_eq!(turns.fsync(2, WRITE, end(300)), refused(300, 300));
    }

    #[test]
    fn pages_that_may_be_a_mapping_s_are_never_passed_over_in_silence() {
        let (mut turns, whole) = (Turns::new(end(0)), end(1 << 20));
        turns.begin(Caller::thread(1), Call::Write { offset: Some(0), length: 10 }, whole);
        assert!(turns.can_refuse(&(0..4096)) && !turns.can_refuse(&(4096..8192)));
        turns.begin(Caller::thread(1), WRITE, whole);
        turns.leave_out(4096..8192);
        assert_eq!(turns.fsync(2, Call::SyncMapping, whole), Verdict::Lost);
        let Verdict::Refused(undo) = turns.fsync(1, WRITE, whole) else { panic!("not refused") };
        assert!(undo.doubtful.into_iter().eq(std::iter::once(4096..8192)));
    }
}
