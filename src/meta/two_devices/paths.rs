//! The paths at which a superblock records that its two devices were last seen.
//!
//! Two image files in one directory are recorded by their names alone, so they can be moved or
//! copied together.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde_bytes::ByteBuf;

pub fn is_same_device(a: &Path, b: &Path) -> bool {
    let identity = |path| {
        let file = fs::metadata(path).ok()?;
        let is_device = file.file_type().is_block_device();
        Some(if is_device { (file.rdev(), None) } else { (file.dev(), Some(file.ino())) })
    };
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

/// Where a recorded path leads, as seen from the device that it was read from.
pub(super) fn resolve(recorded: &[u8], beside: &Path) -> PathBuf {
    let beside = beside.canonicalize().unwrap_or_else(|_| beside.to_owned());
    beside.parent().unwrap_or(Path::new("/")).join(OsStr::from_bytes(recorded))
}

/// What to record of two devices that exist. A link such as those in /dev/disk/by-id stays a link.
pub fn paths_to_record(fast: &Path, disk: &Path) -> io::Result<Vec<ByteBuf>> {
    let real = [fast.canonicalize()?, disk.canonicalize()?];
    let siblings = real[0].parent() == real[1].parent() && real.iter().all(|path| path.is_file());
    let record = |given: &Path, real: &Path| {
        let given = std::path::absolute(given)?;
        let path = match (given.parent(), given.file_name(), real.file_name()) {
            (.., Some(name)) if siblings => PathBuf::from(name),
            (Some(parent), Some(name), _) => parent.canonicalize()?.join(name),
            _ => real.to_owned(),
        };
        io::Result::Ok(ByteBuf::from(path.into_os_string().into_vec()))
    };
    Ok(vec![record(fast, &real[0])?, record(disk, &real[1])?])
}
