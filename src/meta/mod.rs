//! The volume's metadata: what it is in memory, and how it gets to the device and back.
//!
//! All of it lives in memory, in an [`image::Image`]. It changes by operations, which
//! [`store::Store`] both applies and journals, and which recovery applies again with the same code.

pub mod anchors;
pub mod checkpoint;
mod cow_map;
pub mod damage;
pub mod directory;
pub mod footprint;
pub mod image;
pub mod inode;
pub mod journal;
pub mod lock;
pub mod members;
pub mod pin;
mod placing;
pub mod recovery;
pub mod replay;
pub mod room;
pub mod state;
pub mod store;
pub mod structure;
pub mod tiering;
pub mod tree;
pub mod zone_file;

pub use placing::FileBlocks;
