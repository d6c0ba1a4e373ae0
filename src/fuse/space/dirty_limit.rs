//! The kernel's limit on a mount's dirty pages, which is a share of the whole machine's limit.

use std::fs;
use std::path::PathBuf;

use super::state::Limits;

/// Shares are in millionths.
const WHOLE: u64 = 1_000_000;
const PERCENT: u64 = WHOLE / 100;
/// With FUSE's own 1%, scattered writes are sent before they can merge. The whole of the machine's
/// limit would starve the daemon's own buffered I/O.
const MOST_SHARE: u64 = 25 * PERCENT;
/// Below this, caching gains little.
const LEAST_BYTES: u64 = 8 << 20;
/// The daemon does not read ahead, so the kernel does more of it than its 128 KiB.
const READ_AHEAD_KIB: u64 = 4096;

pub struct DirtyLimit {
    /// The file that sets the share, and the millionths in its unit. Only root may write it.
    setting: Option<(PathBuf, u64)>,
    pub limits: Limits,
    current: Option<u64>,
}

impl DirtyLimit {
    /// For the mount whose device number is `id`, as `MAJOR:MINOR`. This also sets its read-ahead.
    pub fn of(id: &str) -> DirtyLimit {
        let folder = PathBuf::from(format!("/sys/class/bdi/{id}"));
        let _ = fs::write(folder.join("read_ahead_kb"), READ_AHEAD_KIB.to_string());
        // Linux 6.1 has only whole percent.
        let settings = [(folder.join("max_ratio_fine"), 1), (folder.join("max_ratio"), PERCENT)];
        let can_set = |(path, unit): &(PathBuf, u64)| {
            fs::write(path, (MOST_SHARE / unit).to_string()).is_ok()
        };
        let setting = settings.into_iter().find(can_set);
        let bytes_of = |share| machine_limit().div_ceil(WHOLE) * share;
        let limits = match setting {
            Some((_, unit)) => {
                let (step, most) = (bytes_of(unit), bytes_of(MOST_SHARE));
                Limits { least: LEAST_BYTES.next_multiple_of(step).min(most), most, step }
            }
            None => {
                let percent = number(folder.join("max_ratio")).unwrap_or(1).max(1);
                let only = bytes_of(percent * PERCENT);
                Limits { least: only, most: only, step: only }
            }
        };
        DirtyLimit { setting, limits, current: None }
    }

    pub fn set(&mut self, bytes: u64) {
        if let Some((path, _)) = &self.setting
            && self.current.replace(bytes) != Some(bytes)
            && let Err(error) = fs::write(path, (bytes / self.limits.step).to_string())
            // The file disappears when the mount ends.
            && path.exists()
        {
            log::error!("cannot limit the mount's dirty pages: {error}");
        }
    }
}

fn number(path: impl AsRef<std::path::Path>) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The most that the machine's limit can be. It is lower while programs use memory.
fn machine_limit() -> u64 {
    // SAFETY: sysconf takes an integer.
    let memory = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE) };
    let by_ratio = || memory as u64 / 100 * number("/proc/sys/vm/dirty_ratio").unwrap_or(20);
    number("/proc/sys/vm/dirty_bytes").filter(|&bytes| bytes > 0).unwrap_or_else(by_ratio).max(1)
}
