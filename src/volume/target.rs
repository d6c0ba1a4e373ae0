//! A device that is about to be formatted, and the zones to divide it into.

use std::path::Path;
use std::sync::Arc;

use super::FormatOptions;
use crate::device::{Access, Geometry, Medium, ZonedDevice, signatures};
use crate::error::{Error, Result, setting};
use crate::format::geometry::{self, MIN_ZONE_BYTES};
use crate::meta::identify::identify;
use crate::meta::two_devices;
use crate::units::{BLOCK_BYTES, Block};

/// The default zone size is the largest power of two that gives this many zones.
const DEFAULT_ZONES: u64 = 512;
pub(super) const MAX_DEFAULT_ZONE_BYTES: u64 = 256 << 20;

pub(super) struct Target<'a> {
    pub path: &'a Path,
    /// `None` for an image file that has yet to be created.
    medium: Option<Medium>,
    pub size: u64,
    /// The field of the options that sets the size, for messages.
    size_field: &'static str,
    created: bool,
}

impl<'a> Target<'a> {
    /// Locks the device, if it exists, and changes nothing.
    pub fn open(path: &'a Path, size: Option<u64>, size_field: &'static str) -> Result<Target<'a>> {
        let medium = path.try_exists()?.then(|| Medium::open(path, Access::Write, None));
        let medium = medium.transpose()?;
        let has = medium.as_ref().map_or(0, Medium::bytes);
        let size_setting = setting(size_field);
        let problem = match (&medium, size) {
            (None, None) => format!("no such file; give {size_setting} to create an image"),
            (None, _) if path.starts_with("/dev") && !path.starts_with("/dev/shm") => {
                "no such device; check the path".into()
            }
            (Some(medium), Some(size)) if medium.geometry().is_some() && size != has => {
                format!("this zoned device fixes {size_setting} at {has}; leave it out")
            }
            (Some(medium), Some(size)) if size > has && !medium.is_image() => {
                format!("the device has only {has} bytes; lower {size_setting}")
            }
            (Some(_), None) if has == 0 => format!("the file is empty; give {size_setting}"),
            _ => {
                return Ok(Target {
                    path,
                    medium,
                    size: size.unwrap_or(has),
                    size_field,
                    created: false,
                });
            }
        };
        Err(Error::Invalid(problem))
    }

    /// The zones of a zoned drive.
    pub fn real_geometry(&self) -> Option<Geometry> {
        self.medium.as_ref()?.geometry()
    }

    pub fn geometry(&self, options: &FormatOptions) -> Result<Geometry> {
        match self.real_geometry() {
            Some(real) => check_real_geometry(real, options),
            None => emulated_geometry(self.size, options),
        }
    }

    pub fn check_blank(&self, options: &FormatOptions) -> Result<()> {
        let Some(medium) = self.medium.as_ref().filter(|_| !options.force) else { return Ok(()) };
        if medium.is_blank()? {
            return Ok(());
        }
        let role =
            identify(medium).map_or("", |found| two_devices::describe_role(&found.superblock));
        Err(Error::Refused(format!(
            "it already holds data{role}; use {} to overwrite it",
            setting("force")
        )))
    }

    /// Creates or resizes an image file, erases old signatures, and divides the device into zones.
    pub fn prepare(
        &mut self,
        geometry: Geometry,
        options: &FormatOptions,
    ) -> Result<Arc<dyn ZonedDevice>> {
        let (size, size_field) = (self.size, self.size_field);
        let mut medium = match self.medium.take() {
            Some(medium) => medium,
            None => Medium::create(self.path).inspect(|_| self.created = true)?,
        };
        let resize = |medium: &mut Medium| {
            medium.resize(size, options.sparse).map_err(|error| {
                let advice = format!("lower {} or use {}", setting(size_field), setting("sparse"));
                Error::Refused(format!(
                    "cannot make the image {size} bytes long ({error}); {advice}"
                ))
            })
        };
        if medium.is_copy_on_write() {
            // The file has to be emptied, so a size that is refused must be refused before that.
            if medium.bytes() > 0 {
                resize(&mut medium)?;
            }
            medium.stop_copy_on_write()?;
        }
        if medium.is_image() {
            resize(&mut medium)?;
        }
        signatures::erase(&medium, size)?;
        if medium.geometry().is_none() {
            // With the first anchor lost, the second is searched for at each possible zone size. An
            // earlier volume's must not be found first.
            let zone_bytes = u64::from(geometry.zone_size) * BLOCK_BYTES;
            for offset in geometry::zone_sizes().take_while(|&size| size < zone_bytes) {
                if medium.peek(offset)? != Block::ZERO {
                    medium.erase(offset)?;
                }
            }
        }
        Ok(medium.into_device(geometry)?)
    }

    /// Removes an image file that [`Target::prepare`] created, after a failure.
    pub fn undo(&self) {
        if self.created {
            // The first error is the one worth reporting.
            let _ = std::fs::remove_file(self.path);
        }
    }
}

pub(super) fn default_zone_size(device_bytes: u64) -> u64 {
    1 << (device_bytes / DEFAULT_ZONES).clamp(MIN_ZONE_BYTES, MAX_DEFAULT_ZONE_BYTES).ilog2()
}

impl FormatOptions {
    /// The zones that an image of `size` bytes would get.
    #[doc(hidden)]
    pub fn emulated_geometry(&self, size: u64) -> Result<Geometry> {
        emulated_geometry(size, self)
    }
}

fn emulated_geometry(size: u64, options: &FormatOptions) -> Result<Geometry> {
    let by_capacity = options.zone_capacity.and_then(u64::checked_next_power_of_two);
    let zone_size = options.zone_size.or(by_capacity).unwrap_or(default_zone_size(size));
    geometry::check_zone_size(zone_size)?;
    let capacity = options.zone_capacity.unwrap_or(zone_size);
    if !capacity.is_multiple_of(BLOCK_BYTES) {
        return Err(Error::invalid("the zone capacity is not a multiple of 4K; round it"));
    }
    let (max_open, max_active) = (options.max_open.unwrap_or(0), options.max_active.unwrap_or(0));
    if max_active > 0 && max_open > max_active {
        return Err(Error::invalid(format!(
            "{} is above {}; an open zone is active too",
            setting("max_open"),
            setting("max_active")
        )));
    }
    let narrow = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
    Ok(Geometry {
        zones: narrow(size / zone_size),
        zone_size: narrow(zone_size / BLOCK_BYTES),
        zone_capacity: narrow(capacity / BLOCK_BYTES),
        max_open,
        max_active,
    })
}

fn check_real_geometry(real: Geometry, options: &FormatOptions) -> Result<Geometry> {
    let given = [
        ("zone_size", options.zone_size, u64::from(real.zone_size) * BLOCK_BYTES),
        ("zone_capacity", options.zone_capacity, u64::from(real.zone_capacity) * BLOCK_BYTES),
        ("max_open", options.max_open.map(u64::from), real.max_open.into()),
        ("max_active", options.max_active.map(u64::from), real.max_active.into()),
    ];
    match given.into_iter().find(|&(_, asked, actual)| asked.is_some_and(|asked| asked != actual)) {
        Some((field, _, actual)) => Err(Error::invalid(format!(
            "this zoned device fixes {} at {actual}; leave it out",
            setting(field)
        ))),
        None => Ok(real),
    }
}
