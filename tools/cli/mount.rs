//! `zonal mount`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use zonal::fuse::{self, MountOptions, Mounted, mount_table};
use zonal::{Volume, cli};

use crate::daemon::{self, Forked, Starting};
use crate::{logger, remount};

pub const OPTIONS: &str = "\
Mount options:
  placement=NAME   How writes are sorted into zones: bit (default),
                   sepbit, sepgc, nosep and more
  victim=NAME      Which zone GC collects: cbe (default),
                   cost-benefit, greedy and more
  backend=NAME     file, pmem or zbd, in place of the one that is detected
  hdd=DEVICE       The volume's hard disk, if it has moved
  mios=MODE        Steer writes into that disk's buffer: off (default),
                   d (while the fast device is behind) or e (always)
  bcw=PROFILE      That buffer, as `zonal-lab hdd profile` prints it
  cache=SIZE       Memory for the checksums of file data (default 128M)
  memory=SIZE      Memory for inodes, names and attributes; past it, adding
                   them fails (the default follows the machine's)
  oom_score_adj=N  From -1000, which the OOM killer spares, to 1000
  log=FILE         Append the log to a file, in place of the system log
  trace=FILE       Record what programs do, for `zonal-lab predict`
  remount          Change a mount's ro, suid, dev, exec, atime, sync,
                   dirsync or oom_score_adj
  nowriteback      Send every write to the daemon: slower, and no write
                   can be lost on a full volume
  threads=N        Threads that serve requests (default 8)
  nolinger         Spend no idle CPU time on waiting for the next request
  discard          Give freed zones back to the storage beneath
  ro               Write nothing to the device
  allow_other      Let other users in (the default for root;
                   noallow_other undoes it)
  noacl            Do without POSIX ACLs, which makes path lookups cheaper
  suid, dev        Honour setuid bits and device files
                   (the defaults are nosuid and nodev)
  noexec, noatime, sync, dirsync
                   As for any file system";

#[derive(clap::Args)]
#[command(after_help = OPTIONS)]
pub struct Args {
    /// An image file, a block device or a DAX file
    pub device: PathBuf,
    /// The directory to mount it on
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// Mount options, separated by commas
    #[arg(short = 'o', long = "options", value_name = "OPTION,...")]
    pub options: Vec<String>,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let options = args.options.iter().flat_map(|list| list.split(','));
    if options.clone().any(|option| option == "remount") {
        let result = remount::run(&args.directory, options, false).map(|()| ExitCode::SUCCESS);
        return result.with_context(|| args.directory.display().to_string());
    }
    let options = MountOptions::parse(options)?;
    options.check_allowed()?;
    daemon::fit_address_space(options.address_space())?;
    // The daemon inherits the score.
    options
        .oom_score_adj
        .map_or(Ok(()), |score| daemon::adjust_oom_score(std::process::id(), score))?;
    clear_dead_mount(&args.directory)?;
    fuse::check_mountable(&args.directory)?;
    options.log.as_deref().map_or(Ok(()), logger::append_to)?;
    let starting = match (!args.foreground).then(daemon::fork).transpose()? {
        Some(Forked::Parent(status)) => return Ok(status),
        Some(Forked::Child(starting)) => Some(starting),
        None => None,
    };
    serve(args, &options, starting).with_context(|| args.device.display().to_string())?;
    Ok(ExitCode::SUCCESS)
}

/// Removes what a killed daemon left on a directory, and refuses to cover a live mount.
fn clear_dead_mount(directory: &Path) -> Result<()> {
    while let Ok(Some(mount)) = mount_table::at(directory) {
        if !mount.is_dead() {
            let (device, directory) = (mount.device.display(), directory.display());
            bail!("{device} is mounted on {directory} already; unmount it, or mount elsewhere");
        }
        fuse::unmount(&mount.directory, true).with_context(|| directory.display().to_string())?;
    }
    Ok(())
}

fn serve(args: &Args, options: &MountOptions, starting: Option<Starting>) -> Result<()> {
    logger::start();
    daemon::abort_on_panic();
    daemon::declare_io_flusher();
    let signals = daemon::block_stop_signals()?;
    let volume = cli::when_free(&args.device, || Volume::open(&args.device, &options.volume))?;
    let hides_files =
        std::fs::read_dir(&args.directory).is_ok_and(|mut names| names.next().is_some());
    let mounted = Mounted::new(volume, &args.device, &args.directory, options)?;
    if hides_files {
        log::warn!("{} is not empty; the mount hides what is in it", args.directory.display());
    }
    if options.wants_strict_atime() {
        remount::warn_of_strict_atime();
    }
    let stop = mounted.stopper();
    std::thread::Builder::new().name("zonal-signal".into()).spawn(move || {
        let _ = signals.wait();
        stop();
    })?;
    let Some(starting) = starting else { return Ok(mounted.wait()?) };
    if starting.detach().is_err() {
        // Nobody was told that the mount is there.
        mounted.stopper()();
    }
    Ok(mounted.wait().inspect_err(|error| log::error!("the unmount was not clean: {error}"))?)
}
