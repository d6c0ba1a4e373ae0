//! Which device grows. Of two only the disk can, since its zones are numbered last.

use crate::device::Tier;
use crate::error::{Error, Result, setting};
use crate::format::anchor::Superblock;

/// Fails if that is not the device that was `asked` for.
pub fn tier_that_grows(superblock: &Superblock, asked: Option<Tier>) -> Result<Tier> {
    let (problem, right_field) = match (asked, superblock.disk().is_some()) {
        (Some(Tier::Fast), true) => ("only the hard disk of a pair can grow", "hdd_size"),
        (Some(Tier::Disk), false) => ("the volume has no hard disk", "size"),
        (_, true) => return Ok(Tier::Disk),
        (_, false) => return Ok(Tier::Fast),
    };
    Err(Error::invalid(format!("{problem}; use {}", setting(right_field))))
}
