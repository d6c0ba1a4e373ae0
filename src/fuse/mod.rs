//! Serves a volume over FUSE: the adapter, mounting, and the control channel.

mod adapter;
mod attributes;
mod background;
mod caller;
mod convert;
pub mod daemons;
mod early_commit;
mod entries;
mod files;
mod handles;
mod hint_reader;
mod hints;
pub mod ioctl;
mod listing;
mod mount_point;
pub mod mount_table;
mod options;
mod own_mount;
mod page_cache;
mod privileges;
mod received;
mod reply;
mod seek;
mod server;
mod session;
mod snapshots;
mod space;
mod stale_files;
mod startup;
mod syncs;
mod tripwires;
mod waking;
mod xattrs;

pub use self::mount_point::{check_mountable, unmount};
pub use self::options::MountOptions;
pub use self::session::Mounted;
