//! The volume as a Rust API, on the simulated device.

#[path = "../common/mod.rs"]
pub mod common;

mod costs;
mod model;
mod reads;
