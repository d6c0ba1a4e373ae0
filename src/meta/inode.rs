//! An inode in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cow_map::Keyed;
use super::directory::Directory;
use super::zone_file::ZoneFile;
use crate::error::{Error, Result};
use crate::format::op::InodeRecord;
use crate::units::Ino;

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum FileKind {
    /// A regular file.
    File = 0o100_000,
    /// A directory.
    Directory = 0o040_000,
    /// A symbolic link.
    Symlink = 0o120_000,
    /// A named pipe.
    Fifo = 0o010_000,
    /// A Unix socket.
    Socket = 0o140_000,
    /// A character device.
    CharDevice = 0o020_000,
    /// A block device.
    BlockDevice = 0o060_000,
}

/// The bits of a mode that are not its type.
pub const PERMISSIONS: u32 = 0o7777;
pub const SETUID: u32 = 0o4000;
pub const SETGID: u32 = 0o2000;

impl FileKind {
    #[doc(hidden)]
    pub fn of_mode(mode: u32) -> Option<FileKind> {
        use FileKind::*;
        let kinds = [File, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice];
        kinds.into_iter().find(|&kind| kind as u32 == mode & !PERMISSIONS)
    }
}

/// Values are shared, so that a change during a checkpoint does not copy those beside it.
pub(super) type Xattrs = BTreeMap<Box<[u8]>, Arc<[u8]>>;

#[derive(Clone)]
pub(super) struct Inode {
    /// Its mode always has a valid type, which never changes.
    pub record: InodeRecord,
    pub body: Body,
    pub xattrs: Option<Arc<Xattrs>>,
}

#[derive(Clone)]
pub(super) enum Body {
    File(ZoneFile),
    Directory(Directory),
    Symlink(Box<[u8]>),
    Special,
}

impl Keyed for Inode {
    type Key = Ino;

    fn key(&self) -> Ino {
        self.record.ino
    }
}

impl Inode {
    /// An inode with nothing in it, or `None` if the record's mode has no valid type.
    pub fn new(record: InodeRecord) -> Option<Inode> {
        let body = match FileKind::of_mode(record.mode)? {
            FileKind::File => Body::File(ZoneFile::default()),
            FileKind::Directory => Body::Directory(Directory::default()),
            FileKind::Symlink => Body::Symlink(Box::default()),
            _ => Body::Special,
        };
        Some(Inode { record, body, xattrs: None })
    }

    pub fn kind(&self) -> FileKind {
        FileKind::of_mode(self.record.mode).expect("the type was checked when the inode was made")
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.body, Body::Directory(_))
    }

    pub fn as_file(&self) -> Option<&ZoneFile> {
        match &self.body {
            Body::File(file) => Some(file),
            _ => None,
        }
    }

    pub fn file(&self) -> Result<&ZoneFile> {
        match &self.body {
            Body::File(file) => Ok(file),
            Body::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::invalid("not a regular file")),
        }
    }

    pub fn directory(&self) -> Result<&Directory> {
        match &self.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.as_ref()?.get(name).map(|value| &**value)
    }

    pub fn xattrs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.xattrs.iter().flat_map(|xattrs| xattrs.iter()).map(|(name, value)| (&**name, &**value))
    }
}
