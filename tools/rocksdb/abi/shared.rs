//! The one volume that a process has for each device, however often it is opened.

use std::collections::HashSet;
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use zonal::control::Program;
use zonal::control::meter::Meter;
use zonal::control::socket::Server;
use zonal::device::{DeviceId, holders};
use zonal::{Error, Files, Ino, Volume};

use crate::boundary::{Code, Failure, Result, guarded};
use crate::fork::{ClosedInChildren, Process};
use crate::logging;
use crate::uri::Uri;

/// A command that only looks at an idle volume keeps it busy for a moment.
const BUSY_PATIENCE: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// The fields are dropped in this order.
pub struct SharedVolume {
    server: Option<(ClosedInChildren, Server)>,
    _descriptors: Vec<ClosedInChildren>,
    files: Files,
    _registration: Registration,
    process: Process,
    options: Vec<String>,
    pub meter: Arc<Meter>,
    pub locked_files: Mutex<HashSet<Ino>>,
}

struct Entry {
    device: DeviceId,
    process: Process,
    /// It cannot be upgraded while the volume is being opened or closed.
    volume: Weak<SharedVolume>,
}

/// This lock is held only for moments, and never across I/O.
static OPEN: Mutex<Vec<Entry>> = Mutex::new(Vec::new());

/// A device's entry in [`OPEN`].
struct Registration(DeviceId);

impl Drop for Registration {
    fn drop(&mut self) {
        OPEN.lock().retain(|entry| entry.device != self.0);
    }
}

/// Returns the device's volume if it is open, and otherwise the right to open it.
fn find_or_register(device: DeviceId) -> std::result::Result<Arc<SharedVolume>, Registration> {
    let process = Process::current();
    loop {
        let mut open = OPEN.lock();
        open.retain(|entry| entry.process == process);
        let Some(entry) = open.iter().find(|entry| entry.device == device) else {
            open.push(Entry { device, process, volume: Weak::new() });
            return Err(Registration(device));
        };
        if let Some(volume) = entry.volume.upgrade() {
            return Ok(volume);
        }
        drop(open);
        std::thread::sleep(RETRY_INTERVAL);
    }
}

impl SharedVolume {
    pub fn open(uri: &Uri) -> Result<Arc<SharedVolume>> {
        let device = DeviceId::of(&uri.device.metadata()?);
        let registration = match find_or_register(device) {
            Ok(volume) if uri.given.is_empty() || uri.given == volume.options => return Ok(volume),
            Ok(volume) => {
                let options = volume.options.join("&");
                let why = format!(
                    "this process has it open with the options {options:?}; give the same, or none"
                );
                return Err(Failure::new(Code::Invalid, why));
            }
            Err(registration) => registration,
        };
        logging::start(uri.log.as_deref())?;
        let files = Files::embed(open_when_free(uri)?, &uri.embedding)?;
        let descriptors = files.volume().descriptors().into_iter().map(ClosedInChildren::new);
        let meter = Arc::<Meter>::default();
        let volume = Arc::new(SharedVolume {
            _descriptors: descriptors.collect::<Result<_>>()?,
            server: serve(device, files.clone(), meter.clone()),
            files,
            _registration: registration,
            process: Process::current(),
            options: uri.given.clone(),
            meter,
            locked_files: Mutex::default(),
        });
        let mut open = OPEN.lock();
        let entry = open.iter_mut().find(|entry| entry.device == device);
        entry.expect("the volume holds its registration").volume = Arc::downgrade(&volume);
        static AT_EXIT: Once = Once::new();
        // SAFETY: the handler takes no arguments and does not unwind.
        AT_EXIT.call_once(|| unsafe {
            libc::atexit(prepare_to_exit);
        });
        Ok(volume)
    }

    pub fn process(&self) -> Process {
        self.process
    }

    pub fn files(&self) -> Result<&Files> {
        self.process.check_is_current().map(|()| &self.files)
    }

    /// Gives up a reference, and closes the volume if that was the last.
    pub fn release(self: Arc<Self>) -> Result {
        let Some(mut volume) = Arc::into_inner(self) else { return Ok(()) };
        volume.server = None;
        Ok(volume.files.close()?)
    }
}

fn open_when_free(uri: &Uri) -> Result<Volume> {
    let deadline = Instant::now() + BUSY_PATIENCE;
    loop {
        match Volume::open(&uri.device, &uri.volume) {
            Err(Error::Busy) if Instant::now() < deadline => std::thread::sleep(RETRY_INTERVAL),
            Err(Error::Busy) => {
                let holder = holders(&uri.device).first().map(|pid| format!(" (process {pid})"));
                let why = format!("{}{}", Error::Busy, holder.unwrap_or_default());
                return Err(Failure::new(Code::Busy, why));
            }
            opened => return Ok(opened?),
        }
    }
}

/// Answers `zonal status` and the like. The volume is of use without that, so a failure is only logged.
fn serve(device: DeviceId, files: Files, meter: Arc<Meter>) -> Option<(ClosedInChildren, Server)> {
    let server = Server::start(device, Arc::new(Program { files, meter }));
    let server = server
        .inspect_err(|error| log::warn!("commands cannot ask about this volume: {error}"))
        .ok()?;
    // A child that kept the socket would keep its name from being used again.
    Some((ClosedInChildren::new(server.descriptor()).ok()?, server))
}

/// Leaves nothing staged. The volumes stay open, since other threads and handlers may still write.
extern "C" fn prepare_to_exit() {
    guarded(|| {
        // In a forked child, the lock may be held by a thread that the child does not have.
        let Some(open) = OPEN.try_lock_for(BUSY_PATIENCE) else { return Ok(()) };
        let own = open.iter().filter(|entry| entry.process.is_current());
        let volumes: Vec<_> = own.filter_map(|entry| entry.volume.upgrade()).collect();
        drop(open);
        for error in volumes.iter().filter_map(|volume| volume.files.prepare_to_exit().err()) {
            log::error!("the last writes could not be made durable at exit: {error}");
        }
        Ok(())
    });
}
