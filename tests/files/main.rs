//! The file layer: paths, handles, buffered appends, read-ahead, the data cache and the stage.

#[path = "../common/mod.rs"]
pub mod common;

mod cache;
mod handles;
mod kills;
mod maintenance;
mod paths;

use std::sync::Arc;

use zonal::Files;
use zonal::device::sim::{Media, SimDevice};

use crate::common::sim;

/// A volume of 64 MiB on a simulated device.
fn new_files() -> (Arc<SimDevice>, Files) {
    let device = sim::formatted(sim::geometry(256, 64), Media::Zoned);
    let files = Files::new(sim::open(&device, &sim::seeded(1)));
    (device, files)
}
