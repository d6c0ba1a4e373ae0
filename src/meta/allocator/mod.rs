//! The allocator: which zone each write goes to, and whether there is room for it.
//!
//! The placement policy chooses a write's class, and a [`Router`](router::Router) its route. The
//! two together name a stream, which has one open zone. Only `two_devices` knows of a hard disk.

pub(super) mod blank_zones;
mod metadata_zones;
mod placer;
mod room;
mod route;
mod router;
mod sort_buffer;
mod state;
mod two_devices;

pub(super) use self::metadata_zones::take_journal_zone;
pub(super) use self::placer::Placer;
pub use self::room::{Limits, Need, Room, Shortage};
pub use self::route::Route;
pub use self::router::Upkeep;
pub(super) use self::state::Allocator;
