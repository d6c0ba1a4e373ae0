//! One crash test for each rule of the on-disk design.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use zonal::device::sim::{Media, Recording, SimDevice};
use zonal::format::anchor::{Anchor, ZONES};
use zonal::units::{Block, BlockAddr, ZoneId};
use zonal::{FormatOptions, Ino, Options, Volume, XattrMode};

use crate::common::ledger::Ledger;
use crate::common::noise;
use crate::common::sim::{self, MEDIA, limited};
use crate::cuts::mount;
use crate::history::{Expected, History};
use crate::scenario::Scenario;

fn fresh(media: Media) -> (Arc<SimDevice>, Volume) {
    let device = sim::formatted(limited(96, 16, 6), media);
    let volume = sim::open(&device, &sim::seeded(1));
    (device, volume)
}

fn recovered(device: &Arc<SimDevice>) -> Volume {
    sim::open(device, &sim::seeded(99))
}

fn exists(volume: &Volume, name: &str) -> bool {
    volume.lookup(Ino::ROOT, name.as_bytes()).is_ok()
}

/// The pages of the first journal on a device, in order.
fn journal_pages(device: &SimDevice) -> Vec<BlockAddr> {
    let mut pages = device.written_blocks();
    pages.retain(|&at| device.peek(at).0[4..8] == *b"ZNLJ");
    pages.sort_by_key(|&at| u64::from_le_bytes(device.peek(at).0[8..16].try_into().unwrap()));
    pages
}

/// Records random actions, a checkpoint, more actions and a close.
fn recorded(scenario: Scenario, seed: u64) -> (Recording, History) {
    let (device, expected) = scenario.format();
    let (volume, mut models) = mount(&device, &scenario.options(seed), &expected).unwrap();
    device.record();
    let writer = (models.remove(0), scenario.workload(seed, volume.space().capacity_bytes));
    let actions = AtomicU64::new(1);
    let checkpoint = |volume: &Volume, _: &SimDevice| {
        if actions.fetch_add(1, Relaxed).is_multiple_of(50) {
            volume.checkpoint().unwrap();
        }
    };
    let mut history = History::record((&volume, &device), vec![writer], 300, &checkpoint);
    volume.close().unwrap();
    history.closed(&device);
    (device.take_recording(), history)
}

fn both_anchors(device: &SimDevice) -> Option<[Anchor; 2]> {
    let read = |zone: ZoneId| Anchor::decode(zone, |offset| Ok(device.peek(zone.at(offset)))).ok();
    Some([read(ZONES[0])?, read(ZONES[1])?])
}

#[test]
fn either_anchor_alone_leads_to_all_that_was_acknowledged_at_any_point() {
    let check = |device: &SimDevice, expected: &Expected| {
        for zone in ZONES.into_iter().filter(|_| both_anchors(device).is_some()) {
            let damaged = device.reopen();
            damaged.flip_bit(zone.at(0), 999);
            expected.find(&recovered(&damaged)).unwrap();
        }
    };
    for media in MEDIA {
        let ((mut recording, history), mut half_updated) = (recorded(Scenario::small(media), 3), 0);
        for cut in recording.cuts(0) {
            let expected = history.at(cut.command);
            check(&cut.device, &expected);
            if both_anchors(&cut.device).is_some_and(|[a, b]| a.sequence != b.sequence) {
                half_updated += 1;
                cut.device.record();
                recovered(&cut.device).abandon();
                cut.device.take_recording().cuts(1).for_each(|cut| check(&cut.device, &expected));
            }
        }
        assert!(half_updated >= 4);
    }
}

#[test]
fn the_second_anchor_is_found_without_the_first_to_give_the_zone_size() {
    let folder = tempfile::tempdir().unwrap();
    let (image, mut format) = (folder.path().join("image"), FormatOptions::default());
    (format.size, format.zone_size, format.sparse) = (Some(192 << 20), Some(3 << 20), true);
    Volume::format(&image, &format).unwrap();
    let volume = Volume::open(&image, &Options::default()).unwrap();
    let ledger = Ledger::new(&volume, "file", 10);
    volume.sync().unwrap();
    volume.abandon();
    let mut file = std::fs::File::options().write(true).open(&image).unwrap();
    std::io::Write::write_all(&mut file, &vec![0; 3 << 20]).unwrap();
    assert_eq!(ledger.lost(&Volume::open(&image, &Options::default()).unwrap()), [0; 0]);
}

