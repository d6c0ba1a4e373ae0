//! What fsync waits for, and what either device's failure costs.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;
use zonal::check::{self, Depth, Permit};
use zonal::device::Tier;
use zonal::device::sim::Media;
use zonal::volume::Reshape;
use zonal::{Error, Ino, Options, Volume};

use crate::common::hooked::Call;
use crate::common::ledger::Ledger;
use crate::common::mount::wait_until;
use crate::common::{MIB, sim, without_hanging};
use crate::pairs::{self, FAST_ZONES, assert_holds, hdd, on_disk, put};

/// The flushes of the fast device and of the disk that some work causes.
fn flushes(volume: &Volume, work: impl FnOnce()) -> (u64, u64) {
    let count = || (volume.status().flushes, hdd(volume).flushes);
    let before = count();
    work();
    let disk = count().1 - before.1;
    (count().0 - before.0 - disk, disk)
}

#[test]
fn fsync_flushes_the_disk_only_if_it_has_been_written_to() {
    let device = pairs::pair(Media::Emulated);
    let volume = sim::open(&device, &sim::seeded(1));
    let sync = || flushes(&volume, || volume.sync().unwrap());
    put(&volume, "cold", "long", MIB);
    assert_eq!(sync(), (1, 1));
    put(&volume, "hot", "short", MIB);
    assert_eq!(sync(), (1, 0));
    // No commit depends on padding, or on the reset of the zone that it opens.
    assert!(volume.pad(1));
    assert_eq!(sync(), (1, 0));
    assert!(volume.pad(1));
    assert_eq!(sync(), (1, 0));
    volume.close().unwrap();
    let closed = sim::open(&device.reopen(), &{
        let mut options = Options::default();
        options.read_only = true;
        options
    });
    assert_eq!((hdd(&closed), closed.status().flushes), (hdd(&volume), volume.status().flushes));
}

#[test]
fn frequent_fsyncs_keep_every_files_writes_off_the_disk_and_rare_ones_do_not() {
    let volume = sim::open(&pairs::pair(Media::Zoned), &sim::seeded(1));
    let (log, table) =
        (pairs::pinned(&volume, "log", "long"), pairs::pinned(&volume, "table", "long"));
    let busy = flushes(&volume, || {
        for round in 0..30 {
            volume.write(log, round * 4096, &[1; 4096]).unwrap();
            volume.write(table, round << 17, &[2; 1 << 17]).unwrap();
            volume.sync().unwrap();
        }
    });
    assert_eq!(busy, (30, 1));
    put(&volume, "using up the credit", "long", 4 * MIB);
    for file in 0..4 {
        let ino = put(&volume, &file.to_string(), "long", 4 * MIB);
        volume.sync().unwrap();
        assert!(on_disk(&volume, ino) > 0.9);
    }
}

#[test]
fn a_commit_whose_data_the_disk_lost_is_dropped_and_one_that_was_acknowledged_never_is() {
    for media in [Media::Zoned, Media::Emulated] {
        let device = pairs::pair(media);
        let volume = sim::open(&device, &sim::seeded(1));
        device.record();
        let ino = put(&volume, "cold", "long", 100_000);
        volume.sync().unwrap();
        let mut recording = device.take_recording();
        let (last, mut torn) = (*recording.points().end(), 0);
        for cut in (0..20).flat_map(|seed| recording.cuts(seed).collect::<Vec<_>>()) {
            let report = check::check(cut.device.reopen().attach(), None).unwrap();
            torn += report.notes.iter().filter(|note| note.contains("torn tail")).count();
            let after = sim::open(&cut.device, &sim::seeded(2));
            if cut.command == last || after.lookup(Ino::ROOT, b"cold").is_ok() {
                assert_holds(&after, ino, 100_000);
            }
        }
        assert!(torn > 0, "no cut kept the journal's page and lost the data");
    }
}

