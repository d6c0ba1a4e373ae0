//! Files by path, with handles: the way to use a volume from a program, without a mount.
//!
//! Locks are taken in this order, and all before those of the volume:
//!
//! 1. a file's `safe_end`, for a staged write or a change of its size;
//! 2. the stage, or `changing`;
//! 3. a file's buffer;
//! 4. a file's `rewriting`;
//! 5. a handle's scans, and then its reads in flight; or one shard of the cache.

mod appends;
mod batch;
mod cache;
mod cached_reads;
mod embedding;
mod file;
mod helpers;
mod paths;
mod read_ahead;
mod staging;

use std::path::Path;
use std::sync::Arc;

pub use self::batch::ReadRequest;
use self::embedding::Shared;
pub use self::embedding::{Embedding, Usage};
pub use self::file::{File, Lifetime};
pub(crate) use self::paths::attr_below;
use self::paths::{Found, LastLink};
use crate::error::{Error, Result};
use crate::meta::inode::FileKind;
use crate::units::Ino;
use crate::volume::{Attr, DirEntry, NewInode, RenameMode, Volume};

/// More than any one name or inode is charged.
const NAME_BYTES: u64 = 16 << 10;

/// What [`Files::open`] does about the file's existence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenMode {
    /// Fails if it is missing.
    Existing,
    /// Creates it if it is missing.
    Create,
    /// Creates it, and fails if it exists.
    CreateNew,
    /// Creates it if it is missing, and empties it otherwise.
    Truncate,
}

/// A volume's files, named by paths. Clones share the volume, and any thread may use them.
///
/// ```
/// use std::io::{Read, Write};
/// use zonal::{Files, FormatOptions, OpenMode, Options, Volume};
///
/// # let scratch = tempfile::tempdir()?;
/// # let image = scratch.path().join("volume.img");
/// # let mut format = FormatOptions::default();
/// # format.size = Some(64 << 20);
/// # Volume::format(&image, &format)?;
/// let files = Files::new(Volume::open(&image, &Options::default())?);
/// files.create_dir_all("/db/logs")?;
/// let mut log = files.open("/db/logs/1", OpenMode::Create)?;
/// log.write_all(b"hello")?;
/// log.sync()?;
///
/// let mut text = String::new();
/// files.open("/db/logs/1", OpenMode::Existing)?.read_to_string(&mut text)?;
/// assert_eq!(text, "hello");
/// files.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Every path starts at the volume's root. Symbolic links are followed within the volume, except as
/// the last name of a path that is looked at, removed or renamed. No permissions are checked. What
/// is created belongs to the process's user, with mode 644 or 755.
#[derive(Clone)]
pub struct Files {
    shared: Arc<Shared>,
}

fn owned_by_caller(kind: FileKind, permissions: u32) -> NewInode<'static> {
    let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    NewInode { uid, gid, ..NewInode::new(kind, permissions) }
}

impl Files {
    /// Takes over a volume, which stays open until the last clone and the last handle are dropped.
    pub fn new(volume: Volume) -> Files {
        Files { shared: Arc::new(Shared::new(volume, None)) }
    }

    /// The same with a data cache, and with changes that survive the death of the process.
    #[doc(hidden)]
    pub fn embed(volume: Volume, embedding: &Embedding) -> Result<Files> {
        Ok(Files { shared: Arc::new(Shared::embedded(volume, embedding)?) })
    }

    /// Makes everything durable and removes the stage, for a process that is about to exit. The
    /// files can still be changed, and each change then goes to the device at once.
    #[doc(hidden)]
    pub fn prepare_to_exit(&self) -> Result<()> {
        let flushed = self.shared.open.flush_all();
        let committed = self.shared.stop_staging().and(flushed).and(self.volume().commit());
        self.volume().finish_trace();
        committed
    }

    /// The volume, for its status and for calls by inode number. Those do not see the appends that
    /// handles have buffered, and a handle's read-ahead does not see their writes.
    pub fn volume(&self) -> &Volume {
        &self.shared.open.volume
    }

    /// Makes every change so far durable, buffered appends included.
    pub fn sync(&self) -> Result<()> {
        self.shared.open.flush_all()?;
        self.volume().sync()
    }

