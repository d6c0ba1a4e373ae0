//! Whoever has a volume open: a mount's daemon, a program that embeds it, or the command itself.

use std::sync::Arc;

use super::meter::{Activity, Meter};
use super::request::{CurrentOptions, SyncOptions};
use crate::error::{Error, Result};
use crate::files::Files;
use crate::volume::Volume;

/// It is called once.
pub type Work<'a> = &'a mut dyn FnMut() -> Result<()>;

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
}
