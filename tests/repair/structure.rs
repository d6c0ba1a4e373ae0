//! Metadata that passes its checksums and is wrong, and data that fails them.

use std::sync::Arc;

use zonal::check::{Fate, Permit};
use zonal::device::sim::SimDevice;
use zonal::format::op::{Op, Place};
use zonal::format::summary::ZoneLayout;
use zonal::{Ino, Volume};

use crate::common::files::{self, BLOCK, Files};
use crate::common::{noise, sim};
use crate::{damage, forge, fsck};

fn volume_with_files(seed: u64) -> (Arc<SimDevice>, Files, Volume) {
    let device = damage::formatted(seed);
    let volume = sim::open(&device, &sim::seeded(seed));
    let mut files = files::put_files(&volume, 30);
    for (n, path) in (100..).zip(["/a/b/deep", "/large"]) {
        files.insert(path.into(), noise(n, 70 * BLOCK));
        files::put(&volume, path, &files[path]);
    }
    let device = sim::end(volume, &device, true);
    let intact = fsck::mount(&device);
    (device, files, intact)
}

#[track_caller]
fn assert_files(device: &SimDevice, files: &Files, moved: impl Fn(&str) -> String) {
    let volume = fsck::mount(device);
    for (path, bytes) in files {
        assert!(files::get(&volume, &moved(path)).is_ok_and(|found| found == *bytes), "{path}");
    }
}

#[test]
fn link_counts_parents_and_space_accounting_are_mended_without_loss() {
    let (device, files, intact) = volume_with_files(0);
    let ino = |path| files::find(&intact, path).unwrap();
    forge::checkpoint(&device, |ops| {
        forge::record(ops, ino("/large")).nlink = 0;
        forge::record(ops, ino("/a")).nlink = 9;
        forge::record(ops, ino("/a/b")).parent = ino("/dir1");
        for op in ops {
            if let Op::Zone(zone) = op {
                zone.live /= 2;
            }
        }
    });
    let report = fsck::repair(&device, Permit::Lossless);
    for flaw in ["1 links and records 0", "3 links and records 9", "its parent", "live blocks"] {
        assert!(report.repaired.iter().any(|line| line.contains(flaw)), "{flaw}: {report:#?}");
    }
    assert_files(&device, &files, str::to_owned);
    assert_eq!(fsck::mount(&device).space(), intact.space());
}

#[test]
fn orphans_and_a_detached_cycle_go_to_lost_and_found() {
    let (device, files, intact) = volume_with_files(1);
    let ino = |path| files::find(&intact, path).unwrap();
    let (large, a) = (ino("/large"), ino("/a"));
    forge::checkpoint(&device, |ops| {
        forge::unlink(ops, large);
        forge::unlink(ops, a);
        ops.push(forge::link(ino("/a/b"), "loop", a));
        ops.push(forge::link(ino("/dir1"), "up", Ino::ROOT));
    });
    damage::wipe_previous(&device);
    fsck::assert_repair_survives_power_cuts(&device);
    assert!(fsck::repair(&device, Permit::Lossless).damaged_files.is_empty());
    assert_files(&device, &files, |path| match path {
        "/large" => format!("/lost+found/#{large}"),
        "/a/b/deep" => format!("/lost+found/#{a}/b/deep"),
        _ => path.into(),
    });
    let volume = fsck::mount(&device);
    assert_eq!(
        volume.attr(files::find(&volume, "/lost+found").unwrap()).unwrap().permissions,
        0o700
    );
}

