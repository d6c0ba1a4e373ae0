//! Full volumes that have snapshots.

use zonal::{Allocate, Error, Ino, SetAttr, Volume};

use crate::common::files::{self, BLOCK};
use crate::common::ledger::Ledger;
use crate::common::{noise, sim};
use crate::snapshots::{new_volume, take};

fn truncate(volume: &Volume, file: Ino, size: u64) -> zonal::Result<()> {
    let mut change = SetAttr::default();
    change.size = Some(size);
    volume.set_attr(file, &change).map(drop)
}

/// Changes the mode of each file, empties it and removes it.
fn remove_all(volume: &Volume) {
    let mut private = SetAttr::default();
    private.permissions = Some(0o600);
    for (path, (ino, kind)) in files::walk(volume).into_iter().rev() {
        let path = String::from_utf8(path).unwrap();
        let (directory, name) = path.rsplit_once('/').unwrap();
        let directory = files::find(volume, directory).unwrap();
        volume.set_attr(ino, &private).unwrap();
        if kind == zonal::FileKind::Directory {
            volume.remove_dir(directory, name.as_bytes()).unwrap();
        } else {
            truncate(volume, ino, 0).unwrap();
            volume.unlink(directory, name.as_bytes()).unwrap();
        }
    }
}

#[test]
fn an_overwrite_is_refused_only_while_a_snapshot_holds_the_old_block() {
    for devices in sim::DEVICES {
        let device = devices.formatted(sim::geometry(96, 32));
        let volume = sim::open(&device, &sim::seeded(1));
        let mut shared = Ledger::new(&volume, "shared", 300);
        let root = take(&volume, "first");
        let available = volume.space().available_bytes;
        (0..100).for_each(|block| shared.write(&volume, block).unwrap());
        assert!(available - volume.space().available_bytes >= 96 * 4096);
        let mut own = Ledger::filling(&volume, "own");
        assert!(matches!(shared.write(&volume, 200), Err(Error::NoSpace)));
        assert!(matches!(volume.create_snapshot("second"), Err(Error::NoSpace)));
        shared.write(&volume, 50).unwrap();
        own.churn(&volume, (1, 1000), &[]).unwrap();
        volume.delete_snapshot(root).unwrap();
        shared.churn(&volume, (2, 1000), &[]).unwrap();
        assert!(shared.lost(&volume).is_empty() && own.lost(&volume).is_empty());
        assert!(volume.space().available_bytes >= 99 * 4096);
        sim::assert_clean(&sim::end(volume, &device, false));
    }
}

#[test]
fn reserved_ranges_can_be_written_whatever_has_taken_the_other_room() {
    let (device, volume) = new_volume(128, 32);
    let half_written = |n| {
        let log = files::put(&volume, &format!("/log{n}"), &noise(n, BLOCK + 2000));
        volume.allocate(log, 0, 6 * 4096, Allocate::Reserve { keep_size: false }).unwrap();
        log
    };
    let logs: Vec<_> = (0..150).map(half_written).collect();
    let others = (0..150).map(|n| files::put(&volume, &format!("/other{n}"), &noise(n, BLOCK)));
    let others: Vec<_> = others.collect();
    take(&volume, "first");
    Ledger::filling(&volume, "filler");
    // Cutting a shared block short takes a new one, which the overdraft gives until it is used up.
    let cut = others.iter().filter(|&&file| truncate(&volume, file, 100).is_ok()).count();
    assert!((20..150).contains(&cut), "{cut}");
    for (n, &log) in (0..).zip(&logs) {
        volume.write(log, 4096 + 2000, &noise(n, 5 * BLOCK - 2000)).unwrap();
    }
    sim::assert_clean(&sim::end(volume, &device, false));
}

#[test]
fn a_snapshot_is_refused_if_it_would_take_the_room_of_a_reserved_range() {
    for (reserves, is_refused) in [(false, false), (true, true)] {
        let (_device, volume) = new_volume(128, 32);
        let (file, length) =
            (sim::new_file(&volume, "file"), volume.space().available_bytes - 40_000);
        match reserves {
            true => volume.allocate(file, 0, length, Allocate::Reserve { keep_size: true }),
            false => volume.write(file, 0, &vec![1; length as usize]),
        }
        .unwrap();
        assert_eq!(matches!(volume.create_snapshot("first"), Err(Error::NoSpace)), is_refused);
    }
}

#[test]
fn every_file_can_be_removed_from_a_full_volume_whatever_became_of_its_snapshots() {
    for ending in ["kept", "deleted", "rolled back to"] {
        let mut opened = new_volume(128, 32);
        files::put_files(&opened.1, 400);
        take(&opened.1, "first");
        files::put(&opened.1, "/dir1/file1", b"changed");
        Ledger::new(&opened.1, "large", opened.1.space().available_bytes / 4096 - 60);
        let newest = take(&opened.1, "second");
        Ledger::filling(&opened.1, "filler");
        match ending {
            "deleted" => drop(opened.1.delete_snapshot(newest).unwrap()),
            "rolled back to" => {
                opened.1.roll_back_to_snapshot("second").unwrap();
                let device = opened.0.reopen();
                opened = (device.clone(), sim::open(&device, &sim::seeded(2)));
            }
            _ => {}
        }
        let (device, volume) = opened;
        Ledger::filling(&volume, "rest");
        remove_all(&volume);
        let space = volume.space();
        assert!(space.used_bytes <= space.capacity_bytes + 4096, "{ending}: {space:?}");
        for (_, root) in volume.snapshot_roots() {
            volume.delete_snapshot(root).unwrap();
        }
        assert!(volume.space().used_bytes <= 4096);
        sim::assert_clean(&sim::end(volume, &device, false));
    }
}