#[test]
fn no_power_cut_in_a_run_of_mounts_or_in_a_change_of_settings_makes_a_device_seem_stale() {
    for media in [Media::Zoned, Media::Emulated] {
        let (mut device, mut rng) = (pairs::pair(media), fastrand::Rng::with_seed(1));
        for round in 0..150 {
            device.record();
            if round % 3 == 0 {
                let change =
                    Reshape { label: Some(round.to_string().into()), ..Reshape::default() };
                Volume::reshape(device.attach(), &change, Some(round)).unwrap();
            } else {
                sim::open(&device, &sim::seeded(round)).close().unwrap();
            }
            let mut recording = device.take_recording();
            device = recording.power_cut(rng.u64(recording.points()), round);
            sim::assert_clean(&device);
        }
    }
}

#[test]
fn a_disk_that_stalls_holds_up_no_write_to_the_fast_device() {
    without_hanging(|| {
        let (gate, waiting) = (Arc::new(RwLock::new(())), Arc::new(AtomicBool::new(false)));
        let fast_bytes = Arc::new(AtomicU64::new(0));
        let shared = (gate.clone(), waiting.clone(), fast_bytes.clone());
        let device = sim::format(&sim::pair(sim::geometry(256, 256), 2 * FAST_ZONES, Media::Zoned));
        let volume = pairs::open_hooked(&device, &Options::default(), move |tier, call| {
            match (tier, call) {
                (Tier::Fast, Call::Write(bytes)) => drop(shared.2.fetch_add(bytes as u64, SeqCst)),
                (Tier::Disk, _) if shared.0.try_read().is_none() => {
                    shared.1.store(true, SeqCst);
                    drop(shared.0.read());
                }
                _ => {}
            }
            Ok(())
        });
        let closed = gate.write();
        let cold = put(&volume, "cold", "long", 4 * MIB);
        wait_until("the disk has stalled", || waiting.load(SeqCst));
        std::thread::scope(|scope| {
            let sync = scope.spawn(|| volume.sync().unwrap());
            let hot = put(&volume, "hot", "short", 40 * MIB);
            assert!(fast_bytes.load(SeqCst) > 30 << 20 && !sync.is_finished());
            assert_holds(&volume, hot, 40 * MIB);
            drop(closed);
        });
        assert_holds(&sim::open(&device.power_cut(1), &sim::seeded(1)), cold, 4 * MIB);
    });
}

#[test]
fn a_disk_that_answers_no_read_for_a_while_loses_nothing_to_gc_or_to_a_repair() {
    without_hanging(|| {
        let (device, away) = (pairs::pair(Media::Zoned), Arc::new(AtomicBool::new(false)));
        let is_away = away.clone();
        let volume = pairs::open_hooked(&device, &sim::seeded(1), move |tier, call| {
            let fails = (tier, call) == (Tier::Disk, Call::Read) && is_away.load(SeqCst);
            if fails { Err(std::io::Error::other("unplugged")) } else { Ok(()) }
        });
        let mut ledger = Ledger::filling(&volume, "file");
        away.store(true, SeqCst);
        assert!(matches!(ledger.churn(&volume, (1, 20_000), &[]), Err(Error::Io(_))));
        away.store(false, SeqCst);
        assert!(ledger.lost(&volume).is_empty());
        volume.close().unwrap();

        let fast = device.reopen();
        let geometry = fast.member(Tier::Disk).unwrap().geometry();
        let alone = zonal::device::Pair::without_disk(
            fast.member(Tier::Fast).unwrap(),
            geometry,
            "gone".into(),
        );
        let report =
            check::repair(Arc::new(alone), Permit::Any, Depth::Data, &mut |_, _| {}).unwrap();
        assert!(report.problems[0].contains("the disk gone") && fast.counts().writes == 0);
    });
}

#[test]
fn a_failed_flush_of_the_disk_fails_the_fsync_and_names_the_disk() {
    let (device, broken) = (pairs::pair(Media::Zoned), Arc::new(AtomicBool::new(false)));
    let is_broken = broken.clone();
    let volume = pairs::open_hooked(&device, &sim::seeded(1), move |tier, call| {
        let fails = (tier, call) == (Tier::Disk, Call::Flush) && is_broken.swap(false, SeqCst);
        if fails { Err(std::io::Error::other("broken")) } else { Ok(()) }
    });
    put(&volume, "cold", "long", MIB);
    broken.store(true, SeqCst);
    assert!(volume.sync().is_err() && volume.sync().is_err());
    assert!(volume.status().last_error.unwrap().contains("hooked: broken"));
}
