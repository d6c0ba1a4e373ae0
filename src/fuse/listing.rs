//! Listing directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::convert::file_type;
use super::server::Server;
use super::snapshots;
use crate::error::Result;
use crate::units::Ino;
use crate::volume::DirEntry;

/// The fewest bytes that an entry takes in a reply, without and with its attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

impl Server {
    pub fn list(&self, directory: Ino, offset: u64, mut reply: ReplyDirectory) {
        let entries =
            match self.entries(directory, offset, reply.remaining_capacity() / ENTRY_BYTES) {
                Ok(entries) => entries,
                Err(error) => return reply.error(error.into()),
            };
        for DirEntry { cookie, name, attr } in entries {
            if reply.add(
                INodeNo(attr.ino.0),
                cookie,
                file_type(attr.kind),
                OsStr::from_bytes(&name),
            ) {
                break;
            }
        }
        reply.ok();
    }

    pub fn list_with_attributes(&self, directory: Ino, offset: u64, mut reply: ReplyDirectoryPlus) {
        let count = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        let entries = match self.entries(directory, offset, count) {
            Ok(entries) => entries,
            Err(error) => return reply.error(error.into()),
        };
        for DirEntry { cookie, name, attr } in entries {
            let (attr, generation) = self.with_generation(attr);
            let (name, (ttl, shown)) = (OsStr::from_bytes(&name), self.present(&attr));
            if reply.add(INodeNo(attr.ino.0), cookie, name, &ttl, &shown, generation) {
                break;
            }
            self.stale_files.announce(attr.ino, generation);
            // The kernel counts a lookup for all but these two. It has the directory locked, so the
            // inode cannot have gone.
            if name != "." && name != ".." {
                let _ = self.volume.hold(attr.ino);
            }
        }
        reply.ok();
    }

    /// More than `count` entries from `offset` on, unless the directory ends before.
    fn entries(&self, directory: Ino, offset: u64, count: usize) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        for (cookie, name) in
            [(1, "."), (2, "..")].into_iter().filter(|&(cookie, _)| cookie > offset)
        {
            let attr = snapshots::lookup(&self.volume, directory, name.as_bytes())?;
            entries.push(DirEntry { cookie, name: name.into(), attr });
        }
        entries.extend(snapshots::read_dir(&self.volume, directory, offset, count + 1)?);
        Ok(entries)
    }
}
