//! When the kernel may cache writes. This file only decides; it does no I/O and takes no lock.
//!
//! The kernel accepts a cached write without asking, and throws it away if the daemon later has no
//! room for it. So while it caches, the volume keeps room for all that it may hold. Once the volume
//! cannot, each write is made to reach the daemon before it returns.
//!
//! ```text
//!             too little room              all dirty pages stored
//!   Caching -----------------> Draining ---------------------------> WritingThrough
//!      ^                                                                   |
//!      |      no write under way                     room again            |
//!      +------------------------------ Resuming <--------------------------+
//! ```
//!
//! `WritingThrough` also goes back to `Draining` if someone may have undone its method.
//!
//! | Mode | A cached write | A request that takes space at once |
//! |---|---|---|
//! | `Caching` | Is accepted, up to `limit` dirty bytes | Waits if it would leave less than `exposure` |
//! | `Draining` | Waits before it begins | Waits |
//! | `WritingThrough` | Is stored or refused before it returns | Goes ahead |
//! | `Resuming` | Waits before it begins | Goes ahead |
//! | `Closing` | Is refused: the daemon is about to exit | Goes ahead |
//! | `Uncached` | Does not happen: the mount has `nowriteback` | Goes ahead |
//!
//! Invariant: a cached write is accepted only while `room >= limit`. *Room* is the free space less
//! a margin for writes that the kernel has begun and has not counted yet.

/// By how much the room must exceed the lowest limit before the kernel may cache again.
const RESUME_BYTES: u64 = 16 << 20;

/// How a write is made to reach the daemon before it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// The file system has the `sync` flag, so each write ends with an fsync, which can fail it.
    SyncFlag,
    /// The kernel is told that the file is setuid. It then does not cache the writes of a caller who
    /// lacks CAP_FSETID. This needs no privileges, and is safe on a `nosuid` mount.
    FalseSetuid,
    /// Neither can be used, so a write that does not fit is dropped.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Caching,
    Draining,
    WritingThrough(Method),
    Resuming(Method),
    Closing,
    Uncached,
}

/// The limits on dirty bytes that the kernel can be given. Without privileges there is only one.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub least: u64,
    pub most: u64,
    pub step: u64,
}

/// Slow work that the state calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Have all dirty pages stored, so that the lower limit holds for all that is left.
    WriteBack,
    /// Choose a method, and have all dirty pages stored.
    Drain,
    /// Undo the method.
    Resume(Method),
}

#[derive(Clone, Copy, Debug)]
pub struct State {
    pub mode: Mode,
    limits: Limits,
    /// The dirty bytes at which the kernel makes writers wait.
    limit: u64,
    /// The most that may be dirty: the highest limit since all pages were last stored.
    exposure: u64,
    /// The highest limit since the running task began.
    exposure_after_task: u64,
    /// Whether a drain has yet to store what the kernel had accepted when it began.
    holds_writers: bool,
}

impl State {
    pub fn new(mode: Mode, limits: Limits) -> State {
        State {
            mode,
            limits,
            limit: limits.most,
            exposure: 0,
            exposure_after_task: 0,
            holds_writers: false,
        }
    }

    /// Updates the state with the room that there is now, and whether any file is open for writing.
    pub fn observe(&mut self, room: u64, has_writers: bool) {
        let Limits { least, most, step } = self.limits;
        let fitting = (room / 8 * 7 / step * step).clamp(least, most);
        match self.mode {
            Mode::Caching if room < least => {
                (self.mode, self.limit, self.holds_writers) = (Mode::Draining, least, true);
            }
            // A limit stays through small changes, since lowering it costs a write-back.
            Mode::Caching if room < self.limit || fitting >= most.min(self.limit / 8 * 9) => {
                self.limit = fitting;
            }
            Mode::WritingThrough(method) if room >= least + RESUME_BYTES => {
                self.mode = Mode::Resuming(method);
            }
            _ => {}
        }
        if !has_writers {
            (self.exposure, self.exposure_after_task) = (0, 0);
        } else if self.mode == Mode::Caching {
            self.exposure = self.exposure.max(self.limit);
            self.exposure_after_task = self.exposure_after_task.max(self.limit);
        }
    }

