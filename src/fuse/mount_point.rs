//! Checking and clearing a mount point.

use std::fs::File;
use std::io;
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use super::mount_table;
use crate::error::{Error, Result};

/// Checks that `directory` can be mounted on.
pub fn check_mountable(directory: &Path) -> Result<()> {
    let refuse = |why: String| Err(Error::Refused(why));
    match directory.metadata() {
        Ok(found) if found.is_dir() => {}
        Ok(_) => {
            return refuse(format!("{} is not a directory; mount on one", directory.display()));
        }
        Err(error) => {
            return refuse(format!(
                "cannot mount on {}: {error}; create it with mkdir",
                directory.display()
            ));
        }
    }
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => refuse(
            "no access to /dev/fuse; run as root, or have root run `chmod 666 /dev/fuse`".into(),
        ),
        Err(error) => refuse(format!(
            "cannot open /dev/fuse: {error}; run `modprobe fuse`, or pass the device to the container"
        )),
    }
}

/// Unmounts a directory. A `lazy` unmount succeeds even with files open.
pub fn unmount(directory: &Path, lazy: bool) -> Result<()> {
    let busy = || {
        Error::Refused(
            "the mount is in use; close its files first (`fuser -vm DIR` lists them)".into(),
        )
    };
    match umount2(directory, if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Ok(()) => Ok(()),
        Err(Errno::EBUSY) => Err(busy()),
        Err(Errno::EPERM) => {
            let helper = Command::new("fusermount3")
                .args([if lazy { "-uz" } else { "-u" }, "--"])
                .arg(directory)
                .env("LC_ALL", "C")
                .output()
                .map_err(|error| {
                    Error::Refused(format!("cannot run fusermount3: {error}; install fuse3"))
                })?;
            match String::from_utf8_lossy(&helper.stderr) {
                _ if helper.status.success() => Ok(()),
                message if message.contains("busy") => Err(busy()),
                message => Err(Error::Refused(one_line(&message))),
            }
        }
        Err(errno) => Err(io::Error::from(errno).into()),
    }
}

/// Detaches the mount of the file system `device` that was made on `directory`, wherever it is now.
/// One that another mount covers is left, since only the topmost can be named.
pub(super) fn unmount_own(device: u64, directory: &Path) -> Result<()> {
    let mounts = mount_table::with_device(device)?;
    let own = mounts.iter().find(|mount| mount.directory == directory).or(mounts.first());
    match own.map(|mount| &mount.directory) {
        Some(path) if mount_table::identify(path).is_some_and(|(found, _)| found == device) => {
            unmount(path, true)
        }
        Some(path) => {
            log::warn!("another mount covers {}, so it stays; unmount it later", path.display());
            Ok(())
        }
        None => Ok(()),
    }
}

pub(super) fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
