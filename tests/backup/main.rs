//! Protecting data: snapshots, and copying files out of a volume and into one.

#[path = "../common/mod.rs"]
pub mod common;

mod databases;
mod in_use;
mod listing;
mod replication;
mod restoring;
mod saving;
mod snapshots;
