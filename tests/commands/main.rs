//! The commands that format, watch and reshape a volume, and the package that installs them.

mod advice;
#[path = "../common/mod.rs"]
pub mod common;
mod copied;
mod formatting;
mod gc;
mod install;
mod metrics;
mod report;
mod reshape;
mod top;
mod zones;