    /// Makes everything durable and leaves the volume clean. Later changes fail.
    pub fn close(&self) -> Result<()> {
        let flushed = self.shared.open.stop_buffering().and(self.shared.stop_staging());
        self.volume().close().and(flushed)
    }

    /// Does `work` while nothing is buffered, so that the volume has each write that has returned.
    /// Writers go on meanwhile.
    pub(crate) fn without_buffers(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let result = self.shared.open.stop_buffering().and_then(|()| work());
        self.shared.open.resume_buffering();
        result
    }

    /// The same for `work` that replaces files, so that no append to an old file lands in a new one.
    /// Writers wait meanwhile.
    pub(crate) fn replacing(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let work = || self.shared.open.without_changes(work);
        self.without_buffers(|| match &self.shared.staging {
            Some(staging) => staging.bypass(work),
            None => work(),
        })
    }

    /// Does `work`, which takes up to `bytes` of space, once no buffer counts on them.
    pub(crate) fn with_room(&self, bytes: u64, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let _room = self.shared.open.take_room(bytes)?;
        work()
    }

    /// Drops what is cached of a file that had `size` bytes, and has been changed through the volume.
    pub(crate) fn forget_contents(&self, ino: Ino, size: u64) {
        self.shared.open.forget_contents(ino, size);
    }

    fn find(&self, path: &Path, last_link: LastLink) -> Result<Found> {
        paths::find(self.volume(), Ino::ROOT, path, last_link)
    }

    /// Opens a regular file for reading and writing, at offset 0.
    pub fn open(&self, path: impl AsRef<Path>, mode: OpenMode) -> Result<File> {
        let last_link = if mode == OpenMode::CreateNew { LastLink::Keep } else { LastLink::Follow };
        // Another thread may create or remove the file between any two steps.
        let mut is_new = false;
        let file = loop {
            let Found { directory, name, attr } = self.find(path.as_ref(), last_link)?;
            let attr = match (attr, mode) {
                (Some(_), OpenMode::CreateNew) => return Err(Error::Exists),
                (None, OpenMode::Existing) => return Err(Error::NotFound),
                (Some(attr), _) => attr,
                (None, _) => match self.create(directory, &name, FileKind::File) {
                    Err(Error::Exists) => continue,
                    created => created.inspect(|_| is_new = true)?,
                },
            };
            match self.open_inode(attr.ino) {
                Err(Error::NotFound) => continue,
                opened => break opened?,
            }
        };
        if mode == OpenMode::Truncate && !is_new {
            file.set_len(0)?;
        }
        Ok(file)
    }

