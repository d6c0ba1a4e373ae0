//! Turns each FUSE request into a call on the volume.
//!
//! The kernel checks permissions, keeps locks and caches pages. Each inode that it is told of is
//! held until it is forgotten, which is what keeps an unlinked file alive while it is open.

use std::ffi::OsStr;
use std::io;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::attributes::TTL;
use super::background::in_background;
use super::caller::Caller;
use super::entries::new_inode;
use super::files::Write;
use super::handles::Handle;
use super::options::MountOptions;
use super::own_mount::BARRIER_FLAG;
use super::reply::answer;
use super::server::Server;
use super::startup::Startup;
use super::{convert, ioctl, seek, snapshots};
use crate::control::meter::Operation;
use crate::error::Error;
use crate::format::MAX_NAME_BYTES;
use crate::meta::inode::FileKind;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Attr, NewInode, Seek, SetAttr, Use};

pub struct Adapter {
    pub options: MountOptions,
    pub startup: Arc<Startup>,
}

impl Deref for Adapter {
    type Target = Arc<Server>;

    fn deref(&self) -> &Arc<Server> {
        self.startup.server.get().expect("requests are read only once there is a server")
    }
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.startup.negotiate(&self.options, config)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _linger = self.linger.after_reply();
        self.reply_entry(reply, snapshots::lookup(&self.volume, ino(parent), name.as_bytes()));
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.volume.release(ino(node), count);
    }

    fn getattr(
        &self,
        request: &Request,
        node: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        let _linger = self.linger.after_reply();
        if self.stale_files.is_stale(ino(node)) {
            return reply.error(Errno::ESTALE);
        }
        self.get_attributes(ino(node), Caller::of(request), handle.map(Handle::from), reply);
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _linger = self.linger.after_reply();
        if self.stale_files.is_stale(ino(node)) {
            return reply.error(Errno::ESTALE);
        }
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let change = SetAttr { permissions, uid, gid, size, atime, mtime, ctime, drop_privileges };
        let attr = self.set_attributes(ino(node), &Caller::of(request), change, handle.is_some());
        answer!(reply, attr, attr => {
            let (ttl, shown) = self.present(&attr);
            reply.attr(&ttl, &shown)
        })
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        answer!(reply, self.volume.read_link(ino(node)), target => reply.data(&target))
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = FileKind::of_mode(mode).ok_or_else(|| Error::invalid("no such file type"));
        let new = kind.map(|kind| NewInode { rdev, ..new_inode(kind, mode, umask, owner) });
        self.reply_entry(reply, new.and_then(|new| self.make(parent, name, &new)));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _linger = self.linger.after_reply();
        let new = new_inode(FileKind::Directory, mode, umask, owner);
        self.reply_entry(reply, self.make(parent, name, &new));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        let new = NewInode { target, ..new_inode(FileKind::Symlink, 0o777, 0, owner) };
        self.reply_entry(reply, self.make(parent, name, &new));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _linger = self.linger.after_reply();
        let _timer = self.meter.time(Operation::Create);
        let caller = Caller::of(request);
        let thread = (caller.thread, &caller.name()[..]);
        let new = NewInode { thread, ..new_inode(FileKind::File, mode, umask, owner) };
        let attr = self.held(
            self.check_open(ino(parent), &caller, flags)
                .and_then(|()| self.make(parent, name, &new)),
        );
        if let Ok(attr) = &attr {
            self.hints.opened(attr.ino, Some((ino(parent), name)));
            self.tripwires.created(attr.ino);
        }
        self.reply_created(reply, &caller, flags, TTL, attr);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let caller = Caller::of(request);
        let thread = (caller.thread, &caller.name()[..]);
        let new = NewInode { thread, ..new_inode(FileKind::File, mode, umask, owner) };
        // The kernel takes one link off the inode that it is given.
        let attr = self
            .check_open(ino(parent), &caller, flags)
            .and_then(|()| self.volume.create_unnamed(ino(parent), &new));
        let attr = attr.map(|attr| Attr { nlink: 1, ..attr });
        self.reply_created(reply, &caller, flags, Duration::ZERO, attr);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.space.before_change();
        let attr = self.volume.link(ino(node), ino(parent), name.as_bytes());
        self.reply_entry(reply, self.names_changed(attr));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _linger = self.linger.after_reply();
        let _timer = self.meter.time(Operation::Unlink);
        self.space.before_change();
        self.volume.removed_by(request.pid());
        answer!(reply, self.names_changed(self.volume.unlink(ino(parent), name.as_bytes())))
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.space.before_change();
        answer!(reply, self.names_changed(self.volume.remove_dir(ino(parent), name.as_bytes())))
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _linger = self.linger.after_reply();
        let _timer = self.meter.time(Operation::Rename);
        self.space.before_change();
        let (from, to) = ((ino(parent), name.as_bytes()), (ino(new_parent), new_name.as_bytes()));
        let whiteout = whiteout_owner.map(|owner| new_inode(FileKind::CharDevice, 0, 0, owner));
        let rename = |mode| self.volume.rename_leaving(whiteout.as_ref(), from, to, mode);
        answer!(reply, self.names_changed(convert::rename_mode(flags).and_then(rename)))
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _linger = self.linger.after_reply();
        let Some(_current) = self.stale_files.keep_current(ino(node)) else {
            return reply.error(Errno::ESTALE);
        };
        let caller = Caller::of(request);
        answer!(reply, self.check_open(ino(node), &caller, flags.0), () => {
            let (number, flags) = Server::open(self, ino(node), &caller, flags.0);
            if let Handle { writable: true, own: false, .. } = number.into() {
                self.hints.opened(ino(node), None);
                // The kernel may have attributes that last for longer than a written file's.
                self.cache.expire_attributes(ino(node));
            }
            reply.opened(number, flags)
        })
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _linger = self.linger.after_reply();
        let _timer = self.meter.time(Operation::Read);
        // Only a read that bypasses the page cache names the owner of locks.
        if lock_owner.is_none()
            && let Err(error) = self.caching(ino(node), handle.into(), offset, size.into())
        {
            return reply.error(error.into());
        }
        if offset == 0 {
            self.tripwires.start_read(&self.volume, ino(node), request.pid());
        }
        match self.volume.read_bytes(ino(node), offset, size as usize) {
            _ if self.stale_files.is_stale(ino(node)) => reply.error(Errno::ESTALE),
            Ok(bytes) => {
                self.meter.count_read(bytes.as_slice().len());
                let read = Use::Read { offset, length: bytes.as_slice().len() as u64 };
                self.volume.trace_use(ino(node), read, || request.pid());
                reply.data(bytes.as_slice());
            }
            Err(_) if self.is_about_to_be_overwritten(ino(node), &Caller::of(request), offset) => {
                reply.data(&vec![0; size as usize]);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        kind: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _linger = self.linger.after_reply();
        if kind.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return self.write_back(ino(node), offset, data, reply);
        }
        let _timer = self.meter.time(Operation::Write);
        self.space.before_change();
        let write = Write {
            ino: ino(node),
            offset,
            caller: Caller::of(request),
            handle: handle.into(),
            flags: flags.0,
            drops_privileges: kind.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        Server::write(self, write, data, reply);
    }

    /// The kernel writes a file's pages back at close in any case. ENOSYS stops it sending flushes.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _linger = self.linger.after_reply();
        self.close(ino(node), handle.into());
        self.control.close(handle);
        reply.ok();
    }

    fn fsync(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _linger = self.linger.after_reply();
        Server::fsync(self, ino(node), &Caller::of(request), handle.into(), reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _linger = self.linger.after_reply();
        self.syncs.answer(&self.volume, &self.meter, reply);
    }

    /// The kernel has only begun to write its pages back, and waiting for them needs this thread.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let server = Arc::clone(self);
        in_background("zonal-syncfs", move || {
            server.cache.write_back_all();
            answer!(reply, server.volume.sync())
        });
    }

    fn opendir(&self, request: &Request, _: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let barrier = flags.0 & BARRIER_FLAG != 0 && self.is_own(request.pid());
        reply.opened(
            self.handles.number(Handle { barrier, ..Handle::default() }),
            FopenFlags::empty(),
        );
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.list(ino(node), offset, reply);
    }

    fn readdirplus(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let _linger = self.linger.after_reply();
        self.list_with_attributes(ino(node), offset, reply);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.control.close(handle);
        reply.ok();
        if Handle::from(handle).barrier {
            self.cache.mount.arrive_at_barrier();
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.volume.space();
        let (blocks, free) =
            (space.capacity_bytes / BLOCK_BYTES, space.available_bytes / BLOCK_BYTES);
        let (inodes, size) = (space.inodes + space.available_inodes, BLOCK_BYTES as u32);
        reply.statfs(
            blocks,
            free,
            free,
            inodes,
            space.available_inodes,
            size,
            MAX_NAME_BYTES as u32,
            size,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        self.space.before_change();
        self.set_xattr(ino(node), Caller::of(request), name, value, flags, reply);
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let _linger = self.linger.after_reply();
        self.get_xattr(ino(node), &Caller::of(request), name, size, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        self.list_xattrs(ino(node), request.uid() == Some(0), size, reply);
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.space.before_change();
        answer!(reply, self.changed(self.volume.remove_xattr(ino(node), name.as_bytes())))
    }

    fn fallocate(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.space.before_change();
        let mode = convert::allocate_mode(mode);
        answer!(reply, mode, mode => self.allocate(ino(node), offset, length, mode, reply))
    }

    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let question = seek::Question { ino: ino(node), offset, target, reply };
        if self.handles.has_writers(ino(node)) {
            self.seeks
                .ask(question, self.handles.may_be_leased_by(ino(node), &Caller::of(request)));
        } else {
            question.answer(&self.volume);
        }
    }

    fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let call = ioctl::Call { uid: request.uid(), ino: ino(node), handle, command, input };
        self.control.ioctl(Arc::<Server>::clone(self), call, reply);
    }
}
