//! Panics: one in the middle of a change poisons the volume, and any other does no harm.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use zonal::device::sim::{Media, SimDevice};
use zonal::{Error, Ino, Volume};

use crate::common::hooked::{Call, Hooked};
use crate::common::{noise, sim};

fn formatted() -> Arc<SimDevice> {
    sim::formatted(sim::geometry(64, 64), Media::Zoned)
}

fn contents_after_a_cut(device: &SimDevice, name: &str) -> zonal::Result<Vec<u8>> {
    let volume = sim::open(&device.power_cut(0), &sim::seeded(2));
    sim::contents(&volume, volume.lookup(Ino::ROOT, name.as_bytes())?.ino)
}

/// Drops a value while the thread unwinds from a panic that has nothing to do with it.
fn drop_while_unwinding<T>(value: T) {
    let unrelated = AssertUnwindSafe(move || {
        let _value = value;
        panic!("an unrelated panic");
    });
    assert!(catch_unwind(unrelated).is_err());
}

#[test]
fn a_destructor_may_use_the_volume_while_its_thread_unwinds() {
    struct Farewell<'a>(&'a Volume);
    impl Drop for Farewell<'_> {
        fn drop(&mut self) {
            self.0.write(sim::new_file(self.0, "farewell"), 0, b"goodbye").unwrap();
        }
    }
    let device = formatted();
    let volume = sim::open(&device, &sim::seeded(1));
    let file = sim::new_file(&volume, "file");
    volume.write(file, 0, b"before ").unwrap();
    drop_while_unwinding(Farewell(&volume));
    volume.write(file, 7, b"and after").unwrap();
    volume.sync().unwrap();
    assert_eq!(contents_after_a_cut(&device, "file").unwrap(), b"before and after");
    assert_eq!(contents_after_a_cut(&device, "farewell").unwrap(), b"goodbye");
}

#[test]
fn a_volume_that_is_dropped_while_its_thread_unwinds_is_closed() {
    let device = formatted();
    let volume = sim::open(&device, &zonal::Options::default());
    volume.write(sim::new_file(&volume, "file"), 0, b"not synced").unwrap();
    drop_while_unwinding(volume);
    assert_eq!(contents_after_a_cut(&device, "file").unwrap(), b"not synced");
}

#[test]
fn a_panic_in_the_middle_of_a_write_to_the_device_fails_every_later_sync() {
    let (device, armed) = (formatted(), Arc::new(AtomicBool::new(false)));
    let trigger = armed.clone();
    let hooks = Arc::new(move |call| {
        assert!(!(matches!(call, Call::Write(_)) && trigger.swap(false, Relaxed)));
        Ok(())
    });
    let hooked = Arc::new(Hooked { device: device.attach(), hooks });
    let volume = Volume::open_device(hooked, &sim::seeded(1)).unwrap();
    volume.write(sim::new_file(&volume, "file"), 0, &noise(1, 8192)).unwrap();
    armed.store(true, Relaxed);
    assert!(catch_unwind(AssertUnwindSafe(|| volume.sync())).is_err());
    assert!(matches!(volume.sync(), Err(Error::Io(_))));
    assert_eq!(volume.status().state, "read-only");
}
