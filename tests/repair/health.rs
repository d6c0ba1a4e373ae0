//! The volume's `state`: `degraded` exactly while damage is known.

use std::sync::Arc;

use zonal::device::sim::{Fault, SimDevice};
use zonal::units::{BLOCK_BYTES, ZoneId};
use zonal::volume::ScrubCursor;
use zonal::{Allocate, Ino, SetAttr, Volume};

use crate::common::files::{self, BLOCK};
use crate::common::{noise, sim};
use crate::{damage, fsck};

const BLOCKS: usize = 100;
const BAD: u64 = 40;

/// A volume with one file that spans a few zones, all on the device.
fn with_a_file(seed: u64) -> (Arc<SimDevice>, Volume, Ino) {
    let device = damage::formatted(seed);
    let volume = sim::open(&device, &sim::seeded(1));
    let file = files::put(&volume, "/file", &noise(1, BLOCKS * BLOCK));
    volume.confirm().unwrap();
    (device, volume, file)
}

#[track_caller]
fn assert_health(volume: &Volume, state: &str, damaged_files: u64) {
    let status = volume.status();
    let found = (&*status.state, status.damaged_files);
    assert_eq!(found, (state, damaged_files), "{:?}", status.last_error);
    assert_eq!(status.last_error.is_some(), state != "ok");
}

/// Ends a volume, cleanly or not, and opens it again.
fn remount(volume: Volume, device: &SimDevice, cleanly: bool) -> (Arc<SimDevice>, Volume) {
    let device = sim::end(volume, device, cleanly);
    let volume = sim::open(&device, &sim::seeded(2));
    (device, volume)
}

fn read_only(device: &SimDevice) -> (Arc<SimDevice>, Volume) {
    let (device, mut options) = (device.reopen(), sim::seeded(1));
    options.read_only = true;
    let volume = sim::open(&device, &options);
    (device, volume)
}

type Action = fn(&Volume, Ino);

const FINDERS: [Action; 3] = [
    |volume, file| assert!(sim::contents(volume, file).is_err()),
    |volume, _| assert!(volume.scrub().problems.is_empty()),
    |volume, file| {
        volume.write(file, (BAD + 1) * BLOCK_BYTES, &[0; BLOCK]).unwrap();
        sim::compact(volume, 0);
    },
];

const REMEDIES: [Action; 4] = [
    |volume, file| volume.write(file, BAD * BLOCK_BYTES, &[1; BLOCK]).unwrap(),
    |volume, file| {
        volume.allocate(file, BAD * BLOCK_BYTES, BLOCK_BYTES, Allocate::PunchHole).unwrap()
    },
    |volume, file| {
        let mut shorter = SetAttr::default();
        shorter.size = Some(BAD * BLOCK_BYTES);
        volume.set_attr(file, &shorter).unwrap();
    },
    |volume, _| volume.unlink(Ino::ROOT, b"file").unwrap(),
];

#[test]
fn damage_is_remembered_through_crashes_and_remounts_until_it_is_mended() {
    let cases = FINDERS.into_iter().flat_map(|find| REMEDIES.map(|remedy| (find, remedy)));
    for (seed, (find, remedy)) in (0..).zip(cases) {
        let (mut device, mut volume, file) = with_a_file(seed);
        match files::address(&volume, file, BAD) {
            at if seed % 2 == 0 => device.flip_bit(at, 9),
            at => device.make_unreadable(at),
        }
        assert_health(&volume, "ok", 0);
        find(&volume, file);
        for cleanly in [false, true] {
            // Neither reading nor writing the blocks beside it changes anything.
            volume.read(file, 0, &mut [0; BAD as usize * BLOCK]).unwrap();
            volume.write(file, (BAD - 1) * BLOCK_BYTES, &[2; BLOCK]).unwrap();
            (device, volume) = remount(volume, &device, cleanly);
            assert_health(&volume, "degraded", 1);
            assert_eq!(
                volume.status().last_error.unwrap(),
                r#""/file": 4096 bytes cannot be read"#
            );
        }
        remedy(&volume, file);
        for cleanly in [false, true] {
            assert_health(&volume, "ok", 0);
            (device, volume) = remount(volume, &device, cleanly);
        }
        assert_health(&volume, "ok", 0);
    }
}

#[test]
fn a_full_volume_records_damage_to_each_of_its_files() {
    let (device, volume, file) = with_a_file(0);
    let filler = files::put(&volume, "/filler", &noise(2, volume.space().available_bytes as usize));
    while volume.write(filler, volume.attr(filler).unwrap().size, &[1; BLOCK]).is_ok() {}
    volume.confirm().unwrap();
    let blocks = volume.attr(filler).unwrap().size / BLOCK_BYTES;
    (0..blocks).step_by(2).for_each(|n| device.flip_bit(files::address(&volume, filler, n), 1));
    device.flip_bit(files::address(&volume, file, 0), 1);
    volume.scrub();
    let (_, volume) = remount(volume, &device, true);
    assert_health(&volume, "degraded", 2);
    volume.unlink(Ino::ROOT, b"file").unwrap();
    let lost = format!("{} bytes", blocks.div_ceil(2) * BLOCK_BYTES);
    assert!(volume.status().last_error.unwrap().contains(&lost));
    volume.write(filler, 0, &noise(3, blocks as usize * BLOCK)).unwrap();
    assert_health(&volume, "ok", 0);
}

