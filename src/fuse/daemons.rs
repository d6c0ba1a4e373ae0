//! Finds the daemons that have a device, by their locks on it.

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
