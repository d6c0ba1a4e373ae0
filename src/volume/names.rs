//! Directories: creating, linking, removing and listing.

use super::acl::{self, Inheritance};
use super::{Attr, Volume, trace};
use crate::error::{Error, Result};
use crate::format::op::{InodeRecord, Op, Timestamp, cost};
use crate::format::{MAX_NAME_BYTES, MAX_TARGET_BYTES, NUMBER_LIMIT};
use crate::meta::allocator::Need;
use crate::meta::inode::{FileKind, PERMISSIONS, SETGID};
use crate::meta::namespace::{InodeInfo, Listed, Namespace};
use crate::meta::transaction::Transaction;
use crate::meta::tree::{check_name, entry_cost};
use crate::policy::placement::NewFile;
use crate::recording::Event;
use crate::units::Ino;

const MAX_LINKS: u32 = i32::MAX as u32;

/// An inode to create.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NewInode<'a> {
    /// Its type.
    pub kind: FileKind,
    /// The low 12 bits of its mode.
    pub permissions: u32,
    /// The bits to take from those, unless the directory has a default access control list.
    pub umask: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group, unless the directory is setgid.
    pub gid: u32,
    /// A device file's device number.
    pub rdev: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
    /// The id and name of the creating thread, from which placement learns kinds of file.
    pub thread: (u32, &'a [u8]),
}

impl NewInode<'_> {
    /// An inode that belongs to root.
    pub fn new(kind: FileKind, permissions: u32) -> Self {
        let (umask, uid, gid, rdev) = Default::default();
        NewInode { kind, permissions, umask, uid, gid, rdev, target: &[], thread: (0, &[]) }
    }

    fn inherit(&self, namespace: &Namespace<'_>, directory: Ino) -> Result<Inheritance> {
        let default = namespace.xattr(directory, acl::DEFAULT)?;
        Ok(Inheritance::new(default.as_deref(), self.kind, self.permissions, self.umask))
    }

    fn target(&self) -> Result<&[u8]> {
        match (self.kind, self.target) {
            (FileKind::Symlink, target) if target.len() > MAX_TARGET_BYTES => {
                Err(Error::NameTooLong)
            }
            (FileKind::Symlink, target) if target.is_empty() || target.contains(&0) => {
                Err(Error::invalid("a link's target cannot be empty or contain a zero byte"))
            }
            (FileKind::Symlink, target) => Ok(target),
            _ => Ok(&[]),
        }
    }
}

/// An entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// Pass this to [`Volume::read_dir`] to go on after the entry. It is at least 16.
    pub cookie: u64,
    /// The entry's name.
    pub name: Vec<u8>,
    /// The attributes of its inode.
    pub attr: Attr,
}

