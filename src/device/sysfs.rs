//! What the kernel says of a device in sysfs, and whether its set-up is safe for zones.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::OpenError;

/// From this release on, the block layer itself keeps a zone's writes in order.
const ORDERS_ZONE_WRITES: (u32, u32) = (6, 10);

fn directory(class: &str, node: &Metadata) -> PathBuf {
    format!("/sys/dev/{class}/{}:{}", libc::major(node.rdev()), libc::minor(node.rdev())).into()
}

pub(super) fn is_device_dax(node: &Metadata) -> bool {
    fs::read_link(directory("char", node).join("subsystem")).is_ok_and(|bus| bus.ends_with("dax"))
}

/// The loop device that has an image file attached, if any. It takes no lock on the file.
pub(super) fn loop_device_over(image: &Metadata) -> Option<String> {
    fs::read_dir("/sys/block").ok()?.flatten().find_map(|disk| {
        let path = fs::read_to_string(disk.path().join("loop/backing_file")).ok()?;
        let backing = fs::metadata(path.strip_suffix('\n')?).ok()?;
        let same = (backing.dev(), backing.ino()) == (image.dev(), image.ino());
        same.then(|| format!("/dev/{}", disk.file_name().display()))
    })
}

/// A whole block device's directory.
pub(super) struct BlockDevice(PathBuf);

impl BlockDevice {
    pub fn of(node: &Metadata) -> BlockDevice {
        BlockDevice(directory("block", node))
    }

    pub fn limit(&self, name: &str) -> Result<u32, OpenError> {
        self.queue(name)?.parse().map_err(|error| OpenError::Io(io::Error::other(error)))
    }

    /// Refuses a set-up in which writes could be reordered or flushes dropped.
    pub fn check_safe(&self) -> Result<(), OpenError> {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        self.check_safe_on(&release)
    }

    fn check_safe_on(&self, release: &str) -> Result<(), OpenError> {
        // The kernel offers FUA only for a device that has a volatile cache.
        if self.queue("write_cache")? == "write through" && self.queue("fua")? == "1" {
            let cause = "the kernel has been told never to flush this device's write cache";
            return Err(self.mend(cause, "write_cache", "'write back'"));
        }
        let schedulers = self.queue("scheduler").unwrap_or_default();
        let reorders = self.0.join("mq").exists()
            && self.queue("zoned")? != "none"
            && !schedulers.contains("[mq-deadline]");
        if reorders && version(release) < ORDERS_ZONE_WRITES {
            let cause = "before Linux 6.10, only mq-deadline keeps a zone's writes in order";
            return Err(self.mend(cause, "scheduler", "mq-deadline"));
        }
        // A device-mapper target leaves both jobs to the drives beneath it.
        for lower in fs::read_dir(self.0.join("slaves")).into_iter().flatten().flatten() {
            if lower.path().join("queue").exists() {
                BlockDevice(lower.path()).check_safe_on(release)?;
            }
        }
        self.nvme_paths().iter().try_for_each(|path| path.check_safe_on(release))
    }

    /// Under NVMe multipath `nvme0n1` has no scheduler. It passes requests on to a hidden disk for
    /// each controller, such as `nvme0c2n1`, and the controllers are listed beside it.
    fn nvme_paths(&self) -> Vec<BlockDevice> {
        let find = || {
            let own = fs::canonicalize(&self.0).ok()?;
            let name = own.file_name()?.to_str()?;
            let (subsystem, namespace) = name.strip_prefix("nvme")?.split_once('n')?;
            let path = |controller: fs::DirEntry| {
                let number = controller.file_name().to_str()?.strip_prefix("nvme")?.to_owned();
                let disk = controller.path().join(format!("nvme{subsystem}c{number}n{namespace}"));
                disk.join("queue").exists().then_some(BlockDevice(disk))
            };
            Some(fs::read_dir(own.parent()?).ok()?.flatten().filter_map(path).collect())
        };
        find().unwrap_or_default()
    }

    fn queue(&self, name: &str) -> Result<String, OpenError> {
        let path = self.0.join("queue").join(name);
        match fs::read_to_string(&path) {
            Ok(text) => Ok(text.trim().to_owned()),
            Err(_) => Err(OpenError::NoSysfs(path)),
        }
    }

    fn mend(&self, cause: &'static str, attribute: &str, value: &str) -> OpenError {
        let name = fs::canonicalize(&self.0).ok().and_then(|path| Some(path.file_name()?.into()));
        let disk = name.map_or(self.0.clone(), |name: PathBuf| Path::new("/sys/block").join(name));
        let command = format!("echo {value} > {}/queue/{attribute}", disk.display());
        OpenError::UnsafeKernel { cause, command }
    }
}

/// The major and minor number of a release such as `6.1.0-50-amd64`. An unknown one counts as old.
fn version(release: &str) -> (u32, u32) {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drive(path: &Path, scheduler: &str) -> BlockDevice {
        fs::create_dir_all(path.join("mq")).unwrap();
        fs::create_dir_all(path.join("queue")).unwrap();
        let safe = [("write_cache", "write back"), ("fua", "1"), ("zoned", "host-managed")];
        for (name, value) in safe.into_iter().chain([("scheduler", scheduler)]) {
            fs::write(path.join("queue").join(name), format!("{value}\n")).unwrap();
        }
        BlockDevice(path.into())
    }

    #[test]
    fn only_kernels_before_6_10_need_mq_deadline() {
        let sys = tempfile::tempdir().unwrap();
        let unordered = drive(&sys.path().join("sdx"), "[none] mq-deadline");
        let ordered = drive(&sys.path().join("sdy"), "[mq-deadline] none");
        for old in ["5.15.0-91-generic", "6.9.12", "6.1.0-50-amd64\n", ""] {
            let refusal = unordered.check_safe_on(old).unwrap_err().to_string();
            assert!(refusal.ends_with("echo mq-deadline > /sys/block/sdx/queue/scheduler"));
            ordered.check_safe_on(old).unwrap();
        }
        for new in ["6.10-rc1", "6.12.100+deb12-amd64", "7.0.1"] {
            unordered.check_safe_on(new).unwrap();
        }
    }

    #[test]
    fn a_multipath_namespace_is_judged_by_each_of_its_hidden_paths() {
        let sys = tempfile::tempdir().unwrap();
        let namespace = drive(&sys.path().join("nvme1n2"), "none");
        fs::remove_dir(namespace.0.join("mq")).unwrap();
        drive(&sys.path().join("nvme1/nvme1c1n2"), "[mq-deadline] none");
        drive(&sys.path().join("nvme1/nvme1c1n1"), "[none] mq-deadline");
        namespace.check_safe_on("6.1").unwrap();
        drive(&sys.path().join("nvme3/nvme1c3n2"), "[none] mq-deadline");
        let refusal = namespace.check_safe_on("6.1").unwrap_err().to_string();
        assert!(refusal.ends_with("echo mq-deadline > /sys/block/nvme1c3n2/queue/scheduler"));
        namespace.check_safe_on("6.12").unwrap();
    }

    #[test]
    fn a_stacked_device_is_judged_by_the_drives_beneath_it() {
        let sys = tempfile::tempdir().unwrap();
        let stacked = drive(&sys.path().join("dm-0"), "none");
        fs::remove_dir(stacked.0.join("mq")).unwrap();
        stacked.check_safe_on("6.1").unwrap();
        drive(&stacked.0.join("slaves/sdx"), "[none] mq-deadline");
        assert!(stacked.check_safe_on("6.1").unwrap_err().to_string().contains("/sdx/"));
    }
}
