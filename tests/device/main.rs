//! The device layer on the media that every machine has. `tools/guest/smoke` covers the rest.

#[path = "../common/mod.rs"]
pub mod common;

mod contract;
mod engine;
mod geometry;
mod medium;
mod rig;
mod sim;

use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Backend, Medium};

use crate::rig::{Device, EMULATED, PathRig, Rig};

struct SimRig(Arc<SimDevice>, Media);

impl Rig for SimRig {
    fn open(&mut self) -> Device {
        self.0 = self.0.reopen();
        self.0.clone()
    }

    fn pointerless_zones(&self) -> u32 {
        if self.1 == Media::Zoned { 0 } else { EMULATED.zones }
    }
}

fn check_simulator(media: Media) {
    contract::check(&mut SimRig(SimDevice::new(EMULATED, media), media));
}

fn check_image(backend: Backend, sparse: bool) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("image");
    Medium::create(&path).unwrap().resize(EMULATED.bytes(), sparse).unwrap();
    let mut rig = PathRig { path, backend: Some(backend), pointerless_zones: EMULATED.zones };
    assert_eq!(rig.open().backend(), backend);
    contract::check(&mut rig);
}

#[test]
fn a_simulated_zoned_drive_keeps_the_contract() {
    check_simulator(Media::Zoned);
}

#[test]
fn a_simulated_file_keeps_the_contract() {
    check_simulator(Media::Emulated);
}

#[test]
fn the_file_backend_keeps_the_contract() {
    check_image(Backend::File, false);
}

#[test]
fn the_pmem_backend_keeps_the_contract_with_msync_on_a_sparse_image() {
    check_image(Backend::Pmem, true);
}
