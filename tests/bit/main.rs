//! The default placement policy: what it learns, and the copying that this saves.

#[path = "../common/mod.rs"]
pub mod common;
mod lab;
mod learning;
mod merging;
mod mount;
mod volume;
