//! The commands that list, copy or reshape a volume: `ls`, `backup`, `restore`, `grow`, `tune`, `gc`.

pub mod backup;
pub mod gc;
mod hints;
mod host;
pub mod list;
mod reading;
pub mod reshape;
pub mod restore;
mod source;

use std::ffi::OsStr;
use std::path::{Component, Path};

use anyhow::{Result, bail};
use zonal::Status;
use zonal::cli::output::printable;
use zonal::fuse::mount_table;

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

/// What the host knows a volume's devices by. A hard disk may be missing.
fn identities(target: &Path, status: &Status) -> Result<Vec<host::Identity>> {
    let mount = if target.is_dir() { mount_table::at(target)? } else { None };
    let first = mount.map_or(target.into(), |mount| mount.device);
    let paths = [first].into_iter().chain(status.hdd.as_ref().map(|hdd| hdd.path.clone().into()));
    Ok(paths.filter_map(|path| Some(host::identity(&path.metadata().ok()?))).collect())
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

/// A name under which a file waits until it is whole.
fn partial_name() -> String {
    format!(".zonal-partial-{}", uuid::Uuid::new_v4().simple())
}

fn warn(path: &Path, what: impl std::fmt::Display) {
    eprintln!("zonal: {}", printable(&format!("{}: {what}", path.display())));
}
