//! `zonal gc`. The command asks for one step after another, so ending it ends the work.

use std::path::PathBuf;

use anyhow::{Context, Result};
use zonal::Status;
use zonal::cli::output::{self, size};
use zonal::cli::{parse_percent, progress};
use zonal::control::Request;
use zonal::volume::{Compaction, CompactionStep};

use crate::target::Target;

#[derive(clap::Args)]
pub struct Args {
    /// A mount point or a device
    target: PathBuf,
    /// Leave zones with a smaller share of garbage alone; 0 empties every zone that has any
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent, default_value_t = 10)]
    min_garbage: u8,
}

pub fn run(args: &Args) -> Result<()> {
    let target = Target::open_to_write(&args.target)?;
    let statuses = compact(args, &target).and_then(|statuses| target.close().map(|()| statuses));
    let (before, after) = statuses.with_context(|| args.target.display().to_string())?;
    output::fields([
        ("Copied", size(after.gc_bytes - before.gc_bytes)),
        ("Zones emptied", (after.zones_reclaimed - before.zones_reclaimed).to_string()),
        ("Free zones", format!("{} (was {})", after.free_zones, before.free_zones)),
    ])
}

/// Returns the status before and after.
fn compact(args: &Args, target: &Target) -> zonal::Result<(Status, Status)> {
    let status = || target.ask(&Request::Status);
    let (before, bar, mut most) = (status()?, progress::bar("Compacting", Some(1)), 1);
    let mut next = Some(Compaction { min_garbage_percent: args.min_garbage, sealed_by: None });
    while let Some(goal) = next {
        let done: CompactionStep = target.ask(&Request::Compact(goal))?;
        most = done.remaining_bytes.max(most);
        bar.set_length(most);
        bar.set_position(most - done.remaining_bytes);
        next = done.next;
    }
    Ok((before, status()?))
}
