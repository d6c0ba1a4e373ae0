//! Turns each FUSE request into a call on the volume.
//!
//! The kernel checks permissions, keeps locks and caches pages. Each inode that it is told of is
//! held until it is forgotten, which is what keeps an unlinked file alive while it is open.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::activity::Operation;
use super::convert::{self, file_attr, file_type};
use super::handles::Handles;
use super::hints::{self, Hints};
use super::syncs::Syncs;
use super::waking::Linger;
use super::{acl, control, seek};
use crate::error::{Error, Result};
use crate::format::MAX_NAME_BYTES;
use crate::meta::inode::{FileKind, PERMISSIONS};
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::acl::is_acl;
use crate::volume::{Attr, DirEntry, NewInode, Seek, SetAttr, Volume};

/// Every change passes through the kernel, so what it has cached never goes stale.
const TTL: Duration = Duration::from_secs(24 * 3600);
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);
/// The most writes and read-aheads that the kernel keeps in flight.
const MAX_BACKGROUND: u16 = 64;

pub struct Adapter {
    pub volume: Arc<Volume>,
    pub handles: Arc<Handles>,
    pub control: control::Server,
    pub dirty_seeks: Sender<seek::Question>,
    pub hints: Hints,
    pub linger: Arc<Linger>,
    pub syncs: Syncs,
    /// Whether the kernel is asked to enforce access control lists.
    pub acl: bool,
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

/// The name of the thread behind a request, or nothing if it has gone.
fn thread_name(request: &Request) -> Vec<u8> {
    let mut name = std::fs::read(format!("/proc/{}/comm", request.pid())).unwrap_or_default();
    name.pop();
    name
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
        answer!(reply, self.held(attr), attr => reply.entry(&TTL, &file_attr(&attr), GENERATION))
    }

    fn reply_created(&self, reply: ReplyCreate, ttl: Duration, flags: i32, attr: Result<Attr>) {
        answer!(reply, attr, attr => {
            let handle = self.handles.open(attr.ino, flags);
            reply.created(&ttl, &file_attr(&attr), GENERATION, handle, FopenFlags::FOPEN_KEEP_CACHE)
        })
    }

