//! Turns each FUSE request into a call on the volume.
//!
//! The kernel checks permissions, keeps locks and caches pages. Each inode that it is told of is
//! held until it is forgotten, which is what keeps an unlinked file alive while it is open.

use std::ffi::OsStr;
use std::io;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, Version, WriteFlags,
};

use super::attributes::TTL;
use super::background::in_background;
use super::caller::Caller;
use super::convert::{self, GENERATION};
use super::files::Write;
use super::handles::Handle;
use super::options::MountOptions;
use super::own_mount::BARRIER_FLAG;
use super::server::{Features, Server};
use super::{privileges, seek};
use crate::control::meter::Operation;
use crate::error::{Error, Result};
use crate::format::MAX_NAME_BYTES;
use crate::meta::inode::{FileKind, PERMISSIONS};
use crate::meta::tree::entry_cost;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::acl::is_acl;
use crate::volume::{Attr, NewInode, Seek, SetAttr};
use crate::zones::budget::metadata_charge;

/// The most writes and read-aheads that the kernel keeps in flight.
const MAX_BACKGROUND: u16 = 64;
/// Asks for `syncfs` to be passed on, which Linux offers from 7.4 on.
const HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);
/// The protocol of Linux 6.16, whose write-back was the first to wait for the replies.
const AWAITS_WRITE_BACK: Version = Version(7, 44);

/// The kernel tells its features as the mount is made, and the server needs the mount.
#[derive(Default)]
pub struct Startup {
    pub features: OnceLock<Features>,
    pub server: OnceLock<Arc<Server>>,
}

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

/// Replies with the error, or else as the closure-like arm says.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(error.into()),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

fn new_inode(
    kind: FileKind,
    mode: u32,
    umask: u32,
    Owner { uid, gid }: Owner,
) -> NewInode<'static> {
    NewInode { umask, uid, gid, ..NewInode::new(kind, mode & PERMISSIONS) }
}

fn reply_sized(reply: ReplyXattr, size: u32, value: Result<Vec<u8>>) {
    answer!(reply, value, value => match size as usize {
        0 => reply.size(value.len() as u32),
        size if size < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    })
}

impl Adapter {
    fn held(&self, attr: Result<Attr>) -> Result<Attr> {
        attr.and_then(|attr| self.volume.hold(attr.ino).map(|()| attr))
    }

    fn reply_entry(&self, reply: ReplyEntry, attr: Result<Attr>) {
        answer!(reply, self.held(attr), attr => {
            let (ttl, shown) = self.present(&attr);
            reply.entry_with_ttls(&ttl, &TTL, &shown, GENERATION)
        })
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: &NewInode<'_>) -> Result<Attr> {
        self.names_changed(self.volume.create(ino(parent), name.as_bytes(), new))
    }

    /// Opens a file that has just been made. The kernel keeps its attributes no longer than `most`.
    fn reply_created(
        &self,
        reply: ReplyCreate,
        caller: &Caller,
        flags: i32,
        most: Duration,
        attr: Result<Attr>,
    ) {
        answer!(reply, attr, attr => {
            let (handle, flags) = Server::open(self, attr.ino, caller, flags);
            let (ttl, shown) = self.present(&attr);
            if u32::from(shown.perm) != attr.permissions {
                self.space.created_as_setuid(attr.ino);
            }
            reply.created_with_ttls(&ttl.min(most), &most, &shown, GENERATION, handle, flags)
        })
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | HAS_SYNCFS;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.writeback);
        wanted.set(InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK, self.options.acl);
        let granted = wanted & config.capabilities();
        self.startup.features.get_or_init(|| Features {
            maps_direct_handles: granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP),
            awaits_write_back: config.kernel_abi() >= AWAITS_WRITE_BACK,
        });
        let refused =
            |what: &dyn std::fmt::Debug| io::Error::other(format!("FUSE refused {what:?}"));
        config.add_capabilities(granted).map_err(|flags| refused(&flags))?;
        config.set_max_background(MAX_BACKGROUND).map(drop).map_err(|limit| refused(&limit))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _linger = self.linger.after_reply();
        self.reply_entry(reply, self.volume.lookup(ino(parent), name.as_bytes()));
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
        let attr =
            self.held(self.check_open(&caller, flags).and_then(|()| self.make(parent, name, &new)));
        if let Ok(attr) = &attr {
            self.hints.opened(attr.ino, Some((ino(parent), name)));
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
            .check_open(&caller, flags)
            .and_then(|()| self.volume.create_unnamed(ino(parent), &new));
        let attr = attr.map(|attr| Attr { nlink: 1, ..attr });
        self.reply_created(reply, &caller, flags, Duration::ZERO, attr);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let attr = self.volume.link(ino(node), ino(parent), name.as_bytes());
        self.reply_entry(reply, self.names_changed(attr));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _linger = self.linger.after_reply();
        let _timer = self.meter.time(Operation::Unlink);
        self.volume.removed_by(request.pid());
        answer!(reply, self.names_changed(self.volume.unlink(ino(parent), name.as_bytes())))
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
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
        let (from, to) = ((ino(parent), name.as_bytes()), (ino(new_parent), new_name.as_bytes()));
        let whiteout = whiteout_owner.map(|owner| new_inode(FileKind::CharDevice, 0, 0, owner));
        let rename = |mode| self.volume.rename_leaving(whiteout.as_ref(), from, to, mode);
        answer!(reply, self.names_changed(convert::rename_mode(flags).and_then(rename)))
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _linger = self.linger.after_reply();
        let caller = Caller::of(request);
        answer!(reply, self.check_open(&caller, flags.0), () => {
            let (number, flags) = Server::open(self, ino(node), &caller, flags.0);
            if let Handle { writable: true, own: false, .. } = number.into() {
                self.hints.opened(ino(node), None);
                self.writers_changed(ino(node));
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
        if Handle::from(handle).direct
            && lock_owner.is_none()
            && let Err(error) = self.reserve_for_mapping(ino(node), offset, size.into())
        {
            return reply.error(error.into());
        }
        match self.volume.read_bytes(ino(node), offset, size as usize) {
            Ok(bytes) => {
                self.meter.count_read(bytes.as_slice().len());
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

    /// The kernel writes a file's pages back at close whatever we say, and this answer stops it asking.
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
        let is_acl = self.options.acl && is_acl(name.as_bytes());
        // Stored as plain bytes, an ACL that the kernel ignores would look set and restrict nobody.
        if name.as_bytes().starts_with(b"system.") && !is_acl {
            return reply.error(Error::Unsupported.into());
        }
        let (server, caller, ino) = (Arc::clone(self), Caller::of(request), ino(node));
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

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        let _linger = self.linger.after_reply();
        // The kernel asks this before the first write after it has been given attributes.
        if name == privileges::CAPABILITIES && !self.is_own(request.pid()) {
            self.space.write_announced(ino(node));
            self.hints.before_write(&self.volume, &self.handles, ino(node), &Caller::of(request));
        }
        reply_sized(reply, size, self.volume.xattr(ino(node), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let list = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        reply_sized(reply, size, self.volume.xattr_names(ino(node)).map(list));
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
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
        let answer = |question| self.answer(question, ino(node));
        match self.control.ioctl(request.uid(), handle, command, input, answer) {
            Ok(output) => reply.ioctl(output.len() as i32, &output),
            Err(errno) => reply.error(errno),
        }
    }
}
