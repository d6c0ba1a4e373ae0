//! What `zonal` does when mount(8) or umount(8) runs it by a helper's name.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Parser;
use nix::mount::{MntFlags, umount2};
use zonal::cli;
use zonal::fuse::{self, MountOptions};

use crate::{mount, remount, stripped, umount};

/// The exit statuses of mount(8).
const USAGE: i32 = 1;
const FAILURE: u8 = 32;

/// Mounts a Zonal volume for mount(8), which runs this for the type `zonal`.
#[derive(Parser)]
#[command(name = "mount.zonal", after_help = mount::OPTIONS)]
struct Mount {
    /// An image file, a block device or a DAX file
    device: PathBuf,
    /// The directory to mount it on
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Mount options, separated by commas
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Leave out options that are not understood
    #[arg(short)]
    sloppy: bool,
    /// Check the options and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    common: Common,
}

/// Unmounts a Zonal volume for umount(8), and returns once all is durable and the device is free.
#[derive(Parser)]
#[command(name = "umount.fuse.zonal")]
struct Umount {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Detach the mount now, and let the daemon finish when its last file is closed
    #[arg(short)]
    lazy: bool,
    /// Cut the daemon off, which loses what the kernel has yet to write back
    #[arg(short)]
    force: bool,
    /// If it cannot be unmounted, make it read-only
    #[arg(short)]
    read_only: bool,
    #[command(flatten)]
    common: Common,
}

// What both are passed.
#[derive(clap::Args)]
struct Common {
    /// Ignored: there is no mtab to write
    #[arg(short)]
    no_mtab: bool,
    /// Ignored
    #[arg(short)]
    verbose: bool,
    /// Ignored: the type is zonal
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<String>,
    #[arg(short = 'N', hide = true)]
    namespace: Option<PathBuf>,
}

impl Common {
    fn check(&self) -> Result<()> {
        if self.namespace.is_some() {
            bail!("--namespace is not supported; enter the namespace with nsenter");
        }
        Ok(())
    }
}

/// Returns `None` if the program was not run as a helper.
pub fn run() -> Option<ExitCode> {
    let program = PathBuf::from(std::env::args_os().next()?);
    let name = program.file_name()?.to_str()?;
    let result = match name {
        "mount.zonal" | "mount.fuse.zonal" => mount(cli::arguments(USAGE)),
        "umount.fuse.zonal" => unmount(&cli::arguments(USAGE)).map(|()| ExitCode::SUCCESS),
        _ => return None,
    };
    Some(cli::conclude(name, FAILURE, result))
}

fn mount(Mount { device, directory, options, sloppy, fake, common }: Mount) -> Result<ExitCode> {
    common.check()?;
    let mut options: Vec<_> =
        options.iter().flat_map(|list| list.split(',')).map(String::from).collect();
    let asked = stripped::asked_of_mount(&device, &directory);
    stripped::restore(&mut options, asked.as_deref().unwrap_or_default());
    let has = |wanted: &str| options.iter().any(|option| option == wanted);
    let (remount, nofail) = (has("remount"), has("nofail"));
    if sloppy && !remount {
        options.retain(|option| MountOptions::parse([&**option]).is_ok());
    }
    if fake && !remount {
        MountOptions::parse(options.iter().map(String::as_str))?;
    }
    if fake || (nofail && !remount && is_missing(&device)) {
        return Ok(ExitCode::SUCCESS);
    }
    if remount {
        let sync_is_repeated = asked.is_some_and(|asked| !asked.iter().any(|one| one == "sync"));
        let result = remount::run(&directory, options.iter().map(String::as_str), sync_is_repeated);
        return result.map(|()| ExitCode::SUCCESS).with_context(|| directory.display().to_string());
    }
    // The daemon has one name however it was started, for ps and for those who wait for it.
    nix::sys::prctl::set_name(c"zonal")?;
    mount::run(&mount::Args { device, directory, options, foreground: false })
}

fn is_missing(device: &Path) -> bool {
    device.try_exists().is_ok_and(|exists| !exists)
}

fn unmount(args: &Umount) -> Result<()> {
    args.common.check()?;
    let directory = &args.directory;
    // Neither of the first two asks the daemon anything, since it may be stuck.
    let result = if args.force {
        let lazy = if args.lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() };
        umount2(directory, MntFlags::MNT_FORCE | lazy).map_err(Into::into)
    } else if args.lazy {
        fuse::unmount(directory, true).map_err(Into::into)
    } else {
        umount::unmount(directory)
    };
    let result = match result {
        Err(error) if args.read_only => remount::run(directory, ["ro"], false).map_err(|_| error),
        other => other,
    };
    result.with_context(|| directory.display().to_string())
}
