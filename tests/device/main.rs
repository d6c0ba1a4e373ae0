//! The device layer on the media that every machine has. `tools/guest/smoke` covers the rest.

#[path = "../common/mod.rs"]
pub mod common;

mod contract;
mod engine;
mod geometry;
mod medium;
mod sim;
mod test_medium;

use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Backend, Medium};

use crate::test_medium::{Device, EMULATED, PathMedium, TestMedium};

struct SimMedium(Arc<SimDevice>, Media);

impl TestMedium for SimMedium {
    fn open(&mut self) -> Device {
        self.0 = self.0.reopen();
        self.0.clone()
    }

    fn pointerless_zones(&self) -> u32 {
        if self.1 == Media::Zoned { 0 } else { EMULATED.zones }
    }
}

fn check_simulator(media: Media) {
    contract::check(&mut SimMedium(SimDevice::new(EMULATED, media), media));
}

fn check_image(backend: Backend, sparse: bool) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("image");
    Medium::create(&path).unwrap().resize(EMULATED.bytes(), sparse).unwrap();
    let mut tested = PathMedium { path, backend: Some(backend), pointerless_zones: EMULATED.zones };
    assert_eq!(tested.open().backend(), backend);
    contract::check(&mut tested);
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
