//! Finds the daemons that have a device by their locks on it, and frees those that cannot exit.

use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::mount_table;

/// From linux/mount.h.
const FSCONFIG_CMD_CREATE: libc::c_uint = 6;

/// The process ids of the daemons that have locked a device.
pub fn holding(device: &Path) -> Vec<u32> {
    let Ok(file) = fs::metadata(device) else { return Vec::new() };
    let inode = format!(":{}", file.ino());
    let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, id, ..] if id.ends_with(&inode) => pid.parse().ok(),
        _ => None,
    };
    let is_daemon = |pid: &u32| {
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
        matches!(name.trim_end(), "zonal" | "mount.zonal")
    };
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    locks.lines().filter_map(holder).filter(is_daemon).collect()
}

/// Whether the device is held only by daemons that have been killed.
///
/// One that is killed while it has the kernel write a file back cannot exit. That thread waits for
/// replies that will never come, and so keeps open the connection whose end would fail them.
pub fn are_killed(device: &Path) -> bool {
    let is_killed = |pid: &u32| {
        fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|status| shows_killed(&status))
    };
    let daemons = holding(device);
    !daemons.is_empty() && daemons.iter().all(is_killed)
}

/// Lets the killed daemons that hold a device exit, by ending their connections to the kernel.
pub fn free_killed(device: &Path) {
    if !are_killed(device) {
        return;
    }
    // A connection has the number of its mount. After a lazy unmount, only its daemon shows that.
    let mounts = mount_table::of(device).unwrap_or_default();
    let mounted = mounts.iter().filter_map(|mount| mount.id.strip_prefix("0:")?.parse().ok());
    let held = holding(device).into_iter().flat_map(connections);
    let private = mount_fusectl();
    let folder = private.as_ref().map_or("/sys/fs/fuse/connections".into(), |private| {
        format!("/proc/self/fd/{}", private.as_raw_fd())
    });
    for connection in mounted.chain(held) {
        // If this is not allowed, the device stays busy, and the caller says so.
        let _ = fs::write(format!("{folder}/{connection}/abort"), "1");
    }
}

/// The connections that a process has open. Only recent kernels tell.
fn connections(pid: u32) -> Vec<u32> {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let threads = entries(format!("/proc/{pid}/task").into());
    let descriptors = threads.flat_map(|thread| entries(thread.path().join("fdinfo")));
    let number =
        |info: String| info.split_once("fuse_connection:\t")?.1.lines().next()?.parse().ok();
    descriptors.filter_map(|entry| number(fs::read_to_string(entry.path()).ok()?)).collect()
}

/// The folder of connections, as a mount that only this process sees, since a container has none.
/// Only root gets one.
fn mount_fusectl() -> Option<OwnedFd> {
    // SAFETY: the calls take integers, null pointers and a static C string. What is not negative
    // from fsopen or fsmount is a new descriptor, which nothing else owns.
    unsafe {
        let own = |result| (result >= 0).then(|| OwnedFd::from_raw_fd(result as RawFd));
        let context = own(libc::syscall(libc::SYS_fsopen, c"fusectl".as_ptr(), 0))?;
        libc::syscall(
            libc::SYS_fsconfig,
            context.as_raw_fd(),
            FSCONFIG_CMD_CREATE,
            0usize,
            0usize,
            0,
        );
        own(libc::syscall(libc::SYS_fsmount, context.as_raw_fd(), 0, 0))
    }
}

/// Whether a main thread has ended, or will as soon as it wakes. Any fatal signal shows as SIGKILL.
fn shows_killed(status: &str) -> bool {
    status.lines().any(|line| match line.split_once(":\t") {
        Some(("State", state)) => state.starts_with('Z'),
        Some(("SigPnd", signals)) => {
            u128::from_str_radix(signals, 16).is_ok_and(|set| set >> (libc::SIGKILL - 1) & 1 == 1)
        }
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_that_is_only_stalled_or_stopped_is_not_killed() {
        let killed =
            |state, pending| shows_killed(&format!("State:\t{state}\nSigPnd:\t{pending}\n"));
        assert!(
            killed("Z (zombie)", "0000000000000000")
                && killed("D (disk sleep)", "0000000000000100")
        );
        assert!(
            !killed("D (disk sleep)", "0000000000004000")
                && !killed("T (stopped)", "0000000000000000")
        );
    }
}
