//! Keeps the promise that a write which returned success is stored, however full the volume is.
//!
//! [`state`] says when the kernel may cache writes, and [`governor`] does the slow work of changing
//! that. This file holds back the requests that must wait meanwhile. They keep no thread, because
//! the write-back that they wait for needs the threads.

mod allowance;
mod dirty_limit;
mod gate;
mod governor;
mod outcome;
mod pause;
mod state;
mod turns;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

use self::allowance::Allowance;
use self::dirty_limit::DirtyLimit;
use self::gate::Gate;
pub use self::outcome::Fsync;
use self::state::State;
pub use self::state::{Method, Mode};
use self::turns::Turns;
use super::caller::{Call, Caller};
use super::handles::Handles;
use super::options::MountOptions;
use super::page_cache::PageCache;
use crate::control::SyncOptions;
use crate::error::{Error, Result};
use crate::units::Ino;
use crate::volume::Volume;

/// Kept free for writes that the kernel has begun and has not counted as dirty yet.
const MARGIN_BYTES: u64 = 24 << 20;
/// Also kept free for each writing thread, since each may have begun a write. The kernel also lets
/// a new thread dirty some pages before it first looks at the limit.
const MARGIN_PER_THREAD: u64 = 1 << 20;
/// How long a request waits for the kernel's size to be corrected. Its caller may hold the lock
/// that the correction needs.
const CORRECTION_LIMIT: Duration = Duration::from_secs(1);
/// Waiting direct writes count among the kernel's 64 background requests, which write-back needs.
const MAX_WAITING_FOR_SPACE: usize = 32;

/// What a request waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Want {
    /// That the space it has claimed for a file is not needed for dirty pages.
    Space(Ino),
    /// That the daemon is not in the middle of changing the kernel's attributes of a file.
    Attributes(Ino),
    /// That a write may begin.
    Write { ino: Ino, caller: Caller, call: Call },
}

struct Waiting {
    want: Want,
    since: Instant,
    resume: Box<dyn FnOnce(Result<()>) + Send>,
}

/// Whether the kernel has cached a file's false setuid bit. It may ignore any one reply, such as that
/// to a write's own request, so no write begins until the bit has been seen there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SetuidMark {
    Wanted,
    Setting,
    Set,
}

struct Inner {
    state: State,
    dirty_limit: DirtyLimit,
    allowance: Allowance,
    /// The bytes that requests are about to take.
    claimed: u64,
    waiting: Vec<Waiting>,
    /// The turns of each file that is open for writing, while the daemon has set the `sync` flag.
    turns: HashMap<Ino, Turns>,
    setuid_marks: HashMap<Ino, SetuidMark>,
    /// Files with dropped pages that are still in the kernel's cache, and when the last was dropped.
    dropped: HashMap<Ino, Instant>,
    is_task_running: bool,
}

pub struct Space {
    volume: Arc<Volume>,
    handles: Arc<Handles>,
    cache: Arc<PageCache>,
    is_nosuid: bool,
    /// What the user asked for, whatever flag the kernel has.
    pub sync: RwLock<SyncOptions>,
    /// A copy of the state's mode, for the many requests that need nothing else.
    mode: RwLock<Mode>,
    /// A copy of the end of the allowance, likewise.
    allowance_end: RwLock<Instant>,
    cores: u64,
    written_back: AtomicU64,
    /// Held for a whole pause.
    pause_turn: Mutex<()>,
    is_paused: AtomicBool,
    gate: Gate,
    /// Taken before any of the volume's locks.
    inner: Mutex<Inner>,
    wake_governor: Condvar,
}

/// Space that a request is about to take. No cached write counts on it until this is dropped.
pub struct Claim {
    space: Arc<Space>,
    ino: Ino,
    bytes: u64,
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.bytes > 0 {
            let mut inner = self.space.inner.lock();
            inner.claimed -= self.bytes;
            self.space.update(&mut inner);
        }
    }
}

