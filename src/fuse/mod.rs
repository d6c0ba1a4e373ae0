//! Serves a volume over FUSE: the adapter, mounting, and the control channel.

mod acl;
pub mod activity;
mod adapter;
pub mod control;
mod convert;
pub mod daemons;
mod handles;
mod hint_reader;
mod hints;
pub mod mount_table;
mod options;
mod seek;
mod session;
mod syncs;
mod waking;

pub use self::options::MountOptions;
pub use self::session::{Mounted, check_mountable, clear_dead, unmount};
