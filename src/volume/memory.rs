//! The limit on the memory that metadata takes: its default, and the log line when it is reached.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// By default metadata gets a quarter of the memory. The rest is for what a checkpoint holds on to
/// while the metadata changes, for the caches, and for the programs that use the volume.
const DEFAULT_DIVISOR: u64 = 4;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The limit that suits the memory which this process may use.
pub(super) fn default_limit() -> u64 {
    usable_memory() / DEFAULT_DIVISOR
}

/// The lowest of the machine's memory and the limits of this process and its control groups.
pub(crate) fn usable_memory() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits =
        [installed_memory(), cgroup_limit(Path::new("/sys/fs/cgroup"), &groups), process_limit()];
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

fn installed_memory() -> Option<u64> {
    // SAFETY: sysconf touches no memory of the caller's.
    let ask = |name| u64::try_from(unsafe { libc::sysconf(name) }).ok();
    ask(libc::_SC_PHYS_PAGES)?.checked_mul(ask(libc::_SC_PAGESIZE)?)
}

/// The lower of `ulimit -v` and `ulimit -d`.
fn process_limit() -> Option<u64> {
    let soft_limit = |resource| {
        let mut limit = libc::rlimit64 { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the kernel writes one rlimit64.
        (unsafe { libc::getrlimit64(resource, &mut limit) } == 0).then_some(limit.rlim_cur)
    };
    [libc::RLIMIT_AS, libc::RLIMIT_DATA].into_iter().filter_map(soft_limit).min()
}

/// The lowest limit of the control groups that `/proc/self/cgroup` lists, and of those above them.
fn cgroup_limit(root: &Path, groups: &str) -> Option<u64> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, files) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"][..]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), &["memory.limit_in_bytes"][..])
            }
            _ => return None,
        };
        let folders = Path::new(group.trim_start_matches('/')).ancestors().map(|up| root.join(up));
        let paths = folders.flat_map(|folder| files.iter().map(move |file| folder.join(file)));
        // A group with no limit says "max".
        paths.filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok()).min()
    };
    groups.lines().filter_map(limit).min()
}

/// Says why changes are refused, at most once a minute.
#[derive(Default)]
pub(super) struct LimitWarning {
    last: Mutex<Option<Instant>>,
}

impl LimitWarning {
    pub(super) fn log(&self, limit: u64) {
        if self.is_due(Instant::now()) {
            log::warn!(
                "the metadata has reached its memory limit of {limit} bytes, so new names and \
                 attributes are refused; remove some, or mount with a larger memory=SIZE"
            );
        }
    }

    fn is_due(&self, now: Instant) -> bool {
        let mut last = self.last.lock();
        let due = last.is_none_or(|last| now - last >= WARNING_INTERVAL);
        if due {
            *last = Some(now);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_group_and_its_parents_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, value) in [
            ("system.slice/memory.max", "3000\n"),
            ("system.slice/db.mount/memory.max", "max\n"),
            ("system.slice/db.mount/memory.high", "5000\n"),
            ("memory/jobs/memory.limit_in_bytes", "2000\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, value).unwrap();
        }
        let limit = |groups| cgroup_limit(root.path(), groups);
        assert_eq!(limit("0::/system.slice/db.mount\n"), Some(3000));
        assert_eq!(limit("5:cpu:/other\n4:memory:/jobs/one\n0::/\n"), Some(2000));
        assert_eq!(limit("0::/user.slice\n"), None);
    }

    #[test]
    fn the_warning_comes_once_a_minute() {
        let (warning, start) = (LimitWarning::default(), Instant::now());
        let due = [0, 1, 59, 60, 61].map(|at| warning.is_due(start + Duration::from_secs(at)));
        assert_eq!(due, [true, false, false, true, false]);
    }
}
