//! Waiting for a daemon to finish. The kernel's unmount returns before the daemon has closed the
//! volume, so the next mount or fsck may find the device still locked.

use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::error::{Error, Result};
use crate::fuse::{daemons, mount_table};

const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A killed daemon drops its lock a moment before a block device's exclusive claim.
const GRACE: Duration = Duration::from_millis(200);

/// Calls `open` until the device is not busy, for as long as Zonal's own unmounted daemon has it.
pub fn when_free<T>(device: &Path, mut open: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match open() {
            Err(Error::Busy) => {}
            other => return other,
        }
        let waited = start.elapsed();
        if waited > GRACE {
            if let Some(mount) = mount_table::of(device)?.iter().find(|mount| !mount.is_dead()) {
                let directory = mount.directory.display();
                return Err(Error::Refused(format!(
                    "it is mounted on {directory}; unmount it first"
                )));
            }
            if waited > LONGEST_WAIT || daemons::holding(device).is_empty() {
                return open();
            }
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Returns a function that waits up to a time for a process to exit, and says whether it did. The
/// process is identified now, so its id may be reused meanwhile.
pub fn exits_within(pid: u32) -> impl FnOnce(Duration) -> bool {
    // SAFETY: pidfd_open takes two integers, and returns a new descriptor or -1.
    let descriptor = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
    // SAFETY: the descriptor has just been opened, and nothing else owns it.
    let process = (descriptor >= 0).then(|| unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) });
    move |limit| {
        let Some(process) = process else { return true };
        let timeout = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
    }
}
