//! The commands that list, copy or reshape a volume: `ls`, `backup`, `restore`, `grow`, `tune`, `gc`.

pub mod backup;
pub mod gc;
mod hints;
mod host;
pub mod list;
pub mod reshape;
pub mod restore;
mod source;

use std::ffi::OsStr;
use std::path::{Component, Path};

use anyhow::{Result, bail};
use zonal::cli::output::printable;
use zonal::fuse::mount_table;
use zonal::{Attr, Files, Volume};

use crate::idle::on_device;

/// The exit status when the volume is damaged, as fsck(8) has it.
const DAMAGED: u8 = 4;
/// A walk holds a descriptor for each level, and a process has 1024 by default.
const MAX_DEPTH: usize = 900;
/// File data is copied in pieces of this size.
const PIECE_BYTES: usize = 4 << 20;

/// Fails if the device is mounted. `instead` says what to do with the mount point.
fn refuse_mounted(device: &Path, instead: impl Fn(&str) -> String) -> Result<()> {
    if device.is_dir() {
        bail!("{}: it is a directory; name the volume's image or device", device.display());
    }
    // If the device cannot be looked up, opening it will say why.
    let mounts = mount_table::of(device).unwrap_or_default();
    if let Some(mount) = mounts.iter().find(|mount| !mount.is_dead()) {
        let directory = mount.directory.display().to_string();
        let instead = instead(&directory);
        bail!("{}: it is mounted on {directory}; unmount it first, or {instead}", device.display());
    }
    Ok(())
}

/// Opens whatever can be read of a volume, prints what cannot, and says whether there was any such.
fn open_to_read(device: &Path, hdd: Option<&Path>) -> Result<(Files, bool)> {
    let (volume, losses) = on_device(device, || Volume::open_for_salvage(device, hdd))?;
    losses.iter().for_each(|loss| warn(device, loss));
    Ok((Files::new(volume), !losses.is_empty()))
}

/// What the host knows a volume's devices by. A hard disk may be missing.
fn identities(device: &Path, volume: &Volume) -> Result<Vec<host::Identity>> {
    let disk = volume.status().hdd.and_then(|hdd| std::fs::metadata(hdd.path).ok());
    Ok([device.metadata()?].iter().chain(&disk).map(host::identity).collect())
}

/// The names that lead from a volume's root to `path`.
fn names_in(path: &Path) -> Result<Vec<&OsStr>> {
    let name = |component| match component {
        Component::Normal(name) => Some(Ok(name)),
        Component::ParentDir => Some(Err(anyhow::anyhow!(
            "{}: give the path from the volume's root, without `..`",
            path.display()
        ))),
        _ => None,
    };
    path.components().filter_map(name).collect()
}

/// Finds a path within a volume.
fn resolve(files: &Files, path: &Path) -> Result<Attr> {
    names_in(path)?;
    files.attr(path).map_err(|error| {
        anyhow::anyhow!("{}: {error} in the volume; `zonal ls -R` lists it", path.display())
    })
}

/// A name under which a file waits until it is whole.
fn partial_name() -> String {
    format!(".zonal-partial-{}", uuid::Uuid::new_v4().simple())
}

fn warn(path: &Path, what: impl std::fmt::Display) {
    eprintln!("zonal: {}", printable(&format!("{}: {what}", path.display())));
}