#[test]
fn a_name_without_an_inode_is_listed_and_a_file_may_be_called_lost_and_found() {
    let (device, files, intact) = volume_with_files(2);
    let ino = |path| files::find(&intact, path).unwrap();
    forge::checkpoint(&device, |ops| {
        forge::unlink(ops, ino("/a/b/deep"));
        forge::unlink(ops, ino("/large"));
        ops.push(forge::link(Ino::ROOT, "lost+found", ino("/large")));
        ops.push(forge::link(ino("/a"), "ghost", Ino(9999)));
    });
    fsck::assert_needs_consent(&device);
    let listed = fsck::repair(&device, Permit::Any).damaged_files;
    assert!(matches!(&listed[..], [file] if file.path == "/a/ghost" && file.fate == Fate::Gone));
    assert_files(&device, &files, |path| match path {
        "/large" => "/lost+found".into(),
        "/a/b/deep" => "/lost+found.1/a/b/deep".into(),
        _ => path.into(),
    });
}

#[test]
fn a_block_that_two_files_claim_stays_with_the_one_it_was_written_for() {
    let (device, mut files, intact) = volume_with_files(3);
    let thief = files::find(&intact, "/large").unwrap();
    let stolen = files::address(&intact, files::find(&intact, "/a/b/deep").unwrap(), 0);
    forge::checkpoint(&device, |ops| {
        let extent = zonal::format::op::Extent::unplaced(5, 1, Place::Zone(stolen));
        ops.push(Op::Map { ino: thief, extents: vec![extent] });
    });
    damage::wipe_previous(&device);
    let listed = fsck::repair(&device, Permit::Any).damaged_files;
    assert!(matches!(&listed[..], [file] if file.path == "/large" && file.lost_bytes == 4096));
    let (found, bytes) =
        (files::blocks(&fsck::mount(&device), thief), files.remove("/large").unwrap());
    assert!(found[5].is_none() && files::agrees(&found, &bytes));
    assert_files(&device, &files, str::to_owned);
}

#[test]
fn damaged_unreadable_and_offline_data_becomes_lost_and_is_listed_by_path() {
    let (device, files, intact) = volume_with_files(4);
    let ino = |path| files::find(&intact, path).unwrap();
    device.flip_bit(files::address(&intact, ino("/large"), 3), 77);
    device.make_unreadable(files::address(&intact, ino("/large"), 4));
    device.make_offline(files::address(&intact, ino("/a/b/deep"), 35).zone);
    fsck::assert_needs_consent(&device);
    let report = fsck::try_repair(&device, Permit::Any);
    assert!(report.problems.is_empty() && fsck::check(&device).problems.is_empty(), "{report:#?}");
    let listed: Vec<_> = report.damaged_files.iter().map(|f| (&*f.path, f.lost_bytes)).collect();
    assert_eq!(listed, [("/a/b/deep", 30 * 4096), ("/large", 2 * 4096)]);
    let volume = fsck::mount(&device);
    for (path, bytes) in &files {
        assert!(files::agrees(&files::blocks(&volume, files::find(&volume, path).unwrap()), bytes));
    }
    volume.write(ino("/large"), 0, &files["/large"]).unwrap();
    assert!(files::get(&volume, "/large").unwrap() == files["/large"]);
}

#[test]
fn a_lost_summary_is_made_up_for_by_parity_then_by_the_old_journal_and_only_then_costs_data() {
    let (sound, files, intact) = volume_with_files(5);
    let zone = files::address(&intact, files::find(&intact, "/large").unwrap(), 35).zone;
    let page = ZoneLayout::new(32).page_address(zone, 0);
    for blocks in [&[page][..], &[page.plus(1)], &[page, page.plus(1)]] {
        let device = sound.reopen();
        damage::wipe(&device, blocks);
        assert!(!zonal::check::check(device.reopen().attach(), None).unwrap().problems.is_empty());
        fsck::assert_repair_survives_power_cuts(&device);
        fsck::repair(&device, Permit::Lossless);
        assert_files(&device, &files, str::to_owned);
    }
    damage::wipe(&sound, &[page, page.plus(1)]);
    damage::wipe_previous(&sound);
    let listed = fsck::repair(&sound, Permit::Any).damaged_files;
    assert!(matches!(&listed[..], [file] if file.path == "/large" && file.lost_bytes == 30 * 4096));
}