#[test]
fn a_commit_without_its_data_is_dropped_until_it_is_confirmed_and_is_damage_after() {
    for media in MEDIA {
        let (device, volume) = fresh(media);
        let old = Ledger::new(&volume, "file", 3);
        volume.sync().unwrap();
        let mut new = old.clone();
        new.write(&volume, 1).unwrap();
        volume.sync().unwrap();
        let unconfirmed = device.power_cut(0);
        volume.confirm().unwrap();
        for (cut, ledger, lost) in [(unconfirmed, &old, &[][..]), (device.power_cut(0), &new, &[1])]
        {
            cut.flip_bit(new.addresses(&volume)[1], 5);
            assert_eq!(ledger.lost(&recovered(&cut)), lost);
        }
    }
}

#[test]
fn a_commit_does_not_confirm_one_that_shared_its_flush_and_a_dropped_one_stays_dropped() {
    let device = sim::formatted(limited(64, 256, 6), Media::Emulated);
    let volume = sim::open(&device, &sim::seeded(1));
    let at = Ledger::new(&volume, "first", 1).addresses(&volume)[0];
    // A commit of this size is sealed without a flush.
    for name in 1..=5 {
        volume.set_xattr(Ino::ROOT, &[name], &[7; 60_000], XattrMode::Any).unwrap();
    }
    sim::new_file(&volume, "second");
    volume.sync().unwrap();
    let cut = device.power_cut(0);
    cut.overwrite(at, &Block::ZERO);
    let after = recovered(&cut);
    assert!(!exists(&after, "first") && !exists(&after, "second"));
    after.abandon();
    cut.overwrite(at, &device.peek(at));
    assert!(!exists(&sim::open(&cut.power_cut(0), &sim::seeded(3)), "first"));
}

#[test]
fn an_idle_volume_commits_within_five_seconds_and_then_confirms() {
    let device = sim::formatted(limited(96, 16, 6), Media::Zoned);
    let volume = sim::open(&device, &Options::default());
    let ledger = Ledger::new(&volume, "file", 3);
    std::thread::sleep(Duration::from_secs(5));
    (0..8).for_each(|seed| assert_eq!(ledger.lost(&recovered(&device.power_cut(seed))), [0; 0]));
    crate::common::mount::wait_until("the commit is confirmed", || {
        let cut = device.power_cut(0);
        cut.flip_bit(ledger.addresses(&volume)[0], 0);
        exists(&recovered(&cut), "file")
    });
}

#[test]
fn a_gap_in_the_confirmed_journal_is_damage_and_any_other_is_its_end() {
    for media in MEDIA {
        let (device, volume) = fresh(media);
        for file in 0..56 {
            sim::new_file(&volume, &file.to_string());
            volume.sync().unwrap();
        }
        let pages = journal_pages(&device);
        assert_eq!(pages.len(), 56);
        // The long gaps swallow whole zones, with every page that names their successors.
        for (first, length) in (0..56).flat_map(|first| [1, 3, 17, 33].map(|n| (first, n))) {
            // A zone that nothing names is known by its first page, so the last must keep that.
            if first <= 32 && (49..56).contains(&(first + length)) {
                continue;
            }
            let cut = device.power_cut(0);
            for &at in pages.iter().skip(first).take(length) {
                match first % 2 {
                    0 => cut.flip_bit(at, first * 500),
                    _ => cut.overwrite(at, &Block::ZERO),
                }
            }
            let (after, confirmed) = (recovered(&cut), first + length < 56);
            let state = if confirmed { "read-only" } else { "ok" };
            assert_eq!(after.status().state, state, "{length} pages from {first}");
            assert_eq!(after.space().inodes, 1 + first as u64);
            assert_eq!(cut.counts().writes == 0, confirmed);
        }
    }
}

#[test]
fn a_page_from_another_epoch_history_or_address_is_not_replayed() {
    let start = sim::formatted(limited(96, 16, 6), Media::Emulated);
    let future = |seed, names: &[&str]| {
        let device = start.reopen();
        let volume = sim::open(&device, &sim::seeded(seed));
        for name in names {
            sim::new_file(&volume, name);
            volume.sync().unwrap();
        }
        device.power_cut(0)
    };
    let donor = future(1, &["a", "b"]);
    let pages = journal_pages(&donor);
    let replays = |device: Arc<SimDevice>, from: usize, to: usize| {
        device.overwrite(pages[to], &donor.peek(pages[from]));
        exists(&recovered(&device), ["a", "b"][from])
    };
    assert!(replays(future(1, &[]), 0, 0), "the same page at its own place");
    assert!(!replays(future(2, &[]), 0, 0), "another epoch");
    assert!(!replays(future(1, &["other"]), 1, 1), "another predecessor");
    assert!(!replays(future(1, &[]), 1, 0), "another address");
}

