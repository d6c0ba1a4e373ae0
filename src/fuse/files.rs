//! Opening, reading, writing and closing regular files.

use std::sync::Arc;

use fuser::{Errno, FileHandle, FopenFlags, ReplyEmpty, ReplyWrite};

use super::background::in_background;
use super::caller::Caller;
use super::early_commit::has_clock_ticked_since;
use super::handles::Handle;
use super::privileges::{self, CAPABILITIES};
use super::server::Server;
use super::space::{Fsync, Method, Mode};
use crate::control::meter::Operation;
use crate::error::{Error, Result};
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Allocate, SetAttr, Use, WriteMode};

/// A write that did not come from the page cache, and whose caller waits for it.
#[derive(Clone, Copy)]
pub struct Write {
    pub ino: Ino,
    pub offset: u64,
    pub caller: Caller,
    pub handle: Handle,
    /// The flags of the open file, with O_DSYNC if this write asks for it.
    pub flags: i32,
    pub drops_privileges: bool,
}

impl Server {
    /// Fails if this file, or a new one in this directory, may not be opened with these flags now.
    pub fn check_open(&self, ino: Ino, caller: &Caller, flags: i32) -> Result<()> {
        let refuses = || {
            ino.snapshot().is_some()
                || !self.volume.is_writable()
                || self.space.mode() == Mode::Closing
        };
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY && !self.is_own(caller.thread);
        if writes && refuses() { Err(Error::ReadOnly) } else { Ok(()) }
    }

    pub fn open(&self, ino: Ino, caller: &Caller, flags: i32) -> (FileHandle, FopenFlags) {
        let (access, own) = (flags & libc::O_ACCMODE, self.is_own(caller.thread));
        let direct = match self.space.mode() {
            // Only a read-write handle can be mapped for writing: see `Mappings`.
            Mode::Uncached => access == libc::O_RDWR || self.handles.may_be_mapped(ino),
            // The false setuid bit does nothing for root.
            Mode::WritingThrough(Method::FalseSetuid) => {
                access != libc::O_RDONLY
                    && caller.uid == Some(0)
                    && self.features.maps_direct_handles
            }
            _ => false,
        };
        let handle = Handle {
            writable: access != libc::O_RDONLY,
            synced: flags & libc::O_DSYNC != 0,
            direct: direct && !own,
            mappable: direct && !own && access == libc::O_RDWR && self.features.maps_direct_handles,
            own,
            barrier: false,
            thread: caller.thread,
        };
        let number = self.handles.open(ino, handle);
        self.trace(ino, Use::Open, handle);
        if handle.writable && !own {
            self.space.opened(ino);
        }
        let mut answer = FopenFlags::empty();
        answer.set(FopenFlags::FOPEN_DIRECT_IO, handle.direct);
        answer.set(FopenFlags::FOPEN_KEEP_CACHE, !self.cache.take_stale(ino));
        (number, answer)
    }

    /// What the kernel is told of a file depends on whether it has writers, so its cached attributes
    /// may be out of date once the last has gone.
    fn last_writer_closed(&self, ino: Ino) {
        let has_no_blocks = || self.volume.attr(ino).is_ok_and(|attr| attr.allocated == 0);
        if !matches!(self.space.mode(), Mode::Caching | Mode::Uncached) || has_no_blocks() {
            self.cache.expire_attributes(ino);
        }
    }

    fn trace(&self, ino: Ino, how: Use, handle: Handle) {
        if !handle.own {
            self.volume.trace_use(ino, how, || handle.thread);
        }
    }

    pub fn close(&self, ino: Ino, handle: Handle) {
        self.trace(ino, Use::Close, handle);
        self.handles.close(ino, handle);
        if handle.writable && !handle.own {
            self.mappings.release((&self.volume, &self.handles), ino);
            self.space.observe();
            if !self.handles.has_writers(ino) {
                self.hints.closed(ino);
                self.tripwires.closed(&self.volume, ino);
                self.last_writer_closed(ino);
            }
        }
    }

