//! Real mounts, with real programs on them.

#[path = "../common/mod.rs"]
pub mod common;

mod commands;
mod conformance;
mod costs;
mod daemon;
mod full;
mod killed;
mod options;
mod posix;
mod privileges;
mod programs;
mod refusals;
mod rig;
mod rocksdb;
