//! Finds the processes that have a device open as a volume, by their locks on it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Their process ids. A file with the same inode number on another file system may add others.
pub fn holders(device: &Path) -> Vec<u32> {
    let Ok(file) = fs::metadata(device) else { return Vec::new() };
    let inode = format!(":{}", file.ino());
    let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, id, ..] if id.ends_with(&inode) => pid.parse().ok(),
        _ => None,
    };
    fs::read_to_string("/proc/locks").unwrap_or_default().lines().filter_map(holder).collect()
}
