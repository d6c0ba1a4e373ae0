//! Finds, locks and identifies the devices of a volume, given the path of the first.

use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::identify::identify;
use super::two_devices::SecondMember;
use crate::device::{Access, Backend, Medium, ZonedDevice};
use crate::error::Result;
use crate::format::anchor::Superblock;

/// A volume's devices, locked.
pub struct Members {
    pub superblock: Superblock,
    first: Medium,
    second: Option<SecondMember>,
}

/// Opens the volume at `path` as one zoned device. See [`Members::open`].
pub fn open_device(
    path: &Path,
    access: Access,
    second_path: Option<&Path>,
) -> Result<Arc<dyn ZonedDevice>> {
    Members::open(path, access, None, second_path)?.into_device()
}

impl Members {
    /// `second_path` overrides the recorded path of a second device.
    pub fn open(
        path: &Path,
        access: Access,
        backend: Option<Backend>,
        second_path: Option<&Path>,
    ) -> Result<Members> {
        let first = Medium::open(path, access, backend)?;
        let anchor = identify(&first)?;
        let second = SecondMember::open(path, &anchor, access, second_path)?;
        Ok(Members { superblock: anchor.superblock, first, second })
    }

    /// What the superblock should record of where the devices are.
    pub fn paths_to_record(&self) -> Vec<ByteBuf> {
        self.second.as_ref().map_or_else(Vec::new, |second| second.paths_to_record.clone())
    }

    pub fn into_device(self) -> Result<Arc<dyn ZonedDevice>> {
        match self.second {
            Some(second) => second.join(self.first, &self.superblock),
            None => Ok(self.first.into_formatted_device(self.superblock.geometry())?),
        }
    }
}
