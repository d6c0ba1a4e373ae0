//! Starts, wakes and stops the background threads. All sleep without a timeout when there is
//! nothing to do. Checkpoints have a thread of their own, so that one never holds up GC.

use std::io;
use std::sync::Arc;

use super::bell::REST;
use super::{Core, Volume};
use crate::error::Result;
use crate::gc::READ_AHEAD_THREADS;
use crate::meta::store::Store;
use crate::sync;

/// A thread's name and its work.
pub(super) type Job = (&'static str, fn(&Core));

impl Volume {
    pub(super) fn start_threads(&self) -> io::Result<()> {
        let mut jobs: Vec<Job> = vec![
            ("zonal-commit", |core| core.committer.run(|| core.save_counters())),
            ("zonal-clean", |core| core.cleaner.run(core)),
            ("zonal-checkpoint", Core::run_checkpoints),
        ];
        let reader: Job =
            ("zonal-gc-read", |core| core.cleaner.read_ahead.run(&core.store, &core.queue));
        jobs.extend([reader; READ_AHEAD_THREADS]);
        jobs.extend(self.core.device_jobs());
        let mut threads = self.threads.lock();
        self.core.queue.start_pool(&mut threads)?;
        for (name, run) in jobs {
            let core = Arc::clone(&self.core);
            threads.push(sync::spawn(name, move || run(&core))?);
        }
        Ok(())
    }

    /// Whether the volume must run no threads, so that the same calls give the same I/O.
    pub(crate) fn is_seeded(&self) -> bool {
        self.is_seeded
    }

    pub(super) fn stop_threads(&self) {
        let core = &self.core;
        for bell in [&core.committer.bell, &core.cleaner.bell, &core.checkpoint_bell] {
            bell.stop();
        }
        core.device_threads.stop();
        core.cleaner.read_ahead.stop();
        core.queue.stop_pool();
        for thread in self.threads.lock().drain(..) {
            if let Err(panic) = thread.join()
                && !std::thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

fn checkpoint_is_due(store: &Store) -> bool {
    store.room().journal_length() >= store.room().journal_limit() / 4 * 3
}

fn checkpoint_is_near(store: &Store) -> bool {
    store.room().journal_length() >= store.room().journal_limit() / 2
}

impl Core {
    /// Called at the end of each transaction.
    pub(super) fn wake_threads(&self, store: &Store) {
        self.committer.wake();
        self.cleaner.wake(store);
        if checkpoint_is_due(store) || checkpoint_is_near(store) && self.queue.must_finish_parked()
        {
            self.checkpoint_bell.ring();
        }
        self.wake_device_threads(store);
    }

    /// Gets the next checkpoint's first finish done, since the journal has little room to grow
    /// while that checkpoint is under way.
    fn prepare_checkpoint(&self) -> Result<()> {
        let _anchors = self.anchors.lock();
        if checkpoint_is_near(&self.store.lock()) && self.queue.must_finish_parked() {
            self.queue.vacate_parked_slot()?;
        }
        Ok(())
    }

    fn run_checkpoints(&self) {
        while self.checkpoint_bell.is_running(&self.store) {
            let taken =
                self.prepare_checkpoint().and_then(|()| self.checkpoint_if(checkpoint_is_due));
            if let Err(error) = taken {
                self.report(format!("a checkpoint failed: {error}"));
                sync::sleep(REST);
            }
            self.checkpoint_bell.wait(None);
        }
    }
}
