//! How often calls take the metadata lock, and how much they do while they hold it.

#![cfg(debug_assertions)]

use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::format::summary::ZoneLayout;
use zonal::sync::work;
use zonal::units::{BlockAddr, ZoneId};
use zonal::volume::Compaction;
use zonal::{Allocate, Error, FileKind, Ino, NewInode, RenameMode, SetAttr, Volume};

use crate::common::{noise, sim};

/// How many extents or files the tests make.
const MANY: u64 = 10_000;
/// The most of them that one hold of the lock may go through.
const FEW: u64 = 1500;

fn new_volume() -> (Arc<SimDevice>, Volume) {
    let device = sim::formatted(sim::geometry(128, 256), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    (device, volume)
}

/// A file with data in every other block, a few of them inline.
fn scattered_file(volume: &Volume) -> Ino {
    let file = sim::new_file(volume, "scattered");
    for nth in 0..MANY {
        let length = if nth % 1000 == 500 { 100 } else { 4096 };
        volume.write(file, nth * 8192, &noise(nth, length)).unwrap();
    }
    volume.sync().unwrap();
    assert_eq!(volume.status().extents, MANY);
    file
}

fn truncate(volume: &Volume, file: Ino, size: u64) -> zonal::Attr {
    let mut change = SetAttr::default();
    change.size = Some(size);
    volume.set_attr(file, &change).unwrap()
}

#[track_caller]
fn assert_short_holds(task: impl FnOnce()) {
    let work = work::measure(task);
    assert!(work.holds > 0 && work.longest_hold <= FEW, "{work:?}");
}

fn first_block(volume: &Volume, file: Ino) -> BlockAddr {
    let extent = &volume.extents_from(file, 0, 1).unwrap()[0];
    ZoneId(extent.zone.unwrap()).at((extent.zone_offset.unwrap() / 4096) as u32)
}

#[test]
fn only_the_first_read_of_a_file_takes_the_lock() {
    let (_device, volume) = new_volume();
    let (file, other) = (scattered_file(&volume), sim::new_file(&volume, "other"));
    let check = |nth: u64, seed| {
        let mut bytes = [0; 100];
        volume.read(file, nth * 8192, &mut bytes).unwrap();
        assert!(bytes[..] == noise(seed, 4096)[..100]);
    };
    assert_eq!(work::measure(|| check(0, 0)).holds, 1);
    assert_eq!(work::measure(|| (0..MANY).for_each(|nth| check(nth, nth))).holds, 0);
    for round in 0..20 {
        volume.write(other, 0, &[1; 4096]).unwrap();
        volume.write(file, round * 8192, &noise(MANY + round, 4096)).unwrap();
        volume.checkpoint().unwrap();
        assert_eq!(work::measure(|| check(round, MANY + round)).holds, 0);
    }
    volume.unlink(Ino::ROOT, b"scattered").unwrap();
    assert!(matches!(volume.read(file, 0, &mut [0]), Err(Error::NotFound)));
}

#[test]
fn a_file_that_has_lost_its_view_to_other_files_reads_as_it_was_last_written() {
    let (_device, volume) = new_volume();
    let files: Vec<_> = (0..MANY).map(|nth| sim::new_file(&volume, &nth.to_string())).collect();
    for size in 1..3 {
        for &file in &files {
            truncate(&volume, file, size);
        }
        for &file in &files {
            assert_eq!(volume.read(file, 0, &mut [0; 8]).unwrap() as u64, size);
        }
    }
    let read_all = || files.iter().for_each(|&file| drop(volume.read(file, 0, &mut [0])));
    assert!(work::measure(read_all).holds > 0, "the number of views has no limit");
}

#[test]
fn many_extents_are_removed_in_short_holds_and_all_at_once_in_a_crash() {
    type Removal = fn(&Volume, Ino);
    let removals: [(Removal, u64); 3] = [
        (|volume, _| volume.unlink(Ino::ROOT, b"scattered").unwrap(), 0),
        (|volume, file| assert_eq!(truncate(volume, file, 81_920).allocated, 40_960), 10),
        (|volume, file| volume.allocate(file, 8192, 1 << 40, Allocate::PunchHole).unwrap(), 1),
    ];
    for (remove, left) in removals {
        let (device, volume) = new_volume();
        let file = scattered_file(&volume);
        assert_short_holds(|| remove(&volume, file));
        assert_eq!(volume.status().extents, left);
        let live: u64 = volume.zones().iter().map(|zone| zone.live_bytes).sum();
        assert_eq!(live, left * 4096);

        let extents_after = |cut: Arc<SimDevice>| {
            sim::assert_clean(&cut);
            sim::open(&cut, &sim::seeded(2)).status().extents
        };
        assert!([MANY, left].contains(&extents_after(device.power_cut(1))));
        volume.sync().unwrap();
        assert_eq!(extents_after(device.power_cut(2)), left);
        volume.close().unwrap();
        sim::assert_clean(&device);
    }
}

#[test]
fn zeroing_many_extents_does_not_charge_their_space_twice() {
    let (device, volume) = new_volume();
    let file = scattered_file(&volume);
    let length = MANY * 4096 + volume.space().available_bytes;
    volume.allocate(file, 0, length, Allocate::Zero { keep_size: false }).unwrap();
    assert_eq!(volume.attr(file).unwrap().allocated, length);
    volume.close().unwrap();
    sim::assert_clean(&device);
}

#[test]
fn a_few_holes_among_many_extents_are_reserved_in_short_holds() {
    let (device, volume) = new_volume();
    let file = sim::new_file(&volume, "dense");
    // Written backwards, no two blocks join into one extent.
    for block in (0..MANY).rev().filter(|block| block % 100 != 50) {
        volume.write(file, block * 4096, &[1; 4096]).unwrap();
    }
    volume.sync().unwrap();
    let (written, length) = (MANY - MANY / 100, (MANY + 7) * 4096);
    assert_eq!(volume.status().extents, written);
    let reserve = Allocate::Reserve { keep_size: false };
    assert_short_holds(|| volume.allocate(file, 0, length, reserve).unwrap());

    let allocated = |cut| sim::open(&cut, &sim::seeded(2)).attr(file).unwrap().allocated;
    assert!([written * 4096, length].contains(&allocated(device.power_cut(1))));
    volume.sync().unwrap();
    assert_eq!(allocated(device.power_cut(2)), length);
}

#[test]
fn many_holes_are_all_reserved() {
    let (device, volume) = new_volume();
    let (file, length) = (scattered_file(&volume), 2 * MANY * 4096);
    volume.allocate(file, 0, length, Allocate::Reserve { keep_size: true }).unwrap();
    volume.sync().unwrap();
    let recovered = sim::open(&device.power_cut(1), &sim::seeded(2));
    assert_eq!(recovered.attr(file).unwrap().allocated, length);
    assert_eq!(recovered.status().extents, 2 * MANY);
}

#[test]
fn a_directory_moves_in_a_deep_tree_in_short_holds_and_never_into_itself() {
    let (_device, volume) = new_volume();
    let new = NewInode::new(FileKind::Directory, 0o755);
    let make = |parent, name: &[u8]| volume.create(parent, name, &new).unwrap().ino;
    let (top, _) = (make(Ino::ROOT, b"top"), make(Ino::ROOT, b"other"));
    let bottom = (0..MANY).fold(top, |parent, _| make(parent, b"next"));
    let rename = |from: (Ino, &str), to: (Ino, &str), mode| {
        volume.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), mode)
    };
    assert_short_holds(|| {
        rename((Ino::ROOT, "other"), (bottom, "other"), RenameMode::Replace).unwrap();
        for refused in [
            rename((Ino::ROOT, "top"), (bottom, "new"), RenameMode::Replace),
            rename((top, "next"), (bottom, "new"), RenameMode::Replace),
            rename((bottom, "other"), (Ino::ROOT, "top"), RenameMode::Exchange),
        ] {
            assert!(matches!(refused, Err(Error::Invalid(_))), "{refused:?}");
        }
    });
}

