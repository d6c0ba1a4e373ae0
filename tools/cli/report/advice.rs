//! What an operator might do about a volume's figures. Each piece quotes those that prompted it.
//!
//! Counters are taken from the recent past, so advice ends when its cause has. A piece belongs here
//! only with a test that following it helps, in `tests/commands/advice.rs`.

use zonal::Status;
use zonal::cli::output::{percent, size};
use zonal::volume::{Recent, ZoneInfo};

use crate::recent::in_brief;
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
    if status.recent.user_bytes >= LEAST_USER_BYTES {
        copying(status, &mut advice);
        stalling(&status.recent, &mut advice);
        syncing(&status.recent, &mut advice);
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
    } else if status.recent.checksum_errors > 0 {
        advice.push(format!(
            "Reads have failed their checksums ({} lately). No file is known to be damaged \
             now, and zonal scrub checks them all.",
            status.recent.checksum_errors
        ));
    }
    if status.recent.io_errors > 0 || status.offline_zones > 0 {
        advice.push(format!(
            "The device has had faults (commands that failed lately: {}, lost zones: {}). Read the kernel's \
             log, and back the volume up.",
            status.recent.io_errors, status.offline_zones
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
    let recent = &status.recent;
    let copied = share(recent.gc_bytes, recent.user_bytes);
    if copied < COSTLY {
        return;
    }
    let mut text = format!(
        "GC has copied {copied:.2} bytes for each of the last {} that users wrote",
        size(recent.user_bytes)
    );
    if !recent.copied_directories.is_empty() {
        text += &format!(", mostly in {}", in_brief(&recent.copied_directories, recent));
    }
    if status.hdd.is_some() {
        text += ". That counts what it moved from the fast device to the disk. Pin data that lasts \
                 with user.zonal.lifetime=long: it then goes to the disk directly, unless fsync is \
                 called often.";
    } else {
        text += ". More free space lowers that: keep less data, or use zonal grow.";
        if status.placement != "bit" {
            text += &format!(
                " Placement is {}; the default, bit, learns lifetimes and usually copies less.",
                status.placement
            );
        }
    }
    advice.push(text);
}

fn stalling(recent: &Recent, advice: &mut Vec<String>) {
    if recent.gc_stall_seconds >= share(recent.user_bytes, 1 << 30).max(1.0) {
        advice.push(format!(
            "Writers have waited {:.1} s for GC while writing the last {}. Running zonal gc in a \
             quiet hour frees zones ahead of a burst, at the price of more copying.",
            recent.gc_stall_seconds,
            size(recent.user_bytes)
        ));
    }
}

fn syncing(recent: &Recent, advice: &mut Vec<String>) {
    let overhead = share(recent.metadata_bytes + recent.padding_bytes, recent.user_bytes);
    let per_flush = recent.user_bytes / recent.flushes.max(1);
    // GC's own commits and records add to both figures, and fewer fsyncs would not lessen those.
    let beside_gc =
        share(recent.metadata_bytes + recent.padding_bytes, recent.user_bytes + recent.gc_bytes);
    if beside_gc >= COSTLY && per_flush < 64 << 10 {
        advice.push(format!(
            "Metadata and padding add {} to the last {} that users wrote, because the device is \
             flushed after every {} on average. Write more between fsyncs.",
            percent(overhead),
            size(recent.user_bytes),
            size(per_flush)
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A test cannot make writers wait for a certain time.
    #[test]
    fn waits_for_gc_are_set_against_what_was_written_lately() {
        for (seconds, gibibytes, pieces) in [(0.9, 0, 0), (5.0, 1, 1), (5.0, 6, 0)] {
            let (gc_stall_seconds, user_bytes) = (seconds, gibibytes << 30);
            let mut advice = Vec::new();
            stalling(&Recent { gc_stall_seconds, user_bytes, ..Recent::default() }, &mut advice);
            assert_eq!(advice.iter().filter(|text| text.contains("zonal gc")).count(), pieces);
        }
    }
}
