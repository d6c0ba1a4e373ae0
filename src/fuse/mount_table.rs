//! Finds Zonal's mounts in the kernel's table, without touching them: a dead one would fail a stat.

use std::ffi::{CString, OsString};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::units::Ino;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub directory: PathBuf,
    pub device: PathBuf,
    /// The `MAJOR:MINOR` of the file system, which its bind mounts share.
    pub id: String,
    pub read_only: bool,
    pub is_sync: bool,
}

impl Mount {
    /// Whether its daemon has gone. Unlike stat, statfs is never answered from a cache.
    pub fn is_dead(&self) -> bool {
        nix::sys::statvfs::statvfs(&self.directory).is_err_and(|errno| is_dead(&errno.into()))
    }

    /// The file system's device number, as `stat` gives it.
    pub fn device_number(&self) -> Option<u64> {
        let (major, minor) = self.id.split_once(':')?;
        Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
    }
}

/// Zonal's mounts, oldest first.
pub fn mounts() -> io::Result<Vec<Mount>> {
    Ok(fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The topmost mount on a directory.
pub fn at(directory: &Path) -> io::Result<Option<Mount>> {
    let directory = resolve(directory)?;
    Ok(mounts()?.into_iter().rfind(|mount| mount.directory == directory))
}

/// The mounts of a device, under any of its names.
pub fn of(device: &Path) -> io::Result<Vec<Mount>> {
    let identity = |path: &Path| {
        let file = fs::metadata(path).ok()?;
        Some(if file.file_type().is_block_device() {
            (file.rdev(), 0)
        } else {
            (file.dev(), file.ino())
        })
    };
    let wanted = identity(device);
    let mut mounts = mounts()?;
    mounts.retain(|mount| wanted.is_some() && identity(&mount.device) == wanted);
    Ok(mounts)
}

/// The mounts of the file system with that device number, oldest first.
pub fn with_device(number: u64) -> io::Result<Vec<Mount>> {
    let mut mounts = mounts()?;
    mounts.retain(|mount| mount.device_number() == Some(number));
    Ok(mounts)
}

/// The device and inode numbers of what is at `path`. No file system is asked.
pub fn identify(path: &Path) -> Option<(u64, Ino)> {
    let found = cached_status(libc::AT_FDCWD, path, 0)?;
    Some((libc::makedev(found.stx_dev_major, found.stx_dev_minor), Ino(found.stx_ino)))
}

/// The size that the kernel has for a file, which counts its dirty pages.
pub fn cached_size(file: &fs::File) -> Option<u64> {
    cached_status(file.as_raw_fd(), "".as_ref(), libc::AT_EMPTY_PATH).map(|found| found.stx_size)
}

pub fn is_cached_as_setuid(file: &fs::File) -> bool {
    let found = cached_status(file.as_raw_fd(), "".as_ref(), libc::AT_EMPTY_PATH);
    found.is_some_and(|found| u32::from(found.stx_mode) & libc::S_ISUID != 0)
}

fn cached_status(directory: RawFd, path: &Path, flags: i32) -> Option<libc::statx> {
    let path = CString::new(path.as_os_str().as_bytes()).ok()?;
    let (flags, wanted) = (flags | libc::AT_STATX_DONT_SYNC, libc::STATX_BASIC_STATS);
    // SAFETY: all zeros are a valid `statx`, which the call fills, and the path is a C string.
    unsafe {
        let mut found: libc::statx = std::mem::zeroed();
        (libc::statx(directory, path.as_ptr(), flags, wanted, &raw mut found) == 0).then_some(found)
    }
}

/// The canonical path, even of a mount point whose daemon is dead.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let absolute = std::path::absolute(path)?;
        match (absolute.parent(), absolute.file_name()) {
            (Some(parent), Some(name)) if is_dead(&error) => Ok(parent.canonicalize()?.join(name)),
            _ => Err(error),
        }
    })
}

/// Whether an error says that a mount's daemon has gone.
fn is_dead(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED))
}

/// Parses a line of mountinfo, as proc(5) describes it.
fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let separator = fields.iter().position(|&field| field == b"-")?;
    let (&[_, _, id, _, directory, ..], &[_, b"fuse.zonal", device, options]) =
        fields.split_at(separator)
    else {
        return None;
    };
    Some(Mount {
        directory: unescape(directory),
        device: unescape(device),
        id: String::from_utf8_lossy(id).into(),
        read_only: options.starts_with(b"ro"),
        is_sync: options.split(|&byte| byte == b',').any(|option| option == b"sync"),
    })
}

/// Undoes the kernel's octal escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_zonal_mounts_are_parsed_and_their_paths_are_unescaped() {
        let line =
            br"40 25 0:35 / /mnt/a\040b rw,nosuid shared:1 - fuse.zonal /v\134.img ro,user_id=0";
        let (directory, device) = ("/mnt/a b".into(), r"/v\.img".into());
        assert_eq!(
            parse(line),
            Some(Mount { directory, device, id: "0:35".into(), read_only: true, is_sync: false })
        );
        assert_eq!(parse(b"25 1 254:0 / / rw - ext4 /dev/vda rw"), None);
    }
}
