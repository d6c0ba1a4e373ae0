//! What the threads that serve a mount share.

use std::sync::Arc;

use super::early_commit::EarlyCommit;
use super::handles::Handles;
use super::hints::Hints;
use super::ioctl;
use super::mappings::Mappings;
use super::options::MountOptions;
use super::page_cache::PageCache;
use super::received;
use super::seek::Seeks;
use super::space::Space;
use super::stale_files::StaleFiles;
use super::syncs::Syncs;
use super::tripwires::Tripwires;
use super::waking::Linger;
use crate::control::meter::{Activity, Meter};
use crate::control::{CurrentOptions, Host, Replaced, SyncOptions, Work};
use crate::error::Result;
use crate::volume::Volume;

/// The features that the kernel offers.
#[derive(Clone, Copy, Debug)]
pub struct Features {
    /// Whether a handle that bypasses the page cache can still be mapped.
    pub maps_direct_handles: bool,
    /// Whether its write-back waits for the daemon's replies.
    pub awaits_write_back: bool,
}

pub struct Server {
    pub volume: Arc<Volume>,
    pub options: MountOptions,
    pub features: Features,
    pub handles: Arc<Handles>,
    pub cache: Arc<PageCache>,
    pub space: Arc<Space>,
    pub mappings: Mappings,
    pub seeks: Seeks,
    pub hints: Hints,
    pub stale_files: StaleFiles,
    pub tripwires: Tripwires,
    pub syncs: Syncs,
    pub early_commit: EarlyCommit,
    pub linger: Linger,
    pub meter: Meter,
    pub control: ioctl::Channel,
}

impl Server {
    /// Whether a request from this thread is the daemon's own.
    pub fn is_own(&self, thread: u32) -> bool {
        self.cache.mount.is_visitor(thread)
    }

    /// Called after a change of names. Commits it if the mount has `dirsync` or `sync`.
    pub fn names_changed<T>(&self, result: Result<T>) -> Result<T> {
        let (result, sync) = (result?, *self.space.sync.read());
        self.space.observe();
        if sync.names || sync.all { self.volume.sync().map(|()| result) } else { Ok(result) }
    }

    /// Called after any other change that the kernel does not follow with an fsync. Commits it if
    /// the mount has `sync`.
    pub fn changed<T>(&self, result: Result<T>) -> Result<T> {
        let (result, sync) = (result?, *self.space.sync.read());
        if sync.all { self.volume.sync().map(|()| result) } else { Ok(result) }
    }
}

impl Host for Server {
    fn volume(&self) -> &Volume {
        &self.volume
    }

    fn activity(&self) -> Option<Activity> {
        Some(self.meter.activity(self.volume.is_writable()))
    }

    fn pid(&self) -> Option<u32> {
        Some(std::process::id())
    }

    fn drained(&self, work: Work<'_>) -> Result<()> {
        let _pause = self.space.pause();
        work()
    }

    fn with_room(&self, bytes: u64, work: Work<'_>) -> Result<()> {
        let _claim = self.space.await_room(bytes);
        work()
    }

    fn replacing(&self, replaced: &Replaced, work: Work<'_>) -> Result<()> {
        let Server { volume, options, handles, cache, stale_files, .. } = self;
        let kernel = received::Kernel { volume, options, handles, cache, stale_files };
        kernel.replace(replaced, work, |work| self.drained(work))
    }

    fn space_changed(&self) {
        self.space.observe();
    }

    fn mount_options(&self) -> Result<CurrentOptions> {
        Ok(CurrentOptions {
            given: self.options.given.clone(),
            sync: *self.space.sync.read(),
            needs_sync_flag: self.space.needs_sync_flag(),
        })
    }

    fn set_sync(&self, sync: SyncOptions) -> Result<()> {
        *self.space.sync.write() = sync;
        Ok(())
    }
}
