//! `zonal backup`: copies a volume or a snapshot to a plain directory tree. A volume that is in use
//! is copied from a temporary snapshot, which its host deletes however the command ends.
//!
//! A file gets its name only once it is whole. One that has lost blocks gets another name, so that
//! it can neither pass for the original nor replace a good copy from an earlier backup.

mod attributes;
mod data;

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use nix::sys::stat::{Mode, SFlag, mknod};
use zonal::cli::output::{self, size};
use zonal::cli::progress;
use zonal::control::{Browser, Request};
use zonal::format::MAX_NAME_BYTES;
use zonal::{Attr, DirEntry, FileKind, Ino, Status};

use super::host::{Directory, Identity, identity};
use super::reading::{self, Reading};
use super::{MAX_DEPTH, warn};

#[derive(clap::Args)]
pub struct Args {
    /// A mount point or a device
    target: PathBuf,
    /// Where to copy to; it is created if it is missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Copy only this directory or file of the volume
    #[arg(long, value_name = "PATH", default_value = "/")]
    from: PathBuf,
    #[command(flatten)]
    tree: reading::Args,
    /// Replace files that exist in DIR
    #[arg(short, long)]
    force: bool,
}

struct Backup<'a> {
    files: Browser<'a>,
    args: &'a Args,
    top: &'a Directory,
    /// The images or devices being read, which may lie within the destination.
    devices: Vec<Identity>,
    /// Where the first copy of each inode with several names went, and the bytes it lacks.
    copies: HashMap<Ino, (PathBuf, u64)>,
    bar: ProgressBar,
    saved: u64,
    bytes: u64,
    damaged: u64,
    failed: u64,
    /// Inodes whose owner only root could have set.
    disowned: u64,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let (reading, named) =
        (Reading::open(&args.target, &args.tree)?, || args.target.display().to_string());
    let (target, mut has_moment) = (&reading.target, false);
    let keep_moment = || Ok(target.ask(&Request::KeepMoment).inspect(|_| has_moment = true)?);
    let source = reading.find(&args.from, &args.tree, keep_moment);
    let result =
        source.and_then(|source| reading.browse(|files| copy(files, &reading, args, source)));
    if has_moment {
        // This only waits for what the end of the command would begin.
        let _ = target.ask::<()>(&Request::ReleaseMoment);
    }
    result.map_err(|error| match error.is::<zonal::Error>() {
        true => error.context(named()),
        false => error,
    })
}

fn copy(files: Browser<'_>, reading: &Reading, args: &Args, source: Attr) -> Result<ExitCode> {
    let status: Status = reading.target.ask(&Request::Status)?;
    let is_directory = source.kind == FileKind::Directory;
    let entries = if is_directory {
        files.entries(source.ino)?.into_iter().map(named).collect()
    } else {
        vec![(args.from.file_name().unwrap_or_default().to_owned(), source)]
    };
    let top = fs::create_dir_all(&args.directory).and_then(|()| Directory::open(&args.directory));
    let top =
        top.with_context(|| format!("cannot use {} as a directory", args.directory.display()))?;
    let mut backup = Backup {
        files,
        args,
        top: &top,
        devices: super::identities(&args.target, &status)?,
        copies: HashMap::new(),
        bar: progress::bar(
            "Copying",
            (source.ino.live() == Ino::ROOT).then(|| status.used_bytes - status.snapshot_bytes),
        ),
        saved: 0,
        bytes: 0,
        damaged: 0,
        failed: 0,
        disowned: 0,
    };
    backup.check(&top, Path::new(""), &entries)?;
    backup.fill(&top, Path::new(""), is_directory.then_some(&source), &entries)?;
    nix::unistd::syncfs(&top.0).context("cannot make the copy durable")?;
    backup.conclude(reading.is_damaged)
}

fn named(entry: DirEntry) -> (OsString, Attr) {
    (OsStr::from_bytes(&entry.name).to_owned(), entry.attr)
}

