//! Answers the requests about snapshots.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::host::Host;
use crate::error::{Error, Result};
use crate::format::op::Timestamp;
use crate::units::Ino;
use crate::volume::{NewSnapshot, Volume};

/// The name in a volume's root that leads to its snapshots, unless a file has it.
pub const SNAPSHOT_DIRECTORY: &str = ".snapshots";

/// A snapshot, as `zonal snapshot list` shows it.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListedSnapshot {
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    /// What deleting it, and no other, would free.
    pub exclusive_bytes: u64,
}

pub fn list(volume: &Volume) -> Result<Vec<ListedSnapshot>> {
    let listed = volume.snapshots()?.into_iter().map(|snapshot| ListedSnapshot {
        name: snapshot.name,
        created: Timestamp::from(snapshot.created).seconds,
        exclusive_bytes: snapshot.exclusive_bytes,
    });
    Ok(listed.collect())
}

/// A snapshot's root directory.
pub fn root(volume: &Volume, name: &str) -> Result<Ino> {
    volume.snapshot_root(name).map_err(|error| match error {
        Error::NotFound => Error::Refused(format!(
            "it has no snapshot named {name:?}; `zonal snapshot list` shows those that it has"
        )),
        other => other,
    })
}

/// Takes a snapshot of all that programs have written. One without a name is temporary.
pub fn create(host: &dyn Host, name: Option<&str>) -> Result<NewSnapshot> {
    let refusal = |why: &str| Error::Refused(why.into());
    let created = host.volume().create_snapshot_pausing(name, &|take| host.drained(take));
    created.map_err(|error| match error {
        Error::Exists => refusal("it has a snapshot of that name; delete it, or choose another"),
        Error::NoSpace => {
            refusal("it is too full for a snapshot; delete files or snapshots, or grow it")
        }
        other => other,
    })
}

/// Returns whether that was the last snapshot.
pub fn delete(host: &dyn Host, root: Ino) -> Result<bool> {
    host.volume().delete_snapshot(root).inspect(|_| host.space_changed())
}

/// Keeps one moment of a volume readable until it is dropped.
pub struct Moment {
    host: Arc<dyn Host>,
    /// The root of a temporary snapshot, or the volume's own if that cannot change.
    pub root: Ino,
}

impl Moment {
    pub fn take(host: Arc<dyn Host>) -> Result<Moment> {
        let root = if host.volume().is_writable() { create(&*host, None)?.root } else { Ino::ROOT };
        Ok(Moment { host, root })
    }
}

impl Drop for Moment {
    fn drop(&mut self) {
        if self.root != Ino::ROOT
            && let Err(error) = delete(&*self.host, self.root)
        {
            log::warn!("a backup's snapshot stays until the volume is opened again: {error}");
        }
    }
}
