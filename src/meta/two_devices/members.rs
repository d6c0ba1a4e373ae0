//! Finds, locks and identifies the hard disk, given the fast device.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_bytes::ByteBuf;

use super::identity::{check_disk, check_identity, of_disk, refusal};
use super::paths::{is_same_device, paths_to_record, resolve};
use crate::device::{Access, Geometry, Medium, OpenError, Pair, ZonedDevice};
use crate::error::{Error, Result, advice};
use crate::format::anchor::{self, Anchor, Superblock};
use crate::meta::identify::identify;

/// A daemon that is killed may let go of its disk a moment after its fast device.
const BUSY_TRIES: u32 = 10;
const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// A volume's hard disk, locked.
pub struct SecondMember {
    pub medium: Medium,
    pub path: PathBuf,
    /// What the superblock should record of where both devices are.
    pub paths_to_record: Vec<ByteBuf>,
}

impl SecondMember {
    /// Opens the disk, if there is one, of the fast device that is at `fast` and has this anchor.
    /// `hdd` overrides the disk's recorded path.
    pub fn open(
        fast: &Path,
        anchor: &Anchor,
        access: Access,
        hdd: Option<&Path>,
    ) -> Result<Option<SecondMember>> {
        let Some(path) = locate_disk(fast, &anchor.superblock, hdd)? else { return Ok(None) };
        let name = path.display().to_string();
        let medium = open_disk(fast, &path, access)?;
        let found = identify(&medium).map_err(|error| match error {
            Error::Refused(_) if !has_anchor(&medium) => refusal(&name, "holds no Zonal volume"),
            other => of_disk(&name, other),
        })?;
        check_disk(anchor, &found, &name)?;
        if access == Access::Write && hdd.is_none() {
            refuse_copy(fast, anchor, &name)?;
        }
        Ok(Some(SecondMember { paths_to_record: paths_to_record(fast, &path)?, medium, path }))
    }

    /// Makes one zoned device of the two.
    pub fn join(self, fast: Medium, superblock: &Superblock) -> Result<Arc<dyn ZonedDevice>> {
        let name = std::path::absolute(self.path)?.display().to_string();
        let disk = disk_device(self.medium, superblock, &name)?;
        Ok(Arc::new(Pair::new(fast_device(fast, superblock)?, disk, name)))
    }
}

/// Opens a volume to read what is left of it. Its disk may be stale, have lost its anchors, or be
/// missing. That is safe, since each block is verified. The text says why a disk is left out.
pub fn open_for_salvage(
    path: &Path,
    hdd: Option<&Path>,
) -> Result<(Arc<dyn ZonedDevice>, Option<String>)> {
    let fast = Medium::open(path, Access::Read, None)?;
    let superblock = &identify(&fast)?.superblock;
    let Some(disk_path) = locate_disk(path, superblock, hdd)? else {
        return Ok((fast.into_formatted_device(superblock.geometry())?, None));
    };
    let (fast, name) = (fast_device(fast, superblock)?, disk_path.display().to_string());
    let disk = open_disk(path, &disk_path, Access::Read).and_then(|disk| {
        if let Ok(found) = identify(&disk) {
            check_identity(superblock, &found.superblock, &name)?;
        }
        disk_device(disk, superblock, &name)
    });
    Ok(match disk {
        Ok(disk) => (Arc::new(Pair::new(fast, disk, name)), None),
        Err(why) => {
            let pair = Pair::without_disk(fast, superblock.members[1].geometry, name);
            (Arc::new(pair), Some(why.to_string()))
        }
    })
}

/// Where the disk should be, if the volume has one. `superblock` was read from the device at `fast`.
fn locate_disk(
    fast: &Path,
    superblock: &Superblock,
    hdd: Option<&Path>,
) -> Result<Option<PathBuf>> {
    if superblock.member != 0 {
        return Err(Error::Refused(format!(
            "it is the hard disk of a volume with two devices; name the fast device, which was last \
             seen at {}",
            resolve(&superblock.members[0].path, fast).display()
        )));
    }
    match (superblock.disk(), hdd) {
        (None, Some(_)) => Err(Error::invalid("the volume has no hard disk; leave hdd out")),
        (None, None) => Ok(None),
        (Some(_), Some(given)) => Ok(Some(given.to_owned())),
        (Some(disk), None) => Ok(Some(resolve(&disk.path, fast))),
    }
}

/// The disk's zones are numbered after the fast device's, so that must not seem to have grown.
fn fast_device(medium: Medium, superblock: &Superblock) -> Result<Arc<dyn ZonedDevice>> {
    let recorded = superblock.members[0].geometry;
    let geometry = Geometry { zones: recorded.zones, ..medium.geometry().unwrap_or(recorded) };
    Ok(medium.into_device(geometry)?)
}

fn disk_device(
    medium: Medium,
    superblock: &Superblock,
    name: &str,
) -> Result<Arc<dyn ZonedDevice>> {
    let device = medium.into_formatted_device(superblock.members[1].geometry);
    device.map_err(|error| of_disk(name, error.into()))
}

fn open_disk(fast: &Path, path: &Path, access: Access) -> Result<Medium> {
    let name = path.display().to_string();
    if is_same_device(fast, path) {
        return Err(refusal(&name, "is the fast device itself"));
    }
    let mut tries = 1;
    loop {
        match Medium::open(path, access, None) {
            Err(OpenError::Busy) if tries < BUSY_TRIES => std::thread::sleep(BUSY_PAUSE),
            Err(OpenError::Missing) => return Err(refusal(&name, "is missing")),
            Err(error) => return Err(Error::Refused(format!("the disk {name}: {error}"))),
            Ok(medium) => return Ok(medium),
        }
        tries += 1;
    }
}

/// Whether a refusal to identify a medium came from an anchor, such as a later version's.
fn has_anchor(medium: &Medium) -> bool {
    medium.peek(0).is_ok_and(|first| anchor::claims(&first).is_some())
}

/// A copy of the fast device leads to the original's disk. Writing to that would leave the
/// original stale.
fn refuse_copy(path: &Path, anchor: &Anchor, disk: &str) -> Result<()> {
    let original = resolve(&anchor.superblock.members[0].path, path);
    let is_twin = || {
        let found =
            Medium::open_to_identify(&original).ok().and_then(|medium| identify(&medium).ok());
        found.is_some_and(|found| found.superblock.member == 0 && found.pairing == anchor.pairing)
    };
    if is_same_device(path, &original) || !is_twin() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "it is a copy of {}, whose disk is {disk}; give the disk to use {}",
        original.display(),
        advice("with the mount option hdd= or with --hdd", "in `hdd`")
    )))
}
