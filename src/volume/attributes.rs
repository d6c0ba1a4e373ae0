//! The attributes of inodes.

use std::time::SystemTime;

use super::{Volume, acl};
use crate::error::Result;
use crate::format::op::{InodeRecord, Timestamp};
use crate::meta::inode::{FileKind, PERMISSIONS, SETGID, SETUID};
use crate::meta::namespace::InodeInfo;
use crate::meta::store::Store;
use crate::units::{BLOCK_BYTES, Ino};

/// An inode's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attr {
    /// The inode's number.
    pub ino: Ino,
    /// Its type.
    pub kind: FileKind,
    /// The low 12 bits of its mode.
    pub permissions: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its link count.
    pub nlink: u32,
    /// A device file's device number.
    pub rdev: u32,
    /// The length of a file, or of a symbolic link's target.
    pub size: u64,
    /// The bytes of a file that are written or reserved, in whole blocks.
    pub allocated: u64,
    /// The access time. Reading does not change it.
    pub atime: SystemTime,
    /// When the contents last changed.
    pub mtime: SystemTime,
    /// When anything about the inode last changed.
    pub ctime: SystemTime,
}

impl Attr {
    pub(super) fn of(inode: InodeInfo) -> Attr {
        let InodeRecord { ino, mode, uid, gid, nlink, rdev, size, atime, mtime, ctime, .. } =
            inode.record;
        Attr {
            ino,
            kind: inode.kind,
            permissions: mode & PERMISSIONS,
            uid,
            gid,
            nlink,
            rdev,
            size,
            allocated: inode.blocks * BLOCK_BYTES,
            atime: atime.into(),
            mtime: mtime.into(),
            ctime: ctime.into(),
        }
    }
}

/// The attributes to change. Those that are `None` stay, except as noted.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SetAttr {
    /// The low 12 bits of the mode.
    pub permissions: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// Truncates or extends a file, and releases what is reserved beyond the new end.
    pub size: Option<u64>,
    /// The access time.
    pub atime: Option<SystemTime>,
    /// The modification time. With a new size, `None` means now.
    pub mtime: Option<SystemTime>,
    /// The change time. `None` means now.
    pub ctime: Option<SystemTime>,
    /// Clears setuid, and setgid if the group may execute, as a write or a new owner must.
    pub drop_privileges: bool,
}

const GROUP_EXECUTE: u32 = 0o010;

impl SetAttr {
    pub(super) fn apply(&self, record: &mut InodeRecord) {
        let now = Timestamp::now();
        if let Some(permissions) = self.permissions {
            record.mode = record.mode & !PERMISSIONS | permissions & PERMISSIONS;
        }
        if self.drop_privileges {
            record.mode &= !if record.mode & GROUP_EXECUTE == 0 { SETUID } else { SETUID | SETGID };
        }
        record.uid = self.uid.unwrap_or(record.uid);
        record.gid = self.gid.unwrap_or(record.gid);
        record.size = self.size.unwrap_or(record.size);
        record.atime = self.atime.map_or(record.atime, Into::into);
        record.mtime =
            self.mtime.map(Into::into).or(self.size.map(|_| now)).unwrap_or(record.mtime);
        record.ctime = self.ctime.map_or(now, Into::into);
    }
}

impl Volume {
    /// An inode's attributes.
    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        self.core.store.lock().namespace().any_inode(ino).map(Attr::of)
    }

    /// Changes an inode's attributes, all at once, and returns them.
    pub fn set_attr(&self, ino: Ino, change: &SetAttr) -> Result<Attr> {
        let _file = change.size.map(|_| self.core.file_lock(ino).write());
        let need = |store: &Store| acl::need_to_follow(&store.namespace(), ino, change.permissions);
        let mut store = match change.size {
            Some(size) => self.core.truncate(ino, size, need)?,
            None => self.core.begin_with(need)?,
        };
        store.namespace().inode(ino)?;
        store.edit(ino, |record| change.apply(record));
        if change.permissions.is_some() {
            acl::follow_mode(&mut store, ino)?;
        }
        let attr = Attr::of(store.namespace().inode(ino)?);
        if change.size.is_some() && self.core.end_removal(store) {
            // The truncated extents have only now been freed, so the allocated bytes are read
            // again. The file may have been deleted meanwhile.
            return Ok(Attr { allocated: self.attr(ino).map_or(0, |now| now.allocated), ..attr });
        }
        Ok(attr)
    }
}
