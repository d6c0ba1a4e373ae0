//! The usable share of a device, and volumes whose reserve is too small for all their streams.

use std::sync::Arc;

use fastrand::Rng;
use zonal::device::Geometry;
use zonal::device::sim::{Media, SimDevice};
use zonal::{FormatOptions, Volume, XattrMode};

use crate::common::ledger::Ledger;
use crate::common::sim::{self, limited};
use crate::common::without_hanging;

fn formatted(geometry: Geometry, reserve_percent: Option<u8>) -> Arc<SimDevice> {
    let (device, mut format) = (SimDevice::new(geometry, Media::Zoned), FormatOptions::default());
    format.seed = Some(1);
    format.reserve_percent = reserve_percent.unwrap_or(format.reserve_percent);
    Volume::format_device(device.attach(), &format).unwrap();
    device.reopen()
}

#[test]
fn of_256_zones_87_percent_are_usable_by_default_and_90_with_a_reserve_of_2() {
    // With no limit on active zones a volume has 10 streams, as release 1 gave one with 14.
    for (mib, active) in [1, 2, 4, 16, 256, 1077].into_iter().flat_map(|mib| [(mib, 14), (mib, 0)])
    {
        for (reserve, least) in [(None, 0.87), (Some(2), 0.90)] {
            let device = formatted(limited(256, mib * 256, active), reserve);
            let available = sim::open(&device, &sim::seeded(1)).space().available_bytes;
            let share = available as f64 / (256 * (u64::from(mib) << 20)) as f64;
            println!("zones of {mib} MiB, {active} active, reserve {reserve:?}: {share:.4}");
            assert!(share >= least, "{share} with zones of {mib} MiB and a reserve of {reserve:?}");
        }
    }
}

/// Opens a volume on which each overwrite moves a block to the next of six classes, and leaves
/// each of them an almost empty zone.
fn with_many_open_zones(device: &Arc<SimDevice>) -> Volume {
    let mut options = sim::seeded(1);
    options.placement = "dac".into();
    let volume = sim::open(device, &options);
    let ino = sim::new_file(&volume, "climber");
    (0..6).for_each(|_| volume.write(ino, 0, &[1; 4096]).unwrap());
    assert_eq!(open_zones(&volume), 6);
    volume
}

fn open_zones(volume: &Volume) -> usize {
    volume.zones().iter().filter(|zone| zone.state == "open").count()
}

/// Creates empty files with long names and attributes until the volume is full.
fn add_names(volume: &Volume) {
    while volume.space().available_bytes > 0 {
        let ino = sim::new_file(volume, &format!("{:0200}", volume.space().inodes));
        if volume.space().available_bytes > 1 << 20 {
            volume.set_xattr(ino, b"user.large", &[1; 60_000], XattrMode::Any).unwrap();
        }
    }
}

/// Names take zones away from data, and write nothing that would fill the open ones.
#[test]
fn the_room_in_idle_open_zones_can_be_filled_with_names_through_a_power_cut_at_any_point() {
    without_hanging(|| {
        let device = formatted(limited(96, 256, 14), Some(0));
        let volume = with_many_open_zones(&device);
        let (ledger, sparse) =
            (Ledger::new(&volume, "data", 260), sim::new_file(&volume, "sparse"));
        // Each block is an extent, so the checkpoint takes all that was charged for it.
        for block in 0..(volume.space().available_bytes / (1 << 20) - 12) * 254 {
            volume.write(sparse, 2 * block * 4096, &[1; 4096]).unwrap();
        }
        volume.sync().unwrap();
        device.record();
        assert_eq!(open_zones(&volume), 6);
        add_names(&volume);
        assert!(open_zones(&volume) < 6, "no zone had to be sealed early");
        assert_eq!(ledger.lost(&volume), [0; 0]);
        volume.close().unwrap();
        sim::assert_clean(&device);

        let (mut recording, mut rng) = (device.take_recording(), Rng::with_seed(1));
        let mut points: Vec<_> = (0..20).map(|_| rng.u64(recording.points())).collect();
        points.sort_unstable();
        for point in points {
            let cut = recording.power_cut(point, point);
            let (volume, mut ledger) = (sim::open(&cut, &sim::seeded(point)), ledger.clone());
            add_names(&volume);
            ledger.churn(&volume, (point, 20), &[]).unwrap();
            volume.close().unwrap();
            sim::assert_clean(&cut);
        }
    });
}

/// A zone takes GC several commits here, so a power cut can catch a victim half emptied.
#[test]
fn a_full_volume_with_the_least_reserve_takes_overwrites_after_power_cuts_in_gc() {
    without_hanging(|| {
        let mut device = formatted(limited(32, 600, 14), Some(0));
        let volume = sim::open(&device, &sim::seeded(1));
        let (mut ledger, mut rng) = (Ledger::filling(&volume, "file"), Rng::with_seed(1));
        ledger.churn(&volume, (1, 2000), &[]).unwrap();
        volume.close().unwrap();
        for crash in 0..200 {
            device = device.reopen();
            let volume = sim::open(&device, &sim::seeded(crash));
            device.record();
            let outcome = (0..rng.u8(1..30)).try_for_each(|_| {
                volume.write(ledger.ino, rng.u64(..ledger.blocks()) * 4096, &[2; 4096])?;
                volume.sync()
            });
            assert!(outcome.is_ok(), "after crash {crash}: {outcome:?}");
            volume.abandon();
            let mut recording = device.take_recording();
            device = recording.power_cut(rng.u64(recording.points()), crash);
        }
        sim::assert_clean(&device);
    });
}

#[test]
fn idle_open_zones_do_not_keep_the_reserve_from_gc() {
    without_hanging(|| {
        let device = formatted(limited(100, 256, 14), Some(2));
        with_many_open_zones(&device).close().unwrap();
        let mut options = sim::seeded(1);
        options.placement = "sepgc".into();
        let volume = sim::open(&device.reopen(), &options);
        let mut ledger = Ledger::filling(&volume, "file");
        ledger.churn(&volume, (1, 3000), &[]).unwrap();
        let before = volume.status().gc_bytes;
        ledger.churn(&volume, (2, 1000), &[]).unwrap();
        let copies = (volume.status().gc_bytes - before) / 4096 / 1000;
        // With all six zones left open it is 20.
        assert!(open_zones(&volume) < 6 && copies <= 15, "{copies} copies for each write");
    });
}
