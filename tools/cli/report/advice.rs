//! What an operator might do about a volume's figures. Each piece quotes those that prompted it.

use zonal::Status;
use zonal::cli::output::{percent, size};
use zonal::volume::ZoneInfo;

use crate::usage::{self, share};

/// Ratios say little before users have written this much.
const LEAST_USER_BYTES: u64 = 1 << 20;
/// The share of user bytes from which copying, or metadata, is worth acting on.
const COSTLY: f64 = 0.25;

/// The most urgent first.
pub fn advice(status: &Status, zones: &[ZoneInfo]) -> Vec<String> {
    let mut advice = Vec::new();
    health(status, &mut advice);
    space(status, zones, &mut advice);
    if status.user_bytes >= LEAST_USER_BYTES {
        copying(status, &mut advice);
        syncing(status, &mut advice);
    }
    advice
}

fn health(status: &Status, advice: &mut Vec<String>) {
    if let Some(error) = &status.last_error {
        advice.push(format!("The volume is {}: {error}.", status.state));
    }
    if status.damaged_files > 0 {
        advice.push(
            "Run zonal scrub to list the damaged files, and restore those from a backup.".into(),
        );
    } else if status.checksum_errors > 0 {
        advice.push(format!(
            "Reads have failed their checksums ({} so far). No file is known to be damaged \
             now, and zonal scrub checks them all.",
            status.checksum_errors
        ));
    }
    if status.io_errors > 0 || status.offline_zones > 0 {
        advice.push(format!(
            "The device has had faults (failed commands: {}, lost zones: {}). Read the kernel's \
             log, and back the volume up.",
            status.io_errors, status.offline_zones
        ));
    }
}

fn space(status: &Status, zones: &[ZoneInfo], advice: &mut Vec<String>) {
    let fill = share(status.used_bytes, status.capacity_bytes);
    if fill >= 0.9 {
        advice.push(format!(
            "The volume is {} full, with {} left. Delete data or enlarge it with zonal grow: \
             copying rises steeply as the last space goes.",
            percent(fill),
            size(status.capacity_bytes.saturating_sub(status.used_bytes))
        ));
    }
    let usable = share(status.capacity_bytes, status.raw_bytes);
    if status.zones < 256 && usable < 0.75 && status.backend != "zbd" {
        advice.push(format!(
            "Only {} of the device is usable, partly because some of its {} zones are always set \
             aside. A smaller --zone-size at mkfs would leave more.",
            percent(usable),
            status.zones
        ));
    }
    let resets = usage::resets(zones);
    let mean = share(resets.clone().sum(), resets.clone().count() as u64);
    let most = resets.max().unwrap_or(0);
    if most >= 100 && most as f64 > 4.0 * mean {
        advice.push(format!(
            "Wear is uneven: one zone has had {most} resets, against a mean of {mean:.1}. If the \
             device does not level wear itself, rewriting old files brings their zones into use."
        ));
    }
}

fn copying(status: &Status, advice: &mut Vec<String>) {
    let copied = share(status.gc_bytes, status.user_bytes);
    if copied >= COSTLY && status.hdd.is_some() {
        advice.push(format!(
            "GC has copied {copied:.2} bytes for each that users wrote, counting what it moved from \
             the fast device to the disk. Data that is pinned with user.zonal.lifetime=long goes to \
             the disk directly, unless fsync is called often."
        ));
    } else if copied >= COSTLY {
        let mut text = format!(
            "GC has copied {copied:.2} bytes for each that users wrote. More spare room lowers \
             that: keep less data, use zonal grow, or raise the reserve from {}% with zonal tune.",
            status.reserve_percent
        );
        if status.placement != "bit" {
            text += &format!(
                " Placement is {}; the default, bit, learns lifetimes and usually copies less.",
                status.placement
            );
        }
        if status.streams < 4 {
            text += &format!(
                " With only {} zones filled at once, data of different lifetimes shares zones.",
                status.streams
            );
        }
        advice.push(text);
    }
    let gibibytes = share(status.user_bytes, 1 << 30);
    if status.gc_stall_seconds >= gibibytes.max(1.0) {
        advice.push(format!(
            "Writers have waited {:.1} s for GC while writing {}. Running zonal gc in a quiet hour \
             frees zones ahead of a burst, at the price of more copying.",
            status.gc_stall_seconds,
            size(status.user_bytes)
        ));
    }
}

fn syncing(status: &Status, advice: &mut Vec<String>) {
    let overhead = share(status.metadata_bytes + status.padding_bytes, status.user_bytes);
    let per_flush = status.user_bytes / status.flushes.max(1);
    if overhead >= COSTLY && per_flush < 64 << 10 {
        advice.push(format!(
            "Metadata and padding add {} to what users wrote, because the device is flushed after \
             every {} on average. Write more between fsyncs, or sync from several threads, which \
             share a flush.",
            percent(overhead),
            size(per_flush)
        ));
    }
}
