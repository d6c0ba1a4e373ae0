//! Gives a copy the owner, times, extended attributes and mode of its original.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::lchown;
use std::time::SystemTime;

use anyhow::Result;
use nix::sys::stat::{FchmodatFlags, Mode, UtimensatFlags, fchmodat, utimensat};
use nix::sys::time::TimeSpec;
use zonal::control::Browser;
use zonal::format::op::Timestamp;
use zonal::volume::acl;
use zonal::{Attr, FileKind};

use crate::maintenance::host::Directory;

/// What a copy did not get.
#[derive(Default)]
pub struct Shortfall {
    /// The owner, as is to be expected of a caller who is not root.
    pub disowned: bool,
    /// Anything else, each with its reason.
    pub missing: Vec<String>,
}

/// The order matters: a new owner clears setuid and file capabilities, and a mode or an access
/// control list can take away the right to set the rest.
pub fn copy(
    files: Browser<'_>,
    source: &Attr,
    into: &Directory,
    name: &OsStr,
) -> Result<Shortfall> {
    let (path, mut shortfall, mut mode) =
        (into.entry(name), Shortfall::default(), source.permissions);
    let missing = &mut shortfall.missing;
    if let Err(error) = lchown(&path, Some(source.uid), Some(source.gid)) {
        // These bits would now hand out the rights of whoever made the backup.
        mode &= !(libc::S_ISUID | libc::S_ISGID);
        shortfall.disowned = !nix::unistd::geteuid().is_root();
        missing.extend((!shortfall.disowned).then(|| format!("its owner ({error})")));
    }
    let (atime, mtime) = (time(source.atime), time(source.mtime));
    if let Err(error) = utimensat(&into.0, name, &atime, &mtime, UtimensatFlags::NoFollowSymlink) {
        missing.push(format!("its times ({})", error.desc()));
    }
    for inherited in [acl::ACCESS, acl::DEFAULT] {
        // This fails where there is nothing to remove.
        let _ = xattr::remove(&path, OsStr::from_bytes(inherited));
    }
    let mut xattrs = files.xattrs(source.ino)?;
    xattrs.sort_by_key(|(name, _)| acl::is_acl(name));
    for (name, value) in xattrs {
        if let Err(error) = xattr::set(&path, OsStr::from_bytes(&name), &value) {
            missing.push(format!("{} ({error})", name.escape_ascii()));
            // Without the list, its mask would turn into rights of the owning group.
            mode &= if name == acl::ACCESS { !libc::S_IRWXG } else { !0 };
        }
    }
    let mode = Mode::from_bits_truncate(mode);
    if source.kind != FileKind::Symlink
        && let Err(error) = fchmodat(&into.0, name, mode, FchmodatFlags::NoFollowSymlink)
    {
        missing.push(format!("its mode ({})", error.desc()));
    }
    Ok(shortfall)
}

fn time(time: SystemTime) -> TimeSpec {
    let Timestamp { seconds, nanos } = time.into();
    TimeSpec::new(seconds as _, nanos as _)
}