impl Volume {
    /// The inode that a directory has under a name. `.` and `..` are understood.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Attr> {
        let store = self.core.store.lock();
        let namespace = store.namespace();
        let found = match directory.snapshot() {
            None => namespace.find(directory, name)?,
            Some(_) => namespace.snapshot_inode(directory)?.find(name)?,
        };
        let ino = match name {
            b"." => directory,
            b".." => namespace.any_inode(directory)?.record.parent,
            _ if name.len() > MAX_NAME_BYTES => return Err(Error::NameTooLong),
            _ => found.ok_or(Error::NotFound)?,
        };
        namespace.any_inode(ino).map(Attr::of)
    }

    /// Up to `limit` entries after `cookie`, which is 0 at first. `.` and `..` are left out. An entry
    /// that exists throughout a listing is returned exactly once, whatever else changes.
    pub fn read_dir(&self, directory: Ino, cookie: u64, limit: usize) -> Result<Vec<DirEntry>> {
        let listed = match directory.snapshot() {
            None => self.core.store.lock().namespace().list(directory, cookie, limit)?,
            Some(_) => {
                self.core.store.frozen_namespace().snapshot_inode(directory)?.list(cookie, limit)?
            }
        };
        let entry =
            |Listed { cookie, name, inode }| DirEntry { cookie, name, attr: Attr::of(inode) };
        Ok(listed.into_iter().map(entry).collect())
    }

    /// A symbolic link's target.
    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let store = self.core.store.lock();
        match ino.snapshot() {
            None => store.namespace().target(ino),
            Some(_) => store.namespace().snapshot_inode(ino)?.target(),
        }
    }

    /// Creates an inode of any kind under a new name.
    pub fn create(&self, directory: Ino, name: &[u8], new: &NewInode<'_>) -> Result<Attr> {
        let bytes = cost::INODE + entry_cost(name, new.target()?);
        let mut inherited = Inheritance::default();
        let mut store = self.core.begin_with(|store| {
            check_vacant(&store.namespace(), directory, name)?;
            if new.kind == FileKind::Directory {
                check_linkable(store.namespace().inode(directory)?)?;
            }
            inherited = new.inherit(&store.namespace(), directory)?;
            Ok(Need::named(bytes + inherited.cost()))
        })?;
        let now = Timestamp::now();
        self.report_reads(&mut store, new.thread.0);
        let ino = make_inode(&mut store, directory, name, new, inherited, now)?;
        add_name(&mut store, directory, name, ino, now);
        self.core.trace_new(ino, (directory, name), new.kind, new.thread);
        store.namespace().inode(ino).map(Attr::of)
    }

    /// Creates a file without a name, as O_TMPFILE does. It is held once: see [`Volume::hold`].
    pub fn create_unnamed(&self, directory: Ino, new: &NewInode<'_>) -> Result<Attr> {
        if new.kind != FileKind::File {
            return Err(Error::invalid("only a regular file can be created without a name"));
        }
        let mut inherited = Inheritance::default();
        let mut store = self.core.begin_with(|store| {
            store.namespace().directory(directory)?;
            inherited = new.inherit(&store.namespace(), directory)?;
            Ok(Need::named(cost::INODE + inherited.cost()))
        })?;
        self.report_reads(&mut store, new.thread.0);
        let ino = make_inode(&mut store, directory, &[], new, inherited, Timestamp::now())?;
        self.core.holds.add(ino);
        self.core.trace_new(ino, (directory, &[]), new.kind, new.thread);
        store.namespace().inode(ino).map(Attr::of)
    }

    /// Gives an inode that is not a directory another name.
    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attr> {
        let mut store = self.core.begin_with(|store| {
            let namespace = &store.namespace();
            check_vacant(namespace, directory, name)?;
            if namespace.inode(ino)?.is_directory() {
                return Err(Error::NotPermitted);
            }
            check_linkable(namespace.inode(ino)?)?;
            let vacancy = namespace.cost_of_keeping_vacancy(directory, name, ino);
            Ok(Need::named(entry_cost(name, &[]) + vacancy))
        })?;
        add_name(&mut store, directory, name, ino, Timestamp::now());
        self.core.trace(|| Event::Link(trace::file(ino), trace::entry((directory, name))));
        store.namespace().inode(ino).map(Attr::of)
    }

    /// Removes a name that is not a directory's.
    pub fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, false)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove(directory, name, true)
    }

    fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let mut store = self.core.begin()?;
        let ino = existing(&store.namespace(), directory, name)?;
        check_removable(&store.namespace(), ino, is_directory)?;
        remove_name(&mut store, directory, name, ino, Timestamp::now());
        self.core.trace_removal((directory, name), is_directory);
        self.core.delete_unless_needed(&mut store, ino);
        self.core.end_removal(store);
        Ok(())
    }
}

