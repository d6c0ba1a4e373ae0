//! Attributes, and holding inodes.

use std::collections::hash_map::Entry;
use std::time::SystemTime;

use super::{Core, Volume, acl};
use crate::error::Result;
use crate::format::op::{InodeRecord, Timestamp};
use crate::meta::inode::{FileKind, PERMISSIONS};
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

const SETUID: u32 = 0o4000;
pub(super) const SETGID: u32 = 0o2000;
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
        self.core.store.lock().namespace().inode(ino).map(Attr::of)
    }

    /// Changes an inode's attributes, all at once, and returns them.
    pub fn set_attr(&self, ino: Ino, change: &SetAttr) -> Result<Attr> {
        let _file = change.size.map(|_| self.core.file_lock(ino).write());
        let mut store = match change.size {
            Some(size) => self.core.truncate(ino, size)?,
            None => self.core.begin()?,
        };
        store.namespace().inode(ino)?;
        store.edit(ino, |record| change.apply(record));
        if change.permissions.is_some() {
            acl::follow_mode(&mut store, ino)?;
        }
        store.namespace().inode(ino).map(Attr::of)
    }

    /// Keeps an inode, and its data, even if it loses its last name. Each call needs a
    /// [`Volume::release`]; closing the volume or a crash releases all.
    pub fn hold(&self, ino: Ino) -> Result<()> {
        let store = self.core.store.lock();
        store.namespace().inode(ino)?;
        self.core.add_hold(ino);
        Ok(())
    }

    /// Undoes `count` holds.
    pub fn release(&self, ino: Ino, count: u64) {
        match self.core.holds.lock().entry(ino) {
            Entry::Occupied(held) if *held.get() <= count => drop(held.remove()),
            Entry::Occupied(mut held) => return *held.get_mut() -= count,
            Entry::Vacant(_) => return,
        }
        self.core.delete_if_orphan(ino);
    }
}

impl Core {
    /// The caller has the store locked, and has found the inode in it.
    pub(super) fn add_hold(&self, ino: Ino) {
        *self.holds.lock().entry(ino).or_default() += 1;
    }

    pub(super) fn is_orphan(&self, store: &Store, ino: Ino) -> bool {
        store.namespace().inode(ino).is_ok_and(|inode| inode.record.nlink == 0)
            && !self.holds.lock().contains_key(&ino)
    }

    /// On a volume that takes no changes the orphan stays, and the next mount deletes it.
    pub(super) fn delete_if_orphan(&self, ino: Ino) {
        if !self.is_orphan(&self.store.lock(), ino) {
            return;
        }
        if let Ok(mut store) = self.begin()
            && self.is_orphan(&store, ino)
        {
            store.delete(ino);
        }
    }
}