impl Backup<'_> {
    fn entries(&self, directory: &Attr) -> Result<Vec<(OsString, Attr)>> {
        Ok(self.files.entries(directory.ino)?.into_iter().map(named).collect())
    }

    /// Refuses, before anything is written, whatever would have to be replaced and may not be.
    fn check(&self, into: &Directory, path: &Path, entries: &[(OsString, Attr)]) -> Result<()> {
        for (name, attr) in entries {
            let path = path.join(name);
            let shown = || self.args.directory.join(&path).display().to_string();
            if self.merges(into, name, attr).with_context(shown)? && path.iter().count() < MAX_DEPTH
            {
                let below = into.subdirectory(name).with_context(shown)?;
                self.check(&below, &path, &self.entries(attr)?)?;
            }
        }
        Ok(())
    }

    /// Fails if a name is taken and must stay so. Returns whether it is a directory to merge into.
    fn merges(&self, into: &Directory, name: &OsStr, attr: &Attr) -> Result<bool> {
        let Some(found) = into.find(name)? else { return Ok(false) };
        match found.is_dir() {
            true if attr.kind == FileKind::Directory => Ok(true),
            true => bail!("a directory is in the way of a file; move it, or choose another DIR"),
            _ if self.devices.contains(&identity(&found)) => {
                bail!("the volume has a file named like its own image; choose another DIR")
            }
            _ if self.args.force => Ok(false),
            _ => bail!("it exists; choose an empty directory, or replace it with --force"),
        }
    }

    /// Saves entries into a directory, and then gives it the attributes of `source`. One that was
    /// in use already keeps its own, unless forced.
    fn fill(
        &mut self,
        into: &Directory,
        path: &Path,
        source: Option<&Attr>,
        entries: &[(OsString, Attr)],
    ) -> Result<()> {
        let adopt = self.args.force || into.is_empty()?;
        if adopt && source.is_some() {
            // An earlier backup may have left it read-only. If this fails, so will what needs it.
            let _ = into.0.set_permissions(fs::Permissions::from_mode(0o700));
        }
        for (name, attr) in entries {
            let path = path.join(name);
            let saved = match attr.kind {
                FileKind::Directory => self.save_directory(into, name, &path, attr),
                _ => self.save_leaf(into, name, &path, attr, entries),
            };
            match saved {
                Ok(()) => self.saved += 1,
                Err(error) if is_full(&error) => {
                    let remedy = "is full; make room, and run again with --force";
                    bail!(Full(format!("{} {remedy}", self.args.directory.display())));
                }
                // The snapshot has been deleted, or whoever had the volume open has gone.
                Err(error) if error.is::<zonal::Error>() => return Err(error),
                Err(error) => self.fail(&path, format!("not saved: {error:#}")),
            }
        }
        match source.filter(|_| adopt) {
            Some(source) => self.set_attributes(into, OsStr::new("."), path, source),
            None => Ok(()),
        }
    }

    fn save_directory(
        &mut self,
        into: &Directory,
        name: &OsStr,
        path: &Path,
        attr: &Attr,
    ) -> Result<()> {
        ensure!(path.iter().count() <= MAX_DEPTH, "it lies too deep; save it with --from");
        if !self.merges(into, name, attr)? {
            if into.find(name)?.is_some() {
                fs::remove_file(into.entry(name))?;
            }
            DirBuilder::new().mode(0o700).create(into.entry(name))?;
        }
        self.fill(&into.subdirectory(name)?, path, Some(attr), &self.entries(attr)?)
    }

    fn save_leaf(
        &mut self,
        into: &Directory,
        name: &OsStr,
        path: &Path,
        attr: &Attr,
        siblings: &[(OsString, Attr)],
    ) -> Result<()> {
        let partial = OsString::from(super::partial_name());
        let saved = self.make_leaf(into, &partial, path, attr).and_then(|lost| {
            let name = if lost > 0 { damaged_name(name, attr, siblings) } else { name.to_owned() };
            self.merges(into, &name, attr)?;
            fs::rename(into.entry(&partial), into.entry(&name))?;
            if lost > 0 {
                self.damaged += 1;
                let rest = format!("the rest is saved as {}, with zeros for them", name.display());
                self.warn(path, format!("{lost} of {} bytes are lost; {rest}", attr.size));
            }
            if attr.nlink > 1 {
                self.copies.entry(attr.ino).or_insert((path.with_file_name(name), lost));
            }
            Ok(())
        });
        if saved.is_err() {
            // The first error is the one worth reporting.
            let _ = fs::remove_file(into.entry(&partial));
        }
        saved
    }

    /// Makes an inode, or another link to its copy. Returns the bytes of it that are lost.
    fn make_leaf(
        &mut self,
        into: &Directory,
        name: &OsStr,
        path: &Path,
        attr: &Attr,
    ) -> Result<u64> {
        let at = into.entry(name);
        if let Some((first, lost)) = self.copies.get(&attr.ino) {
            let parent = self.top.descend(first.parent().unwrap_or(first));
            let first_name = first.file_name().unwrap_or_default();
            match parent.and_then(|parent| fs::hard_link(parent.entry(first_name), &at)) {
                Ok(()) => return Ok(*lost),
                Err(error) => self.fail(path, format!("copied, as it cannot be linked: {error}")),
            }
        }
        let mut lost = 0;
        match attr.kind {
            FileKind::File => {
                let copied = data::copy(self.files, attr, &at, &self.bar)?;
                self.bytes += copied.saved;
                lost = copied.lost;
            }
            FileKind::Symlink => symlink(OsStr::from_bytes(&self.files.read_link(attr.ino)?), &at)?,
            kind => {
                let kind = SFlag::from_bits_truncate(kind as u32);
                mknod(&at, kind, Mode::S_IRUSR | Mode::S_IWUSR, attr.rdev.into())
                    .map_err(io::Error::from)?;
            }
        }
        self.set_attributes(into, name, path, attr).map(|()| lost)
    }

    fn set_attributes(
        &mut self,
        into: &Directory,
        name: &OsStr,
        path: &Path,
        attr: &Attr,
    ) -> Result<()> {
        let shortfall = attributes::copy(self.files, attr, into, name)?;
        self.disowned += u64::from(shortfall.disowned);
        if !shortfall.missing.is_empty() {
            self.fail(path, format!("saved without {}", shortfall.missing.join(", ")));
        }
        Ok(())
    }

    fn warn(&self, path: &Path, what: String) {
        self.bar.suspend(|| warn(&self.args.directory.join(path), what));
    }

    fn fail(&mut self, path: &Path, what: String) {
        self.failed += 1;
        self.warn(path, what);
    }

    fn conclude(self, damaged_metadata: bool) -> Result<ExitCode> {
        let Backup { args, saved, bytes, damaged, failed, disowned, bar, .. } = self;
        drop(bar);
        if disowned > 0 {
            let what = format!("{disowned} entries now belong to you; run as root to keep owners");
            warn(&args.directory, what);
        }
        // The status matters more than a reader of this line who has left.
        let _ = output::line(format!("Saved {saved} entries, {}", size(bytes)));
        if damaged > 0 || damaged_metadata {
            warn(&args.target, "the volume is damaged; all is saved but what is listed above");
            return Ok(ExitCode::from(super::DAMAGED));
        }
        ensure!(
            failed == 0,
            "the copy falls short as listed above; run as root, onto a file system such as ext4"
        );
        Ok(ExitCode::SUCCESS)
    }
}

/// The destination has no more room, which ends the backup.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Full(String);

fn is_full(error: &anyhow::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    error.is::<Full>() || matches!(kind, Some(StorageFull | QuotaExceeded))
}

/// A name for what is left of a file, which none of its sorted `siblings` has.
fn damaged_name(name: &OsStr, attr: &Attr, siblings: &[(OsString, Attr)]) -> OsString {
    let mut plain = name.to_owned();
    plain.push(".damaged");
    let taken = siblings.binary_search_by(|(sibling, _)| sibling.cmp(&plain)).is_ok();
    if taken || plain.len() > MAX_NAME_BYTES {
        return format!("inode-{}-{}.damaged", attr.ino, uuid::Uuid::new_v4().simple()).into();
    }
    plain
}
