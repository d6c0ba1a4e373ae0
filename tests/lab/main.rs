//! `zonal-lab` as its users run it, and the policies that it shares with the mount.

mod archives;
mod baselines;
mod blkparse;
#[path = "../common/mod.rs"]
pub mod common;
mod contract;
mod iolog;
mod models;
mod policies;
mod predict;
mod record;
mod replay;
mod rocksdb_log;
mod run;
mod sim;
mod traces;
