//! `zonal snapshot`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use zonal::cli::output::{self, printable, size};
use zonal::control::{ListedSnapshot, Request};
use zonal::volume::Discarded;

use crate::idle;
use crate::local_time::local_time;
use crate::target::Target;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the volume's files as they are now, with all that programs have written
    Create(Named),
    /// List the snapshots, the oldest first, with what deleting each would free
    List {
        /// A mount point or a device
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot, and return once its space is free
    Delete(Named),
    /// Take a volume that is not in use back to a snapshot, discarding later changes and snapshots
    Rollback {
        /// A device that is not in use
        device: PathBuf,
        /// The snapshot's name
        name: String,
        /// Only say what would be discarded
        #[arg(short = 'n', long)]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
pub struct Named {
    /// A mount point or a device
    target: PathBuf,
    /// The snapshot's name, which is also that of its directory in .snapshots
    name: String,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Create(Named { target, name }) => {
            let note = "This is the volume's first snapshot, which sets an incompatible feature: \
                        release 1 of Zonal cannot open it until the last one is deleted.";
            say_if(change(&target, &Request::CreateSnapshot(name))?, note)
        }
        Command::Delete(Named { target, name }) => {
            let note =
                "That was the last snapshot, so release 1 of Zonal can open the volume again.";
            say_if(change(&target, &Request::DeleteSnapshot(name))?, note)
        }
        Command::List { target, json } => list(&target, json),
        Command::Rollback { device, name, dry_run } => roll_back(&device, &name, dry_run),
    }
}

fn say_if(is_due: bool, note: &str) -> Result<()> {
    if is_due { output::line(note) } else { Ok(()) }
}

fn change<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    let target = Target::open_to_write(path)?;
    let answer = target.ask(request).and_then(|answer| target.close().map(|()| answer));
    answer.with_context(|| path.display().to_string())
}

fn list(path: &Path, json: bool) -> Result<()> {
    let snapshots = Target::open(path)?.ask(&Request::Snapshots);
    let snapshots: Vec<ListedSnapshot> = snapshots.with_context(|| path.display().to_string())?;
    if json {
        return output::json(&snapshots);
    }
    let row = |it: ListedSnapshot| {
        [printable(&it.name), local_time(it.created), size(it.exclusive_bytes)]
    };
    output::table(["Name", "Created", "Exclusive"], 2, snapshots.into_iter().map(row))
}

fn roll_back(device: &Path, name: &str, dry_run: bool) -> Result<()> {
    let named = || device.display().to_string();
    ensure!(
        Target::in_use(device).with_context(named)?.is_none(),
        "{}: it is in use; unmount it, or stop the program that has it open, and name its device",
        named()
    );
    let planned = idle::open_to_plan(device)?;
    let discarded =
        zonal::control::snapshot_root(&planned, name).and_then(|_| planned.plan_rollback(name));
    let Discarded { snapshots, changes, bytes } = discarded.with_context(named)?;
    output::line(printable(&format!("A rollback to {name} discards:")))?;
    output::fields([
        ("Files created since", changes.created.to_string()),
        ("Changes to files", changes.modified.to_string()),
        ("Removals of files", changes.removed.to_string()),
        ("Data written since", size(bytes)),
        (
            "Later snapshots",
            if snapshots.is_empty() { "none".into() } else { snapshots.join(", ") },
        ),
    ])?;
    if dry_run {
        return Ok(());
    }
    idle::open_to_write(device, planned)?.roll_back_to_snapshot(name).with_context(named)?;
    output::line("The volume has been rolled back.")
}
