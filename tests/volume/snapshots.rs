//! Snapshots: what they hold, what they cost, and what GC does with them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use zonal::device::queue::Queue;
use zonal::device::sim::{Media, SimDevice};
use zonal::format::anchor::HAS_SNAPSHOTS;
use zonal::meta::anchors::Anchors;
use zonal::meta::recovery;
use zonal::{Allocate, Error, FileKind, Ino, NewInode, SetAttr, Volume, XattrMode};

use crate::common::files::{self, BLOCK};
use crate::common::ledger::Ledger;
use crate::common::transfer::Transfer;
use crate::common::{noise, sim};

pub fn new_volume(zones: u32, zone_size: u32) -> (Arc<SimDevice>, Volume) {
    let device = sim::formatted(sim::geometry(zones, zone_size), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    (device, volume)
}

#[track_caller]
pub fn take(volume: &Volume, name: &str) -> Ino {
    volume.create_snapshot(name).unwrap().root
}

fn seen_in(root: Ino, ino: Ino) -> Ino {
    ino.in_snapshot(root.snapshot().unwrap())
}

fn has_feature(device: &SimDevice) -> bool {
    let anchors = Anchors::read(&Queue::new(device.reopen().attach())).unwrap();
    anchors.newest.features.incompatible & HAS_SNAPSHOTS != 0
}

#[test]
fn a_snapshot_keeps_every_attribute_and_refuses_every_change() {
    let (_device, volume) = new_volume(64, 64);
    let file = files::put(&volume, "/directory/file", &noise(1, 10_000));
    let directory = files::find(&volume, "/directory").unwrap();
    let before = [file, directory].map(|ino| volume.attr(ino).unwrap());
    let root = take(&volume, "first");
    let mut change = SetAttr::default();
    (change.uid, change.permissions, change.size) = (Some(7), Some(0), Some(5));
    volume.set_attr(file, &change).unwrap();
    volume.unlink(directory, b"file").unwrap();
    for mut attr in before {
        attr.ino = seen_in(root, attr.ino);
        assert_eq!(volume.attr(attr.ino).unwrap(), attr);
    }
    let (file, directory) = (seen_in(root, file), seen_in(root, directory));
    assert_eq!(volume.lookup(directory, b"..").unwrap().ino, root);
    for result in [
        volume.write(file, 0, &[1; BLOCK]),
        volume.write(file, 1, b"x"),
        volume.allocate(file, 0, 1, Allocate::PunchHole),
        volume.set_attr(file, &change).map(drop),
        volume.set_xattr(file, b"user.x", b"", XattrMode::Any),
        volume.link(file, Ino::ROOT, b"link").map(drop),
        volume.unlink(directory, b"file"),
        volume.create(directory, b"new", &NewInode::new(FileKind::File, 0o600)).map(drop),
        volume.rename((directory, b"file"), (Ino::ROOT, b"out"), zonal::RenameMode::Replace),
    ] {
        assert!(matches!(result, Err(Error::ReadOnly)), "{result:?}");
    }
    assert!(sim::contents(&volume, file).unwrap() == noise(1, 10_000));
    volume.delete_snapshot(root).unwrap();
    assert!(matches!(volume.attr(file), Err(Error::NotFound)));
}

#[test]
fn the_first_snapshot_sets_the_feature_bit_and_deleting_the_last_clears_it() {
    let (device, volume) = new_volume(64, 64);
    for name in ["", "..", "a/b", "new\nline"] {
        assert!(matches!(volume.create_snapshot(name), Err(Error::Invalid(_))), "{name:?}");
    }
    assert!(!has_feature(&device));
    let taken = ["first", "second"].map(|name| volume.create_snapshot(name).unwrap());
    assert_eq!(taken.map(|taken| taken.set_feature), [true, false]);
    assert!(matches!(volume.create_snapshot("first"), Err(Error::Exists)));
    assert!(!volume.delete_snapshot(taken[0].root).unwrap() && has_feature(&device));
    assert!(volume.delete_snapshot(taken[1].root).unwrap() && !has_feature(&device));
}

#[test]
fn neither_a_failed_pause_nor_a_crash_leaves_a_snapshot_that_nobody_asked_to_keep() {
    let (device, volume) = new_volume(64, 64);
    let late = volume.create_snapshot_pausing(Some("late"), &|take| take().and(Err(Error::Busy)));
    assert!(matches!(late, Err(Error::Busy)));
    assert!(volume.status().snapshots == 0 && !has_feature(&device));

    let file = files::put(&volume, "/file", &noise(1, 20 * BLOCK));
    let root = volume.create_snapshot_pausing(None, &|take| take()).unwrap().root;
    volume.unlink(Ino::ROOT, b"file").unwrap();
    assert!(sim::contents(&volume, seen_in(root, file)).is_ok());
    assert_eq!(volume.snapshots().unwrap(), []);
    let device = sim::end(volume, &device, false);
    let status = sim::open(&device, &sim::seeded(2)).status();
    assert!((status.snapshots, status.snapshot_bytes) == (0, 0) && !has_feature(&device));
}

#[test]
fn three_hundred_snapshots_each_keep_their_own_version() {
    let (device, volume) = new_volume(64, 64);
    let mut versions = BTreeMap::new();
    let mut ledger = Ledger::new(&volume, "file", 8);
    for n in 0..300 {
        ledger.write(&volume, n * 3 % 8).unwrap();
        take(&volume, &n.to_string());
        versions.insert(n.to_string(), ledger.clone());
    }
    let volume = sim::open(&sim::end(volume, &device, false), &sim::seeded(2));
    for kept in [300, 100] {
        assert_eq!(volume.snapshots().unwrap().len(), kept);
        for (n, (name, root)) in volume.snapshot_roots().into_iter().enumerate() {
            let version = versions.get_mut(&name).unwrap();
            version.ino = seen_in(root, version.ino);
            assert!(version.lost(&volume).is_empty());
            if n % 3 != 1 {
                volume.delete_snapshot(root).unwrap();
            }
        }
    }
}

#[test]
fn the_list_says_what_deleting_each_would_free() {
    for victim in 0..3 {
        let (_device, volume) = new_volume(64, 64);
        let mut ledger = Ledger::new(&volume, "file", 100);
        // The second overwrites blocks that the first two snapshots share, and ten that they do not.
        for (name, blocks) in [("a", 0..30), ("b", 20..60), ("c", 0..5)] {
            take(&volume, name);
            blocks.for_each(|block| ledger.write(&volume, block).unwrap());
        }
        let (listed, used) = (volume.snapshots().unwrap(), volume.space().used_bytes);
        let blocks = listed[victim].exclusive_bytes / 4096;
        assert!((0..=1).contains(&(blocks - [30, 10, 0][victim])), "{listed:?}");
        assert_eq!(volume.status().snapshot_bytes / 4096, 75 + 1);
        volume.delete_snapshot(volume.snapshot_root(&listed[victim].name).unwrap()).unwrap();
        assert_eq!(used - volume.space().used_bytes, listed[victim].exclusive_bytes);
    }
}

#[test]
fn a_file_that_had_no_name_is_not_kept() {
    let (_device, volume) = new_volume(64, 64);
    let file = volume.create_unnamed(Ino::ROOT, &NewInode::new(FileKind::File, 0o600)).unwrap().ino;
    volume.write(file, 0, &noise(1, 100 * BLOCK)).unwrap();
    let root = take(&volume, "first");
    assert!(matches!(volume.attr(seen_in(root, file)), Err(Error::NotFound)));
    volume.write(file, 0, &noise(2, 50 * BLOCK)).unwrap();
    volume.release(file, 1);
    assert!(volume.status().snapshot_bytes <= 4096);
    assert_eq!(volume.plan_rollback("first").unwrap().changes, Default::default());
}

#[test]
fn gc_moves_a_block_once_however_many_hold_it_and_keeps_old_data_apart() {
    let copied = [1, 5].map(|snapshots| {
        let (device, volume) = new_volume(128, 64);
        let (mut kept, filler) =
            (Ledger::new(&volume, "kept", 0), sim::new_file(&volume, "filler"));
        for block in 0..600 {
            kept.write(&volume, block).unwrap();
            volume.write(filler, block * 4096, &[1; BLOCK]).unwrap();
        }
        volume.unlink(Ino::ROOT, b"filler").unwrap();
        let roots: Vec<_> = (0..snapshots).map(|n| take(&volume, &n.to_string())).collect();
        let mut old = kept.clone();
        (0..600).step_by(2).for_each(|block| kept.write(&volume, block).unwrap());
        sim::compact(&volume, 10);
        for root in roots {
            old.ino = seen_in(root, old.ino);
            assert!(old.lost(&volume).is_empty());
        }
        let live: BTreeSet<_> = kept.addresses(&volume).iter().map(|at| at.zone).collect();
        let only_old = old.addresses(&volume).into_iter().step_by(2);
        let mixed = only_old.filter(|at| live.contains(&at.zone)).count();
        // Their stream first fills the zone that it had open for live data.
        assert!(mixed < 64, "{mixed} of 300 old blocks lie with live ones");
        let copied = volume.status().gc_bytes / 4096;
        sim::assert_clean(&sim::end(volume, &device, false));
        copied
    });
    // Forty of the new blocks filled up the last zone that had garbage.
    assert_eq!(copied, [600 + 40; 2]);
}

#[test]
fn a_rollback_says_what_it_will_discard() {
    let (device, volume) = new_volume(64, 64);
    for name in ["/same", "/changed", "/removed"] {
        files::put(&volume, name, &noise(1, 4 * BLOCK));
    }
    take(&volume, "first");
    files::put(&volume, "/changed", &noise(2, BLOCK));
    take(&volume, "second");
    files::put(&volume, "/directory/new", &noise(3, 2 * BLOCK));
    volume.unlink(Ino::ROOT, b"removed").unwrap();
    let plan = volume.plan_rollback("first").unwrap();
    let changes = (plan.changes.created, plan.changes.removed, plan.changes.modified);
    assert_eq!((plan.snapshots, changes, plan.bytes), (vec!["second".into()], (2, 1, 2), 3 * 4096));
    volume.roll_back_to_snapshot("first").unwrap();
    let mut options = sim::seeded(2);
    options.placement = "sepbit".into();
    let plan = sim::open(&device.reopen(), &options).plan_rollback("first").unwrap();
    assert_eq!((plan.snapshots.len(), plan.changes, plan.bytes), (0, Default::default(), 0));
}

#[test]
fn a_rollback_removes_a_name_that_was_given_while_a_later_snapshot_was_being_deleted() {
    let (device, volume) = new_volume(64, 64);
    files::put(&volume, "/directory/old", b"old");
    let directory = files::find(&volume, "/directory").unwrap();
    take(&volume, "first");
    let newer = files::put(&volume, "/newer", b"only the second snapshot has this");
    let second = take(&volume, "second");
    // The directory's only past is then in the layer of the second.
    volume.unlink(directory, b"old").unwrap();
    volume.hide_snapshot(second).unwrap();
    volume.link(newer, directory, b"link").unwrap();
    volume.confirm().unwrap();
    sim::assert_clean(&device);
    volume.roll_back_to_snapshot("first").unwrap();
    let names = files::walk(&sim::open(&device.reopen(), &sim::seeded(2))).into_keys();
    assert_eq!(names.collect::<Vec<_>>(), [&b"/directory"[..], b"/directory/old"]);
}

#[test]
fn a_file_that_gets_its_first_name_after_a_snapshot_is_sent_whole() {
    let ((_device, volume), (replica, copy)) = (new_volume(64, 64), new_volume(64, 64));
    let file = volume.create_unnamed(Ino::ROOT, &NewInode::new(FileKind::File, 0o600)).unwrap().ino;
    volume.write(file, 0, &noise(1, 3 * BLOCK)).unwrap();
    files::put(&volume, "/later", b"has a higher number");
    take(&volume, "first");
    volume.link(file, Ino::ROOT, b"named").unwrap();
    take(&volume, "second");
    for (since, name) in [(None, "first"), (Some("first"), "second")] {
        Transfer::of(&volume, since, name, Arc::default()).receive(&copy).unwrap();
    }
    assert!(files::get(&copy, "/named").unwrap() == noise(1, 3 * BLOCK));
    let first = copy.snapshot_root("first").unwrap();
    assert!(copy.lookup(first, b"named").is_err() && copy.attr(seen_in(first, file)).is_err());
    sim::assert_clean(&sim::end(copy, &replica, false));
}

#[test]
fn after_a_receive_the_zones_count_the_new_blocks_as_the_files_and_not_the_old_ones() {
    let ((_device, volume), (device, replica)) = (new_volume(64, 64), new_volume(64, 64));
    let mut table = Ledger::new(&volume, "table", 100);
    take(&volume, "first");
    (0..70).for_each(|block| table.write(&volume, block).unwrap());
    take(&volume, "second");
    for (since, name) in [(None, "first"), (Some("first"), "second")] {
        Transfer::of(&volume, since, name, Arc::default()).receive(&replica).unwrap();
    }
    let live = table.addresses(&replica);
    let queue = Queue::new(sim::end(replica, &device, false).attach());
    let replayed = recovery::recover(&queue, &Anchors::read(&queue).unwrap()).unwrap().metadata;
    for (id, zone) in replayed.zones.iter() {
        let counted: u32 = zone.contents.parts().map(|(_, blocks)| blocks).sum();
        assert_eq!(counted as usize, live.iter().filter(|at| at.zone == id).count(), "{id:?}");
    }
}
