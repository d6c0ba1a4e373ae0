//! The harness can fail. Each fault is staged at the simulated device, where it has the effect
//! that the same mistake in the volume would have, so the volume needs no switch for it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use zonal::device::sim::{Fault, Media, SimDevice};
use zonal::device::{Condition, ZonedDevice};
use zonal::format::data_checksum;
use zonal::units::ZoneId;
use zonal::{Ino, Volume};

use crate::common::sim::MEDIA;
use crate::cuts::{Meddler, live};
use crate::scenario::Scenario;

#[track_caller]
fn assert_caught(media: Media, meddler: &dyn Meddler) -> String {
    let failure =
        live(Scenario::small(media), 1, meddler).expect_err("the harness noticed nothing");
    assert!(failure.contains("cut at command"), "{failure}");
    failure
}

#[test]
fn a_dropped_flush_is_caught() {
    struct DropOneIn50(AtomicU64);
    impl Meddler for DropOneIn50 {
        fn after_action(&self, _: &Volume, device: &SimDevice) {
            if self.0.fetch_add(1, Relaxed) % 50 == 49 {
                device.inject(Fault::DropFlush, 0..1);
            }
        }
    }
    for media in MEDIA {
        assert_caught(media, &DropOneIn50(0.into()));
    }
}

/// After each action in which GC copied, resets the zones that are in a state.
struct Reset {
    state: &'static str,
    copied: AtomicU64,
    resets: AtomicU64,
}

impl Meddler for Reset {
    fn after_action(&self, volume: &Volume, device: &SimDevice) {
        let copied = volume.status().gc_bytes;
        if self.copied.swap(copied, Relaxed) >= copied {
            return;
        }
        for (zone, report) in volume.zones().iter().zip(device.report().unwrap()) {
            if zone.state == self.state && report.condition == Condition::Full {
                device.reset(ZoneId(zone.zone)).unwrap();
                self.resets.fetch_add(1, Relaxed);
            }
        }
    }
}

#[test]
fn a_zone_reset_before_its_relocations_are_durable_is_caught() {
    let reset = |state| Reset { state, copied: 0.into(), resets: 0.into() };
    assert_caught(Media::Zoned, &reset("dead"));
    // The same resets do no harm once the volume has freed the zones.
    let timely = reset("free");
    live(Scenario::small(Media::Zoned), 1, &timely).unwrap();
    assert!(timely.resets.into_inner() > 0);
}

#[test]
fn a_skipped_checksum_is_caught() {
    /// Damages data with CRC32C's own polynomial, which every check of it then lets through.
    struct Unchecked;
    impl Meddler for Unchecked {
        fn after_cut(&self, device: &SimDevice) {
            for at in device.written_blocks() {
                let (sound, mut damaged) = (device.peek(at), device.peek(at));
                // Pages have their magic here, and so do parity blocks, unless it cancels out.
                if sound.0[4..7] != *b"ZNL" && sound.0[4..7] != [0; 3] {
                    let polynomial = [0xf1, 0x76, 0xec, 0x05, 0x01];
                    damaged.0[8..].iter_mut().zip(polynomial).for_each(|(byte, x)| *byte ^= x);
                    let checksum = |block| data_checksum(Ino::ROOT, 0, block);
                    assert_eq!(checksum(&sound), checksum(&damaged));
                    device.overwrite(at, &damaged);
                }
            }
        }
    }
    for media in MEDIA {
        let failure = assert_caught(media, &Unchecked);
        assert!(failure.contains("match none"), "{failure}");
    }
}
