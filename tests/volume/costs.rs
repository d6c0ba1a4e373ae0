//! What operations cost in blocks, flushes and space, as the device counts them.

use zonal::device::sim::Media;
use zonal::{Error, FormatOptions, Ino, Volume};

use crate::common::{noise, sim};

const MIB: u64 = 1 << 20;

#[test]
fn a_small_synced_append_costs_one_flush_and_at_most_two_blocks() {
    for (record, most_blocks) in [(100, 1.1), (1000, 1.4), (3000, 2.0)] {
        let device = sim::formatted(sim::geometry(512, 512), Media::Zoned);
        let volume = sim::open(&device, &sim::seeded(1));
        let (file, appends, before) = (sim::new_file(&volume, "log"), 4000, device.counts());
        let mut single_flushes = 0;
        for index in 0..appends {
            volume.write(file, index * record, &noise(index, record as usize)).unwrap();
            let flushes = device.counts().flushes;
            volume.sync().unwrap();
            single_flushes += u64::from(device.counts().flushes == flushes + 1);
        }
        assert_eq!(single_flushes, appends);
        let after = device.counts();
        let blocks = (after.blocks_written - before.blocks_written) as f64 / appends as f64;
        assert!(blocks <= most_blocks, "{blocks} blocks for each append of {record} bytes");
        // The rest are the flushes of checkpoints.
        assert!(after.flushes - before.flushes <= appends + appends / 200);
    }
}

#[test]
fn syncing_an_unchanged_volume_does_nothing() {
    let device = sim::formatted(sim::geometry(64, 64), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    sim::new_file(&volume, "file");
    volume.sync().unwrap();
    let before = device.counts();
    volume.sync().unwrap();
    assert_eq!(device.counts(), before);
}

#[test]
fn concurrent_syncs_share_flushes() {
    let device = sim::formatted(sim::geometry(64, 256), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    device.set_flush_time(std::time::Duration::from_millis(20));
    let before = device.counts().flushes;
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let (volume, file) = (&volume, sim::new_file(&volume, &format!("log{thread}")));
            scope.spawn(move || {
                for index in 0..10 {
                    volume.write(file, index * 100, &[1; 100]).unwrap();
                    volume.sync().unwrap();
                }
            });
        }
    });
    assert!(device.counts().flushes - before <= 40, "80 syncs took too many flushes");
}

#[test]
fn the_counters_match_the_device_and_survive_a_remount() {
    let device = sim::formatted(sim::geometry(64, 64), Media::Zoned);
    let formatted = sim::open(&device.reopen(), &{
        let mut options = sim::seeded(1);
        options.read_only = true;
        options
    })
    .status();
    assert_eq!(formatted.write_amplification, None);
    let volume = sim::open(&device, &sim::seeded(1));
    let (file, mut rng) = (sim::new_file(&volume, "file"), fastrand::Rng::with_seed(1));
    for _ in 0..10_000 {
        volume.write(file, rng.u64(..2000) * 4096, &[7; 4096]).unwrap();
    }
    volume.close().unwrap();
    let (status, counts) = (volume.status(), device.counts());
    assert_eq!(status.user_bytes, 10_000 * 4096);
    assert_eq!(status.device_bytes - formatted.device_bytes, counts.blocks_written * 4096);
    let parts = status.user_bytes + status.gc_bytes + status.metadata_bytes + status.padding_bytes;
    assert!(status.gc_bytes > 0 && parts == status.device_bytes, "{status:?}");

    let mut read_only = sim::seeded(1);
    read_only.read_only = true;
    assert_eq!(sim::open(&device.reopen(), &read_only).status(), status);
}

#[test]
fn all_that_is_called_available_can_be_written_and_no_more() {
    let device = sim::formatted(sim::geometry(128, 64), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let available = volume.space().available_bytes;
    assert!(available > 20 * MIB);
    let file = sim::new_file(&volume, "file");
    volume.write(file, 0, &noise(1, available as usize)).unwrap();
    assert!(matches!(volume.write(file, available, &[1; 3 * 4096]), Err(Error::NoSpace)));
    volume.write(file, 0, &noise(2, available as usize)).unwrap();
    volume.unlink(Ino::ROOT, b"file").unwrap();
    assert_eq!(volume.space().available_bytes, available);
    drop(volume);
    sim::assert_clean(&device);
}

#[test]
fn small_writes_reach_the_device_and_leave_it_in_large_transfers() {
    let device = sim::formatted(sim::geometry(64, 1024), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let (file, mut rng) = (sim::new_file(&volume, "file"), fastrand::Rng::with_seed(1));
    let blocks = volume.space().available_bytes * 9 / 10 / 4096;
    (0..blocks).for_each(|block| volume.write(file, block * 4096, &[1; 4096]).unwrap());
    volume.sync().unwrap();
    let filled = device.counts();
    assert!(filled.writes <= blocks / 256, "{} writes for {} MiB", filled.writes, blocks / 256);
    assert!(volume.status().extents <= blocks / 256);

    (0..blocks).for_each(|_| volume.write(file, rng.u64(..blocks) * 4096, &[2; 4096]).unwrap());
    let (counts, copied) = (device.counts(), volume.status().gc_bytes / MIB);
    let written = (counts.blocks_written - filled.blocks_written) / 256;
    assert!(copied > 20 && counts.writes - filled.writes <= 3 * written, "{counts:?}");
    assert!(counts.reads - filled.reads <= 8 * copied, "{counts:?} to copy {copied} MiB");
}

#[test]
fn the_journal_stays_on_zones_that_mkfs_wrote_but_does_not_wear_them_out() {
    let folder = tempfile::tempdir().unwrap();
    let (image, mut options) = (folder.path().join("image"), FormatOptions::default());
    (options.size, options.zone_size) = (Some(32 * MIB), Some(128 << 10));
    Volume::format(&image, &options).unwrap();
    let volume = Volume::open(&image, &sim::seeded(1)).unwrap();
    let resets = || volume.zones().iter().skip(2).map(|zone| zone.resets).collect::<Vec<_>>();
    let used = || resets().iter().filter(|&&resets| resets > 0).count();
    let (file, prewritten) = (sim::new_file(&volume, "log"), used());
    let commit = |_| volume.write(file, 0, &[1]).and_then(|()| volume.sync()).unwrap();
    (0..200).for_each(commit);
    assert_eq!(used(), prewritten);
    (0..2000).for_each(commit);
    assert!(used() > prewritten && resets().iter().all(|&resets| resets <= 8), "{:?}", resets());
}
