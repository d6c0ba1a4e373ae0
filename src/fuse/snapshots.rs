//! The tree that a mount shows: the volume's, and its snapshots under `.snapshots`.
//!
//! That directory is in no listing. It exists only while there is a snapshot, and while the root has
//! no entry of its name.

use crate::control::SNAPSHOT_DIRECTORY;
use crate::error::{Error, Result};
use crate::units::Ino;
use crate::volume::{Attr, DirEntry, Volume};

/// No snapshot has the number in its top bits.
pub const DIRECTORY: Ino = Ino(u64::MAX << 48 | Ino::ROOT.0);
/// The cookies up to this are those of `.` and `..`.
const LAST_DOT_COOKIE: u64 = 2;

/// Whether the inode is `.snapshots` or the root of a snapshot. Those come and go without the kernel's
/// knowledge, so it must not cache them.
pub fn is_transient(ino: Ino) -> bool {
    ino != Ino::ROOT && ino.live() == Ino::ROOT
}

pub fn attr(volume: &Volume, ino: Ino) -> Result<Attr> {
    if ino != DIRECTORY {
        return volume.attr(ino);
    }
    let nlink = 2 + volume.snapshot_roots().len() as u32;
    Ok(Attr { ino, nlink, permissions: 0o555, ..volume.attr(Ino::ROOT)? })
}

pub fn lookup(volume: &Volume, directory: Ino, name: &[u8]) -> Result<Attr> {
    match (directory, name) {
        (DIRECTORY, b".") => attr(volume, DIRECTORY),
        (DIRECTORY, b"..") => volume.attr(Ino::ROOT),
        (DIRECTORY, _) => {
            volume.attr(volume.snapshot_root(str::from_utf8(name).or(Err(Error::NotFound))?)?)
        }
        (_, b"..") if is_transient(directory) => attr(volume, DIRECTORY),
        _ => match volume.lookup(directory, name) {
            Err(Error::NotFound) if leads_to_snapshots(volume, directory, name) => {
                attr(volume, DIRECTORY)
            }
            found => unless_deleted(volume, directory, found),
        },
    }
}

fn leads_to_snapshots(volume: &Volume, directory: Ino, name: &[u8]) -> bool {
    directory == Ino::ROOT
        && name == SNAPSHOT_DIRECTORY.as_bytes()
        && !volume.snapshot_roots().is_empty()
}

/// As [`Volume::read_dir`].
pub fn read_dir(
    volume: &Volume,
    directory: Ino,
    after: u64,
    limit: usize,
) -> Result<Vec<DirEntry>> {
    if directory != DIRECTORY {
        return unless_deleted(volume, directory, volume.read_dir(directory, after, limit));
    }
    let mut roots = volume.snapshot_roots();
    roots.sort_unstable_by_key(|&(_, root)| root);
    let entries = roots.into_iter().filter_map(|(name, root)| {
        let cookie =
            Some(LAST_DOT_COOKIE + u64::from(root.snapshot()?.0)).filter(|&it| it > after)?;
        Some(DirEntry { cookie, name: name.into(), attr: volume.attr(root).ok()? })
    });
    Ok(entries.take(limit).collect())
}

/// Programs take ENOENT for the end of a listing or the absence of a file. One that is still in a
/// deleted snapshot must not conclude that.
fn unless_deleted<T>(volume: &Volume, directory: Ino, result: Result<T>) -> Result<T> {
    match result {
        Err(Error::NotFound)
            if directory.snapshot().is_some() && volume.attr(directory).is_err() =>
        {
            Err(Error::Refused("the snapshot has been deleted".into()))
        }
        other => other,
    }
}
