//! fsck and scrub, forged volumes, the format's compatibility, and real programs through a crash.

#[path = "../common/mod.rs"]
pub mod common;

mod checkpoint;
mod commands;
mod compatibility;
mod damage;
mod forge;
mod fsck;
mod health;
mod hostile;
mod journal;
mod programs;
mod snapshots;
mod structure;
mod superblock;
mod versions;