    /// Called for bytes that a read or a write through this handle puts into the kernel's cache.
    pub fn caching(&self, ino: Ino, handle: Handle, offset: u64, length: u64) -> Result<()> {
        if handle.direct || self.space.mode() == Mode::Uncached {
            self.mappings.make_writable((&self.volume, &self.handles), ino, offset, length)?;
        }
        Ok(())
    }

    /// Whether a read of one block is only the kernel's preparation for a write that replaces all of
    /// the file's bytes in it. It reads a last block that is partial even then.
    pub fn is_about_to_be_overwritten(&self, ino: Ino, caller: &Caller, offset: u64) -> bool {
        let Ok(Some(size)) = self.volume.attr(ino).map(|attr| attr.size.checked_sub(offset)) else {
            return false;
        };
        let covers =
            |bytes: std::ops::Range<u64>| bytes.start <= offset && bytes.end >= offset + size;
        size < BLOCK_BYTES && caller.call(ino).bytes(offset + size).is_some_and(covers)
    }

    /// Stores pages from the kernel's cache.
    pub fn write_back(&self, ino: Ino, offset: u64, data: &[u8], reply: ReplyWrite) {
        let timer = self.meter.time(Operation::Write);
        let result = self.space.store_pages(ino, offset, data);
        // The kernel may still cache long-lived attributes from before the file was opened.
        if offset + data.len() as u64 > BLOCK_BYTES && self.handles.is_first_write_back(ino) {
            self.cache.expire_attributes(ino);
        }
        // On a nearly full volume the kernel follows each write with an fsync, which needs no
        // commit.
        let commits_early = self.early_commit.written_back(ino)
            && self.space.mode() == Mode::Caching
            && self.volume.attr(ino).is_ok_and(|file| !has_clock_ticked_since(file.mtime));
        match result {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
        drop(timer);
        if commits_early {
            self.syncs.begin_early(&self.volume, &self.meter);
        }
    }

    pub fn write(self: &Arc<Self>, write: Write, data: &[u8], reply: ReplyWrite) {
        let bytes = write.offset..write.offset.saturating_add(data.len() as u64);
        let (claim, is_ready) =
            self.space.claim(write.ino, self.volume.bytes_needed(write.ino, bytes).unwrap_or(0));
        if is_ready {
            return self.answer_write(write, data, reply);
        }
        let (server, data) = (self.clone(), data.to_vec());
        self.space.when_claimed(claim, move |_claim| server.answer_write(write, &data, reply));
    }

    fn answer_write(&self, write: Write, data: &[u8], reply: ReplyWrite) {
        let Write { ino, offset, caller, handle, flags, .. } = write;
        let result = self.write_now(write, data);
        let end = result.as_ref().ok().map(|&length| offset + length as u64);
        self.space.wrote_directly(ino, caller.thread, end);
        if matches!(result, Err(Error::NoSpace)) {
            self.volume.count_refused_write();
        }
        let is_whole = result.as_ref().is_ok_and(|&length| length == data.len());
        let answer = move || match result {
            Ok(length) => reply.written(length as u32),
            Err(error) => reply.error(error.into()),
        };
        if is_whole || handle.direct || flags & libc::O_DIRECT != 0 {
            return answer();
        }
        // The kernel copied all of the write into its cache first, and Linux 7.3 leaves it there.
        let (cache, may_be_leased) =
            (self.cache.clone(), self.handles.may_be_leased_by(ino, &caller));
        cache.mark_stale(ino);
        in_background("zonal-refuse", move || cache.forget_pages(ino, may_be_leased, answer));
    }

    fn write_now(&self, write: Write, data: &[u8]) -> Result<usize> {
        let Write { ino, offset, caller, handle, flags, drops_privileges } = write;
        if handle.direct {
            self.drop_privileges(ino, drops_privileges.then_some(&caller))?;
        }
        // After a short O_DIRECT write, the kernel would set the file's size as if all had been
        // written, and after a failed one it truncates the file. With `nowriteback` it asks for the
        // size instead, and does not truncate.
        let is_uncached = handle.direct && self.space.mode() == Mode::Uncached;
        let length = if flags & libc::O_DIRECT != 0 && !is_uncached {
            self.volume.write(ino, offset, data).map(|()| data.len())?
        } else {
            self.volume.write_prefix(ino, offset, data, WriteMode::PLAIN)?
        };
        if length == 0 && !data.is_empty() {
            return Err(Error::NoSpace);
        }
        if !handle.direct && flags & libc::O_DIRECT == 0 {
            self.caching(ino, handle, offset, length as u64)?;
        }
        // The kernel sends no fsync for a direct handle, nor after asynchronous direct I/O.
        if (handle.direct || flags & libc::O_DIRECT != 0) && flags & libc::O_DSYNC != 0 {
            self.volume.sync()?;
        }
        Ok(length)
    }

    /// Drops a file's privileges before a write, which the kernel does itself except through a
    /// direct handle. A write removes a file's capabilities, and that of an `unprivileged` caller
    /// also setuid and setgid.
    fn drop_privileges(&self, ino: Ino, unprivileged: Option<&Caller>) -> Result<()> {
        if self.volume.xattr(ino, CAPABILITIES.as_bytes()).is_ok() {
            self.volume.remove_xattr(ino, CAPABILITIES.as_bytes())?;
        }
        let file = self.volume.attr(ino)?;
        if let permissions @ Some(_) =
            unprivileged.and_then(|caller| privileges::dropped(caller, &file))
        {
            self.volume.set_attr(ino, &SetAttr { permissions, ..SetAttr::default() })?;
            self.cache.expire_attributes(ino);
        }
        Ok(())
    }

    pub fn allocate(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        length: u64,
        mode: Allocate,
        reply: ReplyEmpty,
    ) {
        let end = offset.saturating_add(length);
        let keep_size = match mode {
            Allocate::Reserve { keep_size } | Allocate::Zero { keep_size } => Some(keep_size),
            Allocate::PunchHole => None,
        };
        let needed =
            keep_size.and_then(|_| self.volume.bytes_needed(ino, offset..end).ok()).unwrap_or(0);
        if needed > self.volume.free_bytes() && end <= crate::format::MAX_FILE_BYTES {
            return reply.error(Errno::ENOSPC);
        }
        let server = self.clone();
        self.with_space(ino, needed, reply, move || {
            server.volume.allocate(ino, offset, length, mode)?;
            if let Some(keep_size) = keep_size {
                server.space.resized(ino, |file| file.reserved(end, keep_size));
            }
            server.changed(Ok(()))
        });
    }

    /// Makes a change that takes up to `bytes` of space, once no dirty page needs them.
    pub fn with_space(
        &self,
        ino: Ino,
        bytes: u64,
        reply: ReplyEmpty,
        change: impl FnOnce() -> Result<()> + Send + 'static,
    ) {
        let answer = move || match change() {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        };
        match self.space.claim(ino, bytes) {
            (_claim, true) => answer(),
            // A fallocate may have a whole file to copy.
            (claim, false) => self.space.when_claimed(claim, |claim| {
                in_background("zonal-change", move || {
                    answer();
                    drop(claim);
                });
            }),
        }
    }

    pub fn fsync(&self, ino: Ino, caller: &Caller, handle: Handle, reply: ReplyEmpty) {
        // The daemon calls fsync only to have pages written back. Closing the volume commits them.
        if self.is_own(caller.thread) {
            return reply.ok();
        }
        self.early_commit.synced(ino);
        self.tripwires.synced(ino);
        match self.space.fsync(ino, caller, handle.synced) {
            Fsync::Commit => self.syncs.answer(&self.volume, &self.meter, reply),
            Fsync::Skip => reply.ok(),
            Fsync::Refuse(refusal) => self.space.refuse(refusal, || reply.error(Errno::ENOSPC)),
            Fsync::Fail(error) => reply.error(error.into()),
        }
    }
}
