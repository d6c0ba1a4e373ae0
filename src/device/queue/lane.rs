//! The queue of one device: who runs its commands, and who waits for them.
//!
//! A thread that waits for commands runs them itself, so progress needs no other thread and a small
//! commit is handed to none. The threads of the pool run what is due, and help with larger commits.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::time::Instant;

use super::chain::{Action, Chain, Ticket};
use super::latch::Latch;
use super::parked::Parked;
use super::schedule::Schedule;
use super::speed::ZoneSpeed;
use crate::counters::{Counter, Counters};
use crate::device::{DeviceError, Member, ZonedDevice};
use crate::sync::{self, Condvar, Mutex, MutexGuard};
use crate::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

/// A thread that waits for at most this many chains and blocks runs them with no help.
const UNAIDED_CHAINS: usize = 2;
const UNAIDED_BLOCKS: usize = 32;

/// What the lanes of a queue have in common.
pub(super) struct Shared {
    pub device: Arc<dyn ZonedDevice>,
    pub counters: Arc<Counters>,
    pub next_ticket: AtomicU64,
    pub latch: Latch,
    pub speed: ZoneSpeed,
}

pub(super) struct State {
    pub schedule: Schedule,
    pub parked: Parked,
    has_pool: bool,
}

pub(super) struct Lane {
    /// As it was when the queue was made. It may have gained zones since.
    pub member: Member,
    shared: Arc<Shared>,
    state: Mutex<State>,
    /// A command has ended.
    progress: Condvar,
    /// The pool has a command to run, or is to stop.
    work: Condvar,
    /// For each zone, the offset of its first queued block, or `u32::MAX`. Reads need no lock for it.
    first_queued: boxcar::Vec<AtomicU32>,
    unwritten: AtomicUsize,
    /// The tickets after the last write that commits depend on, and after the last that a flush covered.
    committed_end: AtomicU64,
    flushed_end: AtomicU64,
    /// The kernel reports a write-back error to one flush only, so flushes take turns.
    flusher: Mutex<()>,
}

