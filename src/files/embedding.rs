//! What the kernel gives a program on a mount, for one that embeds the volume: a cache of file data,
//! and changes that outlive the process.

use std::path::PathBuf;
use std::sync::Arc;

use nix::unistd::{AccessFlags, access};

use super::appends::OpenFiles;
use super::cache::BlockCache;
use super::helpers::Helpers;
use super::staging::Staging;
use crate::error::{Error, Result};
use crate::stage::MAX_RING_BYTES;
use crate::units::parse_size;
use crate::volume::{Volume, usable_memory};

/// By default the cache may take one part in this many of the memory.
const CACHE_DIVISOR: u64 = 8;
const MIN_STAGE_BYTES: u64 = 64 << 10;

/// The options of [`Files::embed`](super::Files::embed).
#[derive(Clone, Debug)]
pub struct Embedding {
    pub data_cache_bytes: u64,
    pub stage_directory: PathBuf,
    pub stage_bytes: u64,
}

impl Default for Embedding {
    fn default() -> Embedding {
        Embedding {
            data_cache_bytes: usable_memory() / CACHE_DIVISOR,
            stage_directory: run_time_directory(),
            stage_bytes: 32 << 20,
        }
    }
}

/// The first directory in memory that this user can write, or else the one for temporary files.
fn run_time_directory() -> PathBuf {
    let own = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let mut in_memory = [Some("/dev/shm".into()), own, Some("/run".into())].into_iter().flatten();
    let is_writable = |directory: &PathBuf| access(directory, AccessFlags::W_OK).is_ok();
    in_memory.find(is_writable).unwrap_or_else(std::env::temp_dir)
}

impl Embedding {
    /// Applies one option, such as `data_cache=1G`. Returns false if it is not one of these.
    pub fn set(&mut self, option: &str) -> Result<bool> {
        let size = |text| parse_size(text).map_err(Error::Invalid);
        match option.split_once('=') {
            Some(("data_cache", text)) => self.data_cache_bytes = size(text)?,
            Some(("stage_dir", path)) if !path.is_empty() => self.stage_directory = path.into(),
            Some(("stage", text)) => self.stage_bytes = size(text)?,
            _ => return Ok(false),
        }
        match (MIN_STAGE_BYTES..=MAX_RING_BYTES).contains(&self.stage_bytes) {
            true => Ok(true),
            false => Err(Error::invalid("a stage has from 64K to 1G")),
        }
    }
}

/// How a handle of an embedded volume is used.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Whether reads go through the cache.
    pub caches_reads: bool,
    /// Whether what is written goes into the cache, since it will soon be read.
    pub caches_writes: bool,
    /// Whether the file is of no use until it has been synced or closed, so that its changes need not
    /// survive the process before then.
    pub is_draft: bool,
}

impl Default for Usage {
    fn default() -> Usage {
        Usage { caches_reads: true, caches_writes: false, is_draft: false }
    }
}

/// What a volume's handles share.
pub struct Shared {
    pub staging: Option<Staging>,
    pub open: Arc<OpenFiles>,
    pub helpers: Helpers,
}

impl Shared {
    pub fn new(volume: Volume, cache: Option<BlockCache>) -> Shared {
        let helpers = if volume.is_seeded() { Helpers::none() } else { Helpers::default() };
        Shared { staging: None, open: Arc::new(OpenFiles::new(volume, cache)), helpers }
    }

    pub fn embedded(volume: Volume, embedding: &Embedding) -> Result<Shared> {
        let Embedding { data_cache_bytes, ref stage_directory, stage_bytes } = *embedding;
        let cache = BlockCache::new(data_cache_bytes).map_err(|error| {
            Error::Refused(format!("cannot map a data cache of {data_cache_bytes} bytes: {error}"))
        })?;
        let mut shared = Shared::new(volume, cache);
        if shared.open.volume.is_writable() {
            shared.staging =
                Some(Staging::start(shared.open.clone(), stage_directory, stage_bytes)?);
        }
        Ok(shared)
    }

    /// Passes on the result of a change that has reached the volume, once it would survive the process.
    pub fn made_to_survive<T>(&self, result: Result<T>) -> Result<T> {
        if result.is_ok() && self.staging.is_some() {
            self.open.volume.write_out()?;
        }
        result
    }

    pub fn stop_staging(&self) -> Result<()> {
        self.staging.as_ref().map_or(Ok(()), Staging::stop)
    }
}
