//! Finds, locks and identifies the devices of a volume, given the path of the first.
//!
//! A superblock records where both devices of a pair were last seen. Two image files in one
//! directory are recorded by their names alone, so they can be moved or copied together.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use serde_bytes::ByteBuf;

use super::anchors::identify;
use super::disk_identity::{check_disk, check_identity, of_disk, refusal};
use crate::device::{Access, Backend, Geometry, Medium, OpenError, Pair, ZonedDevice};
use crate::error::{Error, Result};
use crate::format::anchor::{Anchor, Superblock};

/// A daemon that is killed may let go of its disk a moment after its fast device.
const BUSY_TRIES: u32 = 10;
const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// What a superblock should record of where a pair's devices are.
pub type Paths = [ByteBuf; 2];

/// A volume's devices, locked.
pub struct Members {
    pub superblock: Superblock,
    pub fast: Medium,
    pub disk: Option<(Medium, PathBuf)>,
    pub paths: Option<Paths>,
}

/// Opens the volume at `path` as one zoned device. `hdd` overrides the recorded path of its disk.
pub fn open_device(
    path: &Path,
    access: Access,
    hdd: Option<&Path>,
) -> Result<Arc<dyn ZonedDevice>> {
    Members::open(path, access, None, hdd)?.into_device()
}

/// Opens a volume to read what is left of it, with a disk that may be stale or have lost its
/// anchors, or with none. That is safe, since each block is verified. The text says why there is none.
pub fn open_remains(
    path: &Path,
    hdd: Option<&Path>,
) -> Result<(Arc<dyn ZonedDevice>, Option<String>)> {
    let (fast, anchor) = open_fast(path, Access::Read, None, hdd)?;
    let superblock = &anchor.superblock;
    let Some(member) = superblock.disk() else {
        return Ok((zoned(fast, superblock.geometry())?, None));
    };
    let fast = zoned_exactly(fast, superblock.members[0].geometry)?;
    let disk_path = hdd.map_or_else(|| resolve(&member.path, path), Path::to_owned);
    let name = disk_path.display().to_string();
    let disk = open_disk(path, &disk_path, Access::Read).and_then(|disk| {
        identify(&disk)
            .map_or(Ok(()), |found| check_identity(superblock, &found.superblock, &name))?;
        zoned(disk, member.geometry).map_err(|error| of_disk(&name, error))
    });
    Ok(match disk {
        Ok(disk) => (Arc::new(Pair::new(fast, disk, name)), None),
        Err(why) => {
            (Arc::new(Pair::without_disk(fast, member.geometry, name)), Some(why.to_string()))
        }
    })
}

impl Members {
    pub fn open(
        path: &Path,
        access: Access,
        backend: Option<Backend>,
        hdd: Option<&Path>,
    ) -> Result<Members> {
        let (fast, anchor) = open_fast(path, access, backend, hdd)?;
        let Some(member) = anchor.superblock.disk() else {
            return Ok(Members { superblock: anchor.superblock, fast, disk: None, paths: None });
        };
        let disk_path = hdd.map_or_else(|| resolve(&member.path, path), Path::to_owned);
        let name = disk_path.display().to_string();
        let disk = open_disk(path, &disk_path, access)?;
        let found = identify(&disk).map_err(|error| match error {
            Error::Refused(_) if !has_anchor(&disk) => refusal(&name, "holds no Zonal volume"),
            other => of_disk(&name, other),
        })?;
        check_disk(&anchor, &found, &name)?;
        if access == Access::Write && hdd.is_none() {
            refuse_copy(path, &anchor, &name)?;
        }
        let paths = Some(paths(path, &disk_path)?);
        Ok(Members { superblock: anchor.superblock, fast, disk: Some((disk, disk_path)), paths })
    }

    /// The device that has the volume's last zones.
    pub fn last(&mut self) -> &mut Medium {
        self.disk.as_mut().map_or(&mut self.fast, |(disk, _)| disk)
    }