    /// Enough entries from `offset` on to fill `bytes`, of which each takes at least `least`.
    fn list(
        &self,
        directory: Ino,
        offset: u64,
        bytes: usize,
        least: usize,
    ) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        for (cookie, name) in
            [(1, "."), (2, "..")].into_iter().filter(|&(cookie, _)| cookie > offset)
        {
            let attr = self.volume.lookup(directory, name.as_bytes())?;
            entries.push(DirEntry { cookie, name: name.into(), attr });
        }
        entries.extend(self.volume.read_dir(directory, offset, bytes / least + 1)?);
        Ok(entries)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_WRITEBACK_CACHE
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        wanted.set(InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK, self.acl);
        let refused =
            |what: &dyn std::fmt::Debug| io::Error::other(format!("FUSE refused {what:?}"));
        config.add_capabilities(wanted & config.capabilities()).map_err(|flags| refused(&flags))?;
        config.set_max_background(MAX_BACKGROUND).map(drop).map_err(|limit| refused(&limit))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _linger = self.linger.after_reply();
        self.reply_entry(reply, self.volume.lookup(ino(parent), name.as_bytes()));
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.volume.release(ino(node), count);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _linger = self.linger.after_reply();
        answer!(reply, self.volume.attr(ino(node)), attr => reply.attr(&TTL, &file_attr(&attr)))
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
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
        answer!(reply, self.volume.set_attr(ino(node), &change), attr => reply.attr(&TTL, &file_attr(&attr)))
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
        self.reply_entry(
            reply,
            new.and_then(|new| self.volume.create(ino(parent), name.as_bytes(), &new)),
        );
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
        self.reply_entry(reply, self.volume.create(ino(parent), name.as_bytes(), &new));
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
        self.reply_entry(reply, self.volume.create(ino(parent), name.as_bytes(), &new));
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
        let _timer = self.control.meter.time(Operation::Create);
        let thread = (request.pid(), &thread_name(request)[..]);
        let new = NewInode { thread, ..new_inode(FileKind::File, mode, umask, owner) };
        let attr = self.held(self.volume.create(ino(parent), name.as_bytes(), &new));
        if let Ok(attr) = &attr {
            self.hints.opened(attr.ino, Some((ino(parent), name)));
        }
        self.reply_created(reply, TTL, flags, attr);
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
        let thread = (request.pid(), &thread_name(request)[..]);
        let new = NewInode { thread, ..new_inode(FileKind::File, mode, umask, owner) };
        // The kernel takes one link off the inode that it is given.
        let attr =
            self.volume.create_unnamed(ino(parent), &new).map(|attr| Attr { nlink: 1, ..attr });
        self.reply_created(reply, Duration::ZERO, flags, attr);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(reply, self.volume.link(ino(node), ino(parent), name.as_bytes()));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _linger = self.linger.after_reply();
        let _timer = self.control.meter.time(Operation::Unlink);
        self.volume.removed_by(request.pid());
        answer!(reply, self.volume.unlink(ino(parent), name.as_bytes()))
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.volume.remove_dir(ino(parent), name.as_bytes()))
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _linger = self.linger.after_reply();
        let _timer = self.control.meter.time(Operation::Rename);
        let (from, to) = ((ino(parent), name.as_bytes()), (ino(new_parent), new_name.as_bytes()));
        answer!(
            reply,
            convert::rename_mode(flags).and_then(|mode| self.volume.rename(from, to, mode))
        )
    }

    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _linger = self.linger.after_reply();
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            self.hints.opened(ino(node), None);
        }
        reply.opened(self.handles.open(ino(node), flags.0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _linger = self.linger.after_reply();
        let _timer = self.control.meter.time(Operation::Read);
        let bytes = self.volume.read_bytes(ino(node), offset, size as usize);
        answer!(reply, bytes, bytes => {
            self.control.meter.count_read(bytes.as_slice().len());
            reply.data(bytes.as_slice())
        })
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _linger = self.linger.after_reply();
        let _timer = self.control.meter.time(Operation::Write);
        let mut result = Ok(());
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            result = self.volume.drop_privileges(ino(node));
        }
        // The kernel set the times when it cached the pages, and sends them itself.
        let touch = !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let result = result.and_then(|()| {
            self.volume.write_at(
                ino(node),
                offset,
                data,
                crate::volume::WriteMode { touch, overdraft: false },
            )
        });
        answer!(reply, result, () => reply.written(data.len() as u32))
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
        self.handles.close(ino(node), handle);
        if !self.handles.may_be_dirty(ino(node)) {
            self.hints.closed(ino(node));
        }
        self.control.close(handle);
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _linger = self.linger.after_reply();
        self.syncs.answer(&self.volume, &self.control.meter, reply);
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, node, handle, false, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        answer!(reply, self.volume.sync())
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.handles.open(ino(node), libc::O_RDONLY), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        answer!(reply, self.list(ino(node), offset, reply.remaining_capacity(), 32), entries => {
            for DirEntry { cookie, name, attr } in entries {
                if reply.add(INodeNo(attr.ino.0), cookie, file_type(attr.kind), OsStr::from_bytes(&name)) {
                    break;
                }
            }
            reply.ok()
        })
    }

    fn readdirplus(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _linger = self.linger.after_reply();
        answer!(reply, self.list(ino(node), offset, reply.remaining_capacity(), 160), entries => {
            for DirEntry { cookie, name, attr } in entries {
                let (number, text) = (INodeNo(attr.ino.0), OsStr::from_bytes(&name));
                if reply.add(number, cookie, text, &TTL, &file_attr(&attr), GENERATION) {
                    break;
                }
                // The kernel counts a lookup for all but these two. It has the directory locked, so
                // the inode cannot have gone.
                if text != "." && text != ".." {
                    let _ = self.volume.hold(attr.ino);
                }
            }
            reply.ok()
        })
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
        if self.acl && is_acl(name.as_bytes()) {
            let keep = self.volume.attr(ino(node)).map(|file| acl::keeps_setgid(request, &file));
            let set = |keep| self.volume.set_acl(ino(node), name.as_bytes(), Some(value), keep);
            return answer!(reply, keep.and_then(set));
        }
        // Stored as plain bytes, an ACL that the kernel ignores would look set and restrict nobody.
        if name.as_bytes().starts_with(b"system.") {
            return reply.error(Error::Unsupported.into());
        }
        let set = |mode| self.volume.set_xattr(ino(node), name.as_bytes(), value, mode);
        answer!(reply, convert::xattr_mode(flags).and_then(set))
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
        if name == hints::BEFORE_FIRST_WRITE {
            self.hints.before_write(&self.volume, ino(node), request.pid());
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
        answer!(reply, self.volume.remove_xattr(ino(node), name.as_bytes()))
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
        let allocate = |mode| self.volume.allocate(ino(node), offset, length, mode);
        answer!(reply, convert::allocate_mode(mode).and_then(allocate))
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let question = seek::Question { ino: ino(node), offset, target, reply };
        if self.handles.may_be_dirty(question.ino) {
            // If nobody receives it, dropping the question answers EIO.
            let _ = self.dirty_seeks.send(question);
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
        match self.control.ioctl(&self.volume, (request.uid(), ino(node), handle), command, input) {
            Ok(output) => reply.ioctl(output.len() as i32, &output),
            Err(errno) => reply.error(errno),
        }
    }
}
