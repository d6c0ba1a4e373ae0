//! Opens files of the daemon's own mount by their numbers, without breaking anyone's lease.
//!
//! A file may have no name, and the mount may have been moved, covered or detached. So there are
//! several ways to a file, which are tried from the cheapest on.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};

use super::barrier::{BARRIER_FLAG, Barrier};
use super::holders::{self, Held};
use crate::fuse::mount_table::{self, identify};
use crate::meta::inode::FileKind;
use crate::units::Ino;
use crate::volume::{Attr, Volume};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Reading = libc::O_RDONLY as isize,
    Truncating = libc::O_WRONLY as isize,
}

/// The mount that is visited.
pub(super) struct MountLocation {
    pub volume: Arc<Volume>,
    /// Where it was mounted.
    pub directory: PathBuf,
    /// The file system's device number.
    pub device: u64,
    pub barrier: Barrier,
}

/// What one visitor has found. It keeps the mount busy for as long as it lasts.
pub struct Visit<'a> {
    mount: &'a MountLocation,
    root: OnceCell<Option<File>>,
    held: OnceCell<HashMap<Ino, Vec<Held>>>,
    leases: OnceCell<HashSet<Ino>>,
}

impl<'a> Visit<'a> {
    pub(super) fn new(mount: &'a MountLocation) -> Visit<'a> {
        let (root, held, leases) = Default::default();
        Visit { mount, root, held, leases }
    }

    /// A new visit that has found nothing yet, for a visitor that does more than one job.
    pub fn restart(&self) -> Visit<'a> {
        Visit::new(self.mount)
    }

    fn held(&self) -> &HashMap<Ino, Vec<Held>> {
        self.held.get_or_init(|| holders::descriptors(self.mount.device))
    }

    fn holders(&self, ino: Ino) -> impl Iterator<Item = Held> {
        self.held().get(&ino).into_iter().flatten().copied()
    }

    pub fn is_leased(&self, ino: Ino) -> bool {
        self.leases.get_or_init(|| holders::leases(self.mount.device)).contains(&ino)
    }

    /// The mount's root directory.
    pub fn root(&self) -> Option<&File> {
        let by_name = || {
            let mounts = mount_table::with_device(self.mount.device).ok()?;
            mounts.iter().find_map(|mount| self.open_path(&mount.directory, Ino::ROOT, 0))
        };
        let from_any_file = || {
            let open =
                |ino| self.holders(ino).find_map(|held| self.open_path(&held.path(), ino, 0));
            let file =
                self.held().keys().copied().filter(|&ino| !self.is_leased(ino)).find_map(open)?;
            open_by_number(&file, Ino::ROOT, libc::O_RDONLY)
        };
        self.root.get_or_init(|| by_name().or_else(from_any_file)).as_ref()
    }

    /// The top of any mount of the file system, which may be a bind mount of a part of it.
    pub fn any_mount(&self) -> Option<File> {
        let is_own = |top: &File| {
            identify(&path_of(top)).is_some_and(|(device, _)| device == self.mount.device)
        };
        let mounts = mount_table::with_device(self.mount.device).unwrap_or_default();
        let mut tops = mounts.iter().filter_map(|mount| find(AT_FDCWD, &mount.directory));
        tops.find(is_own).or_else(|| self.root()?.try_clone().ok())
    }

    /// Finds a file without opening it, which needs no right to read it and breaks no lease.
    pub fn locate(&self, ino: Ino) -> Option<File> {
        let is_it = |place: &File| self.is(place, ino);
        let by_name = || find(self.root()?, self.mount.volume.path(ino)?.strip_prefix("/").ok()?);
        by_name()
            .filter(is_it)
            .or_else(|| self.holders(ino).filter_map(|held| follow(&held.path())).find(is_it))
    }

    /// Opens a regular file. If it `may_be_leased`, that is looked up first.
    pub fn open(&self, ino: Ino, purpose: Purpose, may_be_leased: bool) -> Option<File> {
        let duplicate =
            || self.holders(ino).filter_map(Held::duplicate).find(|file| self.is(file, ino));
        if may_be_leased && self.is_leased(ino) {
            return duplicate();
        }
        let flags = purpose as i32;
        let by_number = || open_by_number(self.root()?, ino, flags);
        by_number().or_else(|| self.reopen(&self.locate(ino)?, ino, flags)).or_else(duplicate)
    }

    /// Opens the file at `path` on the volume for reading, in the one quick way that needs no root.
    pub fn open_at_mount_point(&self, path: &Path, ino: Ino) -> Option<File> {
        let path = self.mount.directory.join(path.strip_prefix("/").ok()?);
        self.reopen(&find(AT_FDCWD, &path)?, ino, libc::O_RDONLY)
    }

    /// Opens `path` only if it still is the file or directory `ino`: anything may be there by now.
    fn open_path(&self, path: &Path, ino: Ino, flags: i32) -> Option<File> {
        self.reopen(&follow(path)?, ino, flags)
    }

    fn reopen(&self, place: &File, ino: Ino, flags: i32) -> Option<File> {
        let is_plain = |attr: Attr| matches!(attr.kind, FileKind::File | FileKind::Directory);
        if !self.is(place, ino) || !self.mount.volume.attr(ino).is_ok_and(is_plain) {
            return None;
        }
        let flags = OFlag::from_bits_retain(flags | libc::O_NONBLOCK | libc::O_CLOEXEC);
        nix::fcntl::open(&path_of(place), flags, nix::sys::stat::Mode::empty()).ok().map(File::from)
    }

    fn is(&self, file: &File, ino: Ino) -> bool {
        identify(&path_of(file)) == Some((self.mount.device, ino))
    }

    /// Waits until the daemon has stored all pages that the kernel has queued. False if that failed.
    pub fn pass_barrier(&self) -> bool {
        let Some(root) = self.root() else { return false };
        // A try can fail because one request thread needs another, which is waiting at the barrier.
        (0..3).any(|_| self.mount.barrier.pass(|| self.reopen(root, Ino::ROOT, BARRIER_FLAG)))
    }
}

fn follow(path: &Path) -> Option<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()
}

/// Follows no link, which another user may have put on the way.
fn find(directory: impl AsFd, path: &Path) -> Option<File> {
    let how = OpenHow::new().flags(OFlag::O_PATH).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
    openat2(directory, path, how).ok().map(File::from)
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}

/// Opens an inode that the kernel has cached, on the mount of `beside`. Only root may.
fn open_by_number(beside: &File, ino: Ino, flags: i32) -> Option<File> {
    /// FILEID_INO64_GEN: the number's high and low halves, and the generation.
    const KIND: u32 = 0x81;
    let handle: [u32; 5] = [12, KIND, (ino.0 >> 32) as u32, ino.0 as u32, 0];
    let flags = flags | libc::O_NONBLOCK | libc::O_CLOEXEC;
    // SAFETY: the array is laid out as a `file_handle` of 12 bytes, which the kernel only reads.
    // What is not negative is a new descriptor, which nothing else owns.
    unsafe {
        let opened =
            libc::syscall(libc::SYS_open_by_handle_at, beside.as_raw_fd(), handle.as_ptr(), flags);
        (opened >= 0).then(|| File::from_raw_fd(opened as RawFd))
    }
}
