//! Real mounts, with real programs on them.

#[path = "../common/mod.rs"]
pub mod common;

mod acl;
mod commands;
mod conformance;
mod costs;
mod daemon;
mod etcd;
mod full;
mod killed;
mod mappings;
mod options;
mod posix;
mod privileges;
mod programs;
mod refusals;
mod rocksdb;
