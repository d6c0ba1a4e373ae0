//! What strace does not show, and the recorder asks the host for. The program runs on meanwhile,
//! so a file may be gone.

use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use nix::unistd::{Whence, lseek};
use zonal::meta::pin;

/// From linux/fcntl.h.
const F_GET_RW_HINT: libc::c_int = 1035;

/// A regular file as it was when it was looked at.
#[derive(Default)]
pub struct Contents {
    pub size: u64,
    pub data: Vec<Range<u64>>,
}

fn open(path: &Path) -> Option<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()
}

pub fn contents(path: &Path, metadata: &fs::Metadata) -> Contents {
    let size = metadata.len();
    let Some(file) = (metadata.blocks() * 512 < size).then(|| open(path)).flatten() else {
        return Contents { size, data: (size > 0).then_some(0..size).into_iter().collect() };
    };
    let (mut data, mut end) = (Vec::new(), 0);
    while let Ok(start) = lseek(&file, end, Whence::SeekData)
        && let Ok(hole) = lseek(&file, start, Whence::SeekHole)
        && (start as u64) < size
    {
        data.push(start as u64..size.min(hole as u64));
        end = hole;
    }
    Contents { size, data }
}

/// A file's write-life hint. strace shows only the address from which a program sets it.
pub fn hint(path: &Path) -> Option<u8> {
    let (file, mut hint) = (open(path)?, 0u64);
    // SAFETY: F_GET_RW_HINT writes one u64 through the pointer.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), F_GET_RW_HINT, &raw mut hint) };
    (status == 0).then_some(hint as u8)
}

/// The lifetime that is pinned on a file or a directory, or nothing if it has none that is valid.
pub fn pinned_lifetime(path: &Path) -> Vec<u8> {
    let value = xattr::get(path, std::ffi::OsStr::from_bytes(pin::ATTRIBUTE)).ok().flatten();
    value.filter(|value| pin::parse(value, 0).is_ok()).unwrap_or_default()
}

pub fn thread_name(thread: u32) -> Option<Vec<u8>> {
    let mut name = fs::read(format!("/proc/{thread}/comm")).ok()?;
    name.pop();
    Some(name)
}

/// An absolute path with no `..`, and no symbolic link before its last name.
pub fn resolve(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
        match component {
            Component::ParentDir => drop(resolved.pop()),
            Component::CurDir => {}
            name => resolved.push(name),
        }
    }
    resolved
}
