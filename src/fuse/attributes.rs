//! What the kernel is told of an inode's attributes, and the changes to them that it asks for.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, ReplyAttr};

use super::caller::Caller;
use super::convert::file_attr;
use super::handles::Handle;
use super::server::Server;
use super::space::{Method, Mode};
use super::{privileges, snapshots};
use crate::error::Result;
use crate::meta::inode::FileKind;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Attr, SetAttr};

/// Every change passes through the kernel, so what it has cached never goes stale. A file that is open
/// for writing is the exception.
pub const TTL: Duration = Duration::from_secs(24 * 3600);

impl Server {
    /// The attributes for the kernel to cache, and for how long.
    pub fn present(&self, attr: &Attr) -> (Duration, FileAttr) {
        let mut shown = file_attr(attr);
        if snapshots::is_transient(attr.ino) {
            return (Duration::ZERO, shown);
        }
        if attr.kind != FileKind::File || !self.handles.has_writers(attr.ino) {
            return (TTL, shown);
        }
        // The file may have dirty pages, and `tar --sparse` takes one without blocks for a hole.
        shown.blocks = shown.blocks.max(BLOCK_BYTES / 512);
        if shows_false_setuid(self.space.mode()) {
            shown.perm |= libc::S_ISUID as u16;
        }
        // Once the attributes have expired, a write begins with a request for them.
        (self.space.time_without_asking(), shown)
    }

    /// Answers a request for attributes. `handle` is set if a read, a write or a seek caused it.
    pub fn get_attributes(
        self: &Arc<Self>,
        ino: Ino,
        caller: Caller,
        handle: Option<Handle>,
        reply: ReplyAttr,
    ) {
        let (server, is_own) = (self.clone(), self.is_own(caller.thread));
        let answer = move |allowed: Result<()>| match allowed
            .and_then(|()| snapshots::attr(&server.volume, ino))
        {
            Ok(attr) => {
                let (ttl, mut shown) = server.present(&attr);
                if handle.is_none() && !is_own && u32::from(shown.perm) != attr.permissions {
                    // `stat` gets the true mode. Expiring the attributes now keeps this reply out
                    // of the kernel's cache, where a write may be about to look.
                    shown.perm = attr.permissions as u16;
                    server.cache.expire_attributes(ino);
                }
                reply.attr(&ttl, &shown);
            }
            Err(error) => reply.error(error.into()),
        };
        if is_own {
            return answer(Ok(()));
        }
        let may_begin_write = handle.is_some_and(|handle| handle.writable && !handle.direct);
        self.space.before_attributes(ino, &caller, may_begin_write, answer);
    }

    /// `change.drop_privileges` is the kernel's flag, which it sets for a chown and for a truncation
    /// by a caller who lacks CAP_FSETID.
    pub fn set_attributes(
        &self,
        ino: Ino,
        caller: &Caller,
        mut change: SetAttr,
        through_handle: bool,
    ) -> Result<Attr> {
        let SetAttr { permissions, uid, gid, size, atime, mtime, ctime, drop_privileges } = change;
        if size.is_some() && self.is_own(caller.thread) {
            // This is the daemon correcting the kernel's size. The kernel adopts the size in the
            // reply.
            return self.volume.attr(ino);
        }
        let only_times = permissions.or(uid).or(gid).is_none() && size.is_none() && atime.is_none();
        if only_times && mtime.is_none() {
            // The kernel sends no field before a write that must drop privileges, and at most the
            // change time for `chown(-1, -1)`.
            let file = self.volume.attr(ino)?;
            if ctime.is_none() && self.handles.has_writers(ino) {
                change.permissions = privileges::after_write(caller, &file);
                if change.permissions.is_none() {
                    return Ok(file);
                }
            } else {
                change.permissions = privileges::after_empty_chown(caller, &file)?;
            }
        } else if drop_privileges && permissions.is_none() {
            change.permissions = privileges::dropped(caller, &self.volume.attr(ino)?);
            change.drop_privileges = false;
        }
        if !self.is_own(caller.thread) {
            self.space.before_change();
        }
        let attr = self.volume.set_attr(ino, &change)?;
        if let Some(size) = size {
            self.space.resized(ino, |end| end.truncated(size));
        }
        // A write's new times arrive through its handle. Its fsync follows, and commits them.
        if only_times && through_handle { Ok(attr) } else { self.changed(Ok(attr)) }
    }
}

fn shows_false_setuid(mode: Mode) -> bool {
    matches!(mode, Mode::WritingThrough(Method::FalseSetuid) | Mode::Resuming(Method::FalseSetuid))
}
