//! Reads a tree of the host into memory, all but its file data, so that `restore` can plan.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use zonal::volume::acl;
use zonal::{FileKind, SetAttr};

use super::host::{Directory, Identity, identity};
use super::{MAX_DEPTH, warn};

pub struct Node {
    pub name: OsString,
    pub kind: FileKind,
    /// Its mode, owner and times.
    pub attributes: SetAttr,
    pub rdev: u32,
    pub size: u64,
    /// Set if it has other names, and so may be met again.
    pub shared: Option<Identity>,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// A symbolic link's target.
    pub target: Vec<u8>,
    /// The bytes of a file that are not holes.
    pub data: Vec<Range<u64>>,
    /// A directory's entries, by name.
    pub children: Vec<Node>,
}

/// Reads the tree under `top`, which messages call `shown`, leaving out the volume's own `images`.
pub fn scan(top: &Directory, shown: &Path, images: &[Identity]) -> Result<Node> {
    scan_entry(top, OsStr::new("."), shown, images, 0)
}

fn scan_entry(
    parent: &Directory,
    name: &OsStr,
    shown: &Path,
    images: &[Identity],
    depth: usize,
) -> Result<Node> {
    let context = || format!("cannot read {}", shown.display());
    let mut node = describe(parent, name, shown).with_context(context)?;
    if node.kind != FileKind::Directory {
        return Ok(node);
    }
    ensure!(
        depth <= MAX_DEPTH,
        "{}: it lies too deep; restore it by itself, with --into",
        shown.display()
    );
    let directory = parent.subdirectory(name).with_context(context)?;
    let listing = fs::read_dir(directory.entry(".")).and_then(|entries| {
        entries
            .map(|entry| {
                entry.and_then(|entry| Ok((entry.file_name(), identity(&entry.metadata()?))))
            })
            .collect()
    });
    let mut listing: Vec<_> = listing.with_context(context)?;
    listing.sort_unstable();
    for (name, found) in listing {
        let shown = shown.join(&name);
        if images.contains(&found) {
            warn(&shown, "left out, as it is the volume itself");
        } else {
            node.children.push(scan_entry(&directory, &name, &shown, images, depth + 1)?);
        }
    }
    Ok(node)
}

fn describe(parent: &Directory, name: &OsStr, shown: &Path) -> Result<Node> {
    let path = parent.entry(name);
    let metadata = fs::symlink_metadata(&path)?;
    let kind = FileKind::of_mode(metadata.mode()).context("it is of an unknown type")?;
    let mut attributes = SetAttr::default();
    attributes.permissions = Some(metadata.mode());
    (attributes.uid, attributes.gid) = (Some(metadata.uid()), Some(metadata.gid()));
    (attributes.atime, attributes.mtime) = (Some(metadata.accessed()?), Some(metadata.modified()?));
    Ok(Node {
        name: name.to_owned(),
        kind,
        attributes,
        // Linux's device numbers have 32 bits, which glibc keeps in the low half.
        rdev: metadata.rdev() as u32,
        size: metadata.len(),
        shared: (kind != FileKind::Directory && metadata.nlink() > 1).then(|| identity(&metadata)),
        xattrs: xattrs(&path, shown)?,
        target: match kind {
            FileKind::Symlink => fs::read_link(&path)?.into_os_string().into_vec(),
            _ => Vec::new(),
        },
        data: match kind {
            FileKind::File => data_ranges(&parent.read(name)?, metadata.len())?,
            _ => Vec::new(),
        },
        children: Vec::new(),
    })
}

fn xattrs(path: &Path, shown: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let names = match xattr::list(path) {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => return Ok(Vec::new()),
        names => names?,
    };
    let mut xattrs = Vec::new();
    for name in names {
        let Some(value) = xattr::get(path, &name)? else { continue };
        let name = name.into_vec();
        if name.starts_with(b"system.") && !acl::is_acl(&name) {
            warn(shown, format!("{} is left out, as Zonal has no such thing", name.escape_ascii()));
        } else {
            xattrs.push((name, value));
        }
    }
    Ok(xattrs)
}

fn data_ranges(file: &File, size: u64) -> io::Result<Vec<Range<u64>>> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    while end < size {
        let (start, hole) = match lseek(file, end as _, Whence::SeekData) {
            Ok(start) => (start as u64, lseek(file, start, Whence::SeekHole)? as u64),
            Err(Errno::ENXIO) => break,
            // The file system cannot tell where its holes are.
            Err(Errno::EINVAL) => (end, size),
            Err(errno) => return Err(errno.into()),
        };
        end = hole.max(start + 1).min(size);
        ranges.extend((start < end).then_some(start..end));
    }
    Ok(ranges)
}
