//! What snapshots keep of the files that have changed since they were taken.
//!
//! Each snapshot has a *layer*, with a *past* for each inode that changed between it and the next.
//! A past *covers* the attributes, names, extended attributes and blocks that changed, and holds
//! their old values. A snapshot sees the first layer from its own on that covers a thing, or else
//! the live tree. It sees no inode that was created after it, and none that had no name.
//!
//! A receive fills a layer of its own with new values. It lies before all others and has no horizon,
//! so no snapshot reads from it, and dropping it frees all that it has.
//!
//! Invariants:
//! - A block of a zone is mapped once: by the live tree, or by one past.
//! - A past is whole whenever the lock is free. The extents of an inode that a snapshot sees are
//!   therefore never detached.
//! - Replay builds the same history. So whatever memory has ahead of the journal is journalled
//!   before a snapshot is taken, dropped or merged, and GC names kept blocks by their address.

mod layers;
mod merge;
mod past;
mod version;

pub use self::layers::HistoryTotals;
pub(super) use self::layers::{History, Layer};
pub use self::merge::{MergeStep, STEP_ITEMS};
pub(super) use self::past::Past;
pub use self::past::{Usage, is_unreadable};
pub(super) use self::version::Version;