    /// Opens a regular file by its number, as a listing gives it.
    pub fn open_inode(&self, ino: Ino) -> Result<File> {
        match self.volume().attr(ino)?.kind {
            FileKind::File => File::open(self.shared.clone(), ino),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::invalid("not a regular file")),
        }
    }

    /// Creates a file that has no name until [`Volume::link`] gives it one, so that nobody sees it
    /// unfinished. It inherits from `directory`, and goes with its last handle if it has no name then.
    pub fn create_unnamed(&self, directory: Ino) -> Result<File> {
        let _room = self.shared.open.take_room(NAME_BYTES)?;
        let ino =
            self.volume().create_unnamed(directory, &owned_by_caller(FileKind::File, 0o644))?.ino;
        let file = self.open_inode(ino);
        self.volume().release(ino, 1);
        file
    }

    fn create(&self, directory: Ino, name: &[u8], kind: FileKind) -> Result<Attr> {
        let _room = self.shared.open.take_room(NAME_BYTES)?;
        let thread = std::thread::current();
        let thread =
            (nix::unistd::gettid().as_raw() as u32, thread.name().unwrap_or("").as_bytes());
        let permissions = if kind == FileKind::Directory { 0o755 } else { 0o644 };
        let new = NewInode { thread, ..owned_by_caller(kind, permissions) };
        self.shared.made_to_survive(self.volume().create(directory, name, &new))
    }

    /// Creates a directory in one that exists.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> Result<Ino> {
        match self.find(path.as_ref(), LastLink::Keep)? {
            Found { attr: Some(_), .. } => Err(Error::Exists),
            Found { directory, name, .. } => {
                Ok(self.create(directory, &name, FileKind::Directory)?.ino)
            }
        }
    }

    /// The attributes of what `path` leads to, through a symbolic link too.
    pub fn target_attr(&self, path: impl AsRef<Path>) -> Result<Attr> {
        self.shared.open.attr(self.find(path.as_ref(), LastLink::Follow)?.existing()?.ino)
    }

    /// Frees the cache of a file that has just lost a name, if that was its last.
    fn uncache_removed(&self, attr: Option<Attr>) {
        if let Some(attr @ Attr { nlink: 1, .. }) = attr {
            self.shared.open.uncache(attr.ino, 0..attr.size);
        }
    }

    /// The attributes of what is at `path`. Its size counts buffered appends.
    pub fn attr(&self, path: impl AsRef<Path>) -> Result<Attr> {
        self.shared.open.attr(self.find(path.as_ref(), LastLink::Keep)?.existing()?.ino)
    }

    /// Creates a directory and those above it, as far as they are missing, and returns its number.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> Result<Ino> {
        let (mut above, mut ino) = (std::path::PathBuf::new(), Ino::ROOT);
        for component in path.as_ref().components() {
            above.push(component);
            let attr = loop {
                let Found { directory, name, attr } = self.find(&above, LastLink::Follow)?;
                match attr.map_or_else(|| self.create(directory, &name, FileKind::Directory), Ok) {
                    Err(Error::Exists) => {}
                    found => break found?,
                }
            };
            if attr.kind != FileKind::Directory {
                return Err(Error::NotDirectory);
            }
            ino = attr.ino;
        }
        Ok(ino)
    }

    /// A directory's entries, in the order of their names.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<Vec<DirEntry>> {
        self.entries(self.find(path.as_ref(), LastLink::Follow)?.existing()?.ino)
    }

    /// The same for a directory's number, which spares a walk of a deep tree its long paths.
    pub fn entries(&self, directory: Ino) -> Result<Vec<DirEntry>> {
        /// Listed in one hold of the volume's lock.
        const PAGE: usize = 1024;
        let mut entries: Vec<DirEntry> = Vec::new();
        loop {
            let page = self.volume().read_dir(
                directory,
                entries.last().map_or(0, |last| last.cookie),
                PAGE,
            )?;
            let is_last = page.len() < PAGE;
            entries.extend(page);
            if is_last {
                break;
            }
        }
        for entry in entries.iter_mut().filter(|entry| self.shared.open.is_open(entry.attr.ino)) {
            entry.attr = self.shared.open.attr(entry.attr.ino).unwrap_or(entry.attr);
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    /// Removes a name that is not a directory's. An open file stays until its last handle is dropped.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> Result<()> {
        let found = self.find(path.as_ref(), LastLink::Keep)?;
        self.volume().removed_by(nix::unistd::gettid().as_raw() as u32);
        self.volume().unlink(found.directory, &found.name)?;
        self.uncache_removed(found.attr);
        self.shared.made_to_survive(Ok(()))
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        let found = self.find(path.as_ref(), LastLink::Keep)?;
        self.shared.made_to_survive(self.volume().remove_dir(found.directory, &found.name))
    }

    /// Moves a name, atomically, over any file that has the new one. No crash leaves the new name
    /// without the bytes that were appended before.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (from, to) =
            (self.find(from.as_ref(), LastLink::Keep)?, self.find(to.as_ref(), LastLink::Keep)?);
        self.shared.open.flush(from.existing()?.ino)?;
        let _room = self.shared.open.take_room(NAME_BYTES)?;
        self.volume().rename(
            (from.directory, &from.name),
            (to.directory, &to.name),
            RenameMode::Replace,
        )?;
        self.uncache_removed(to.attr);
        self.shared.made_to_survive(Ok(()))
    }

    /// Gives a file another name, with the same promise as [`Files::rename`].
    pub fn hard_link(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let ino = self.find(from.as_ref(), LastLink::Keep)?.existing()?.ino;
        let to = self.find(to.as_ref(), LastLink::Keep)?;
        self.shared.open.flush(ino)?;
        let _room = self.shared.open.take_room(NAME_BYTES)?;
        self.shared.made_to_survive(self.volume().link(ino, to.directory, &to.name).map(drop))
    }
}
