//! Creating inodes, and telling the kernel of one under its name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Generation, INodeNo, Owner, ReplyCreate, ReplyEntry};

use super::attributes::TTL;
use super::caller::Caller;
use super::convert::GENERATION;
use super::reply::answer;
use super::server::Server;
use super::snapshots;
use crate::error::Result;
use crate::meta::inode::{FileKind, PERMISSIONS};
use crate::units::Ino;
use crate::volume::{Attr, NewInode};

pub fn new_inode(
    kind: FileKind,
    mode: u32,
    umask: u32,
    Owner { uid, gid }: Owner,
) -> NewInode<'static> {
    NewInode { umask, uid, gid, ..NewInode::new(kind, mode & PERMISSIONS) }
}

impl Server {
    /// Holds an inode that the kernel is about to be told of.
    pub fn held(&self, attr: Result<Attr>) -> Result<Attr> {
        match attr? {
            attr @ Attr { ino: snapshots::DIRECTORY, .. } => Ok(attr),
            attr => self.volume.hold(attr.ino).map(|()| attr),
        }
    }

    pub fn reply_entry(&self, reply: ReplyEntry, attr: Result<Attr>) {
        answer!(reply, self.held(attr), attr => {
            let (attr, generation) = self.with_generation(attr);
            let (ttl, shown) = self.present(&attr);
            self.stale_files.announce(attr.ino, generation);
            let name_ttl = if snapshots::is_transient(attr.ino) { ttl } else { TTL };
            reply.entry_with_ttls(&ttl, &name_ttl, &shown, generation)
        })
    }

    /// An inode's generation, with attributes that are not older than that.
    pub fn with_generation(&self, attr: Attr) -> (Attr, Generation) {
        match self.stale_files.generation(attr.ino) {
            Some(generation) => (self.volume.attr(attr.ino).unwrap_or(attr), generation),
            None => (attr, GENERATION),
        }
    }

    pub fn make(&self, parent: INodeNo, name: &OsStr, new: &NewInode<'_>) -> Result<Attr> {
        self.space.before_change();
        self.names_changed(self.volume.create(Ino(parent.0), name.as_bytes(), new))
    }

    /// Opens a file that has just been made. The kernel caches it for at most `longest_ttl`.
    pub fn reply_created(
        self: &Arc<Self>,
        reply: ReplyCreate,
        caller: &Caller,
        flags: i32,
        longest_ttl: Duration,
        attr: Result<Attr>,
    ) {
        answer!(reply, attr, attr => {
            let (handle, flags) = self.open(attr.ino, caller, flags);
            let (ttl, shown) = self.present(&attr);
            if u32::from(shown.perm) != attr.permissions {
                self.space.created_as_setuid(attr.ino);
            }
            reply.created_with_ttls(&ttl.min(longest_ttl), &longest_ttl, &shown, GENERATION, handle, flags)
        })
    }
}
