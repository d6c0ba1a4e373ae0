//! Whoever has a volume open: a mount's daemon, a program that embeds it, or the command itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::meter::{Activity, Meter};
use super::request::{CurrentOptions, SyncOptions};
use crate::error::{Error, Result};
use crate::files::Files;
use crate::meta::inode::FileKind;
use crate::units::Ino;
use crate::volume::Volume;

/// It is called once.
pub type Work<'a> = &'a mut dyn FnMut() -> Result<()>;

/// What a received snapshot outdates in the caches of a host.
#[derive(Default)]
pub struct Replaced {
    /// The inodes that it changes or removes, each with its type and its old size.
    pub inodes: BTreeMap<Ino, (FileKind, u64)>,
    /// The names that it changes or removes, each with its directory.
    pub entries: BTreeSet<(Ino, Vec<u8>)>,
    pub brings_acls: bool,
}

impl Replaced {
    /// The regular files among the inodes, each with its old size.
    pub fn files(&self) -> impl Iterator<Item = (Ino, u64)> {
        let files = self.inodes.iter().filter(|(_, (kind, _))| *kind == FileKind::File);
        files.map(|(&ino, &(_, size))| (ino, size))
    }
}

/// The default methods are for a volume that no program uses.
pub trait Host: Send + Sync {
    fn volume(&self) -> &Volume;

    /// What has been served to programs.
    fn activity(&self) -> Option<Activity> {
        None
    }

    /// The process that serves them.
    fn pid(&self) -> Option<u32> {
        None
    }

    /// Does `work` while the volume has all that programs have written, and no cache or buffer
    /// takes more. It may take any free space. Programs may have to wait meanwhile.
    fn drained(&self, work: Work<'_>) -> Result<()> {
        work()
    }

    /// Does `work`, which takes up to `bytes` of space, once no cached write counts on them.
    fn with_room(&self, _bytes: u64, work: Work<'_>) -> Result<()> {
        work()
    }

    /// Like [`Host::drained`], for `work` that changes files behind the back of any cache.
    fn replacing(&self, _: &Replaced, work: Work<'_>) -> Result<()> {
        self.drained(work)
    }

    /// Called when there is more free space.
    fn space_changed(&self) {}

    fn mount_options(&self) -> Result<CurrentOptions> {
        Err(not_mounted())
    }

    fn set_sync(&self, _: SyncOptions) -> Result<()> {
        Err(not_mounted())
    }
}

fn not_mounted() -> Error {
    Error::invalid("it is not mounted")
}

impl Host for Volume {
    fn volume(&self) -> &Volume {
        self
    }
}

/// A program that embeds the volume.
pub struct Program {
    pub files: Files,
    pub meter: Arc<Meter>,
}

impl Host for Program {
    fn volume(&self) -> &Volume {
        self.files.volume()
    }

    fn activity(&self) -> Option<Activity> {
        Some(self.meter.activity(self.volume().is_writable()))
    }

    fn pid(&self) -> Option<u32> {
        Some(std::process::id())
    }

    fn drained(&self, work: Work<'_>) -> Result<()> {
        self.files.without_buffers(work)
    }

    fn with_room(&self, bytes: u64, work: Work<'_>) -> Result<()> {
        self.files.with_room(bytes, work)
    }

    fn replacing(&self, replaced: &Replaced, work: Work<'_>) -> Result<()> {
        let result = self.files.replacing(work);
        replaced.files().for_each(|(ino, size)| self.files.forget_contents(ino, size));
        result
    }
}