#[test]
fn at_the_memory_limit_a_snapshot_is_refused_and_files_can_still_be_removed() {
    let (device, volume) = new_volume(128, 32);
    files::put_files(&volume, 300);
    let root = take(&volume, "first");
    let mut options = sim::seeded(2);
    options.memory_bytes = Some(volume.status().memory_bytes);
    let volume = sim::open(&sim::end(volume, &device, true), &options);
    assert!(matches!(volume.create_snapshot("second"), Err(Error::NoSpace)));
    remove_all(&volume);
    volume.delete_snapshot(root).unwrap();
    take(&volume, "second");
}

#[test]
fn a_block_that_waits_in_the_sort_buffer_is_no_reservation() {
    let mut options = sim::seeded(1);
    options.placement = "mdc".into();
    let volume = sim::open(&sim::DEVICES[0].formatted(sim::geometry(128, 32)), &options);
    let mut shared = Ledger::new(&volume, "shared", 10);
    take(&volume, "first");
    shared.write(&volume, 5).unwrap();
    Ledger::filling(&volume, "filler");
    shared.write(&volume, 5).unwrap();
    assert!(matches!(shared.write(&volume, 4), Err(Error::NoSpace)));
}

#[test]
fn a_range_that_is_reserved_after_a_snapshot_can_be_overwritten_on_a_full_volume() {
    for devices in sim::DEVICES {
        let device = devices.formatted(sim::geometry(96, 32));
        let volume = sim::open(&device, &sim::seeded(1));
        let mut table = Ledger::new(&volume, "table", 300);
        let (root, mut old) = (take(&volume, "first"), table.clone());
        (0..100).step_by(3).for_each(|block| table.write(&volume, block).unwrap());
        volume.allocate(table.ino, 0, 320 * 4096, Allocate::Reserve { keep_size: true }).unwrap();
        let device = sim::end(volume, &device, false);
        let volume = sim::open(&device, &sim::seeded(2));
        assert!(table.lost(&volume).is_empty());
        Ledger::filling(&volume, "filler");
        (0..320).for_each(|block| table.write(&volume, block).unwrap());
        old.ino = old.ino.in_snapshot(root.snapshot().unwrap());
        assert!(table.lost(&volume).is_empty() && old.lost(&volume).is_empty());
        sim::assert_clean(&sim::end(volume, &device, false));
    }
}

#[test]
fn a_reservation_that_has_no_room_for_its_copies_is_refused_and_takes_none() {
    let (_device, volume) = new_volume(128, 32);
    let table = Ledger::new(&volume, "table", volume.space().available_bytes / 4096 * 2 / 5);
    take(&volume, "first");
    let (before, length) = (volume.space(), 2 * table.blocks() * 4096);
    let reserved = volume.allocate(table.ino, 0, length, Allocate::Reserve { keep_size: false });
    assert!(matches!(reserved, Err(Error::NoSpace)), "{reserved:?}");
    assert_eq!(volume.space(), before);
}

#[test]
fn the_ends_of_a_zeroed_range_can_be_written_though_they_were_zeros_already() {
    let (_device, volume) = new_volume(128, 32);
    let file = files::put(&volume, "/file", &[0; 4 * BLOCK]);
    take(&volume, "first");
    volume.allocate(file, 100, 3 * 4096, Allocate::Zero { keep_size: true }).unwrap();
    Ledger::filling(&volume, "filler");
    volume.write(file, 100, &noise(1, 3 * BLOCK)).unwrap();
}

#[test]
fn a_cut_through_a_shared_block_always_works_if_it_frees_another() {
    type Cut = fn(&Volume, Ino) -> zonal::Result<()>;
    let cuts: [Cut; 2] = [
        |volume, file| truncate(volume, file, 100),
        |volume, file| volume.allocate(file, 100, 1 << 20, Allocate::PunchHole),
    ];
    for cut in cuts {
        let (device, volume) = new_volume(128, 32);
        let put = |n| files::put(&volume, &format!("/{n}"), &noise(n, BLOCK));
        let (log, others) = (put(0), Vec::from_iter((1..150).map(put)));
        take(&volume, "first");
        volume.write(log, 4096, &noise(1, BLOCK)).unwrap();
        Ledger::filling(&volume, "filler");
        assert!(others.iter().any(|&file| truncate(&volume, file, 100).is_err()));
        let used = volume.space().used_bytes;
        cut(&volume, log).unwrap();
        assert_eq!(volume.space().used_bytes, used);
        let left = sim::contents(&volume, log).unwrap();
        assert!(left[..100] == noise(0, BLOCK)[..100] && left[100..].iter().all(|&byte| byte == 0));
        sim::assert_clean(&sim::end(volume, &device, false));
    }
}
