//! What messages call the parts of a volume.

use crate::format::anchor::Superblock;

/// Only the last device can grow, since its zones are numbered after all others.
pub fn part_that_grows(superblock: &Superblock) -> &'static str {
    if superblock.disk().is_some() { "disk" } else { "volume" }
}
