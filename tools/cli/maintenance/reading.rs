//! Opens the tree that `ls` or `backup` reads: a snapshot, or the volume's own files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use zonal::control::{Browser, Request, SNAPSHOT_DIRECTORY};
use zonal::{Attr, Ino, Volume};

use super::{names_in, warn};
use crate::idle::on_device;
use crate::target::Target;

#[derive(clap::Args)]
pub struct Args {
    /// Read this snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// The volume's hard disk, if it is not where it was last seen
    #[arg(long, value_name = "DEVICE")]
    hdd: Option<PathBuf>,
}

pub struct Reading {
    pub target: Target,
    /// Whether metadata is damaged, so that files may be missing.
    pub is_damaged: bool,
}

impl Reading {
    /// Opens whatever can be read of a volume, and prints what cannot.
    pub fn open(path: &Path, args: &Args) -> Result<Reading> {
        let named = || path.display().to_string();
        if let Some(target) = Target::in_use(path).with_context(named)? {
            ensure!(
                !path.is_dir() || path.metadata()?.ino() == Ino::ROOT.0,
                "{}: it is not the root of its volume; name the mount point, and then the path in it",
                named()
            );
            return Ok(Reading { target, is_damaged: false });
        }
        let (volume, losses) =
            on_device(path, || Volume::open_for_salvage(path, args.hdd.as_deref()))?;
        losses.iter().for_each(|loss| warn(path, loss));
        Ok(Reading { target: Target::idle(volume), is_damaged: !losses.is_empty() })
    }

    pub fn browse<T>(&self, read: impl FnOnce(Browser<'_>) -> T) -> T {
        read(Browser(&|question| self.target.exchange(&Request::Browse, question)))
    }

    /// Finds `path` in the snapshot that it or `args` names. If neither names one and the volume is in
    /// use, `settle` gives the root of a tree that does not change.
    pub fn find(
        &self,
        path: &Path,
        args: &Args,
        settle: impl FnOnce() -> Result<Ino>,
    ) -> Result<Attr> {
        let names = names_in(path)?;
        let root_of = |name: &str| self.target.ask(&Request::SnapshotRoot(name.into()));
        let attr = |root, path: &Path| self.browse(|browser| browser.attr(root, path));
        let is_reserved =
            |first| first == SNAPSHOT_DIRECTORY && attr(Ino::ROOT, Path::new(first)).is_err();
        let (root, rest) = match (&args.snapshot, &names[..]) {
            (Some(name), all) => (root_of(name)?, all),
            (None, &[first, name, ref rest @ ..]) if is_reserved(first) => {
                (root_of(&name.to_string_lossy())?, rest)
            }
            (None, all) if matches!(self.target, Target::Idle(..)) => (Ino::ROOT, all),
            (None, all) => (settle()?, all),
        };
        attr(root, &PathBuf::from_iter(rest)).map_err(|error| {
            anyhow!("{}: {error} in the volume; `zonal ls -R` lists it", path.display())
        })
    }
}