impl Space {
    /// For the mount whose device number is `id`. This starts the governor.
    pub fn start(
        (volume, handles, cache): (Arc<Volume>, Arc<Handles>, Arc<PageCache>),
        id: &str,
        options: &MountOptions,
    ) -> std::io::Result<Arc<Space>> {
        let mode = if options.writeback { Mode::Caching } else { Mode::Uncached };
        let dirty_limit = DirtyLimit::of(id);
        let inner = Inner {
            state: State::new(mode, dirty_limit.limits),
            dirty_limit,
            allowance: Allowance::none(),
            claimed: 0,
            waiting: Vec::new(),
            turns: HashMap::new(),
            setuid_marks: HashMap::new(),
            dropped: HashMap::new(),
            is_task_running: false,
        };
        let space = Arc::new(Space {
            volume,
            handles,
            cache,
            is_nosuid: !options.suid,
            sync: RwLock::new(options.sync),
            mode: RwLock::new(mode),
            allowance_end: RwLock::new(Instant::now()),
            cores: std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64),
            written_back: 0.into(),
            pause_turn: Mutex::new(()),
            is_paused: false.into(),
            gate: Gate::default(),
            inner: Mutex::new(inner),
            wake_governor: Condvar::new(),
        });
        let governor = space.clone();
        std::thread::Builder::new().name("zonal-space".into()).spawn(move || governor.govern())?;
        Ok(space)
    }

    pub fn mode(&self) -> Mode {
        *self.mode.read()
    }

    /// For how long the kernel may keep the attributes of a file that is open for writing.
    pub fn time_without_asking(&self) -> Duration {
        let left = || self.allowance_end.read().saturating_duration_since(Instant::now());
        match self.mode() {
            Mode::Uncached => return allowance::LONGEST,
            Mode::Caching if self.is_paused.load(SeqCst) => return Duration::ZERO,
            Mode::Caching if left().is_zero() => drop(self.may_cache(&mut self.inner.lock())),
            Mode::Caching => {}
            _ => return Duration::ZERO,
        }
        left()
    }

    /// Renews the allowance if it has ended or no longer fits, and returns whether there is one.
    fn may_cache(&self, inner: &mut Inner) -> bool {
        let (room, has_ended) = (self.update(inner), inner.allowance.end <= Instant::now());
        if has_ended || !inner.allowance.fits(room) {
            let threads = self.cores.min(self.handles.writer_threads() as u64);
            inner.allowance.renew(room, threads, allowance::machine_dirty_bytes);
            *self.allowance_end.write() = inner.allowance.end;
            if !has_ended {
                self.expire_writers();
            }
        }
        if inner.allowance.awaits_write_back {
            self.wake_governor.notify_one();
        }
        !inner.allowance.awaits_write_back
    }

    /// Whether the kernel's `sync` flag is set for the sake of a nearly full volume.
    pub fn needs_sync_flag(&self) -> bool {
        matches!(
            self.mode(),
            Mode::WritingThrough(Method::SyncFlag) | Mode::Resuming(Method::SyncFlag)
        )
    }

    /// Notes that a file has been opened for writing. While it had no writers, the kernel was told
    /// its true mode.
    pub fn opened(&self, ino: Ino) {
        let mut inner = self.inner.lock();
        if inner.setuid_marks.get(&ino) == Some(&SetuidMark::Set) {
            inner.setuid_marks.remove(&ino);
        }
        self.update(&mut inner);
    }

    /// Notes that a new file is shown with a false setuid bit, which the kernel cannot ignore.
    pub fn created_as_setuid(&self, ino: Ino) {
        self.inner.lock().setuid_marks.insert(ino, SetuidMark::Set);
        self.wake_governor.notify_one();
    }

    /// Called when the free space has changed, or the set of files that are open for writing.
    pub fn observe(&self) {
        self.update(&mut self.inner.lock());
    }

    /// Brings the state and the kernel's limit up to date, and returns the room for dirty pages.
    fn update(&self, inner: &mut Inner) -> u64 {
        // A volume that takes no changes is treated as full, so that each write reaches the daemon
        // and is refused.
        let free = if self.volume.is_writable() { self.volume.free_bytes() } else { 0 };
        let threads = self.handles.writer_threads() as u64;
        let room = free.saturating_sub(inner.claimed + MARGIN_BYTES + threads * MARGIN_PER_THREAD);
        inner.state.observe(room, threads > 0);
        inner.dirty_limit.set(inner.state.kernel_limit());
        if self.mode() != inner.state.mode {
            *self.mode.write() = inner.state.mode;
        }
        if !inner.waiting.is_empty() || inner.state.task(false).is_some() {
            self.wake_governor.notify_one();
        }
        room
    }

    /// Refuses all further writes, and returns once the daemon has all that the kernel accepted.
    pub fn close(&self) {
        let mut inner = self.inner.lock();
        inner.state.mode = Mode::Closing;
        inner.state.release_writers();
        self.update(&mut inner);
        drop(inner);
        // The second round is for a write that was let through just before the first.
        for _ in 0..2 {
            self.expire_writers();
            self.cache.save_all();
        }
    }

    /// Makes the next write to each file ask for its attributes first.
    fn expire_writers(&self) {
        self.handles
            .files_with_writers()
            .into_iter()
            .for_each(|ino| self.cache.expire_attributes(ino));
    }

    /// Claims up to `bytes` for a request. The second value says whether it may go ahead at once,
    /// and if not it must go through [`Space::when_claimed`].
    pub fn claim(self: &Arc<Self>, ino: Ino, bytes: u64) -> (Claim, bool) {
        let claim = Claim { space: self.clone(), ino, bytes };
        if bytes == 0 {
            return (claim, true);
        }
        let mut inner = self.inner.lock();
        inner.claimed += bytes;
        let waiting = inner.waiting.iter().filter(|w| matches!(w.want, Want::Space(_))).count();
        let is_ready = self.decide(&mut inner, Want::Space(ino), Duration::ZERO).is_some();
        (claim, is_ready || waiting >= MAX_WAITING_FOR_SPACE)
    }

    /// Passes `claim` to `work` once no dirty page needs its space. That may be on the governor's
    /// thread, so `work` must be short.
    pub fn when_claimed(&self, claim: Claim, work: impl FnOnce(Claim) + Send + 'static) {
        self.when(self.inner.lock(), Want::Space(claim.ino), move |_| work(claim));
    }

    /// Runs `answer` once a request for a file's attributes may be answered. If it came through a
    /// writable handle it may begin a write, which an error refuses before the kernel has cached it.
    pub fn before_attributes(
        &self,
        ino: Ino,
        caller: &Caller,
        may_begin_write: bool,
        answer: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let call = match self.mode() {
            Mode::Uncached => return answer(Ok(())),
            Mode::Caching if !may_begin_write || !self.time_without_asking().is_zero() => {
                return answer(Ok(()));
            }
            Mode::WritingThrough(Method::FalseSetuid | Method::None) => Call::Unknown,
            _ if may_begin_write => caller.call(ino),
            _ => Call::Unknown,
        };
        let write = Want::Write { ino, caller: *caller, call };
        self.when(
            self.inner.lock(),
            if may_begin_write { write } else { Want::Attributes(ino) },
            answer,
        );
    }

    fn when(
        &self,
        mut inner: MutexGuard<'_, Inner>,
        want: Want,
        resume: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        if let Some(result) = self.decide(&mut inner, want, Duration::ZERO) {
            drop(inner);
            return resume(result);
        }
        inner.waiting.push(Waiting { want, since: Instant::now(), resume: Box::new(resume) });
        self.wake_governor.notify_one();
    }

    /// How a request goes on, or `None` if it must wait.
    fn decide(&self, inner: &mut Inner, want: Want, waited: Duration) -> Option<Result<()>> {
        let is_correcting = |ino| inner.turns.get(&ino).is_some_and(Turns::is_correcting);
        let has_visitor = |ino| inner.turns.get(&ino).is_some_and(Turns::has_visitor);
        let is_stuck = |turns: &Turns| turns.has_been_correcting_for(CORRECTION_LIMIT);
        let is_overdue = waited >= CORRECTION_LIMIT;
        match want {
            Want::Space(_) => {
                let room = self.update(inner);
                let is_cached =
                    inner.state.mode == Mode::Caching && self.handles.writer_threads() > 0;
                let fits = inner.state.may_take_space(room)
                    && (!is_cached || inner.allowance.fits(room) || self.may_cache(inner));
                fits.then_some(Ok(()))
            }
            Want::Attributes(ino) => {
                let is_marking =
                    inner.setuid_marks.get(&ino).is_some_and(|&mark| mark != SetuidMark::Set);
                (is_overdue || !(is_correcting(ino) || is_marking)).then_some(Ok(()))
            }
            Want::Write { ino, call: Call::Read, .. } => (!is_correcting(ino)).then_some(Ok(())),
            // While the kernel's size is wrong, a seek to the end would go too far. One that took
            // the lock ahead of the correction keeps it wrong, so it fails. An unknown call may be one.
            Want::Write { ino, call: Call::Seek | Call::Unknown, .. } if is_correcting(ino) => {
                (is_overdue && inner.turns.get(&ino).is_some_and(is_stuck))
                    .then_some(Err(Error::NoSpace))
            }
            Want::Write { call: Call::Seek, .. } => Some(Ok(())),
            // An unknown call may hold the lock that the visitor needs, so its wait has a limit.
            Want::Write { ino, call, .. }
                if has_visitor(ino) && (call.is_write() || !is_overdue) =>
            {
                None
            }
            Want::Write { ino, caller, call } => {
                self.update(inner);
                match inner.state.mode {
                    Mode::Caching if self.is_paused.load(SeqCst) => None,
                    Mode::Caching => self.may_cache(inner).then_some(Ok(())),
                    Mode::Draining | Mode::Resuming(_) => None,
                    Mode::Closing => Some(Err(Error::ReadOnly)),
                    // If the write were refused, its correction would queue behind that visitor.
                    Mode::WritingThrough(Method::SyncFlag)
                        if !is_overdue && self.cache.is_visiting_writers() =>
                    {
                        None
                    }
                    Mode::WritingThrough(Method::SyncFlag) => {
                        self.take_turn(inner, ino, caller, call).transpose()
                    }
                    Mode::WritingThrough(Method::FalseSetuid) => {
                        let mark = inner.setuid_marks.entry(ino).or_insert(SetuidMark::Wanted);
                        (*mark == SetuidMark::Set).then_some(Ok(()))
                    }
                    _ => Some(Ok(())),
                }
            }
        }
    }

    /// Begins a thread's turn at a file, unless it must wait. A write that is known not to fit is
    /// refused here, where it leaves no trace.
    fn take_turn(
        &self,
        inner: &mut Inner,
        ino: Ino,
        caller: Caller,
        call: Call,
    ) -> Result<Option<()>> {
        let end = self.volume.file_end(ino)?;
        let turns = inner.turns.entry(ino).or_insert_with(|| Turns::new(end));
        if !turns.is_free_for(caller.thread) {
            return Ok(None);
        }
        // Someone may have cleared the flag, if this thread's last write had no fsync.
        if turns.abandon(caller.thread).is_some_and(|holder| holder.writes) {
            inner.state.distrust_method();
            self.update(inner);
            return Ok(None);
        }
        if call.is_write() && !self.volume.is_writable() {
            return Err(Error::ReadOnly);
        }
        match call.bytes(end.size) {
            Some(bytes) if bytes.is_empty() => return Ok(Some(())),
            Some(bytes)
                if self.volume.bytes_needed(ino, bytes.clone())? > self.volume.free_bytes() =>
            {
                self.volume.count_refused_write();
                return Err(Error::NoSpace);
            }
            _ => turns.begin(caller, call, end),
        }
        Ok(Some(()))
    }
}
