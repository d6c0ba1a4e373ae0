//! What an operator does: watching volumes, and installing the package.

#[path = "../common/mod.rs"]
pub mod common;
mod formatting;
mod install;
mod metrics;
mod report;
mod rig;
mod top;
mod zones;
