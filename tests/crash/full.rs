//! Full volumes, on the simulated device.

use std::sync::Arc;

use fastrand::Rng;
use zonal::device::sim::{Media, SimDevice};
use zonal::{Allocate, Error, FileKind, FormatOptions, Ino, NewInode, Options, SetAttr, Volume};

use crate::common::ledger::Ledger;
use crate::common::sim::{self, DEVICES, Devices, limited};
use crate::common::without_hanging;

/// With no limit on active zones and with 6, on one device and on two.
fn volumes(zones: u32, capacity: u32) -> impl Iterator<Item = (Arc<SimDevice>, Volume)> {
    DEVICES.into_iter().zip([6, 0, 6, 0]).map(move |(devices, active)| {
        let device = devices.formatted(limited(zones, capacity, active));
        let volume = sim::open(&device, &Options::default());
        (device, volume)
    })
}

fn name(file: u64) -> String {
    format!("{file:08}")
}

/// Writes files of a size until no more fits, and returns how many files and bytes did.
fn fill(volume: &Volume, file_bytes: u64) -> (u64, u64) {
    let (mut files, mut bytes, new) = (0, 0, NewInode::new(FileKind::File, 0o644));
    let piece = vec![1; file_bytes.min(32 << 10) as usize];
    let mut add_file = || {
        let ino = volume.create(Ino::ROOT, name(files).as_bytes(), &new)?.ino;
        files += 1;
        for offset in (0..file_bytes).step_by(32 << 10) {
            volume.write(ino, offset, &piece)?;
            bytes += piece.len() as u64;
        }
        Ok(())
    };
    let error: Error = std::iter::repeat_with(&mut add_file).find_map(Result::err).unwrap();
    assert!(matches!(error, Error::NoSpace), "{error}");
    assert!(volume.space().available_bytes < 32 << 10, "ENOSPC with {:?}", volume.space());
    (files, bytes)
}

/// Fills with files of each size in turn, and deletes them.
fn refill(volume: &Volume, rounds: usize, sizes: &[u64]) {
    let (empty, mut first) = (volume.space(), Vec::new());
    for round in 0..rounds {
        for (index, &size) in sizes.iter().enumerate() {
            let fitted = fill(volume, size);
            first.extend((round == 0).then_some(fitted));
            assert_eq!(fitted, first[index], "round {round} with files of {size} bytes");
            (0..fitted.0).for_each(|file| volume.unlink(Ino::ROOT, name(file).as_bytes()).unwrap());
            assert_eq!(volume.space(), empty);
        }
    }
}

fn close(device: &SimDevice, volume: Volume) {
    assert_eq!(volume.status().last_error, None);
    volume.close().unwrap();
    sim::assert_clean(device);
}

#[test]
fn the_same_amount_fits_in_each_of_50_refills() {
    without_hanging(|| {
        for (device, volume) in volumes(96, 32) {
            refill(&volume, 50, &[1 << 20, 100, 5000]);
            refill(&volume, 5, &[0, 1 << 20]);
            close(&device, volume);
        }
    });
}

#[test]
fn four_threads_overwrite_a_full_volume_ten_times_over() {
    without_hanging(|| {
        for (device, volume) in volumes(96, 32) {
            let quarter = volume.space().available_bytes / 4096 / 4;
            let mut ledgers = Vec::from([0, 1, 2].map(|n| Ledger::new(&volume, &name(n), quarter)));
            ledgers.push(Ledger::filling(&volume, "rest"));
            std::thread::scope(|scope| {
                for (ledger, seed) in ledgers.iter_mut().zip(0..) {
                    let volume = &volume;
                    scope.spawn(move || {
                        ledger.churn(volume, (seed, 96 * 32 * 10 / 4), &[]).unwrap()
                    });
                }
            });
            assert!(ledgers.iter().all(|ledger| ledger.lost(&volume).is_empty()));
            close(&device, volume);
        }
    });
}

#[test]
fn no_overwrite_of_a_full_volume_waits_for_more_than_a_few_zones_of_gc() {
    without_hanging(|| {
        let (one, two) = (Devices::One(Media::Zoned), Devices::Two(Media::Zoned));
        for (placement, active, devices) in
            [("bit", 0, one), ("bit", 6, one), ("mdc", 6, one), ("bit", 6, two)]
        {
            let device = devices.formatted(limited(128, 32, active));
            let mut options = sim::seeded(1);
            options.placement = placement.into();
            let volume = sim::open(&device, &options);
            let (mut ledger, mut rng) = (Ledger::filling(&volume, "file"), Rng::with_seed(1));
            let mut longest = 0;
            for _ in 0..128 * 32 * 10 {
                let before = device.counts().blocks_read;
                ledger.write(&volume, rng.u64(..ledger.blocks())).unwrap();
                longest = longest.max(device.counts().blocks_read - before);
            }
            assert!(longest <= 10 * 32, "with {placement}, a write waited for {longest} blocks");
            assert_eq!(ledger.lost(&volume), [0; 0]);
            close(&device, volume);
        }
    });
}

#[test]
fn a_full_volume_without_a_reserve_takes_overwrites_truncates_and_unlinks() {
    without_hanging(|| {
        let (device, mut format) =
            (SimDevice::new(limited(48, 16, 6), Media::Zoned), FormatOptions::default());
        format.reserve_percent = 0;
        Volume::format_device(device.attach(), &format).unwrap();
        let volume = sim::open(&device, &sim::seeded(1));
        let (short, mut change) = (Ledger::new(&volume, "short", 9), SetAttr::default());
        Ledger::filling(&volume, "file").churn(&volume, (1, 48 * 16 * 10), &[]).unwrap();
        volume.write(short.ino, 100, b"part of a block").unwrap();
        change.size = Some(9 * 4096 - 1);
        volume.set_attr(short.ino, &change).unwrap();
        volume.allocate(short.ino, 5000, 9000, Allocate::PunchHole).unwrap();
        volume.unlink(Ino::ROOT, b"file").unwrap();
        close(&device, volume);
    });
}