    pub fn into_device(self) -> Result<Arc<dyn ZonedDevice>> {
        let members = &self.superblock.members;
        let Some((disk, path)) = self.disk else { return zoned(self.fast, members[0].geometry) };
        let name = std::path::absolute(path)?.display().to_string();
        let disk = zoned(disk, members[1].geometry).map_err(|error| of_disk(&name, error))?;
        Ok(Arc::new(Pair::new(zoned_exactly(self.fast, members[0].geometry)?, disk, name)))
    }
}

fn zoned(medium: Medium, recorded: Geometry) -> Result<Arc<dyn ZonedDevice>> {
    let geometry = medium.geometry().unwrap_or(recorded);
    Ok(medium.into_device(geometry)?)
}

/// The disk's zones are numbered after the fast device's, so that must not seem to have grown.
fn zoned_exactly(medium: Medium, recorded: Geometry) -> Result<Arc<dyn ZonedDevice>> {
    let geometry = Geometry { zones: recorded.zones, ..medium.geometry().unwrap_or(recorded) };
    Ok(medium.into_device(geometry)?)
}

fn open_fast(
    path: &Path,
    access: Access,
    backend: Option<Backend>,
    hdd: Option<&Path>,
) -> Result<(Medium, Anchor)> {
    let medium = Medium::open(path, access, backend)?;
    let anchor = identify(&medium)?;
    let superblock = &anchor.superblock;
    if superblock.member != 0 {
        return Err(Error::Refused(format!(
            "it is the hard disk of a volume with two devices; name the fast device, which was last \
             seen at {}",
            resolve(&superblock.members[0].path, path).display()
        )));
    }
    if hdd.is_some() && superblock.disk().is_none() {
        return Err(Error::invalid("the volume has no hard disk; leave hdd out"));
    }
    Ok((medium, anchor))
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
    medium.peek(0).is_ok_and(|first| crate::format::anchor::claims(&first).is_some())
}

/// A copy of the fast device leads to the original's disk. Writing to that would leave the
/// original stale.
fn refuse_copy(path: &Path, anchor: &Anchor, disk: &str) -> Result<()> {
    let original = resolve(&anchor.superblock.members[0].path, path);
    let is_twin = || {
        let found = Medium::glance(&original).ok().and_then(|medium| identify(&medium).ok());
        found.is_some_and(|found| found.superblock.member == 0 && found.pairing == anchor.pairing)
    };
    if is_same_device(path, &original) || !is_twin() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "it is a copy of {}, whose disk is {disk}; give the disk to use with the mount option hdd= \
         or with --hdd",
        original.display()
    )))
}

pub(crate) fn is_same_device(a: &Path, b: &Path) -> bool {
    let identity = |path| {
        let file = fs::metadata(path).ok()?;
        let is_device = file.file_type().is_block_device();
        Some(if is_device { (file.rdev(), None) } else { (file.dev(), Some(file.ino())) })
    };
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

/// Where a recorded path leads, as seen from the device that it was read from.
fn resolve(recorded: &[u8], beside: &Path) -> PathBuf {
    let beside = beside.canonicalize().unwrap_or_else(|_| beside.to_owned());
    beside.parent().unwrap_or(Path::new("/")).join(OsStr::from_bytes(recorded))
}

/// What to record of two devices that exist. A link such as those in /dev/disk/by-id stays a link.
pub(crate) fn paths(fast: &Path, disk: &Path) -> io::Result<Paths> {
    let real = [fast.canonicalize()?, disk.canonicalize()?];
    let siblings = real[0].parent() == real[1].parent() && real.iter().all(|path| path.is_file());
    let record = |given: &Path, real: &Path| {
        let given = std::path::absolute(given)?;
        let path = match (given.parent(), given.file_name(), real.file_name()) {
            (.., Some(name)) if siblings => PathBuf::from(name),
            (Some(parent), Some(name), _) => parent.canonicalize()?.join(name),
            _ => real.to_owned(),
        };
        io::Result::Ok(ByteBuf::from(path.into_os_string().into_vec()))
    };
    Ok([record(fast, &real[0])?, record(disk, &real[1])?])
}
