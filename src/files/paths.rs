//! Follows a path from a volume's root.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::{Error, Result};
use crate::meta::inode::FileKind;
use crate::units::Ino;
use crate::volume::{Attr, Volume};

/// The most symbolic links that one path may lead through, as on Linux.
const MAX_LINKS: u32 = 40;

/// What to do if a path's last name is a symbolic link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastLink {
    Follow,
    Keep,
}

/// Where a path ends.
pub struct Found {
    pub directory: Ino,
    /// `.` for the root.
    pub name: Vec<u8>,
    /// `None` if the directory has no such name.
    pub attr: Option<Attr>,
}

impl Found {
    pub fn existing(&self) -> Result<Attr> {
        self.attr.ok_or(Error::NotFound)
    }
}

/// Adds a path's names to those that are still to be looked up, of which the last comes next.
fn push_names(remaining: &mut Vec<Vec<u8>>, path: &[u8]) {
    remaining
        .extend(path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(Vec::from));
}

/// The attributes of what is at `path` in the tree that has this `root`, which may be a snapshot's.
pub fn attr_below(volume: &Volume, root: Ino, path: &Path) -> Result<Attr> {
    find(volume, root, path, LastLink::Keep)?.existing()
}

pub fn find(volume: &Volume, root: Ino, path: &Path, last_link: LastLink) -> Result<Found> {
    let (mut directory, mut remaining, mut links) = (root, Vec::new(), 0);
    push_names(&mut remaining, path.as_os_str().as_bytes());
    loop {
        let name = remaining.pop().unwrap_or_else(|| ".".into());
        let attr = match volume.lookup(directory, &name) {
            Err(Error::NotFound) if remaining.is_empty() => {
                return Ok(Found { directory, name, attr: None });
            }
            found => found?,
        };
        let follows = !remaining.is_empty() || last_link == LastLink::Follow;
        if attr.kind == FileKind::Symlink && follows {
            links += 1;
            if links > MAX_LINKS {
                return Err(Error::invalid("the path leads through too many symbolic links"));
            }
            let target = volume.read_link(attr.ino)?;
            push_names(&mut remaining, &target);
            directory = if target.starts_with(b"/") { root } else { directory };
        } else if remaining.is_empty() {
            return Ok(Found { directory, name, attr: Some(attr) });
        } else {
            directory = attr.ino;
        }
    }
}
