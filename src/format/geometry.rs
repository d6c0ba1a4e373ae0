//! The geometries that a volume can have.

use crate::device::Geometry;
use crate::error::{Error, Result};
use crate::units::BLOCK_BYTES;

const MIB: u64 = 1 << 20;
pub const MIN_ZONE_BYTES: u64 = 64 << 10;
pub const MAX_ZONE_BYTES: u64 = 8 << 30;
/// The zone table is kept in memory.
pub const MAX_ZONES: u32 = 1 << 22;

/// Every possible zone size in bytes, smallest first. They are few enough to search for the second
/// anchor when the first is lost.
pub fn zone_sizes() -> impl Iterator<Item = u64> {
    let small = (MIN_ZONE_BYTES.ilog2()..MIB.ilog2()).map(|power| 1 << power);
    small.chain((MIB..=MAX_ZONE_BYTES).step_by(MIB as usize))
}

pub fn check_zone_size(bytes: u64) -> Result<()> {
    if zone_sizes().any(|size| size == bytes) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "a zone cannot be {bytes} bytes; use 64K, 128K, 256K, 512K or a whole number of MiB up to 8G"
    )))
}

pub fn check(geometry: &Geometry) -> Result<()> {
    let bytes = |blocks: u32| u64::from(blocks) * BLOCK_BYTES;
    check_zone_size(bytes(geometry.zone_size))?;
    let capacity = bytes(geometry.zone_capacity);
    // An anchor lists the zones of two checkpoints, and has to fit in one zone.
    let most_zones = (capacity / 4).min(MAX_ZONES.into());
    let problem = if geometry.zone_capacity > geometry.zone_size {
        "the zone capacity is above the zone size; lower it".into()
    } else if capacity < MIN_ZONE_BYTES / 2 {
        "the zone capacity is below 32K; raise it".into()
    } else if geometry.zones < 2 {
        "the device is smaller than two zones; use a larger device or smaller zones".into()
    } else if u64::from(geometry.zones) > most_zones {
        format!("{} zones are too many at this zone size; use larger zones", geometry.zones)
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem))
}
