//! Locks and threads that wait through the [`Scheduler`] if their thread has one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

use super::explore::Scheduler;

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Mutex<T> {
        Mutex(parking_lot::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        match Scheduler::current() {
            Some(scheduler) => scheduler.wait_for(|| self.0.try_lock()),
            None => self.0.lock(),
        }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock()
    }

    pub fn try_lock_for(&self, time: Duration) -> Option<MutexGuard<'_, T>> {
        let Some(scheduler) = Scheduler::current() else { return self.0.try_lock_for(time) };
        scheduler.sleep_until(|| !self.0.is_locked());
        self.0.try_lock()
    }
}

#[derive(Default)]
pub struct RwLock<T> {
    lock: parking_lot::RwLock<T>,
    /// As in `parking_lot`, a writer that waits keeps new readers out.
    waiting_writers: AtomicU64,
}

impl<T> RwLock<T> {
    pub const fn new(value: T) -> RwLock<T> {
        RwLock { lock: parking_lot::RwLock::new(value), waiting_writers: AtomicU64::new(0) }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        let Some(scheduler) = Scheduler::current() else { return self.lock.read() };
        scheduler
            .wait_for(|| self.lock.try_read().filter(|_| self.waiting_writers.load(Relaxed) == 0))
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        let Some(scheduler) = Scheduler::current() else { return self.lock.write() };
        self.waiting_writers.fetch_add(1, Relaxed);
        let guard = scheduler.wait_for(|| self.lock.try_write());
        self.waiting_writers.fetch_sub(1, Relaxed);
        guard
    }
}

#[derive(Default)]
pub struct Condvar {
    condvar: parking_lot::Condvar,
    notifications: AtomicU64,
}

impl Condvar {
    pub const fn new() -> Condvar {
        Condvar { condvar: parking_lot::Condvar::new(), notifications: AtomicU64::new(0) }
    }

    /// Under a scheduler it wakes all, which callers must allow for anyway.
    pub fn notify_one(&self) {
        self.notifications.fetch_add(1, Relaxed);
        self.condvar.notify_one();
    }

    pub fn notify_all(&self) {
        self.notifications.fetch_add(1, Relaxed);
        self.condvar.notify_all();
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<T>) {
        let Some(scheduler) = Scheduler::current() else { return self.condvar.wait(guard) };
        let seen = self.notifications.load(Relaxed);
        unlocked(guard, || {
            scheduler.wait_for(|| (self.notifications.load(Relaxed) != seen).then_some(()));
        });
    }

    pub fn wait_while<T>(&self, guard: &mut MutexGuard<T>, mut waits: impl FnMut(&mut T) -> bool) {
        while waits(guard) {
            self.wait(guard);
        }
    }

    pub fn wait_while_until<T>(
        &self,
        guard: &mut MutexGuard<T>,
        mut waits: impl FnMut(&mut T) -> bool,
        deadline: Instant,
    ) {
        let Some(scheduler) = Scheduler::current() else {
            self.condvar.wait_while_until(guard, waits, deadline);
            return;
        };
        let mut in_time = true;
        while in_time && waits(guard) {
            let seen = self.notifications.load(Relaxed);
            unlocked(guard, || {
                in_time = scheduler.sleep_until(|| self.notifications.load(Relaxed) != seen);
            });
        }
    }
}

/// Releases a mutex while `work` runs.
pub fn unlocked<T, R>(guard: &mut MutexGuard<T>, work: impl FnOnce() -> R) -> R {
    /// Waits until taking the mutex again will not block the thread that has the turn.
    struct AwaitsUnlock<'a, T>(&'a parking_lot::Mutex<T>);

    impl<T> Drop for AwaitsUnlock<'_, T> {
        fn drop(&mut self) {
            if let Some(scheduler) = Scheduler::current() {
                scheduler.wait_for(|| (!self.0.is_locked()).then_some(()));
            }
        }
    }

    let mutex = MutexGuard::mutex(guard);
    MutexGuard::unlocked(guard, || {
        let _awaits = AwaitsUnlock(mutex);
        work()
    })
}

pub struct JoinHandle<T> {
    handle: thread::JoinHandle<T>,
    /// The scheduler's number for the thread.
    scheduled_as: Option<usize>,
}

impl<T> JoinHandle<T> {
    pub fn join(self) -> thread::Result<T> {
        if let Some((scheduler, id)) = Scheduler::current().zip(self.scheduled_as) {
            scheduler.wait_for(|| scheduler.has_ended(id).then_some(()));
        }
        self.handle.join()
    }
}

/// Starts a named thread.
pub fn spawn<T: Send + 'static>(
    name: &str,
    run: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let (scheduled_as, handle) = match Scheduler::current() {
        Some(scheduler) => scheduler.spawn(name, run).map(|(id, handle)| (Some(id), handle))?,
        None => (None, thread::Builder::new().name(name.into()).spawn(run)?),
    };
    Ok(JoinHandle { handle, scheduled_as })
}

pub fn sleep(time: Duration) {
    match Scheduler::current() {
        Some(scheduler) => drop(scheduler.sleep_until(|| false)),
        None => thread::sleep(time),
    }
}
