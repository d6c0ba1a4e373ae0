//! Makes each change survive the death of the process by the time that its call returns.
//!
//! An append is copied to the [stage](crate::stage), which costs no system call. Any other change is
//! written to the device, which needs no flush. Invariants:
//! - An append is staged after it has been buffered. So once the device has the staged files'
//!   buffers, every earlier record can be released.
//! - A file's staged appends continue its bytes on the device without a gap.
//! - A file is not shortened while the stage has appends of it, or they would come back.
//! - The stage is empty while a receive replaces files, which may have the numbers of staged ones.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::appends::{OpenFile, OpenFiles, Written};
use crate::error::{Error, Result};
use crate::stage::Stage;
use crate::units::Ino;
use crate::volume::remove_stage;

/// How long an append may stay in the stage alone, where a power cut would lose it.
const MAX_DELAY: Duration = Duration::from_secs(2);

pub struct Staging {
    shared: Arc<SharedStage>,
    claim: Ino,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// What writers and the thread share.
struct SharedStage {
    open: Arc<OpenFiles>,
    /// `None` once staging has stopped. Every append is written to the device then.
    stage: Mutex<Option<Stage>>,
    /// The same holds while this is set.
    is_bypassed: AtomicBool,
    /// The thread drains the stage once it holds this much, which leaves writers room to go on.
    drain_bytes: u64,
    /// The stage has got its first record, has reached `drain_bytes`, or has gone.
    changed: Condvar,
}

impl Staging {
    pub fn start(open: Arc<OpenFiles>, directory: &Path, bytes: u64) -> Result<Staging> {
        let stage = Stage::create(directory, bytes, open.volume.device_id()).map_err(|error| {
            Error::Refused(format!(
                "cannot create a stage of {bytes} bytes in {directory:?}: {error}"
            ))
        })?;
        let claim = open.volume.claim_stage(&stage).inspect_err(|_| remove_stage(stage.path()))?;
        let (stage, changed) = (Mutex::new(Some(stage)), Condvar::new());
        let (is_bypassed, drain_bytes) = (false.into(), bytes / 2);
        let shared = Arc::new(SharedStage { open, stage, is_bypassed, drain_bytes, changed });
        let staging = Staging { shared: shared.clone(), claim, thread: Mutex::new(None) };
        if !shared.open.volume.is_seeded() {
            let builder = std::thread::Builder::new().name("zonal-stage".into());
            *staging.thread.lock() = Some(builder.spawn(move || shared.drain_when_due())?);
        }
        Ok(staging)
    }

    /// Writes as [`OpenFiles::write`] does.
    pub fn write(&self, file: &OpenFile, offset: Option<u64>, data: &[u8]) -> Result<Written> {
        let mut safe_end = file.safe_end.lock();
        // After an error, nothing is known about the file's end.
        let was_safe_to = safe_end.take();
        let written = self.shared.open.write(file, offset, data)?;
        let (offset, data) = (written.offset, &data[..written.length]);
        let continues = written.is_append && (offset == 0 || was_safe_to == Some(offset));
        if !(continues && self.shared.stage(file, offset, data)?) {
            self.shared.open.flush_before(file, u64::MAX)?;
            self.shared.open.volume.write_out()?;
        }
        *safe_end = written.is_append.then_some(offset + data.len() as u64);
        Ok(written)
    }

    /// Calls `resize`, which gives a file the length `size`.
    pub fn resize(
        &self,
        file: &OpenFile,
        size: u64,
        resize: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let mut safe_end = file.safe_end.lock();
        *safe_end = None;
        if size >= self.shared.open.attr(file.ino)?.size {
            return resize();
        }
        self.shared.drain()?;
        resize()?;
        // Even a draft's old bytes must not come back in place of appends that are staged next.
        self.shared.open.volume.write_out()
    }

    /// Calls `replace`, which changes files through the volume, while nothing is staged. Only one
    /// thread may call this at a time.
    pub fn bypass(&self, replace: impl FnOnce() -> Result<()>) -> Result<()> {
        self.shared.is_bypassed.store(true, SeqCst);
        let replaced = self.shared.drain().and_then(|()| replace());
        // The appends that are staged next continue the new files.
        let result = replaced.and_then(|()| self.shared.open.volume.write_out());
        self.shared.is_bypassed.store(false, SeqCst);
        result
    }

    /// Makes all staged appends durable, and removes the stage. After a failure it stays, for
    /// whoever opens the volume next.
    pub fn stop(&self) -> Result<()> {
        // Until the file has gone, nobody may learn that the stage has.
        let mut guard = self.shared.stage.lock();
        let Some(stage) = guard.take() else { return Ok(()) };
        let stored = self.shared.store_staged_files().inspect(|()| remove_stage(stage.path()));
        drop(guard);
        self.shared.changed.notify_all();
        if let Some(thread) = self.thread.lock().take() {
            // If it has panicked, its work has just been done for it.
            let _ = thread.join();
        }
        stored?;
        self.shared.open.volume.drop_claim(self.claim)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::error!("the last appends stay staged until the volume is opened again: {error}");
        }
    }
}

impl SharedStage {
    /// Copies an append to the stage. Returns false if it has to be written to the device instead.
    fn stage(&self, file: &OpenFile, offset: u64, data: &[u8]) -> Result<bool> {
        if data.len() as u64 > self.drain_bytes {
            return Ok(false);
        }
        file.mark_staged();
        loop {
            let mut guard = self.stage.lock();
            let Some(stage) = guard.as_mut().filter(|_| !self.is_bypassed.load(SeqCst)) else {
                return Ok(false);
            };
            let before = stage.used_bytes();
            if stage.push(file.ino, offset, data) {
                if before == 0 || (before..stage.used_bytes()).contains(&self.drain_bytes) {
                    self.changed.notify_one();
                }
                return Ok(true);
            }
            drop(guard);
            self.drain()?;
        }
    }

    fn store_staged_files(&self) -> Result<()> {
        self.open.flush_where(OpenFile::is_staged)?;
        self.open.volume.write_out()
    }

    /// Gives the device the appends that are staged now, and releases their records.
    fn drain(&self) -> Result<()> {
        let head = self.stage.lock().as_ref().map(Stage::head);
        self.store_staged_files()?;
        if let (Some(stage), Some(head)) = (&mut *self.stage.lock(), head) {
            stage.release(head);
        }
        Ok(())
    }

    /// The life of the thread. It only does sooner what a writer would do once the stage is full.
    fn drain_when_due(&self) {
        let holds_at_most = |bytes: u64| {
            move |stage: &mut Option<Stage>| stage.as_ref().is_some_and(|s| s.used_bytes() <= bytes)
        };
        loop {
            let mut stage = self.stage.lock();
            self.changed.wait_while(&mut stage, holds_at_most(0));
            self.changed.wait_while_for(&mut stage, holds_at_most(self.drain_bytes), MAX_DELAY);
            if stage.is_none() {
                return;
            }
            drop(stage);
            // The next write or sync reports a failure to its caller.
            if self.drain().is_err() {
                self.changed.wait_while_for(&mut self.stage.lock(), |s| s.is_some(), MAX_DELAY);
            }
        }
    }
}
