//! Growing one device by name. Of two only the disk can grow, since its zones are numbered last.

use std::path::Path;

use crate::device::{Access, Tier};
use crate::error::{Error, Result, setting};
use crate::meta::members::Members;
use crate::volume::{Reshaped, Volume};

impl Volume {
    /// As [`Volume::grow`], given the device that the size is meant for. An image file is
    /// preallocated unless `sparse`.
    #[doc(hidden)]
    pub fn grow_device(path: &Path, size: Option<(Tier, u64)>, sparse: bool) -> Result<Reshaped> {
        let has_disk = Members::open(path, Access::Write, None, None)?.superblock.disk().is_some();
        let (problem, right_field) = match (size, has_disk) {
            (Some((Tier::Fast, _)), true) => ("only the hard disk of a pair can grow", "hdd_size"),
            (Some((Tier::Disk, _)), false) => ("the volume has no hard disk", "size"),
            _ => return Volume::grow_last_device(path, size.map(|(_, size)| size), sparse),
        };
        Err(Error::invalid(format!("{problem}; use {}", setting(right_field))))
    }
}
