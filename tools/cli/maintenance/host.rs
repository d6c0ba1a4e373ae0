//! Directories of the host, reached so that no symbolic link can lead out of them.
//!
//! A [`Directory`] is an open descriptor. Its entries are named through /proc/self/fd, which the
//! kernel resolves to that very directory, whatever has been renamed meanwhile and however long its
//! path is. Every call made on such a name must be one that does not follow a link.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub struct Directory(pub File);

impl Directory {
    /// Opens a directory that the user named, which may be a link to one.
    pub fn open(path: &Path) -> io::Result<Directory> {
        File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path).map(Directory)
    }

    pub fn subdirectory(&self, name: impl AsRef<OsStr>) -> io::Result<Directory> {
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        File::options().read(true).custom_flags(flags).open(self.entry(name)).map(Directory)
    }

    /// The directory at a relative path, none of whose parts is a link.
    pub fn descend(&self, path: &Path) -> io::Result<Directory> {
        path.iter().try_fold(self.subdirectory(".")?, |at, name| at.subdirectory(name))
    }

    /// A path to an entry, good for as long as this directory is open.
    pub fn entry(&self, name: impl AsRef<OsStr>) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.0.as_raw_fd())).join(name.as_ref())
    }

    /// What has a name now, if anything.
    pub fn find(&self, name: impl AsRef<OsStr>) -> io::Result<Option<Metadata>> {
        match fs::symlink_metadata(self.entry(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }

    pub fn is_empty(&self) -> io::Result<bool> {
        Ok(fs::read_dir(self.entry("."))?.next().is_none())
    }

    /// Opens a regular file to read. Whatever has taken its place is refused, and not waited for.
    pub fn read(&self, name: &OsStr) -> io::Result<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = File::options().read(true).custom_flags(flags).open(self.entry(name))?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is no longer a regular file"));
        }
        Ok(file)
    }
}

/// What tells one inode of the host from all others.
pub type Identity = (u64, u64);

pub fn identity(metadata: &Metadata) -> Identity {
    (metadata.dev(), metadata.ino())
}
