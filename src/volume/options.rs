//! The options for opening a volume and for formatting one.

use std::path::PathBuf;

use crate::device::Backend;
use crate::device::mios::{Mode, Profile};
use crate::error::{Error, Result};
use crate::policy::placement::{self, Placement, Setup};
use crate::policy::victim::{self, Victim};

/// How to open a volume.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Writes nothing to the device, not even to recover. Other readers may share an image file.
    pub read_only: bool,
    /// The placement policy's name. The default is `bit`.
    pub placement: String,
    /// The victim policy's name. The default is `cbe`.
    pub victim: String,
    /// Gives freed zones back to the storage beneath, which makes an image file sparse again.
    pub discard: bool,
    /// The most memory for checksums of file data, in bytes. The default is 128 MiB.
    pub cache_bytes: u64,
    /// The most memory for metadata, in bytes. Beyond it, whatever adds a name or an attribute
    /// fails with [`Error::NoSpace`]. A volume that holds more already still opens. The default is
    /// a quarter of the machine's memory, or of the process's limit or its control group's if lower.
    pub memory_bytes: Option<u64>,
    /// Where the volume's hard disk is, if not where it was last seen. Opening for writing records it.
    pub hdd: Option<PathBuf>,
    /// How MIOS steers writes to the hard disk. It stays off without the disk's profile, `bcw`.
    #[doc(hidden)]
    pub mios: Option<Mode>,
    #[doc(hidden)]
    pub bcw: Option<Profile>,
    #[doc(hidden)]
    pub backend: Option<Backend>,
    /// Where to record what the volume is asked to do.
    #[doc(hidden)]
    pub trace: Option<PathBuf>,
    /// Runs no background threads and draws no entropy, so that the same calls give the same I/O.
    #[doc(hidden)]
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            read_only: false,
            placement: "bit".into(),
            victim: "cbe".into(),
            discard: false,
            cache_bytes: 128 << 20,
            memory_bytes: None,
            hdd: None,
            mios: None,
            bcw: None,
            backend: None,
            trace: None,
            seed: None,
        }
    }
}

impl Options {
    /// Checks the policies' names, which opening does too.
    pub(crate) fn check(&self) -> Result<()> {
        let any_device =
            Setup { zone_blocks: 256, device_blocks: 1 << 16, streams: 2, classes: None };
        self.make_placement(&any_device)?;
        self.make_victim().map(drop)
    }

    pub(super) fn make_placement(&self, setup: &Setup) -> Result<Box<dyn Placement>> {
        placement::by_name(&self.placement, setup)
            .ok_or_else(|| unknown("placement", &self.placement, placement::NAMES))
    }

    pub(super) fn make_victim(&self) -> Result<Box<dyn Victim>> {
        victim::by_name(&self.victim).ok_or_else(|| unknown("victim", &self.victim, victim::NAMES))
    }
}

fn unknown(kind: &str, name: &str, names: &[&str]) -> Error {
    Error::invalid(format!("unknown {kind} policy {name:?}; choose one of {}", names.join(", ")))
}

/// How to format a volume. Sizes are in bytes, and `None` asks for the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// How much of the device to use. An image file is created or resized to it.
    pub size: Option<u64>,
    /// The size of an emulated zone.
    pub zone_size: Option<u64>,
    /// How much of an emulated zone can be written.
    pub zone_capacity: Option<u64>,
    /// The most emulated zones that may be open at once.
    pub max_open: Option<u32>,
    /// The most emulated zones that may be active at once.
    pub max_active: Option<u32>,
    /// The share of the data zones that is kept from users, as room for GC. The default is 5.
    pub reserve_percent: u8,
    /// A name for the volume, of up to 255 bytes.
    pub label: Vec<u8>,
    /// The user and group of the root directory. The default is the caller's.
    pub root_owner: (u32, u32),
    /// Leaves an image file's storage unallocated.
    pub sparse: bool,
    /// Formats a device that already holds data.
    pub force: bool,
    /// A hard disk, to make one volume with the device. It gets zones of the same size.
    pub hdd: Option<PathBuf>,
    /// What `size` is to the device. A missing image file gets `size` by default.
    pub hdd_size: Option<u64>,
    /// See [`Options::seed`].
    #[doc(hidden)]
    pub seed: Option<u64>,
}

impl Default for FormatOptions {
    fn default() -> FormatOptions {
        FormatOptions {
            size: None,
            zone_size: None,
            zone_capacity: None,
            max_open: None,
            max_active: None,
            reserve_percent: 5,
            label: Vec::new(),
            root_owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
            sparse: false,
            force: false,
            hdd: None,
            hdd_size: None,
            seed: None,
        }
    }
}

/// A random number generator. Without a seed, its output cannot be guessed.
pub(super) fn rng(seed: Option<u64>) -> fastrand::Rng {
    fastrand::Rng::with_seed(seed.unwrap_or_else(|| {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        high ^ low
    }))
}
