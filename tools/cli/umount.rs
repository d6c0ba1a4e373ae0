//! `zonal umount`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use zonal::control::Request;
use zonal::device::{Access, Medium};
use zonal::fuse::ioctl::Client;
use zonal::fuse::mount_table::{self, Mount};
use zonal::meta::identify::identify;
use zonal::{Status, cli, fuse};

/// How long the daemon is given to write its last checkpoint.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long a passing user of the mount, such as a scrape of its metrics, is given to let go.
const GRACE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or the mounted device
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    unmount(&args.directory).with_context(|| args.directory.display().to_string())
}

pub fn unmount(path: &Path) -> Result<()> {
    let mount = match mount_table::at(path)? {
        Some(mount) => mount,
        None => mount_table::of(path)?.pop().ok_or(anyhow!("not a Zonal mount; check the path"))?,
    };
    if mount.is_dead() {
        return Ok(fuse::unmount(&mount.directory, true)?);
    }
    // Root may unmount another user's mount without being allowed into it.
    let status =
        Client::open(&mount.directory).and_then(|client| client.ask::<Status>(&Request::Status));
    let daemon_exits = status.ok().and_then(|status| status.pid).map(cli::exits_within);
    let instance = kernel_instance(&mount);
    let mut unmounted = Ok(());
    within_grace(|| {
        unmounted = fuse::unmount(&mount.directory, false);
        unmounted.is_ok()
    });
    unmounted?;
    if let Some(other) = mount_table::mounts()?.iter().find(|other| other.id == mount.id) {
        eprintln!("zonal: the volume is still mounted on {}", other.directory.display());
        return Ok(std::fs::File::open(&other.directory)?.sync_all()?);
    }
    if instance.is_some() && !within_grace(|| kernel_instance(&mount) != instance) {
        eprintln!("zonal: the volume is still in use, as by another mount namespace");
        return Ok(());
    }
    ensure!(
        daemon_exits.is_none_or(|exits| exits(PATIENCE)),
        "unmounted, but the daemon is still running; another mount namespace may be using the volume"
    );
    ensure!(
        mount.read_only || was_closed_cleanly(&mount),
        "unmounted, but the last changes could not be written; see the system log, and run fsck-zonal"
    );
    Ok(())
}

fn within_grace(mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > GRACE {
            return false;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    true
}

/// Identifies the kernel's file system behind a mount, for as long as any namespace has it.
fn kernel_instance(mount: &Mount) -> Option<u64> {
    std::fs::metadata(format!("/sys/class/bdi/{}", mount.id)).ok().map(|entry| entry.ino())
}

/// A device that cannot be looked at, as when it has been mounted again, counts as clean.
fn was_closed_cleanly(Mount { device, .. }: &Mount) -> bool {
    let medium = cli::when_free(device, || Ok(Medium::open(device, Access::Read, None)?));
    let anchor = medium.and_then(|medium| identify(&medium));
    anchor.ok().is_none_or(|anchor| anchor.current.journal.is_none())
}