    /// The limit that the kernel should have. A drain begins with 0, so that one long write which
    /// began earlier cannot take the room that other files' pages need.
    pub fn kernel_limit(&self) -> u64 {
        if self.holds_writers && self.exposure > 0 { 0 } else { self.limit }
    }

    /// Drains again, because a write seems to have been cached in spite of the method.
    pub fn distrust_method(&mut self) {
        if let Mode::WritingThrough(_) = self.mode {
            (self.mode, self.exposure) = (Mode::Draining, self.limit);
        }
    }

    pub fn release_writers(&mut self) {
        self.holds_writers = false;
    }

    /// Whether a request may take space at once, if that leaves `room`.
    pub fn may_take_space(&self, room: u64) -> bool {
        self.mode == Mode::Closing || room >= self.exposure
    }

    /// A task that is due. The mount is left alone while nothing is dirty and no write is waiting,
    /// since a task would make an unmount fail as busy.
    pub fn task(&self, writes_are_waiting: bool) -> Option<Task> {
        match self.mode {
            Mode::Caching if self.exposure > self.limit => Some(Task::WriteBack),
            Mode::Draining if self.exposure > 0 || writes_are_waiting => Some(Task::Drain),
            Mode::Resuming(method) if writes_are_waiting => Some(Task::Resume(method)),
            _ => None,
        }
    }

    pub fn begin_task(&mut self) {
        self.exposure_after_task = if self.mode == Mode::Caching { self.limit } else { 0 };
    }

    /// Notes that a task has ended. `method` is the one that a drain chose.
    pub fn end_task(&mut self, task: Task, method: Method) {
        self.exposure = self.exposure_after_task;
        self.mode = match (task, self.mode) {
            (Task::Drain, Mode::Draining) => Mode::WritingThrough(method),
            (Task::Resume(_), Mode::Resuming(_)) => Mode::Caching,
            (_, mode) => mode,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const LIMITS: Limits = Limits { least: 8 * MIB, most: 1024 * MIB, step: 4096 };

    fn run_task(state: &mut State) -> Option<Task> {
        let task = state.task(true)?;
        state.begin_task();
        state.release_writers();
        state.end_task(task, Method::SyncFlag);
        Some(task)
    }

    #[test]
    fn the_kernel_never_may_cache_more_than_there_is_room_for() {
        let (mut rng, mut state) =
            (fastrand::Rng::with_seed(13), State::new(Mode::Caching, LIMITS));
        let mut tasks = Vec::new();
        for _ in 0..10_000 {
            let room = rng.u64(..4096 * MIB) >> rng.u32(..12);
            state.observe(room, rng.u8(..8) > 0);
            assert!(state.mode != Mode::Caching || state.kernel_limit() <= room, "{state:?}");
            if rng.bool() {
                tasks.extend(run_task(&mut state));
            }
        }
        let all = [Task::WriteBack, Task::Drain, Task::Resume(Method::SyncFlag)];
        assert!(all.iter().all(|task| tasks.contains(task)));
    }

    #[test]
    fn space_is_taken_only_once_the_pages_of_a_higher_limit_are_stored() {
        let mut state = State::new(Mode::Caching, LIMITS);
        state.observe(2048 * MIB, true);
        state.observe(100 * MIB, true);
        assert!(state.kernel_limit() == 100 * MIB / 8 * 7 && !state.may_take_space(100 * MIB));
        assert_eq!(run_task(&mut state), Some(Task::WriteBack));
        assert!(state.may_take_space(100 * MIB) && state.task(true).is_none());

        state.observe(0, true);
        assert!(state.kernel_limit() == 0 && !state.may_take_space(0));
        assert_eq!(run_task(&mut state), Some(Task::Drain));
        assert!(state.may_take_space(0) && state.mode == Mode::WritingThrough(Method::SyncFlag));
    }

    #[test]
    fn a_limit_that_rises_during_a_write_back_still_counts_after_it() {
        let mut state = State::new(Mode::Caching, LIMITS);
        [2048, 100].into_iter().for_each(|room| state.observe(room * MIB, true));
        state.begin_task();
        [800, 100].into_iter().for_each(|room| state.observe(room * MIB, true));
        state.end_task(Task::WriteBack, Method::None);
        assert!(!state.may_take_space(699 * MIB) && state.may_take_space(700 * MIB));
    }
}
