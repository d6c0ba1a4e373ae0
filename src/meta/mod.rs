//! The volume's metadata: what it is in memory, and how it gets to the device and back.
//!
//! A [`store::Store`] has three parts behind one lock:
//!
//! | Part | Job |
//! |---|---|
//! | [`namespace`] | Inodes, names and extents, with the [`history`] that snapshots keep of them |
//! | [`allocator`] | Which zone each write goes to, and whether there is room for it |
//! | [`log`] | The volume's state, and the journal of its changes |
//!
//! Callers read values through a [`namespace::Namespace`], and make changes in a
//! [`transaction::Transaction`]. Inodes and maps are never lent outside this module.
//!
//! Reads of file data need no lock: `views` explains how.
//!
//! Every change is an operation. Transactions, journal replay and the loading of a checkpoint all
//! carry operations out with [`metadata::Metadata::apply`].

mod adoption;
pub mod allocator;
pub mod anchor_copies;
pub mod anchors;
pub mod changes;
pub mod checkpoint;
mod cow_map;
pub mod damage;
mod directory;
mod file_blocks;
pub mod footprint;
pub mod history;
pub mod identify;
pub mod incoming;
pub mod inode;
pub mod journal;
mod keeping;
pub mod lock;
pub mod log;
pub mod members;
pub mod metadata;
pub mod namespace;
pub mod pin;
pub mod read_plan;
pub mod recovery;
pub mod replay;
pub mod snapshot_inode;
pub mod snapshots;
pub mod state;
pub mod store;
pub mod structure;
pub mod transaction;
pub mod tree;
pub(crate) mod two_devices;
mod undo;
mod views;
pub mod zone_file;

pub use self::file_blocks::FileBlocks;
