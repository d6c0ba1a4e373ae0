//! `zonal status` and `extents`.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result};
use zonal::Status;
use zonal::cli::output::{self, percent, size};
use zonal::control::Request;
use zonal::fuse::ioctl::Client;
use zonal::volume::{ExtentInfo, ZoneInfo};

use crate::target::Target;
use crate::{learned, recent, usage, zone_map};

#[derive(clap::Args)]
pub struct TargetArgs {
    /// A mount point or a device
    target: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct FileArgs {
    /// A file on a Zonal mount
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// How long ago a time in seconds since 1970 was.
fn time_since(time: u64) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    match now.saturating_sub(time) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} minutes ago", seconds / 60),
        seconds @ ..172_800 => format!("{} hours ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}

pub fn status(args: &TargetArgs) -> Result<()> {
    let target = Target::open(&args.target)?;
    let status: Status = target.ask(&Request::Status)?;
    if args.json {
        return output::json(&status);
    }
    let devices = usage::devices(&status);
    let fill = percent(status.used_bytes as f64 / status.capacity_bytes.max(1) as f64);
    output::fields([
        (
            "State",
            [Some(status.state), status.last_error]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(": "),
        ),
        ("Label", status.label),
        ("UUID", status.uuid),
        ("Daemon", status.pid.map_or("not mounted".into(), |pid| format!("pid {pid}"))),
        ("Backend", status.backend),
        ("Policies", format!("placement {}, victim {}", status.placement, status.victim)),
        (
            "Zones",
            format!(
                "{} of {}, {} free",
                status.zones,
                size(status.zone_capacity),
                status.free_zones
            ),
        ),
        (
            "Used",
            format!("{} of {} ({fill})", size(status.used_bytes), size(status.capacity_bytes)),
        ),
        (
            "Snapshots",
            match status.snapshots {
                0 => "none".into(),
                count => format!("{count}, which alone hold {}", size(status.snapshot_bytes)),
            },
        ),
        (
            "Metadata in memory",
            format!("{} of {}", size(status.memory_bytes), size(status.memory_limit_bytes)),
        ),
        ("Written by users", size(status.user_bytes)),
        ("Copied by GC", size(status.gc_bytes)),
        ("Metadata", size(status.metadata_bytes)),
        ("Padding", size(status.padding_bytes)),
        ("Skipped by finishes", size(status.finish_bytes)),
        (
            "Written to device",
            format!("{}, with {} flushes", size(status.device_bytes), status.flushes),
        ),
        (
            "Write amplification",
            or_dash(status.write_amplification.map(|ratio| format!("{ratio:.3}"))),
        ),
        ("Wear index", format!("{:.3}", status.wear_index)),
        ("Waited for GC", format!("{:.1} s", status.gc_stall_seconds)),
        ("Errors", format!("{} checksum, {} I/O", status.checksum_errors, status.io_errors)),
        ("Damaged files", status.damaged_files.to_string()),
        ("Last scrub", status.last_scrub.map_or("never".into(), time_since)),
        ("Refused writes", status.refused_writes.to_string()),
        ("Dropped", size(status.dropped_bytes)),
    ])?;
    if let Some(hdd) = &status.hdd {
        output::line("")?;
        output::table(usage::DEVICE_HEAD, 1, devices)?;
        output::line("")?;
        output::fields([("Hard disk", output::printable(&hdd.path)), ("MIOS", usage::mios(hdd))])?;
    }
    recent::print(&status.recent)?;
    status.learned.as_ref().map_or(Ok(()), learned::print)?;
    output::line("")?;
    zone_map::print(&target.ask::<Vec<ZoneInfo>>(&Request::Zones)?)
}

/// Passes on a file's extents a page at a time, so that neither side holds them all.
fn each_page(client: &Client, mut take: impl FnMut(Vec<ExtentInfo>) -> Result<()>) -> Result<()> {
    let mut offset = 0;
    loop {
        let page: Vec<ExtentInfo> = match client.ask(&Request::ExtentsFrom(offset)) {
            // The daemon of an earlier release gives them only all at once.
            Err(_) if offset == 0 => return take(client.ask(&Request::Extents)?),
            page => page?,
        };
        let next = page.last().map(|last| last.offset + last.length);
        take(page)?;
        let Some(next) = next else { return Ok(()) };
        offset = next;
    }
}

pub fn extents(args: &FileArgs) -> Result<()> {
    print_extents(args).with_context(|| args.file.display().to_string())
}

fn print_extents(args: &FileArgs) -> Result<()> {
    let client = Client::open(&args.file)?;
    // Pages that the kernel has yet to write back have no extents. If that fails, the volume takes
    // no writes, and its extents are still worth listing.
    let _ = client.file().sync_data();
    if args.json {
        let mut array = output::JsonArray::default();
        each_page(&client, |page| page.iter().try_for_each(|extent| array.push(extent)))?;
        return array.end();
    }
    let row = |extent: &ExtentInfo| {
        let place = extent.zone.zip(extent.device.as_deref());
        [
            extent.state.clone(),
            extent.offset.to_string(),
            extent.length.to_string(),
            or_dash(place.map(|(zone, device)| usage::zone_name(zone, device))),
            or_dash(extent.zone_offset),
            or_dash(extent.class),
            or_dash(extent.age_bytes.map(size)),
        ]
    };
    let head = ["STATE", "OFFSET", "LENGTH", "ZONE", "ZONE OFFSET", "CLASS", "AGE"];
    let mut table = output::Table::new(head, 1);
    each_page(&client, |page| table.print(page.iter().map(row)))
}
