//! Converts between the volume's types and FUSE's.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, RenameFlags, TimeOrNow};

use crate::error::{Error, Result};
use crate::meta::inode::FileKind;
use crate::units::{BLOCK_BYTES, BLOCK_SIZE};
use crate::volume::{Allocate, Attr, RenameMode, XattrMode};

/// Inode numbers are never reused, so all inodes have the same generation.
pub const GENERATION: Generation = Generation(0);

impl From<Error> for Errno {
    fn from(error: Error) -> Errno {
        Errno::from_i32(error.errno())
    }
}

pub fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    let Attr { size, atime, mtime, ctime, nlink, uid, gid, rdev, .. } = *attr;
    FileAttr {
        ino: INodeNo(attr.ino.0),
        // Some programs take a directory of size 0 for an empty one.
        size: if attr.kind == FileKind::Directory { BLOCK_BYTES } else { size },
        blocks: attr.allocated / 512,
        atime,
        mtime,
        ctime,
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(attr.kind),
        perm: attr.permissions as u16,
        nlink,
        uid,
        gid,
        rdev,
        blksize: BLOCK_SIZE as u32,
        flags: 0,
    }
}

pub fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Error::invalid("unsupported rename flags")),
    }
}

pub fn allocate_mode(mode: i32) -> Result<Allocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate::Reserve { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate::Zero { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Allocate::PunchHole),
        _ => Err(Error::Unsupported),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::invalid("conflicting xattr flags")),
    }
}