pub(super) fn make_inode(
    store: &mut Transaction<'_>,
    directory: Ino,
    name: &[u8],
    new: &NewInode<'_>,
    inherited: Inheritance,
    now: Timestamp,
) -> Result<Ino> {
    let (ino, parent) = (store.next_ino(), store.namespace().inode(directory)?.record);
    if ino.0 >= NUMBER_LIMIT {
        return Err(Error::NoSpace);
    }
    let mode = new.kind as u32 | inherited.permissions & PERMISSIONS;
    let mut record = InodeRecord::new(ino, directory, mode, (new.uid, new.gid), now);
    if parent.mode & SETGID != 0 {
        record.gid = parent.gid;
        record.mode |= if new.kind == FileKind::Directory { SETGID } else { 0 };
    }
    let target = new.target()?;
    match new.kind {
        FileKind::File => {
            let (now, (thread, thread_name)) = (store.now(), new.thread);
            let file = NewFile { now, ino, directory, name, thread, thread_name };
            record.kind = store.placement().created(&file);
        }
        FileKind::CharDevice | FileKind::BlockDevice => record.rdev = new.rdev,
        _ => record.size = target.len() as u64,
    }
    store.record(&Op::Inode(record));
    inherited.record(store, ino);
    if !target.is_empty() {
        store.record(&Op::Target { ino, target: target.to_vec().into() });
    }
    Ok(ino)
}

/// Adds an entry, and updates the link counts and times.
pub(super) fn add_name(
    store: &mut Transaction<'_>,
    directory: Ino,
    name: &[u8],
    ino: Ino,
    now: Timestamp,
) {
    store.record(&Op::Link { directory, name: name.to_vec().into(), ino });
    let is_directory = store.namespace().inode(ino).is_ok_and(|inode| inode.is_directory());
    store.edit(ino, |record| {
        // A directory's links are its name, its own `.` and the `..` of each subdirectory.
        record.nlink += if is_directory { 2 } else { 1 };
        (record.parent, record.ctime) = (directory, now);
    });
    store.edit(directory, |parent| {
        parent.nlink += u32::from(is_directory);
        (parent.mtime, parent.ctime) = (now, now);
    });
}

/// Undoes [`add_name`].
pub(super) fn remove_name(
    store: &mut Transaction<'_>,
    directory: Ino,
    name: &[u8],
    ino: Ino,
    now: Timestamp,
) {
    store.record(&Op::Unlink { directory, name: name.to_vec().into() });
    let is_directory = store.namespace().inode(ino).is_ok_and(|inode| inode.is_directory());
    store.edit(ino, |record| {
        record.nlink -= if is_directory { 2 } else { 1 };
        record.ctime = now;
    });
    store.edit(directory, |parent| {
        parent.nlink -= u32::from(is_directory);
        (parent.mtime, parent.ctime) = (now, now);
    });
}

/// The inode, if any, under a name that may be changed.
pub(super) fn entry(namespace: &Namespace<'_>, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
    let found = namespace.find(directory, name)?;
    check_name(name)?;
    if namespace.inode(directory)?.record.nlink == 0 { Err(Error::NotFound) } else { Ok(found) }
}

pub(super) fn existing(namespace: &Namespace<'_>, directory: Ino, name: &[u8]) -> Result<Ino> {
    entry(namespace, directory, name)?.ok_or(Error::NotFound)
}

fn check_vacant(namespace: &Namespace<'_>, directory: Ino, name: &[u8]) -> Result<()> {
    entry(namespace, directory, name)?.map_or(Ok(()), |_| Err(Error::Exists))
}

pub(super) fn check_linkable(inode: InodeInfo) -> Result<()> {
    if inode.record.nlink < MAX_LINKS { Ok(()) } else { Err(Error::TooManyLinks) }
}

pub(super) fn check_removable(
    namespace: &Namespace<'_>,
    ino: Ino,
    as_directory: bool,
) -> Result<()> {
    match (namespace.inode(ino)?.is_directory(), as_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, false) => Ok(()),
        (_, true) if namespace.is_empty_directory(ino)? => Ok(()),
        (_, true) => Err(Error::NotEmpty),
    }
}
