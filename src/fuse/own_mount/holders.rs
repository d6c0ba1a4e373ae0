//! Finds the processes that have a mount's files open, mapped or leased, in /proc.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};

use crate::fuse::mount_table::identify;
use crate::units::Ino;

/// A descriptor of another process.
#[derive(Clone, Copy)]
pub struct Held {
    process: u32,
    descriptor: RawFd,
}

impl Held {
    /// Leads to the file even if it has no name, or the mount has none.
    pub fn path(self) -> PathBuf {
        format!("/proc/{}/fd/{}", self.process, self.descriptor).into()
    }

    /// A duplicate, which unlike an open breaks no lease. It takes the right to trace the process.
    pub fn duplicate(self) -> Option<File> {
        // SAFETY: both calls take integers. What is not negative is a new descriptor, which nothing
        // else owns.
        unsafe {
            let own = |result| (result >= 0).then(|| OwnedFd::from_raw_fd(result as RawFd));
            let process = own(libc::syscall(libc::SYS_pidfd_open, self.process, 0))?;
            own(libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), self.descriptor, 0))
        }
        .map(File::from)
    }
}

/// The entries of a directory of /proc that are processes or descriptors.
fn numbers(directory: &Path) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// Whether any process has a shared, writable mapping of a file of the file system `device`.
pub fn is_mapped_for_writing(device: u64, ino: Ino) -> bool {
    let file = format!(" {:02x}:{:02x} {ino} ", libc::major(device), libc::minor(device));
    let is_it =
        |line: &str| line.contains(&file) && (line.contains("w-s ") || line.contains("wxs "));
    let maps = |process| fs::read(format!("/proc/{process}/maps")).unwrap_or_default();
    numbers("/proc".as_ref())
        .any(|process| String::from_utf8_lossy(&maps(process)).lines().any(is_it))
}

/// The descriptors of each open file of the file system `device`. Any one may be closed at any time.
pub fn descriptors(device: u64) -> HashMap<Ino, Vec<Held>> {
    let all = numbers("/proc".as_ref()).flat_map(|process| {
        let descriptors = numbers(format!("/proc/{process}/fd").as_ref());
        descriptors.map(move |number| Held { process, descriptor: number as RawFd })
    });
    let on_device = |held: Held| {
        let (found, ino) = identify(&held.path())?;
        (found == device).then_some((ino, held))
    };
    let mut files: HashMap<_, Vec<_>> = HashMap::new();
    all.filter_map(on_device).for_each(|(ino, held)| files.entry(ino).or_default().push(held));
    files
}

/// The files of the file system `device` that have a lease.
pub fn leases(device: u64) -> HashSet<Ino> {
    let prefix = format!("{:02x}:{:02x}:", libc::major(device), libc::minor(device));
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    let leases = locks.lines().filter(|line| line.contains("LEASE") || line.contains("DELEG"));
    let file = |word: &str| word.strip_prefix(&prefix)?.parse().ok().map(Ino);
    leases.flat_map(str::split_whitespace).filter_map(file).collect()
}
