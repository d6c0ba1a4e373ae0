//! Setting, reading and listing extended attributes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{Errno, ReplyEmpty, ReplyXattr};

use super::caller::Caller;
use super::reply::answer;
use super::server::Server;
use super::{convert, privileges, snapshots};
use crate::error::{Error, Result};
use crate::meta::tree::entry_cost;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::acl::is_acl;
use crate::zones::budget::metadata_charge;

impl Server {
    pub fn set_xattr(
        self: &Arc<Self>,
        ino: Ino,
        caller: Caller,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        reply: ReplyEmpty,
    ) {
        let is_acl = self.options.acl && is_acl(name.as_bytes());
        // Stored as plain bytes, an ACL that the kernel ignores would look set and restrict nobody.
        if name.as_bytes().starts_with(b"system.") && !is_acl {
            return reply.error(Error::Unsupported.into());
        }
        let server = Arc::clone(self);
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        let bytes = metadata_charge(entry_cost(&name, &value)) * BLOCK_BYTES;
        self.with_space(ino, bytes, reply, move || {
            let volume = &server.volume;
            server.changed(if is_acl {
                let keeps_setgid = privileges::may_keep_setgid(&caller, &volume.attr(ino)?);
                volume.set_acl(ino, &name, Some(&value), keeps_setgid)
            } else {
                volume.set_xattr(ino, &name, &value, convert::xattr_mode(flags)?)
            })
        });
    }

    pub fn get_xattr(&self, ino: Ino, caller: &Caller, name: &OsStr, size: u32, reply: ReplyXattr) {
        // The kernel asks this before the first write after it has been given attributes.
        if name == privileges::CAPABILITIES && !self.is_own(caller.thread) {
            self.space.write_announced(ino);
            // The hint's reader would queue for the inode's lock to close the file. If this write
            // is refused, the correction of the file's size must be first in that queue.
            if !self.space.needs_sync_flag() {
                self.hints.before_write(&self.volume, &self.handles, ino, caller);
            }
        }
        match ino {
            snapshots::DIRECTORY => reply.error(Error::NoAttribute.into()),
            _ => reply_sized(reply, size, self.volume.xattr(ino, name.as_bytes())),
        }
    }

    pub fn list_xattrs(&self, ino: Ino, for_root: bool, size: u32, reply: ReplyXattr) {
        let visible = |name: &Vec<u8>| for_root || !name.starts_with(b"trusted.");
        let list = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        match ino {
            snapshots::DIRECTORY => reply_sized(reply, size, Ok(Vec::new())),
            _ => reply_sized(reply, size, self.volume.xattr_names(ino).map(list)),
        }
    }
}

/// A `size` of 0 asks only how long the value is.
fn reply_sized(reply: ReplyXattr, size: u32, value: Result<Vec<u8>>) {
    answer!(reply, value, value => match size as usize {
        0 => reply.size(value.len() as u32),
        size if size < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    })
}
