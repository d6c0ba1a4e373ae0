//! Which device data goes to, and what happens as either fills.

use zonal::device::sim::Media;
use zonal::{Error, Ino, Options, Volume};

use crate::common::ledger::Ledger;
use crate::common::mount::wait_until;
use crate::common::{MIB, noise, sim};
use crate::pairs::{self, FAST_ZONES, assert_holds, hdd, on_disk, put};

#[track_caller]
fn assert_journal_is_on_the_fast_device(volume: &Volume) {
    let zones = volume.zones();
    assert!(zones.iter().all(|zone| zone.state != "journal" || zone.zone < FAST_ZONES));
}

fn balance(volume: &Volume) {
    while volume.balance().unwrap() {}
}

#[test]
fn a_pin_chooses_the_device_under_any_policy() {
    for placement in ["bit", "sepbit", "mdc", "nosep"] {
        let mut options = sim::seeded(1);
        options.placement = placement.into();
        let volume = sim::open(&pairs::pair(Media::Zoned), &options);
        let files = ["short", "long"].map(|life| put(&volume, life, life, MIB));
        assert_eq!(files.map(|ino| on_disk(&volume, ino)), [0.0, 1.0], "{placement}");
    }
}

#[test]
fn lives_that_were_learned_choose_the_device() {
    let volume = sim::open(&pairs::pair(Media::Zoned), &sim::seeded(1));
    let write = |name: &str, length| {
        let ino = sim::new_file(&volume, name);
        volume.write(ino, 0, &vec![1; length]).unwrap();
        on_disk(&volume, ino)
    };
    let (mut brief, mut lasting) = (0.0, 0.0);
    for round in 0..400 {
        let shares =
            (write(&format!("{round}.tmp"), 256 << 10), write(&format!("{round}.dat"), 64 << 10));
        if round >= 4 {
            volume.unlink(Ino::ROOT, format!("{}.tmp", round - 4).as_bytes()).unwrap();
        }
        if round >= 200 {
            (brief, lasting) = (brief + shares.0 / 200.0, lasting + shares.1 / 200.0);
        }
        balance(&volume);
    }
    assert!(brief < 0.05 && lasting > 0.95, "on the disk: {brief} and {lasting}");
}

#[test]
fn either_device_spills_to_the_other_until_the_volume_is_full() {
    for life in ["short", "long"] {
        let device = pairs::pair(Media::Zoned);
        let volume = sim::open(&device, &sim::seeded(1));
        let ino = pairs::pinned(&volume, "file", life);
        let length = volume.space().available_bytes as usize;
        for (piece, offset) in noise(ino.0, length).chunks(MIB).zip((0..).step_by(MIB)) {
            volume.write(ino, offset, piece).unwrap();
            assert_journal_is_on_the_fast_device(&volume);
        }
        assert!(matches!(volume.write(ino, length as u64, &[1; 8192]), Err(Error::NoSpace)));
        assert!((0.7..0.99).contains(&on_disk(&volume, ino)), "{}", on_disk(&volume, ino));
        assert_holds(&volume, ino, length);
        volume.close().unwrap();
        sim::assert_clean(&device);
    }
}

#[test]
fn the_journal_stays_on_a_full_fast_device_beside_more_metadata_than_that_holds() {
    let device = sim::format(&sim::pair(sim::geometry(1024, 16), FAST_ZONES, Media::Zoned));
    let volume = sim::open(&device, &sim::seeded(1));
    put(&volume, "filler", "short", 8 * MIB);
    for file in 0..1200 {
        let ino = sim::new_file(&volume, &file.to_string());
        volume.set_xattr(ino, b"user.x", &[1; 4000], zonal::XattrMode::Any).unwrap();
        volume.sync().unwrap();
        if file % 8 == 0 {
            assert_journal_is_on_the_fast_device(&volume);
        }
    }
    assert!(
        volume.zones().iter().any(|zone| zone.state == "checkpoint" && zone.zone >= FAST_ZONES)
    );
    let cut = device.power_cut(1);
    let after = sim::open(&cut, &sim::seeded(2));
    assert_journal_is_on_the_fast_device(&after);
    assert_eq!(after.space(), volume.space());
}

#[test]
fn data_that_outlives_its_prediction_moves_to_the_disk_and_makes_room() {
    let volume = sim::open(&pairs::pair(Media::Zoned), &Options::default());
    let old = put(&volume, "old", "short", 4 * MIB);
    assert_eq!(on_disk(&volume, old), 0.0);
    put(&volume, "newer", "short", 11 * MIB);
    wait_until("the oldest data has moved", || on_disk(&volume, old) > 0.1);
    assert_holds(&volume, old, 4 * MIB);
}

/// The volume is written over several times, so every free zone has had to be won.
#[test]
fn both_devices_keep_room_for_their_own_data_in_the_steady_state() {
    let device = pairs::pair(Media::Emulated);
    let volume = sim::open(&device, &sim::seeded(1));
    volume.set_xattr(Ino::ROOT, b"user.zonal.lifetime", b"long", zonal::XattrMode::Any).unwrap();
    let (mut cold, mut rng) = (Ledger::new(&volume, "cold", 9000), fastrand::Rng::with_seed(1));
    let hot = pairs::pinned(&volume, "hot", "short");
    for round in 0..1000 {
        (0..24).for_each(|_| cold.write(&volume, rng.u64(..9000)).unwrap());
        volume.write(hot, round % 16 * 65_536, &[round as u8; 65_536]).unwrap();
        balance(&volume);
    }
    assert!(volume.status().gc_bytes > 0 && hdd(&volume).device_bytes > 2 * hdd(&volume).raw_bytes);
    assert_eq!((on_disk(&volume, hot), on_disk(&volume, cold.ino)), (0.0, 1.0));
    assert!(cold.lost(&volume).is_empty());
    volume.close().unwrap();
    sim::assert_clean(&device);
}

#[test]
fn a_disk_with_few_free_zones_and_no_garbage_neither_starves_the_fast_device_nor_is_searched() {
    let device = sim::format(&sim::pair(sim::geometry(192, 64), 128, Media::Zoned));
    let volume = sim::open(&device, &sim::seeded(1));
    let append = |ino| volume.write(ino, volume.attr(ino).unwrap().size, &[1; 65_536]).unwrap();
    let [cold, kept, brief] = [("cold", "long"), ("kept", "short"), ("brief", "short")]
        .map(|(name, life)| pairs::pinned(&volume, name, life));
    while hdd(&volume).free_zones > 3 {
        append(cold);
    }
    let free_on_fast = || volume.status().free_zones - hdd(&volume).free_zones;
    while free_on_fast() > 8 {
        append(kept);
        volume.write(brief, 0, &[2; 131_072]).unwrap();
    }
    assert_eq!(on_disk(&volume, kept), 0.0);
    assert!((0..1000).any(|_| !volume.balance().unwrap()), "data goes round in circles");
    assert!(on_disk(&volume, kept) > 0.0 && free_on_fast() > 8);

    while hdd(&volume).free_zones > 0 {
        append(cold);
    }
    while free_on_fast() > 9 {
        append(kept);
    }
    volume.confirm().unwrap();
    let scans = volume.zone_scans();
    assert!(!volume.balance().unwrap());
    assert_eq!(volume.zone_scans(), scans);
}
