//! Copying files out of a volume and into one: `ls`, `backup` and `restore`.

#[path = "../common/mod.rs"]
pub mod common;

mod listing;
mod restoring;
mod saving;