#[test]
fn reads_that_fail_for_a_while_are_forgotten_once_one_succeeds() {
    let good_reads: [Action; 2] = [
        |volume, file| assert!(sim::contents(volume, file).unwrap() == noise(1, BLOCKS * BLOCK)),
        |volume, _| assert!(volume.scrub().problems.is_empty()),
    ];
    let failing_reads: [Action; 2] = [FINDERS[0], |volume, _| {
        drop(volume.scrub_step(ScrubCursor::Files { ino: Ino::ROOT, block: 0 }))
    }];
    for (fail, good_read) in
        failing_reads.into_iter().flat_map(|fail| good_reads.map(|good| (fail, good)))
    {
        let (device, volume, file) = with_a_file(0);
        device.inject(Fault::FailRead, 0..u64::MAX);
        fail(&volume, file);
        let (device, volume) = remount(volume, &device, false);
        assert_health(&volume, "degraded", 1);
        good_read(&volume, file);
        assert_health(&remount(volume, &device, false).1, "ok", 0);
    }
}

#[test]
fn a_read_only_volume_keeps_what_it_finds_in_memory() {
    let (device, volume, file) = with_a_file(0);
    let at = files::address(&volume, file, BAD);
    let (device, volume) = read_only(&sim::end(volume, &device, true));
    let checkpoint = damage::checkpoint_blocks(&device, &damage::anchor(&device).current)[0];
    for (at, files) in [(at, 1), (checkpoint, 0)] {
        for (state, files) in [("degraded", files), ("ok", 0)] {
            device.flip_bit(at, 9);
            volume.scrub();
            assert_health(&volume, state, files);
        }
    }
    assert_eq!(device.counts().writes, 0);
}

#[test]
fn a_damaged_summary_is_remembered_until_gc_empties_its_zone() {
    let finders: [Action; 2] = [
        |volume, file| drop(sim::contents(volume, file).unwrap()),
        |volume, _| assert_eq!(volume.scrub().problems.len(), 1),
    ];
    for find in finders {
        let (device, volume, file) = with_a_file(0);
        device.flip_bit(files::address(&volume, file, BAD).zone.at(30), 100);
        find(&volume, file);
        let (device, volume) = remount(volume, &device, false);
        let (_, volume) = remount(volume, &device, true);
        assert_health(&volume, "degraded", 0);
        sim::compact(&volume, 50);
        assert_health(&volume, "ok", 0);
        assert!(sim::contents(&volume, file).unwrap() == noise(1, BLOCKS * BLOCK));
    }
}

#[test]
fn a_scrub_replaces_a_damaged_superblock_checkpoint_or_journal_at_once() {
    for (seed, part) in (0..3).flat_map(|seed| (0..4).map(move |part| (seed, part))) {
        let (device, volume, file) = with_a_file(seed);
        let root = damage::anchor(&device).current;
        let blocks = match part {
            0 | 1 => vec![ZoneId(part).at(0)],
            2 => damage::checkpoint_blocks(&device, &root),
            _ => damage::journal_blocks(&device, &root)[..1].to_vec(),
        };
        damage::wipe(&device, &blocks);
        device.record();
        assert_eq!(volume.scrub().problems.len(), 1);
        assert_health(&volume, "ok", 0);
        let cut = device.power_cut(seed);
        sim::assert_clean(&cut);
        assert!(sim::contents(&fsck::mount(&cut), file).unwrap() == noise(1, BLOCKS * BLOCK));

        // The damaged copy of the superblock is replaced while the other is still whole.
        let mut recording = device.take_recording();
        for point in recording.points().filter(|_| part < 2) {
            fsck::mount(&recording.power_cut(point, seed)).abandon();
        }
    }
}

#[test]
fn an_unmount_that_has_nothing_to_save_replaces_a_damaged_checkpoint() {
    let (device, volume, file) = with_a_file(0);
    let (device, volume) = remount(volume, &device, true);
    damage::wipe(&device, &damage::checkpoint_blocks(&device, &damage::anchor(&device).current));
    let (_, volume) = remount(volume, &device, true);
    assert!(sim::contents(&volume, file).unwrap() == noise(1, BLOCKS * BLOCK));
}

#[test]
fn an_unmount_whose_checkpoint_is_lost_keeps_the_journal() {
    let (device, volume, file) = with_a_file(0);
    device.inject(Fault::LoseWrite, 0..1);
    volume.close().unwrap();
    assert_eq!(device.counts().faults, 1);
    assert!(
        sim::contents(&fsck::mount(&device.power_cut(0)), file).unwrap()
            == noise(1, BLOCKS * BLOCK)
    );
}

#[test]
fn a_mount_that_replaces_a_damaged_checkpoint_is_ok() {
    let (device, volume, _) = with_a_file(0);
    let device = sim::end(volume, &device, true);
    device.flip_bit(damage::checkpoint_blocks(&device, &damage::anchor(&device).current)[0], 99);
    assert_health(&read_only(&device).1, "degraded", 0);
    assert_health(&sim::open(&device, &sim::seeded(2)), "ok", 0);
}

#[test]
fn the_time_of_the_last_whole_scrub_survives_a_crash_and_a_remount() {
    let (device, volume, _) = with_a_file(0);
    volume.scrub_step(ScrubCursor::default());
    assert_eq!(volume.status().last_scrub, None);
    volume.scrub();
    let (time, cut) = (volume.status().last_scrub, device.power_cut(0));
    assert!(time > Some(1_700_000_000));
    let (_, volume) = remount(sim::open(&cut, &sim::seeded(2)), &cut, true);
    assert_eq!(volume.status().last_scrub, time);
}