#[test]
fn writes_that_fallocate_reserved_never_fail() {
    without_hanging(|| {
        for (device, volume) in volumes(96, 32) {
            let (ino, blocks) = (sim::new_file(&volume, "reserved"), 1000);
            volume.allocate(ino, 0, blocks * 4096, Allocate::Reserve { keep_size: true }).unwrap();
            let mut rest = Ledger::filling(&volume, "rest");
            rest.churn(&volume, (1, 2000), &[]).unwrap();
            volume.sync().unwrap();
            // The reservation outlasts a crash, and is used up in the worst order: an extent a block.
            let (cut, mut order) = (device.power_cut(0), Vec::from_iter(0..blocks));
            let after = sim::open(&cut, &Options::default());
            assert!(matches!(rest.write(&after, rest.blocks()), Err(Error::NoSpace)));
            Rng::with_seed(1).shuffle(&mut order);
            for block in order {
                after.write(ino, block * 4096, &[1; 100]).unwrap();
                after.write(ino, block * 4096 + 100, &[1; 3996]).unwrap();
            }
            assert!(sim::contents(&after, ino).unwrap() == vec![1; blocks as usize * 4096]);
            close(&cut, after);
        }
    });
}

/// A crash wastes what GC had copied and not committed, and on a drive it strands open zones.
#[test]
fn a_full_volume_takes_overwrites_after_any_run_of_crashes() {
    without_hanging(|| {
        for seed in 0..12 {
            let geometry = limited([40, 64, 56][seed as usize / 4], 16, 6);
            let devices = DEVICES[usize::from(seed % 4 == 0) + seed as usize / 8 * 2];
            let mut device = devices.formatted(geometry);
            let mut ledger = Ledger::filling(&sim::open(&device, &sim::seeded(0)), "file");
            let (mut oldest, mut rng) = (ledger.clone(), Rng::with_seed(seed));
            for crash in 0..300 {
                device = device.reopen();
                device.record();
                let volume = sim::open(&device, &sim::seeded(rng.u64(..)));
                assert_eq!(ledger.roll_back(&volume, &oldest), [0; 0]);
                oldest = ledger.clone();
                let outcome = ledger.churn(&volume, (crash, 12), &[]).and_then(|()| volume.sync());
                assert!(outcome.is_ok(), "seed {seed}, after crash {crash}: {outcome:?}");
                volume.abandon();
                let mut recording = device.take_recording();
                device = recording.power_cut(rng.u64(recording.points()), seed);
            }
        }
    });
}

#[test]
fn all_this_holds_beside_100_000_files_on_zones_of_1_mib() {
    without_hanging(|| {
        let device = sim::formatted(limited(88, 256, 6), Media::Zoned);
        let volume = sim::open(&device, &Options::default());
        for file in 0..100_000 {
            let ino = sim::new_file(&volume, &format!("f{file}"));
            if file % 100 == 0 {
                volume.write(ino, 0, b"tiny").unwrap();
            }
        }
        assert!(volume.space().available_bytes > 4 << 20);
        refill(&volume, 50, &[1 << 20, 100]);

        let (ino, piece) = (sim::new_file(&volume, "rest"), [2; 64 << 10]);
        let bytes = volume.space().available_bytes;
        volume.allocate(ino, 0, bytes, Allocate::Reserve { keep_size: false }).unwrap();
        assert_eq!(volume.space().available_bytes, 0);
        let mut rng = Rng::with_seed(1);
        for _ in 0..10 * (88 << 20) / piece.len() {
            volume.write(ino, rng.u64(..=bytes / 4096 - 16) * 4096, &piece).unwrap();
        }
        volume.sync().unwrap();
        assert!(volume.zones().iter().filter(|zone| zone.state == "checkpoint").count() > 1);
        let cut = device.power_cut(0);
        let after = sim::open(&cut, &Options::default());
        assert_eq!(after.space(), volume.space());
        close(&cut, after);
    });
}

#[test]
fn over_100_000_files_fit_again_once_they_have_been_deleted() {
    without_hanging(|| {
        let device = sim::formatted(limited(80, 256, 6), Media::Emulated);
        let volume = sim::open(&device, &Options::default());
        assert!(volume.space().available_bytes > 100_000 * 525);
        refill(&volume, 3, &[0, 1 << 20]);
        close(&device, volume);
    });
}

#[test]
fn mkfs_leaves_no_old_write_pointer_or_file() {
    use zonal::device::{Condition, ZonedDevice};
    let (device, volume) = volumes(96, 32).next().unwrap();
    Ledger::filling(&volume, "old").churn(&volume, (1, 500), &[]).unwrap();
    volume.abandon();
    let device = device.power_cut(3);
    Volume::format_device(device.attach(), &FormatOptions::default()).unwrap();
    let written = device.report().unwrap().into_iter().filter(|z| z.condition != Condition::Empty);
    // Two anchors and a checkpoint. The anchor written last keeps the one spare slot.
    assert_eq!(
        written.map(|zone| zone.condition).collect::<Vec<_>>(),
        [Condition::Full, Condition::Open, Condition::Full]
    );
    assert_eq!(sim::open(&device.power_cut(0), &Options::default()).space().inodes, 1);
}