#[test]
fn many_zones_are_checkpointed_listed_and_collected_in_short_holds() {
    let device = sim::formatted(sim::geometry(2 * FEW as u32, 16), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let (file, blocks) = (sim::new_file(&volume, "file"), volume.space().available_bytes / 4096);
    volume.write(file, 0, &vec![1; blocks as usize * 4096]).unwrap();
    assert_short_holds(|| volume.checkpoint().unwrap());
    assert_short_holds(|| assert_eq!(volume.zones().len(), volume.status().zones as usize));
    let mut rng = fastrand::Rng::with_seed(1);
    assert_short_holds(|| {
        while volume.status().gc_bytes == 0 {
            (0..100)
                .for_each(|_| volume.write(file, rng.u64(..blocks) * 4096, &[2; 4096]).unwrap());
        }
    });
    let goal = Compaction { min_garbage_percent: 1, sealed_by: None };
    assert_short_holds(|| assert!(volume.compact(goal).unwrap().remaining_bytes > 0));
}

#[test]
fn many_extents_are_listed_in_pages_and_in_short_holds() {
    let (_device, volume) = new_volume();
    let (file, mut all) = (scattered_file(&volume), Vec::new());
    assert_short_holds(|| all = volume.extents(file).unwrap());
    assert!(all.iter().map(|extent| extent.offset).eq((0..MANY).map(|nth| nth * 8192)));
    for limit in [7, 1024, 3000] {
        let mut offset = 0;
        for expected in all.chunks(limit) {
            assert!(volume.extents_from(file, offset, limit).unwrap() == expected);
            offset = expected.last().map(|last| last.offset + last.length).unwrap();
        }
        assert!(volume.extents_from(file, offset, limit).unwrap().is_empty());
    }
}

#[test]
fn damage_among_many_files_is_named_and_given_up_in_short_holds() {
    let (device, volume) = new_volume();
    for nth in 0..MANY {
        sim::new_file(&volume, &nth.to_string());
    }
    let file = sim::new_file(&volume, "victim");
    volume.write(file, 0, &noise(1, 4 << 20)).unwrap();
    volume.write(file, 8192, &[1; 4096]).unwrap();
    volume.close().unwrap();

    // With its summary gone, GC has to search all files for the blocks of this zone.
    let (zone, layout) = (first_block(&volume, file).zone, ZoneLayout::new(256));
    (layout.data_blocks..layout.capacity).for_each(|at| device.flip_bit(zone.at(at), 900));
    let volume = sim::open(&device.reopen(), &sim::seeded(2));
    assert_short_holds(|| {
        let error = volume.read(file, 0, &mut [0]).unwrap_err();
        assert!(error.to_string().contains("/victim"), "{error}");
        assert!(volume.status().last_error.unwrap().contains("/victim"));
        sim::compact(&volume, 0);
    });
    assert_eq!(volume.extents(file).unwrap()[0].state, "lost");
}

#[test]
fn taking_a_snapshot_costs_the_same_however_many_files_there_are() {
    let costs = [10, MANY].map(|files| {
        let (device, volume) = new_volume();
        (0..files).for_each(|n| _ = sim::new_file(&volume, &n.to_string()));
        volume.checkpoint().unwrap();
        let before = device.counts();
        let work = work::measure(|| _ = volume.create_snapshot("first").unwrap());
        let after = device.counts();
        (work, after.blocks_written - before.blocks_written, after.flushes - before.flushes)
    });
    assert!(costs[0] == costs[1] && costs[0].1 < 8, "{costs:?}");
}

#[test]
fn deleting_a_snapshot_takes_short_holds_on_a_full_volume_too() {
    let (_device, volume) = new_volume();
    let file = scattered_file(&volume);
    (0..2000).for_each(|n| _ = sim::new_file(&volume, &n.to_string()));
    let older = volume.create_snapshot("older").unwrap().root;
    volume.write(file, 0, &[1; 4096]).unwrap();
    volume.unlink(Ino::ROOT, b"0").unwrap();
    let newer = volume.create_snapshot("newer").unwrap().root;
    volume.unlink(Ino::ROOT, b"scattered").unwrap();
    (1..2000).for_each(|n| volume.unlink(Ino::ROOT, n.to_string().as_bytes()).unwrap());
    let rest = vec![1; volume.space().available_bytes as usize];
    volume.write(sim::new_file(&volume, "rest"), 0, &rest).unwrap();
    // The older one inherits what the newer one kept, and then frees it.
    for root in [newer, older] {
        assert_short_holds(|| _ = volume.delete_snapshot(root).unwrap());
    }
    assert!(volume.space().available_bytes > MANY * 4096);
}
