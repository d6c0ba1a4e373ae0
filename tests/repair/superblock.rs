//! A copy of the superblock that is damaged, and one that a crash tore.

use zonal::check::Permit;
use zonal::device::sim::{Media, SimDevice};
use zonal::format::anchor::ZONES;
use zonal::units::Block;
use zonal::{FormatOptions, Volume};

use crate::common::sim;
use crate::{damage, fsck};

#[test]
fn a_damaged_copy_is_damage_even_after_a_crash_and_is_restored_from_its_twin() {
    for (seed, cleanly) in [(0, true), (1, true), (2, false), (3, false)] {
        let (sound, history) = damage::random_volume(seed, 200, cleanly);
        let mut stale = damage::anchor(&sound);
        stale.sequence -= 2;
        for (zone, kind) in ZONES.into_iter().flat_map(|zone| (0..5).map(move |n| (zone, n))) {
            let (device, at) = (sound.reopen(), zone.at(0));
            match kind {
                0 => device.overwrite(at, &Block::ZERO),
                1 => device.flip_bit(at, 8 * 60),
                2 => device.flip_bit(at, 8 * 3000),
                3 => device.make_unreadable(at),
                _ => device.overwrite(at, &stale.encode(zone)[0]),
            }
            assert_eq!(fsck::check(&device).problems.len(), 1, "seed {seed}, kind {kind}");
            if kind == 0 {
                fsck::assert_repair_survives_power_cuts(&device);
            }
            fsck::repair(&device, Permit::Lossless);
            damage::wipe(&device, &[ZONES[1 - zone.index()].at(0)]);
            assert_eq!(history[200].difference(&fsck::mount(&device)), None);
        }
    }
}

#[test]
fn a_copy_that_a_crash_tore_is_not_damage() {
    for media in [Media::Zoned, Media::Emulated] {
        // A long label and a checkpoint of many zones take the anchor beyond one sector.
        let (device, mut options) =
            (SimDevice::new(sim::geometry(512, 16), media), FormatOptions::default());
        (options.label, options.seed) = (vec![b'x'; 255], Some(1));
        Volume::format_device(device.clone(), &options).unwrap();
        let volume = sim::open(&device, &sim::seeded(1));
        for n in 0..110 {
            let file = sim::new_file(&volume, &n.to_string());
            volume.set_xattr(file, b"user.x", &[7; 60_000], zonal::XattrMode::Any).unwrap();
        }
        let device = sim::end(volume, &device, true);
        device.record();
        let volume = sim::open(&device, &sim::seeded(2));
        sim::new_file(&volume, "another");
        volume.close().unwrap();
        let (mut recording, mut torn) = (device.take_recording(), 0);
        // Anchors are written first and last.
        let points: Vec<_> = recording.points().collect();
        for &point in points[..10].iter().chain(&points[points.len() - 10..]) {
            for seed in 0..18 {
                let report = fsck::check(&recording.power_cut(point, seed));
                assert!(report.problems.is_empty(), "{media:?}, cut at {point}: {report:#?}");
                torn += report.notes.iter().filter(|note| note.contains("superblock")).count();
            }
        }
        assert!(torn > 0, "no cut tore a copy on {media:?}");
    }
}

#[test]
fn with_no_copy_left_nothing_is_written() {
    let (device, _) = damage::random_volume(1, 50, true);
    ZONES.into_iter().for_each(|zone| device.flip_bit(zone.at(0), 999));
    assert!(!fsck::try_repair(&device, Permit::Any).problems.is_empty());
    assert_eq!(device.counts().writes, 0);
}
