//! Finds room for more zones on a volume's last device, and makes an image file longer.
//!
//! An image is made longer, durably, before any anchor says so.

use std::io::{Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::reshape::{Others, Reshape, Reshaped, open_read_only};
use super::{Status, Volume, two_devices};
use crate::device::{Access, Backend, Tier, image};
use crate::error::{Error, Result, advice};
use crate::meta::members;
use crate::units::bytes_in;

/// How far to grow a volume.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Growth {
    /// The new size of the last device, or `None` for all that it has.
    pub size: Option<u64>,
    /// The device that the size is meant for, if it must be a certain one.
    pub tier: Option<Tier>,
    /// Whether an image file is extended without preallocating it.
    pub sparse: bool,
}

impl Volume {
    /// Extends a closed volume to `size` bytes, or over all of its device, and returns its new status.
    /// An image file is made that long. Of two devices, it is the hard disk that grows.
    pub fn grow(path: &Path, size: Option<u64>) -> Result<Status> {
        Ok(Volume::grow_device(path, Growth { size, ..Growth::default() })?.after)
    }

    /// As [`Volume::grow`], with every choice.
    #[doc(hidden)]
    pub fn grow_device(path: &Path, growth: Growth) -> Result<Reshaped> {
        let device = members::open_device(path, Access::Write, None)?;
        let change = open_read_only(&device, None)?.enlarge_device(growth, Others::Absent)?;
        Volume::reshape(device, &change, None)
    }

    /// Durably grows an open volume, while other calls go on.
    #[doc(hidden)]
    pub fn grow_in_use(&self, growth: Growth) -> Result<Reshaped> {
        let turn = self.core.reshape_lock.lock();
        self.core.store.lock().check_writable()?;
        self.reshape_in_turn(&turn, &self.enlarge_device(growth, Others::Writing)?)
    }

    /// Gives the device more zones, and returns the change that makes them the volume's.
    fn enlarge_device(&self, growth: Growth, others: Others) -> Result<Reshape> {
        let tier = two_devices::tier_that_grows(&self.core.superblock(), growth.tier)?;
        let device = self.core.queue.device().member(tier);
        let mut file = *device.files().first().ok_or(Error::Unsupported)?;
        let (has, geometry) = (file.seek(SeekFrom::End(0))?, device.geometry());
        let size = growth.size.unwrap_or(has);
        let zone_bytes = bytes_in(geometry.zone_size);
        // The last zone of a zoned drive may be short.
        let is_whole_drive = device.backend() == Backend::Zbd && size == has;
        let zones = if is_whole_drive { size.div_ceil(zone_bytes) } else { size / zone_bytes };
        let zones = zones.try_into().unwrap_or(u32::MAX);
        let metadata = file.metadata()?;
        if size > has && !metadata.is_file() {
            return Err(Error::invalid(format!(
                "the device has only {has} bytes; enlarge it first, or leave the size out"
            )));
        }
        // Whatever can be refused is refused before the file changes.
        let change = Reshape { zones: Some(zones), ..Reshape::default() };
        self.plan(&change, others)?;
        if size > has {
            let sparse = growth.sparse || metadata.blocks() * 512 < has;
            image::resize(file, size, sparse).map_err(|error| {
                let or_sparse = advice(" or use --sparse", "");
                Error::Refused(format!(
                    "cannot make the image {size} bytes long ({error}); lower the size{or_sparse}"
                ))
            })?;
        }
        if zones > geometry.zones {
            self.core.queue.grow(tier, zones)?;
        }
        Ok(change)
    }
}
