//! How small each of two devices may be.

use crate::device::Tier;
use crate::error::{Error, Result};
use crate::format::anchor::Superblock;
use crate::zones::budget::Budget;

/// Requires both devices, if there are two, to have enough zones to be of use.
pub fn check_sizes(superblock: &Superblock) -> Result<()> {
    let budget = Budget::new(superblock);
    if !budget.has_disk() {
        return Ok(());
    }
    for (tier, member) in superblock.tiers().zip(&superblock.members) {
        let (zones, least) = (member.geometry.zones, budget.least_zones(tier));
        if u64::from(zones) < least {
            let device = if tier == Tier::Fast { "fast device" } else { "disk" };
            return Err(Error::invalid(format!(
                "the {device} has {zones} zones and needs {least}; use a larger one or smaller zones"
            )));
        }
    }
    Ok(())
}
