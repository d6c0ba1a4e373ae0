//! Makes the superblock of a new volume, and refuses settings that a volume cannot have.

use super::options::{FormatOptions, rng};
use crate::device::Geometry;
use crate::error::{Error, Result};
use crate::format::anchor::{MAX_LABEL_BYTES, Member, Superblock};
use crate::format::geometry;
use crate::format::op::Timestamp;
use crate::meta::two_devices;
use crate::zones::budget::{self, Budget, MIN_ACTIVE_ZONES};

const MAX_RESERVE_PERCENT: u8 = 90;

pub(super) fn check_settings(label: &[u8], reserve_percent: u8) -> Result<()> {
    let problem = if reserve_percent > MAX_RESERVE_PERCENT {
        format!("the reserve is above {MAX_RESERVE_PERCENT}%; lower it")
    } else if label.len() > MAX_LABEL_BYTES {
        format!("the label is longer than {MAX_LABEL_BYTES} bytes; shorten it")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem))
}

impl FormatOptions {
    /// Whether a device has too few zones for a volume. Any other objection to it is an error.
    #[doc(hidden)]
    pub fn leaves_no_room(&self, geometry: Geometry) -> Result<bool> {
        Ok(geometry.zones < 2 || has_no_room(&of_any_size(&[geometry], self)?))
    }
}

fn has_no_room(superblock: &Superblock) -> bool {
    Budget::new(superblock).capacity(0) < 2
}

/// The superblock for devices of these geometries, if a volume can have them.
pub(super) fn create(geometries: &[Geometry], options: &FormatOptions) -> Result<Superblock> {
    let superblock = of_any_size(geometries, options)?;
    if has_no_room(&superblock) {
        return Err(Error::invalid(format!(
            "{} zones leave no room for data; use a larger device or smaller zones",
            superblock.geometry().zones
        )));
    }
    Ok(superblock)
}

fn of_any_size(geometries: &[Geometry], options: &FormatOptions) -> Result<Superblock> {
    for geometry in geometries {
        geometry::check(geometry)?;
        if geometry.active_limit() < MIN_ACTIVE_ZONES {
            return Err(Error::invalid(format!(
                "a volume needs {MIN_ACTIVE_ZONES} open and active zones; raise the limits"
            )));
        }
    }
    check_settings(&options.label, options.reserve_percent)?;
    let mut seeded = options.seed.map(|seed| rng(Some(seed)));
    let member = |&geometry| {
        let uuid = match &mut seeded {
            Some(rng) => uuid::Builder::from_random_bytes(rng.u128(..).to_le_bytes()).into_uuid(),
            None => uuid::Uuid::new_v4(),
        };
        Member { uuid: uuid.into_bytes(), geometry, path: Default::default() }
    };
    let members: Vec<_> = geometries.iter().map(member).collect();
    let superblock = Superblock {
        uuid: members[0].uuid,
        label: options.label.clone().into(),
        created: Timestamp::now().seconds,
        reserve_percent: options.reserve_percent,
        streams: budget::streams_for(&members),
        member: 0,
        members,
    };
    geometry::check(&superblock.geometry())?;
    two_devices::check_sizes(&superblock)?;
    Ok(superblock)
}
