//! Formatting a fast device and a hard disk as one volume.

use std::path::Path;
use std::sync::Arc;

use crate::device::Pair;
use crate::error::{Error, Result, setting};
use crate::meta::two_devices::{is_same_device, of_disk, paths_to_record};
use crate::units::BLOCK_BYTES;
use crate::volume::target::{MAX_DEFAULT_ZONE_BYTES, Target, default_zone_size};
use crate::volume::{FormatOptions, Status, Volume, new_superblock};

/// A pair's zones are made larger while it has more than this many, as long as its fast device
/// keeps [`FEW_FAST_ZONES`].
const MANY_ZONES: u64 = 1 << 16;
const FEW_FAST_ZONES: u64 = 64;

impl Volume {
    pub(in crate::volume) fn format_two_devices(
        mut fast: Target<'_>,
        hdd: &Path,
        options: &FormatOptions,
    ) -> Result<Status> {
        let name = hdd.display().to_string();
        let of_disk = |error| of_disk(&name, error);
        let absolute = |path| std::path::absolute(path).ok();
        if is_same_device(fast.path, hdd) || absolute(fast.path) == absolute(hdd) {
            return Err(Error::invalid(format!(
                "{} names the fast device itself; give another",
                setting("hdd")
            )));
        }
        let size = options.hdd_size.or(options.size.filter(|_| !hdd.exists()));
        let mut disk = Target::open(hdd, size, "hdd_size").map_err(of_disk)?;
        let shared = shared_zones(&fast, &disk, options)?;
        // The limits that were asked for are the fast device's.
        let (max_open, max_active) = (None, None);
        let geometries = [
            fast.geometry(&shared)?,
            disk.geometry(&FormatOptions { max_open, max_active, ..shared }).map_err(of_disk)?,
        ];
        new_superblock::create(&geometries, options)?;
        fast.check_blank(options)?;
        disk.check_blank(options).map_err(of_disk)?;
        let mut write = || {
            let disk = disk.prepare(geometries[1], options).map_err(of_disk)?;
            let pair = Pair::new(fast.prepare(geometries[0], options)?, disk, name.clone());
            Volume::format_at(Arc::new(pair), &paths_to_record(fast.path, hdd)?, options)
        };
        write().inspect_err(|_| [&fast, &disk].into_iter().for_each(Target::undo))
    }
}

/// Options that give both devices of a pair the same zones: a zoned drive's, if either is one.
fn shared_zones(
    fast: &Target<'_>,
    disk: &Target<'_>,
    options: &FormatOptions,
) -> Result<FormatOptions> {
    let bytes = |blocks| u64::from(blocks) * BLOCK_BYTES;
    let zones = |target: &Target<'_>| {
        target.real_geometry().map(|real| (bytes(real.zone_size), bytes(real.zone_capacity)))
    };
    let mut shared = options.clone();
    match (zones(fast), zones(disk)) {
        (Some(fast), Some(disk)) if fast != disk => {
            return Err(Error::invalid(
                "the two zoned drives differ in zone size or capacity; pair either with a device \
                 that has no zones",
            ));
        }
        (Some((size, capacity)), _) | (_, Some((size, capacity))) => {
            shared.zone_size.get_or_insert(size);
            shared.zone_capacity.get_or_insert(capacity);
        }
        (None, None) if options.zone_capacity.is_none() => {
            let mut size = default_zone_size(fast.size);
            while disk.size / size > MANY_ZONES.min(size / 8)
                && fast.size / size >= 2 * FEW_FAST_ZONES
                && size < MAX_DEFAULT_ZONE_BYTES
            {
                size *= 2;
            }
            shared.zone_size.get_or_insert(size);
        }
        (None, None) => {}
    }
    Ok(shared)
}
