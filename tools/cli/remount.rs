//! `-o remount`: changes the flags that the kernel enforces. What the daemon was started with stays.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::statvfs::{FsFlags, statvfs};
use zonal::Status;
use zonal::fuse::activity::Activity;
use zonal::fuse::control::Request;
use zonal::fuse::{MountOptions, mount_table};

use crate::target::Target;

/// The option that sets a flag, the one that clears it, and the flag in mount(2) and statvfs(3).
const FLAGS: [(&str, &str, MsFlags, FsFlags); 6] = [
    ("ro", "rw", MsFlags::MS_RDONLY, FsFlags::ST_RDONLY),
    ("nosuid", "suid", MsFlags::MS_NOSUID, FsFlags::ST_NOSUID),
    ("nodev", "dev", MsFlags::MS_NODEV, FsFlags::ST_NODEV),
    ("noexec", "exec", MsFlags::MS_NOEXEC, FsFlags::ST_NOEXEC),
    ("noatime", "atime", MsFlags::MS_NOATIME, FsFlags::ST_NOATIME),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS, FsFlags::ST_SYNCHRONOUS),
];

pub fn run<'a>(directory: &Path, options: impl IntoIterator<Item = &'a str>) -> Result<()> {
    mount_table::at(directory)?.context("not a Zonal mount; check the path")?;
    let target = Target::mounted(directory)?;
    let (status, activity): (Status, Activity) =
        (target.ask(&Request::Status)?, target.ask(&Request::Activity)?);
    let current = statvfs(directory)?.flags();
    let mut flags = MsFlags::MS_REMOUNT;
    FLAGS.iter().for_each(|&(.., flag, shown)| flags.set(flag, current.contains(shown)));
    let options: Vec<_> = options.into_iter().collect();
    let mios = status.hdd.as_ref().map(|hdd| &*hdd.mios).filter(|&mode| mode != "off");
    let could_run = activity.writable && options.iter().any(|option| option.starts_with("bcw="));
    for option in options {
        match option.split_once('=').unwrap_or((option, "")) {
            // mount(8) repeats what the mount table shows.
            ("remount" | "user_id" | "group_id" | "max_read", _) => {}
            ("placement", name) if name != status.placement => bail!(fixed(option)),
            ("victim", name) if name != status.victim => bail!(fixed(option)),
            ("mios", mode) if mios.is_some_and(|on| on != mode) => bail!(fixed(option)),
            // Where MIOS cannot run it is off whatever was asked, and fstab repeats what was.
            ("mios", "d" | "e") if mios.is_none() && could_run => bail!(fixed(option)),
            _ => drop(MountOptions::parse([option])?),
        }
        if let Some(&(on, _, flag, _)) = FLAGS.iter().find(|f| option == f.0 || option == f.1) {
            flags.set(flag, option == on);
        }
    }
    ensure!(activity.writable || flags.contains(MsFlags::MS_RDONLY), fixed("rw"));
    if !flags.contains(MsFlags::MS_NOATIME) {
        flags |= MsFlags::MS_RELATIME;
    }
    match mount(None::<&str>, directory, None::<&str>, flags, None::<&str>) {
        Err(Errno::EBUSY) => bail!("files are open for writing; close them first"),
        Err(Errno::EPERM) => bail!("only root may remount; unmount it and mount it again"),
        result => result?,
    }
    // The kernel has written its pages back, and this makes them durable.
    Ok(File::open(directory)?.sync_all()?)
}

fn fixed(option: &str) -> String {
    format!("a remount cannot change this mount to {option}; unmount it and mount it again")
}
