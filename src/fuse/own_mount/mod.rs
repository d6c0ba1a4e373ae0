//! How the daemon uses its own mount, for what FUSE offers no other way to do.
//!
//! That is done only on *visitor* threads, each of which has a descriptor table of its own with
//! none of the daemon's in it. Otherwise a daemon that was killed while such a thread waited for a
//! reply would never close /dev/fuse, and so never get one. For the same reason a visitor must not
//! log, reply to a request, or own anything else that holds a descriptor.

mod barrier;
mod holders;
mod visit;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use dashmap::DashSet;
use nix::sys::signal::SigSet;

pub use self::barrier::BARRIER_FLAG;
use self::barrier::Barrier;
use self::visit::MountLocation;
pub use self::visit::{Purpose, Visit};
use super::background::in_background;
use crate::units::Ino;
use crate::volume::Volume;

pub struct OwnMount {
    place: MountLocation,
    visitors: DashSet<u32>,
}

impl OwnMount {
    /// For the file system with the number `device`, which was mounted on `directory`.
    pub fn new(volume: Arc<Volume>, directory: PathBuf, device: u64, threads: usize) -> OwnMount {
        let place = MountLocation { volume, directory, device, barrier: Barrier::new(threads) };
        OwnMount { place, visitors: DashSet::new() }
    }

    /// Called by the request thread that has answered the close of a barrier's directory.
    pub fn arrive_at_barrier(&self) {
        self.place.barrier.arrive();
    }

    /// Whether the file system has the `sync` flag, as far as the mount table shows.
    pub fn has_sync_flag(&self) -> bool {
        let mounts = super::mount_table::with_device(self.place.device).unwrap_or_default();
        mounts.iter().all(|mount| mount.is_sync)
    }

    /// This can wait for a page fault, so a request thread must not call it.
    pub fn is_mapped_for_writing(&self, ino: Ino) -> bool {
        holders::is_mapped_for_writing(self.place.device, ino)
    }

    /// Whether a request from this thread is the daemon's own.
    pub fn is_visitor(&self, thread: u32) -> bool {
        self.visitors.contains(&thread)
    }

    /// Runs `job` on a new visitor, and returns what it sends. That may be nothing at all.
    pub fn visit<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Visit<'_>, Sender<T>) + Send + 'static,
    ) -> Receiver<T> {
        let (mount, (results, received)) = (self.clone(), mpsc::channel());
        in_background("zonal-visit", move || {
            if leave_shared_descriptors().is_ok() {
                let id = nix::unistd::gettid().as_raw() as u32;
                mount.visitors.insert(id);
                job(&Visit::new(&mount.place), results);
                mount.visitors.remove(&id);
            }
        });
        received
    }
}

fn leave_shared_descriptors() -> io::Result<()> {
    // SAFETY: this closes descriptors only in the new table, and nothing in this thread owns one.
    let unshared = unsafe {
        libc::syscall(libc::SYS_close_range, 0, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE)
    };
    nix::errno::Errno::result(unshared)?;
    Ok(SigSet::all().thread_block()?)
}
