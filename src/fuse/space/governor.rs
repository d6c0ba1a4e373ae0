//! The thread that lets waiting requests go on, and starts the tasks that the state calls for.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::state::{Method, Mode, Task};
use super::turns::Turns;
use super::{Inner, Space, Want};

/// How often time limits are looked at, while anything has one.
const TICK: Duration = Duration::from_millis(10);

impl Space {
    /// Runs until the daemon exits.
    pub(super) fn govern(self: Arc<Self>) -> ! {
        let mut inner = self.inner.lock();
        loop {
            let mut work: Vec<Box<dyn FnOnce()>> = Vec::new();
            for (&ino, turns) in &mut inner.turns {
                for bytes in turns.expire(!self.handles.has_writers(ino)) {
                    let space = self.clone();
                    work.push(Box::new(move || space.drop_pages(ino, bytes)));
                }
            }
            inner.turns.retain(|&ino, turns| !turns.is_idle() || self.handles.has_writers(ino));
            for waiting in std::mem::take(&mut inner.waiting) {
                match self.decide(&mut inner, waiting.want, waiting.since.elapsed()) {
                    Some(result) => work.push(Box::new(move || (waiting.resume)(result))),
                    None => inner.waiting.push(waiting),
                }
            }
            self.start_task(&mut inner);
            if !work.is_empty() {
                MutexGuard::unlocked(&mut inner, || work.into_iter().for_each(|work| work()));
            } else if inner.waiting.is_empty() && inner.turns.values().all(Turns::is_idle) {
                self.wake_governor.wait(&mut inner);
            } else {
                self.wake_governor.wait_for(&mut inner, TICK);
            }
        }
    }

    /// A task waits for the kernel, so it gets a thread of its own.
    fn start_task(self: &Arc<Self>, inner: &mut Inner) {
        if inner.is_task_running {
            return;
        }
        let writes_wait = inner.waiting.iter().any(|w| matches!(w.want, Want::Write { .. }));
        // A write that has its turn counts on the `sync` flag until it ends.
        let may_begin = |task: &Task| {
            !matches!(task, Task::Resume(_)) || inner.turns.values().all(Turns::is_idle)
        };
        let task = inner.state.task(writes_wait).filter(may_begin);
        if task.is_none() && inner.dropped.is_empty() {
            return;
        }
        let (space, dropped) = (self.clone(), inner.dropped.clone());
        let started = std::thread::Builder::new().name("zonal-drain".into()).spawn(move || {
            let method = task.map(|task| space.run(task));
            dropped.into_iter().for_each(|ino| space.cache.forget_pages(ino));
            let mut inner = space.inner.lock();
            if let Some((task, method)) = task.zip(method) {
                space.end_task(&mut inner, task, method);
            }
            inner.is_task_running = false;
            space.wake_governor.notify_one();
        });
        match started {
            Ok(_) => {
                inner.is_task_running = true;
                inner.dropped.clear();
                if task.is_some() {
                    inner.state.begin_task();
                }
            }
            Err(error) => log::error!("cannot start a thread: {error}"),
        }
    }

    /// Returns the method that is in use afterwards.
    fn run(&self, task: Task) -> Method {
        match task {
            Task::WriteBack => self.cache.write_back_all(),
            Task::Drain => return self.drain(),
            Task::Resume(Method::SyncFlag) if !self.sync.read().all => {
                self.cache.set_sync_flag(false);
            }
            Task::Resume(_) => {}
        }
        Method::None
    }

    fn drain(&self) -> Method {
        self.expire_writers();
        let method = if self.cache.set_sync_flag(true) {
            Method::SyncFlag
        } else if self.is_nosuid {
            Method::FalseSetuid
        } else {
            log::error!("the volume is nearly full, and the mount cannot be made to refuse writes");
            Method::None
        };
        self.cache.write_back_all();
        // A reply that was on its way may have given the kernel attributes that last.
        self.expire_writers();
        log::debug!("the volume is nearly full; writes are no longer cached ({method:?})");
        method
    }

    fn end_task(&self, inner: &mut Inner, task: Task, method: Method) {
        inner.state.end_task(task, method);
        match (task, inner.state.mode) {
            (Task::Drain, Mode::WritingThrough(Method::SyncFlag)) => {
                for ino in self.handles.files_with_writers() {
                    inner.turns.extend(self.volume.file_end(ino).map(|end| (ino, Turns::new(end))));
                }
            }
            (Task::Resume(_), _) => inner.turns.retain(|_, turns| !turns.is_idle()),
            _ => {}
        }
        self.update(inner);
    }
}
