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
    let target = &args.target;
    let named = || target.display().to_string();
    let (before, after) = match Target::in_use(target).with_context(named)? {
        Some(in_use) => {
            let status = || in_use.ask(&Request::Status);
            compact(args, status, |goal| in_use.ask(&Request::Compact(goal)))
        }
        None => {
            let volume = super::open_to_write(target, super::open_to_plan(target)?)?;
            let statuses = compact(args, || Ok(volume.status()), |goal| volume.compact(goal));
            statuses.and_then(|statuses| volume.close().map(|()| statuses))
        }
    }
    .with_context(named)?;
    output::fields([
        ("Copied", size(after.gc_bytes - before.gc_bytes)),
        ("Zones emptied", (after.zones_reclaimed - before.zones_reclaimed).to_string()),
        ("Free zones", format!("{} (was {})", after.free_zones, before.free_zones)),
    ])
}

/// Returns the status before and after.
fn compact(
    args: &Args,
    status: impl Fn() -> zonal::Result<Status>,
    step: impl Fn(Compaction) -> zonal::Result<CompactionStep>,
) -> zonal::Result<(Status, Status)> {
    let (before, bar, mut most) = (status()?, progress::bar("Compacting", Some(1)), 1);
    let mut next = Some(Compaction { min_garbage_percent: args.min_garbage, sealed_by: None });
    while let Some(goal) = next {
        let done = step(goal)?;
        most = done.remaining_bytes.max(most);
        bar.set_length(most);
        bar.set_position(most - done.remaining_bytes);
        next = done.next;
    }
    Ok((before, status()?))
}
