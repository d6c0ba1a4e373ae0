//! A command fails while other threads have commands under way.

use std::sync::Arc;
use std::time::Duration;

use zonal::device::sim::{Fault, Media};
use zonal::{Options, sync};

use crate::common::hooked::{Call, Hooked};
use crate::common::sim;
use crate::{explore_seeds, join, spawn};

#[test]
fn nothing_reaches_the_device_once_a_caller_has_been_told_of_a_failure() {
    explore_seeds(60, |seed| {
        let device = sim::formatted(sim::geometry(64, 16), Media::Zoned);
        let slow = |_: Call| {
            sync::sleep(Duration::ZERO);
            Ok(())
        };
        let hooked = Arc::new(Hooked { device: device.clone(), hooks: Arc::new(slow) });
        let volume = Arc::new(zonal::Volume::open_device(hooked, &Options::default()).unwrap());
        let files = ["a", "b", "c"].map(|name| sim::new_file(&volume, name));
        let fault = [Fault::FailWrite, Fault::FailFlush, Fault::FailZoneCommand][seed as usize % 3];
        device.inject(fault, seed / 3..seed / 3 + 1);
        let told_at = Arc::new(parking_lot::Mutex::new(Vec::new()));
        join(files.map(|file| {
            let (volume, device, told_at) = (volume.clone(), device.clone(), told_at.clone());
            spawn("writer", move || {
                while volume.write(file, 0, &[1; 12 * 4096]).and_then(|()| volume.sync()).is_ok() {}
                told_at.lock().push(device.commands());
            })
        }));
        assert!(volume.close().is_err());
        assert_eq!(*told_at.lock(), [device.commands(); 3], "{fault:?}");
    });
}
