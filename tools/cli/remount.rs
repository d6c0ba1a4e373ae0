//! `-o remount`: changes what can be changed, and refuses an option that asks for anything else.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::statvfs::{FsFlags, statvfs};
use zonal::Status;
use zonal::control::meter::Activity;
use zonal::control::{CurrentOptions, Request, SyncOptions};
use zonal::fuse::{MountOptions, mount_table};

use crate::daemon;
use crate::target::Target;

/// The option that sets a flag, the one that clears it, and the flag in mount(2) and statvfs(3).
const FLAGS: [(&str, &str, MsFlags, FsFlags); 5] = [
    ("ro", "rw", MsFlags::MS_RDONLY, FsFlags::ST_RDONLY),
    ("nosuid", "suid", MsFlags::MS_NOSUID, FsFlags::ST_NOSUID),
    ("nodev", "dev", MsFlags::MS_NODEV, FsFlags::ST_NODEV),
    ("noexec", "exec", MsFlags::MS_NOEXEC, FsFlags::ST_NOEXEC),
    ("noatime", "atime", MsFlags::MS_NOATIME, FsFlags::ST_NOATIME),
];
/// What mount(8) repeats from the mount table, which no user gave.
const FROM_THE_TABLE: [&str; 4] = ["remount", "user_id", "group_id", "max_read"];

/// `sync_is_repeated` says that a `sync` among the options was only copied from the mount table.
pub fn run<'a>(
    directory: &Path,
    options: impl IntoIterator<Item = &'a str>,
    sync_is_repeated: bool,
) -> Result<()> {
    mount_table::at(directory)?.context("not a Zonal mount; check the path")?;
    let target = Target::served(directory)?;
    let (status, activity): (Status, Activity) =
        (target.ask(&Request::Status)?, target.ask(&Request::Activity)?);
    let shown = statvfs(directory)?.flags();
    // The daemon of an earlier release does not tell its options.
    let told = target.ask::<CurrentOptions>(&Request::Options).ok();
    let mut running = told.as_ref().map_or_else(Vec::new, |told| told.given.clone());
    running.extend(known_options(&status));
    let all = shown.contains(FsFlags::ST_SYNCHRONOUS);
    let mut sync = told.as_ref().map_or(SyncOptions { all, names: false }, |told| told.sync);

    let (mut flags, mut oom_score) = (MsFlags::MS_REMOUNT, None);
    FLAGS.iter().for_each(|&(.., flag, in_statvfs)| flags.set(flag, shown.contains(in_statvfs)));
    let with = |option| MountOptions::parse(running.iter().map(String::as_str).chain([option]));
    let is_a_users =
        |option: &&str| !FROM_THE_TABLE.contains(&option.split('=').next().unwrap_or(""));
    for option in options.into_iter().filter(is_a_users) {
        let wanted = with(option)?;
        ensure!(with("")?.runs_as(&wanted), fixed(option));
        match option {
            "sync" if sync_is_repeated => {}
            "sync" | "async" => sync.all = option == "sync",
            "dirsync" if told.is_none() => bail!(fixed(option)),
            "dirsync" => sync.names = true,
            "strictatime" => warn_of_strict_atime(),
            _ if option.starts_with("oom_score_adj=") => oom_score = wanted.oom_score_adj,
            _ => {}
        }
        if let Some(&(on, _, flag, _)) = FLAGS.iter().find(|f| option == f.0 || option == f.1) {
            flags.set(flag, option == on);
        }
    }
    ensure!(activity.writable || flags.contains(MsFlags::MS_RDONLY), fixed("rw"));
    flags.set(MsFlags::MS_RELATIME, !flags.contains(MsFlags::MS_NOATIME));
    let needs_sync_flag = told.as_ref().is_some_and(|told| told.needs_sync_flag);
    flags.set(MsFlags::MS_SYNCHRONOUS, sync.all || needs_sync_flag);
    match mount(None::<&str>, directory, None::<&str>, flags, None::<&str>) {
        Err(Errno::EBUSY) => bail!("files are open for writing; close them first"),
        Err(Errno::EPERM) => bail!("only root may remount; unmount it and mount it again"),
        result => result?,
    }
    if told.is_some() {
        target.ask::<()>(&Request::SetSync(sync))?;
    }
    if let Some((pid, score)) = status.pid.zip(oom_score) {
        daemon::adjust_oom_score(pid, score)?;
    }
    // The kernel has written its pages back, and this makes them durable.
    Ok(File::open(directory)?.sync_all()?)
}

/// The option is not refused, since an fstab that has it must go on mounting.
pub fn warn_of_strict_atime() {
    eprintln!("zonal: strictatime has no effect: reading never changes an access time");
}

/// What the daemon runs with, whether or not it was told to.
fn known_options(status: &Status) -> [String; 3] {
    let Status { placement, victim, backend, .. } = status;
    [format!("placement={placement}"), format!("victim={victim}"), format!("backend={backend}")]
}

fn fixed(option: &str) -> String {
    format!("a remount cannot change this mount to {option}; unmount it and mount it again")
}
