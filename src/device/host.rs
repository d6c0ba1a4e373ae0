//! The file system that holds an image file.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};

const FS_COMPR_FL: libc::c_int = 0x4;
const FS_NOCOW_FL: libc::c_int = 0x80_0000;

nix::ioctl_read_bad!(get_flags, libc::FS_IOC_GETFLAGS, libc::c_int);
nix::ioctl_write_ptr_bad!(set_flags, libc::FS_IOC_SETFLAGS, libc::c_int);

fn flags(file: &File) -> io::Result<libc::c_int> {
    let mut flags = 0;
    // SAFETY: the kernel writes one int.
    unsafe { get_flags(file.as_raw_fd(), &mut flags) }?;
    Ok(flags)
}

/// Whether the file is on btrfs, and each overwrite of it takes new space there.
pub(super) fn is_copy_on_write(file: &File) -> bool {
    fstatfs(file).is_ok_and(|host| host.filesystem_type() == BTRFS_SUPER_MAGIC)
        && flags(file).is_ok_and(|flags| flags & FS_NOCOW_FL == 0)
}

/// Has btrfs overwrite an empty file in place from now on, which rules compression out.
pub(super) fn stop_copy_on_write(file: &File) -> io::Result<()> {
    let flags = flags(file)? & !FS_COMPR_FL | FS_NOCOW_FL;
    // SAFETY: the kernel reads one int.
    unsafe { set_flags(file.as_raw_fd(), &flags) }?;
    Ok(())
}

/// Whether the file is inside a mounted Zonal volume.
pub(super) fn is_zonal(file: &File) -> bool {
    let (Ok(metadata), Ok(mounts)) = (file.metadata(), fs::read("/proc/self/mountinfo")) else {
        return false;
    };
    let id = format!("{}:{}", libc::major(metadata.dev()), libc::minor(metadata.dev()));
    let is_host =
        |line: &str| line.split(' ').nth(2) == Some(&id) && line.contains(" - fuse.zonal ");
    String::from_utf8_lossy(&mounts).lines().any(is_host)
}
