//! The counters that commands show, which a crash must not lower.

use std::sync::Arc;

use parking_lot::Mutex;
use zonal::device::sim::{Media, SimDevice};
use zonal::{Options, Status, Volume};

use crate::common::hooked::{Call, Hooked};
use crate::common::{noise, sim};

fn formatted() -> Arc<SimDevice> {
    sim::formatted(sim::geometry(64, 32), Media::Zoned)
}

fn counters(status: &Status) -> [u64; 9] {
    [
        status.user_bytes,
        status.gc_bytes,
        status.metadata_bytes,
        status.padding_bytes,
        status.device_bytes,
        status.flushes,
        status.zones_reclaimed,
        status.checksum_errors,
        status.io_errors,
    ]
}

#[test]
fn no_counter_that_was_shown_falls_in_a_crash() {
    for options in [sim::seeded(1), Options::default()] {
        let (device, mut rng) = (formatted(), fastrand::Rng::with_seed(1));
        let volume = sim::open(&device, &options);
        let (file, mut before) = (sim::new_file(&volume, "file"), [0; 9]);
        let size = volume.space().available_bytes * 8 / 10;
        let mut read_only = sim::seeded(2);
        read_only.read_only = true;
        for round in 0..200 {
            for _ in 0..rng.u32(..20) {
                volume.write(file, rng.u64(..size), &noise(round, rng.usize(1..20_000))).unwrap();
            }
            match rng.u8(..8) {
                0 => volume.checkpoint().unwrap(),
                1 => volume.confirm().unwrap(),
                _ => {}
            }
            let shown = counters(&volume.durable_status());
            let after = counters(&sim::open(&device.power_cut(round), &read_only).status());
            let rising = (0..9).all(|n| before[n] <= shown[n] && shown[n] <= after[n]);
            assert!(rising, "round {round}: {before:?}, {shown:?}, {after:?}");
            before = shown;
        }
        assert!(volume.status().gc_bytes > 0);
    }
}

#[test]
fn the_counters_shown_are_current_and_showing_them_again_writes_nothing() {
    let device = formatted();
    let volume = sim::open(&device, &sim::seeded(1));
    let file = sim::new_file(&volume, "file");
    volume.write(file, 0, &noise(1, 8192)).unwrap();
    assert_eq!(volume.durable_status(), volume.status());

    // A count that no change comes with needs a commit of its own.
    device.inject(zonal::device::sim::Fault::FailRead, 0..1);
    assert!(sim::contents(&volume, file).is_err());
    assert_eq!(volume.durable_status().io_errors, 1);
    volume.confirm().unwrap();
    let commands = device.commands();
    (0..3).for_each(|_| assert_eq!(volume.durable_status(), volume.status()));
    assert_eq!(device.commands(), commands);
}

#[test]
fn a_status_is_had_while_a_flush_stalls() {
    let gate = Arc::new(Mutex::new(()));
    let at_gate = gate.clone();
    let hooks = Arc::new(move |call| {
        drop((call == Call::Flush).then(|| at_gate.lock()));
        Ok(())
    });
    let hooked = Arc::new(Hooked { device: formatted().attach(), hooks });
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    let stalled = gate.lock();
    volume.write(sim::new_file(&volume, "file"), 0, &[1; 4096]).unwrap();
    assert_eq!(volume.durable_status().user_bytes, 0);
    drop(stalled);
    volume.sync().unwrap();
    assert_eq!(volume.durable_status().user_bytes, 4096);
}

#[test]
fn the_status_of_an_older_daemon_is_understood() {
    let status = sim::open(&formatted(), &sim::seeded(1)).status();
    let mut json = serde_json::to_value(&status).unwrap();
    let added =
        "damaged_files last_scrub refused_writes dropped_bytes memory_bytes memory_limit_bytes";
    added.split(' ').for_each(|key| drop(json.as_object_mut().unwrap().remove(key).unwrap()));
    assert_eq!(serde_json::from_value::<Status>(json).unwrap().uuid, status.uuid);
}
