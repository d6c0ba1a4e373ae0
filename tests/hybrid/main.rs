//! Volumes with a hard disk. The crash and repair suites run on two devices as well.

#[path = "../common/mod.rs"]
pub mod common;

mod checkpoints;
mod commands;
mod durability;
mod lab;
mod members;
mod mios;
mod pairs;
mod placement;
