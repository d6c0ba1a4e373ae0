//! The thread that lets waiting requests go on, and starts the tasks that the state calls for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::allowance::Allowance;
use super::outcome::Refusal;
use super::state::{Method, Mode, Task};
use super::turns::Turns;
use super::{Inner, SetuidMark, Space, Want};
use crate::fuse::background::in_background;

/// How often deadlines are checked, while there are any.
const TICK: Duration = Duration::from_millis(10);
/// How long dropped pages stay cached, unless their file is opened. The kernel may pause a program
/// for 200 ms in the middle of a store, which would end in SIGBUS if its page were gone by then.
const FORGET_DELAY: Duration = Duration::from_millis(300);

impl Space {
    /// Runs until the daemon exits.
    pub(super) fn govern(self: Arc<Self>) -> ! {
        let mut inner = self.inner.lock();
        loop {
            let mut work = self.end_silent_turns(&mut inner);
            self.forget_unneeded(&mut inner);
            for waiting in std::mem::take(&mut inner.waiting) {
                match self.decide(&mut inner, waiting.want, waiting.since.elapsed()) {
                    Some(result) => work.push(Box::new(move || (waiting.resume)(result))),
                    None => inner.waiting.push(waiting),
                }
            }
            self.set_wanted_marks(&mut inner);
            self.start_task(&mut inner);
            if !work.is_empty() {
                MutexGuard::unlocked(&mut inner, || work.into_iter().for_each(|work| work()));
            } else if inner.waiting.is_empty()
                && inner.dropped.is_empty()
                && inner.turns.values().all(Turns::is_idle)
            {
                self.wake_governor.wait(&mut inner);
            } else {
                self.wake_governor.wait_for(&mut inner, TICK);
            }
        }
    }

    /// Ends the turns whose fsync will not come, and returns the work that this leaves to do.
    fn end_silent_turns(self: &Arc<Self>, inner: &mut Inner) -> Vec<Box<dyn FnOnce()>> {
        let mut work: Vec<Box<dyn FnOnce()>> = Vec::new();
        for (&ino, turns) in &mut inner.turns {
            let holder = turns.holder();
            let slow = holder.filter(|holder| holder.since.elapsed() >= TICK);
            let has_ended =
                !self.handles.has_writers(ino) || slow.is_some_and(|slow| slow.caller.has_ended());
            let has_moved_on =
                || slow.is_some_and(|slow| slow.writes && slow.caller.is_doing_other_things());
            if turns.is_idle() || !(has_ended || turns.is_overdue() || has_moved_on()) {
                continue;
            }
            if holder
                .and_then(|holder| turns.abandon(holder.caller.thread))
                .is_some_and(|holder| holder.writes)
            {
                inner.state.distrust_method();
            }
            let space = self.clone();
            // A writer that is killed sends no fsync, and its write never returns. Without the flag,
            // it may have ended after a write that did.
            let was_killed = || has_ended && holder.is_some() && self.cache.mount.has_sync_flag();
            if turns.has_left_out() && was_killed() {
                let undo = turns.refuse(self.volume.file_end(ino).unwrap_or_default());
                let refusal = Refusal { ino, undo, may_be_leased: self.handles.may_be_leased(ino) };
                work.push(Box::new(move || space.refuse(refusal, || {})));
            } else if turns.has_left_out() {
                let lost = turns.take_left_out();
                work.push(Box::new(move || {
                    lost.into_iter().for_each(|bytes| space.drop_pages(ino, bytes))
                }));
            }
        }
        work
    }

    fn forget_unneeded(&self, inner: &mut Inner) {
        let is_caching = inner.state.mode == Mode::Caching;
        let is_needed = |ino| !is_caching && self.handles.has_writers(ino);
        inner.turns.retain(|&ino, turns| !turns.is_idle() || is_needed(ino));
        inner.setuid_marks.retain(|&ino, mark| *mark == SetuidMark::Setting || is_needed(ino));
    }

    fn set_wanted_marks(self: &Arc<Self>, inner: &mut Inner) {
        for (&ino, mark) in
            inner.setuid_marks.iter_mut().filter(|(_, mark)| **mark == SetuidMark::Wanted)
        {
            let space = self.clone();
            let set = move || {
                space.cache.fetch_false_setuid(ino);
                space.inner.lock().setuid_marks.insert(ino, SetuidMark::Set);
                space.wake_governor.notify_one();
            };
            if in_background("zonal-setuid", set) {
                *mark = SetuidMark::Setting;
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
        let renews = inner.allowance.awaits_write_back && inner.state.mode == Mode::Caching;
        let task = inner.state.task(writes_wait).filter(may_begin);
        let task = task.or(renews.then_some(Task::WriteBack));
        let is_due = |since: &Instant| since.elapsed() >= FORGET_DELAY;
        let dropped: Vec<_> =
            inner.dropped.iter().filter(|(_, since)| is_due(since)).map(|(&ino, _)| ino).collect();
        if task.is_none() && dropped.is_empty() {
            return;
        }
        let (space, forgotten) = (self.clone(), dropped.clone());
        let started = in_background("zonal-drain", move || {
            let method = task.map(|task| space.run(task));
            for ino in forgotten {
                space.cache.forget_pages(ino, space.handles.may_be_leased(ino), || {});
            }
            let mut inner = space.inner.lock();
            if let Some((task, method)) = task.zip(method) {
                inner.state.end_task(task, method);
                if renews {
                    inner.allowance = Allowance::none();
                }
                space.forget_unneeded(&mut inner);
                space.update(&mut inner);
            }
            inner.is_task_running = false;
            space.wake_governor.notify_one();
        });
        if started {
            inner.is_task_running = true;
            inner.dropped.retain(|ino, _| !dropped.contains(ino));
            if task.is_some() {
                inner.state.begin_task();
            }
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
        // A reply that was on its way may have given the kernel long-lived attributes.
        self.expire_writers();

        // What the kernel had accepted is safe. Writes that it had only begun may now go on, and
        // get their room before any request that is waiting.
        let mut inner = self.inner.lock();
        let mut files = self.handles.files_with_writers();
        if method == Method::SyncFlag {
            for (&ino, end) in
                files.iter().filter_map(|ino| Some((ino, self.volume.file_end(*ino).ok()?)))
            {
                inner.turns.entry(ino).or_insert_with(|| Turns::new(end));
            }
        }
        inner.state.release_writers();
        self.update(&mut inner);
        // A request that waits for space holds its file's lock, so no write is under way there.
        files.retain(|&ino| !inner.waiting.iter().any(|waiting| waiting.want == Want::Space(ino)));
        drop(inner);
        self.cache.await_writes(&files);
        self.cache.write_back_all();
        log::debug!("the volume is nearly full; writes are no longer cached ({method:?})");
        method
    }
}