#[test]
fn what_a_reader_saw_after_a_killed_daemon_survives_a_power_cut() {
    let mut read_only = sim::seeded(5);
    read_only.read_only = true;
    for media in MEDIA {
        let (mut recording, history) = recorded(Scenario::small(media), 4);
        for point in recording.points() {
            let device = recording.reopen(point);
            let seen = history.at(point).find_named(&sim::open(&device, &read_only)).unwrap();
            let after = sim::open(&device.power_cut(point), &read_only);
            Expected::exactly(&seen).find_named(&after).unwrap();
        }
    }
}

#[test]
fn inline_data_outlives_the_journal_zone_that_carried_it() {
    for media in MEDIA {
        let (device, volume) = fresh(media);
        let tiny = sim::new_file(&volume, "tiny");
        volume.write(tiny, 0, &noise(1, 700)).unwrap();
        volume.sync().unwrap();
        let carrier = journal_pages(&device)[0];
        let page = device.peek(carrier);
        Ledger::new(&volume, "churn", 50).churn(&volume, (1, 6000), &[]).unwrap();
        assert!(device.peek(carrier) != page && volume.extents(tiny).unwrap()[0].state == "inline");
        assert_eq!(sim::contents(&recovered(&device.power_cut(0)), tiny).unwrap(), noise(1, 700));
    }
}

#[test]
fn a_checkpoint_of_many_zones_can_be_cut_anywhere() {
    for media in MEDIA {
        let (device, volume) = fresh(media);
        let ledger = Ledger::new(&volume, "file", 20);
        (0..1500).for_each(|file| _ = sim::new_file(&volume, &format!("{file:0>200}")));
        volume.sync().unwrap();
        device.record();
        volume.checkpoint().unwrap();
        assert!(volume.zones().iter().filter(|zone| zone.state == "checkpoint").count() > 6);
        for cut in device.take_recording().cuts(0) {
            let after = recovered(&cut.device);
            assert_eq!((after.space().inodes, ledger.lost(&after)), (1502, vec![]));
            after.close().unwrap();
            sim::assert_clean(&cut.device);
        }
    }
}

#[test]
fn a_checkpoint_holds_the_checksums_of_zones_that_have_no_summary() {
    let (device, volume) = fresh(Media::Zoned);
    let ledger = Ledger::new(&volume, "file", 3);
    volume.checkpoint().unwrap();
    let (cut, at) = (device.power_cut(0), ledger.addresses(&volume)[2]);
    assert_eq!(volume.zones()[at.zone.index()].state, "open");
    cut.flip_bit(at, 77);
    assert_eq!(ledger.lost(&recovered(&cut)), [2]);
}

#[test]
fn a_stale_pointer_does_not_return_another_files_bytes() {
    let device = sim::formatted(limited(40, 16, 6), Media::Emulated);
    let volume = sim::open(&device, &sim::seeded(1));
    let old = Ledger::filling(&volume, "old");
    volume.checkpoint().unwrap();
    volume.unlink(Ino::ROOT, b"old").unwrap();
    volume.sync().unwrap();
    let unlinking = *journal_pages(&device).last().unwrap();
    let mut new = Ledger::filling(&volume, "new");
    (0..3 * new.blocks()).for_each(|write| new.write(&volume, write % new.blocks()).unwrap());
    volume.confirm().unwrap();
    // With the unlink lost to damage the old file is back, and its zones have been used again.
    let cut = device.power_cut(0);
    cut.flip_bit(unlinking, 100);
    assert!(old.lost(&recovered(&cut)).len() > 14);
}

#[test]
fn an_inode_number_is_not_used_again_after_a_crash() {
    for end in [Volume::sync, Volume::checkpoint] {
        let (device, volume) = fresh(Media::Zoned);
        let old = sim::new_file(&volume, "file");
        volume.unlink(Ino::ROOT, b"file").unwrap();
        end(&volume).unwrap();
        assert!(sim::new_file(&recovered(&device.power_cut(0)), "file") > old);
    }
}
