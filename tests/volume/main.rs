//! The volume as a Rust API, on the simulated device.

#[path = "../common/mod.rs"]
pub mod common;

mod allocator;
mod costs;
mod counters;
mod journal;
mod lock_holds;
mod memory;
mod model;
mod panics;
mod reads;
mod snapshot_space;
mod snapshots;
