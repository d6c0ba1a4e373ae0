//! Serves a volume over FUSE: the adapter, mounting, and the control channel.

pub mod activity;
mod adapter;
mod attributes;
mod background;
mod caller;
pub mod control;
mod convert;
pub mod daemons;
mod files;
mod handles;
mod hint_reader;
mod hints;
mod listing;
mod mount_point;
pub mod mount_table;
mod options;
mod own_mount;
mod page_cache;
mod privileges;
mod seek;
mod server;
mod session;
mod space;
mod syncs;
mod waking;

pub use self::mount_point::{check_mountable, unmount};
pub use self::options::{MountOptions, SyncOptions};
pub use self::session::Mounted;
