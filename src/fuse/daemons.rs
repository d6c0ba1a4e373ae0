//! Finds the daemons that have a device.

use std::fs;
use std::path::Path;

/// The process ids of the daemons that have locked a device.
pub fn holding(device: &Path) -> Vec<u32> {
    let is_daemon = |pid: &u32| {
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
        matches!(name.trim_end(), "zonal" | "mount.zonal")
    };
    crate::device::holders(device).into_iter().filter(is_daemon).collect()
}
