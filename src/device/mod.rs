//! Zoned devices: one trait with the rules of NVMe ZNS, and the media that implement it.
//!
//! The rules, which every backend enforces:
//! - A write starts at its zone's write pointer and ends within the zone's capacity.
//! - A zone that is neither empty nor full is *active*, and only so many may be.
//! - Nothing is durable until [`ZonedDevice::flush`] returns: no write, reset or finish.
//! - A read past the write pointer succeeds, with unspecified bytes.

mod backend;
mod blank;
mod error;
mod file;
mod geometry;
mod holders;
mod host;
mod identity;
pub mod image;
mod medium;
mod member;
pub mod mios;
mod pair;
mod pmem;
pub mod queue;
mod ruled;
mod rules;
pub mod signatures;
#[cfg(feature = "test-hooks")]
pub mod sim;
mod sysfs;
mod zbd;
mod zoned;

pub use self::backend::{Access, Backend};
pub use self::error::OpenError;
pub use self::geometry::{Condition, Geometry, ZoneReport};
pub use self::holders::holders;
pub use self::identity::DeviceId;
pub use self::medium::Medium;
pub use self::member::{Member, Tier};
pub use self::pair::Pair;
pub use self::zoned::{DeviceError, Rule, ZonedDevice};
