//! Sums over zones, for the commands that show them by class or by device.

use std::collections::BTreeMap;

use zonal::cli::output::size;
use zonal::device::Tier;
use zonal::volume::ZoneInfo;
use zonal::{HddStatus, Status};

use crate::palette::Paint;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub zones: u64,
    pub live_bytes: u64,
    pub dead_bytes: u64,
}

impl Usage {
    /// The share of what was written into the zones that is still live.
    pub fn liveness(&self) -> f64 {
        share(self.live_bytes, self.live_bytes + self.dead_bytes)
    }
}

/// The open and sealed zones of each class.
pub fn by_class(zones: &[ZoneInfo]) -> BTreeMap<u8, Usage> {
    let mut classes = BTreeMap::<u8, Usage>::new();
    for zone in zones {
        if let Paint::Class(class) = Paint::of(zone) {
            let usage = classes.entry(class).or_default();
            usage.zones += 1;
            usage.live_bytes += zone.live_bytes;
            usage.dead_bytes += zone.dead_bytes;
        }
    }
    classes
}

/// The resets of each zone that shares in the wear. The anchors cannot move, so they do not,
/// and nor does a hard disk.
pub fn resets(zones: &[ZoneInfo]) -> impl Iterator<Item = u64> + Clone {
    let shares =
        |zone: &&ZoneInfo| !matches!(&*zone.state, "anchor" | "unused" | "offline" | "read-only");
    zones.iter().filter(shares).filter(|zone| !is_on_disk(zone)).map(|zone| zone.resets)
}

pub fn is_on_disk(zone: &ZoneInfo) -> bool {
    zone.device == Tier::Disk.name()
}

/// A zone's number, marked if it is a hard disk's.
pub fn zone_name(zone: u32, device: &str) -> String {
    if device == Tier::Disk.name() { format!("{zone} ({device})") } else { zone.to_string() }
}

pub const DEVICE_HEAD: [&str; 6] = ["DEVICE", "ZONES", "FREE", "SIZE", "WRITTEN", "FLUSHES"];

/// A row for each device of a volume that has two.
pub fn devices(status: &Status) -> Vec<[String; 6]> {
    let Some(hdd) = &status.hdd else { return Vec::new() };
    let all = [
        status.zones.into(),
        status.free_zones,
        status.raw_bytes,
        status.device_bytes,
        status.flushes,
    ];
    let disk = [hdd.zones.into(), hdd.free_zones, hdd.raw_bytes, hdd.device_bytes, hdd.flushes];
    let fast = std::array::from_fn(|n| all[n].saturating_sub(disk[n]));
    let row = |(tier, [zones, free, raw, written, flushes]): (Tier, [u64; 5])| {
        let name = tier.name().into();
        [name, zones.to_string(), free.to_string(), size(raw), size(written), flushes.to_string()]
    };
    Tier::BOTH.into_iter().zip([fast, disk]).map(row).collect()
}

pub fn mios(hdd: &HddStatus) -> String {
    let (steered, padding) = (size(hdd.steered_bytes), size(hdd.padding_bytes));
    format!("{}; {steered} steered since mkfs, with {padding} of padding", hdd.mios)
}

/// `part / whole`, and 0 of nothing.
pub fn share(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}
