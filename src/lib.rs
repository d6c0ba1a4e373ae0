//! Zonal is a POSIX file system for append-only zones. It writes data that will die together into
//! the same zone, so that garbage collection has little left to copy.
//!
//! Most people mount a volume with the `zonal` command. This crate offers the same file system
//! without a mount. [`Files`] has paths and handles, and suits most programs. Beneath it, a [`Volume`]
//! names inodes by number:
//!
//! ```
//! use zonal::{FileKind, FormatOptions, Ino, NewInode, Options, Volume};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let image = scratch.path().join("volume.img");
//! let mut format = FormatOptions::default();
//! format.size = Some(64 << 20);
//! Volume::format(&image, &format)?;
//!
//! let volume = Volume::open(&image, &Options::default())?;
//! let file = volume.create(Ino::ROOT, b"greeting", &NewInode::new(FileKind::File, 0o644))?;
//! volume.write(file.ino, 0, b"hello")?;
//! volume.sync()?;
//!
//! let mut buffer = [0; 16];
//! let length = volume.read(volume.lookup(Ino::ROOT, b"greeting")?.ino, 0, &mut buffer)?;
//! assert_eq!(&buffer[..length], b"hello");
//! volume.close()?;
//! # Ok::<(), zonal::Error>(())
//! ```
//!
//! A program that embeds the library can set `default-features = false`, which leaves out FUSE, the
//! command line and the test hooks.
//!
//! What this documentation shows is stable. Hidden items serve the package's own programs and tests,
//! and change without notice.

// The default build, which has every feature, is the one that finds unused code.
#![cfg_attr(not(all(feature = "fuse", feature = "test-hooks")), allow(unused))]

mod blocks;
mod error;
mod files;
mod gc;
mod stage;

#[doc(hidden)]
pub mod check;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod counters;
#[doc(hidden)]
pub mod device;
#[doc(hidden)]
pub mod format;
#[cfg(feature = "fuse")]
#[doc(hidden)]
pub mod fuse;
#[doc(hidden)]
pub mod meta;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod recording;
#[doc(hidden)]
pub mod sync;
#[doc(hidden)]
pub mod units;
#[doc(hidden)]
pub mod volume;
#[doc(hidden)]
pub mod zones;

#[doc(hidden)]
pub use self::files::{Embedding, Usage};
#[doc(inline)]
pub use self::{
    error::{Error, Result},
    files::{File, Files, Lifetime, OpenMode, ReadRequest},
    meta::inode::FileKind,
    units::Ino,
    volume::{
        Allocate, Attr, DirEntry, ExtentInfo, FormatOptions, HddStatus, NewInode, Options,
        RenameMode, ScrubReport, Seek, SetAttr, Space, Status, Volume, XattrMode, ZoneInfo,
    },
};
