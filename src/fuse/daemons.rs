//! Finds the daemons that have a device, by their locks on it and without asking them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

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