impl Lane {
    pub fn new(member: Member, shared: Arc<Shared>) -> Lane {
        let slots = member.geometry.active_limit() as usize;
        let depth = if member.seeks { 1 } else { usize::MAX };
        let schedule = Schedule::new(member.first_zone.0, slots, depth);
        Lane {
            state: Mutex::new(State { schedule, parked: Parked::new(), has_pool: false }),
            progress: Condvar::new(),
            work: Condvar::new(),
            first_queued: (0..member.geometry.zones).map(|_| u32::MAX.into()).collect(),
            unwritten: 0.into(),
            committed_end: 0.into(),
            flushed_end: 0.into(),
            flusher: Mutex::new(()),
            member,
            shared,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Locks the lane to queue commands. The first time, it asks the device for its zones.
    pub fn plan(&self) -> MutexGuard<'_, State> {
        let mut state = self.lock();
        if !state.schedule.knows_zones() {
            let device = self.shared.device.member(self.member.tier);
            let report = || device.report().map_err(|e| format!("a zone report failed: {e}"));
            if let Ok(report) = self.shared.latch.run(report) {
                state.schedule.learn_new_zones(&report);
            }
        }
        state
    }

    /// Has the device take in more zones, so that it has `zones`.
    pub fn grow(&self, zones: u32) -> Result<(), DeviceError> {
        let device = self.shared.device.member(self.member.tier);
        device.grow(zones)?;
        let report = device.report()?;
        self.plan().schedule.learn_new_zones(&report);
        for _ in self.first_queued.count()..report.len() {
            self.first_queued.push(u32::MAX.into());
        }
        Ok(())
    }

    /// The blocks that wait for the device or are being written to it.
    pub fn unwritten(&self) -> usize {
        self.unwritten.load(Relaxed)
    }

    fn first_queued(&self, zone: ZoneId) -> Option<&AtomicU32> {
        self.first_queued.get((zone.0 - self.member.first_zone.0) as usize)
    }

    /// Queues a command, unless it would change nothing. `committed` says that commits depend on it.
    pub fn push(&self, state: &mut State, zone: ZoneId, action: Action, committed: bool) {
        let (planned, counters) = (state.schedule.planned(zone), &self.shared.counters);
        match &action {
            Action::Append { offset, parts } => {
                let blocks: usize = parts.iter().map(|part| part.blocks().len()).sum();
                let bytes = blocks as u64 * BLOCK_BYTES;
                self.member.byte_counters.iter().for_each(|&counter| counters.add(counter, bytes));
                self.unwritten.fetch_add(blocks, Relaxed);
                self.first_queued(zone).map(|first| first.fetch_min(*offset, Release));
            }
            Action::Finish if !planned.is_active() => return,
            Action::Finish => {
                let skipped = u64::from(planned.capacity - planned.pointer);
                counters.add(Counter::FinishBytes, skipped * BLOCK_BYTES);
            }
            Action::Reset if planned.pointer == 0 => return,
            Action::Reset | Action::Discard => state.parked.remove(zone),
        }
        let ticket = self.shared.next_ticket.fetch_add(1, Relaxed);
        if committed {
            self.committed_end.store(ticket + 1, Release);
        }
        state.schedule.push(zone, ticket, action, committed);
        let chain = &state.schedule.chains[&zone];
        if !chain.running && chain.is_due() {
            self.work.notify_one();
        }
    }

    /// Fills in the queued suffix of `blocks`, and returns how many come before it.
    pub fn copy_queued(&self, at: BlockAddr, blocks: &mut [Block]) -> usize {
        let first = self.first_queued(at.zone).map_or(u32::MAX, |first| first.load(Acquire));
        if at.offset as usize + blocks.len() <= first as usize {
            return blocks.len();
        }
        match self.lock().schedule.chains.get(&at.zone) {
            Some(chain) => chain.copy_queued(at.offset as usize, blocks),
            None => blocks.len(),
        }
    }

    /// Runs commands, or waits for them, until no chain is `wanted`.
    pub fn run_while(&self, wanted: impl Fn(&ZoneId, &Chain) -> bool) -> io::Result<()> {
        let mut state = self.lock();
        loop {
            self.shared.latch.check()?;
            let State { schedule, has_pool, .. } = &mut *state;
            let mut chains = schedule.chains.iter().filter(|(zone, chain)| wanted(zone, chain));
            if chains.clone().next().is_none() {
                return Ok(());
            }
            // A chain that lacks a slot depends on older commands. The pool runs those that are
            // due, which all that free a slot are, and this thread keeps out of the slow ones.
            let blocked = chains.find(|(_, chain)| schedule.lacks_slot(chain));
            let blocked_at = blocked.map_or(0, |(_, chain)| chain.head().ticket);
            let has_pool = *has_pool;
            let needed = |zone: &ZoneId, chain: &Chain| {
                let head = chain.head();
                wanted(zone, chain) || head.ticket < blocked_at && (head.is_append() || !has_pool)
            };
            match schedule.begin(needed) {
                Some((zone, action)) => {
                    self.wake_pool(&state);
                    self.run(&mut state, zone, action);
                }
                None => self.progress.wait(&mut state),
            }
        }
    }

    /// Like [`Lane::run_while`], with the pool's help if there is much to do.
    pub fn complete(&self, wanted: impl Fn(&ZoneId, &Chain) -> bool) -> io::Result<()> {
        let mut state = self.lock();
        let chains = state.schedule.chains.iter().filter(|(zone, chain)| wanted(zone, chain));
        let (count, blocks) = chains
            .fold((0, 0), |(n, blocks), (_, chain)| (n + 1, blocks + chain.unwritten_blocks()));
        if count > UNAIDED_CHAINS || blocks > UNAIDED_BLOCKS {
            let chains =
                state.schedule.chains.iter_mut().filter(|(zone, chain)| wanted(zone, chain));
            chains.flat_map(|(_, chain)| &mut chain.commands).for_each(|c| c.hurried = true);
        }
        drop(state);
        self.run_while(wanted)
    }

    /// Without a pool, runs the resets and finishes that one would have run by now.
    pub fn stand_in_for_pool(&self) -> io::Result<()> {
        if self.lock().has_pool {
            return Ok(());
        }
        self.run_while(|_, chain| !chain.running && !chain.head().is_append())
    }

    /// Whether commits depend on a write that no flush has covered.
    pub fn has_unflushed(&self) -> bool {
        self.flushed_end.load(Acquire) < self.committed_end.load(Acquire)
    }

    /// Flushes the device, which has all writes before `covered` that commits depend on.
    pub fn flush(&self, covered: Ticket) -> io::Result<()> {
        let (_flusher, shared) = (self.flusher.lock(), &self.shared);
        shared.latch.check()?;
        self.member.flush_counters.iter().for_each(|&counter| shared.counters.add(counter, 1));
        let flush = || shared.device.flush_member(self.member.tier);
        shared.latch.run(|| flush().map_err(|error| format!("a flush failed: {error}")))?;
        self.flushed_end.fetch_max(covered, Release);
        Ok(())
    }

    pub fn set_pool(&self, has_pool: bool) {
        self.lock().has_pool = has_pool;
        self.work.notify_all();
        self.progress.notify_all();
    }

    /// The life of a thread of the pool.
    pub fn serve(&self) {
        let mut state = self.lock();
        while state.has_pool && self.shared.latch.check().is_ok() {
            match state.schedule.begin(|_, chain| chain.is_due()) {
                Some((zone, action)) => {
                    self.wake_pool(&state);
                    self.run(&mut state, zone, action);
                }
                None => self.work.wait(&mut state),
            }
        }
    }

    fn wake_pool(&self, state: &State) {
        if state.has_pool && state.schedule.ready(|_, chain| chain.is_due()).next().is_some() {
            self.work.notify_one();
        }
    }

    /// Runs a command that has been begun, with the lock released. One that fails stays in its
    /// chain, so that its data can still be read.
    fn run(&self, state: &mut MutexGuard<State>, zone: ZoneId, action: Action) {
        let _wakes_waiters = Running(self);
        let describe = |error| format!("a write to zone {zone} failed: {error}");
        let send = || self.send(zone, action).map_err(describe);
        if sync::unlocked(state, || self.shared.latch.run(send)).is_ok() {
            self.unwritten.fetch_sub(state.schedule.end(zone).blocks, Relaxed);
            let queued = state.schedule.chains.get(&zone).and_then(Chain::first_unwritten);
            if let Some(first) = self.first_queued(zone) {
                first.store(queued.unwrap_or(u32::MAX), Release);
            }
            self.wake_pool(state);
        }
    }

    fn send(&self, zone: ZoneId, action: Action) -> Result<(), DeviceError> {
        let device = &self.shared.device;
        match action {
            Action::Append { offset, parts } => {
                let parts: Vec<_> = parts.iter().map(|part| part.blocks()).collect();
                let (blocks, start) = (parts.iter().map(|part| part.len()).sum(), Instant::now());
                device.append(zone.at(offset), &parts)?;
                self.shared.speed.record(blocks, start.elapsed());
                Ok(())
            }
            Action::Reset => device.reset(zone),
            Action::Finish => device.finish(zone),
            Action::Discard => device.discard(zone),
        }
    }
}

/// Wakes the threads that wait for a command, however it ends.
struct Running<'a>(&'a Lane);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.progress.notify_all();
    }
}
