//! Runs threads one at a time, in an order chosen by a seed.
//!
//! A thread may lose its turn wherever it takes a lock, waits or sleeps. Code between two such
//! points runs undisturbed, so a race between atomics alone is not explored. Sleeps take no time.

use std::any::Any;
use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// A run that takes more steps than this is reported as a livelock.
const MAX_STEPS: u64 = 20_000_000;

/// What happened in one run. The same seed gives the same outcome, if the test reads no clock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// A hash of the order in which the threads ran.
    pub schedule: u64,
    /// The first panic's message, or the deadlock.
    pub failure: Option<String>,
}

/// Runs `test`, and the threads that it starts with [`spawn`](super::spawn), until all have ended.
/// Threads that deadlock are left waiting.
pub fn run(seed: u64, test: impl FnOnce() + Send + 'static) -> Outcome {
    let mut rng = fastrand::Rng::with_seed(seed);
    let state = State {
        switch_one_in: 1 << rng.u32(..6),
        rng,
        threads: Vec::new(),
        running: 0,
        steps: 0,
        outcome: Outcome { schedule: 0, failure: None },
        ended: false,
    };
    let scheduler = Arc::new(Scheduler { state: Mutex::new(state), ended: Condvar::new() });
    scheduler.spawn("test", test).expect("the test's first thread starts");
    let mut state = scheduler.state.lock();
    scheduler.ended.wait_while(&mut state, |state| !state.ended);
    state.outcome.clone()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Ready,
    /// It is waiting, and no other thread has made progress since it last checked.
    Blocked,
    /// The same, but its wait has a time limit.
    Sleeping,
    Ended,
}

struct Thread {
    name: String,
    status: Status,
    /// Its share of the turns. Uneven shares let one thread fall far behind another.
    weight: u32,
    turn: Arc<Condvar>,
}

struct State {
    rng: fastrand::Rng,
    switch_one_in: u32,
    threads: Vec<Thread>,
    running: usize,
    steps: u64,
    outcome: Outcome,
    ended: bool,
}

impl State {
    /// The running thread has done something, which may be what others wait for.
    fn unblock_all(&mut self) {
        let waiting = self.threads.iter_mut().filter(|thread| thread.status != Status::Ended);
        waiting.for_each(|thread| thread.status = Status::Ready);
    }

    fn choose(&mut self, status: Status) -> Option<usize> {
        let weight = |thread: &Thread| if thread.status == status { thread.weight } else { 0 };
        let total: u32 = self.threads.iter().map(weight).sum();
        let mut ticket = (total > 0).then(|| self.rng.u32(..total))?;
        self.threads.iter().position(|thread| {
            let wins = ticket < weight(thread);
            ticket = ticket.saturating_sub(weight(thread));
            wins
        })
    }
}

pub(super) struct Scheduler {
    state: Mutex<State>,
    ended: Condvar,
}

thread_local! {
    static SCHEDULER: OnceCell<Arc<Scheduler>> = const { OnceCell::new() };
}

impl Scheduler {
    /// The scheduler of this thread, if it is part of a run.
    pub fn current() -> Option<Arc<Scheduler>> {
        SCHEDULER.try_with(|scheduler| scheduler.get().cloned()).ok().flatten()
    }

    /// Starts a thread that waits for its turn, and returns its number too.
    pub fn spawn<T: Send + 'static>(
        self: &Arc<Self>,
        name: &str,
        run: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<(usize, thread::JoinHandle<T>)> {
        let mut state = self.state.lock();
        let (scheduler, id) = (self.clone(), state.threads.len());
        let handle = thread::Builder::new().name(name.into()).spawn(move || {
            SCHEDULER.with(|own| drop(own.set(scheduler.clone())));
            wait_for_turn(&mut scheduler.state.lock(), id);
            let result = catch_unwind(AssertUnwindSafe(run));
            let mut state = scheduler.state.lock();
            if let Err(panic) = &result {
                state.outcome.failure.get_or_insert_with(|| message(&**panic));
            }
            state.unblock_all();
            state.threads[id].status = Status::Ended;
            scheduler.pass_turn(&mut state);
            drop(state);
            result.unwrap_or_else(|panic| resume_unwind(panic))
        })?;
        let weight = 1 << state.rng.u32(..6);
        let turn = Arc::default();
        state.threads.push(Thread { name: name.into(), status: Status::Ready, weight, turn });
        Ok((id, handle))
    }

    pub fn has_ended(&self, thread: usize) -> bool {
        self.state.lock().threads[thread].status == Status::Ended
    }

    /// Lets other threads run until `attempt` succeeds.
    pub fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        self.step(Status::Ready);
        loop {
            match attempt() {
                Some(value) => return value,
                None => self.step(Status::Blocked),
            };
        }
    }

    /// Lets other threads run until `happened`, or until the time is taken to be up: when no other
    /// thread can run, and now and then sooner. Returns whether it happened.
    pub fn sleep_until(&self, happened: impl Fn() -> bool) -> bool {
        self.step(Status::Ready);
        while !happened() {
            if self.step(Status::Sleeping) == Status::Sleeping
                || self.state.lock().rng.u8(..32) == 0
            {
                return happened();
            }
        }
        true
    }

    /// Offers the turn to others. Returns this thread's status when it has the turn again.
    fn step(&self, status: Status) -> Status {
        let mut state = self.state.lock();
        let (me, one_in) = (state.running, state.switch_one_in);
        state.steps += 1;
        if status == Status::Ready {
            state.unblock_all();
        }
        state.threads[me].status = status;
        if status != Status::Ready || state.rng.u32(..one_in) == 0 {
            self.pass_turn(&mut state);
            wait_for_turn(&mut state, me);
        }
        state.threads[me].status
    }

    fn pass_turn(&self, state: &mut State) {
        let next = state.choose(Status::Ready).or_else(|| state.choose(Status::Sleeping));
        if let Some(next) = next.filter(|_| state.steps < MAX_STEPS) {
            let schedule = &mut state.outcome.schedule;
            *schedule = (*schedule ^ (next as u64 + 1)).wrapping_mul(0x100_0000_01b3);
            state.running = next;
            state.threads[next].turn.notify_one();
            return;
        }
        let stuck = state.threads.iter().filter(|thread| thread.status != Status::Ended);
        let stuck: Vec<_> = stuck.map(|thread| thread.name.as_str()).collect();
        if !stuck.is_empty() {
            let kind = if next.is_some() { "livelock" } else { "deadlock" };
            state.outcome.failure.get_or_insert(format!("{kind} of {}", stuck.join(", ")));
        }
        (state.running, state.ended) = (usize::MAX, true);
        self.ended.notify_one();
    }
}

fn wait_for_turn(state: &mut MutexGuard<State>, thread: usize) {
    let turn = state.threads[thread].turn.clone();
    turn.wait_while(state, |state| state.running != thread);
}

fn message(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic").into()
}
