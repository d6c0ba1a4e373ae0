//! Damage on volumes that have snapshots, or had some.

use std::sync::Arc;

use zonal::check::{Permit, Report};
use zonal::device::sim::SimDevice;
use zonal::{FileKind, Ino, Volume};

use crate::common::files::{self, BLOCK};
use crate::common::ledger::Ledger;
use crate::common::model::Model;
use crate::common::{noise, sim};
use crate::{damage, fsck};

/// A file whose blocks 3 and 4 are damaged in two snapshots. The live file has replaced block 3.
fn damaged(seed: u64) -> (Arc<SimDevice>, Volume, Ino) {
    let device = damage::formatted(seed);
    let volume = sim::open(&device, &sim::seeded(1));
    let file = files::put(&volume, "/directory/old name", &noise(1, 100 * BLOCK));
    let bad = [3, 4].map(|block| files::address(&volume, file, block));
    volume.allocate(file, 5 * BLOCK as u64, BLOCK as u64, zonal::Allocate::PunchHole).unwrap();
    volume.create_snapshot("first").unwrap();
    let directory = files::find(&volume, "/directory").unwrap();
    volume
        .rename((directory, b"old name"), (Ino::ROOT, b"file"), zonal::RenameMode::Replace)
        .unwrap();
    volume.create_snapshot("second").unwrap();
    volume.write(file, 3 * BLOCK as u64, &noise(2, BLOCK)).unwrap();
    volume.create_snapshot("third").unwrap();
    volume.write(file, 4 * BLOCK as u64, &noise(3, BLOCK)).unwrap();
    volume.confirm().unwrap();
    damage::wipe(&device, &bad);
    (device, volume, file)
}

/// The unreadable blocks of the file in each snapshot, and then of the live one.
fn lost_blocks(volume: &Volume, file: Ino) -> Vec<Vec<usize>> {
    let roots = volume.snapshot_roots().into_iter();
    let versions = roots.map(|(_, root)| file.in_snapshot(root.snapshot().unwrap())).chain([file]);
    let lost =
        |blocks: Vec<Option<_>>| (0..blocks.len()).filter(|&n| blocks[n].is_none()).collect();
    versions.map(|ino| lost(files::blocks(volume, ino))).collect()
}

const LOST: [&[usize]; 4] = [&[3, 4], &[3, 4], &[4], &[]];

#[test]
fn fsck_and_repair_name_each_snapshot_that_has_a_damaged_file() {
    for seed in 0..3 {
        let (device, volume, file) = damaged(seed);
        let device = sim::end(volume, &device, seed == 0);
        fsck::assert_needs_consent(&device);
        fsck::assert_repair_survives_power_cuts(&device);
        for report in
            [fsck::check(&device), fsck::repair(&device, Permit::Any), fsck::check(&device)]
        {
            let listed = report.damaged_files.iter().map(|file| (&*file.path, file.lost_bytes));
            let expected = [
                ("/.snapshots/third/file", 4096),
                ("/.snapshots/second/file", 8192),
                ("/.snapshots/first/directory/old name", 8192),
            ];
            assert!(listed.eq(expected), "{report:#?}");
        }
        assert_eq!(lost_blocks(&fsck::mount(&device), file), LOST);
    }
}

#[test]
fn a_scrub_or_gc_leaves_the_volume_degraded_until_the_damaged_snapshots_are_deleted() {
    for by_gc in [false, true] {
        let (device, volume, file) = damaged(0);
        if by_gc {
            sim::compact(&volume, 0);
        } else {
            let listed = volume.scrub().damaged_files.into_values();
            let names = ["second", "third"].map(|name| (format!("/.snapshots/{name}/file"), 4096));
            assert!(listed.eq(names));
        }
        let volume = sim::open(&sim::end(volume, &device, by_gc), &sim::seeded(2));
        let status = volume.status();
        assert!(status.last_error.unwrap().contains("/.snapshots/second/file"));
        assert_eq!(lost_blocks(&volume, file), LOST);
        for (_, root) in volume.snapshot_roots() {
            assert_eq!(volume.status().state, "degraded");
            volume.delete_snapshot(root).unwrap();
        }
        assert_eq!(volume.status().state, "ok");
    }
}

#[test]
fn fallocate_never_gives_a_snapshot_s_damaged_block_a_fresh_checksum() {
    let device = damage::formatted(0);
    let volume = sim::open(&device, &sim::seeded(1));
    let table = Ledger::new(&volume, "table", 100);
    volume.create_snapshot("first").unwrap();
    damage::wipe(&device, &[files::address(&volume, table.ino, 70)]);
    let mode = zonal::Allocate::Reserve { keep_size: true };
    let reserved = volume.allocate(table.ino, 0, 100 * 4096, mode);
    assert!(matches!(reserved, Err(zonal::Error::Damaged(_))), "{reserved:?}");
    assert_eq!(table.lost(&volume), [70]);
}

#[test]
fn a_rollback_brings_back_the_damage_with_the_file() {
    let (device, volume, file) = damaged(0);
    volume.scrub();
    volume.roll_back_to_snapshot("second").unwrap();
    let volume = fsck::mount(&device);
    assert_eq!(volume.status().damaged_files, 1);
    assert_eq!(lost_blocks(&volume, file), [[3, 4]; 3]);
}

#[test]
fn snapshots_survive_a_destroyed_checkpoint_if_the_one_before_and_its_journal_are_there() {
    let mut kept = 0;
    for seed in 0..6 {
        let (device, history) = damage::volume_with_snapshots(seed, 300, true);
        let (anchor, model) = (damage::anchor(&device), history.last().unwrap());
        // Clearing the feature bit leaves no checkpoint before.
        if anchor.previous.is_some() {
            damage::wipe(&device, &damage::checkpoint_blocks(&device, &anchor.current));
            fsck::repair(&device, Permit::Lossless);
            assert_eq!(model.difference(&fsck::mount(&device)), None, "seed {seed}");
            kept += model.snapshots.len();
        }
    }
    assert!(kept > 5, "{kept}");
}

/// Requires each snapshot to be given up with a note, or to read as it did or as a listed error.
/// Returns how many are left.
fn assert_snapshots_are_right(device: &SimDevice, report: &Report, model: &Model) -> usize {
    let volume = fsck::mount(device);
    let left = volume.snapshot_roots();
    let is_noted = report.notes.iter().any(|note| note.starts_with("the snapshots"));
    assert_eq!(left.len(), if is_noted { 0 } else { model.snapshots.len() }, "{report:#?}");
    for ((name, root), (_, nodes)) in left.iter().zip(&model.snapshots) {
        for (ino, node) in nodes.iter().filter(|(_, node)| node.kind == FileKind::File) {
            let found = files::blocks(&volume, ino.in_snapshot(root.snapshot().unwrap()));
            assert!(files::agrees(&found, &node.bytes), "inode {ino} in {name}: {report:#?}");
            let mut listed =
                report.damaged_files.iter().filter(|file| Ino(file.inode).live() == *ino);
            let is_listed =
                listed.any(|file| file.path.starts_with(&format!("/.snapshots/{name}/")));
            assert_eq!(found.contains(&None), is_listed, "inode {ino} in {name}: {report:#?}");
        }
    }
    left.len()
}

/// `ZONAL_DAMAGE_SEEDS` chooses how many volumes there are.
#[test]
fn no_damage_gives_a_file_or_a_snapshot_the_bytes_of_another_version() {
    let seeds = std::env::var("ZONAL_DAMAGE_SEEDS").map_or(9, |seeds| seeds.parse().unwrap());
    let (mut whole, mut kept) = (0, 0);
    for seed in 0..seeds {
        let (mut sound, mut history) = damage::volume_with_snapshots(seed, 1200, seed % 2 == 0);
        let last = history.last().unwrap().clone();
        if let Some((oldest, _)) = last.snapshots.first().filter(|_| seed % 4 == 2) {
            sim::open(&sound, &sim::seeded(1)).roll_back_to_snapshot(oldest).unwrap();
            (sound, history) = (sound.reopen(), vec![last.rolled_back(oldest)]);
        }
        let (root, mut rng) = (damage::anchor(&sound).current, fastrand::Rng::with_seed(seed));
        let mut journal = damage::journal_blocks(&sound, &root);
        let checkpoint = damage::checkpoint_blocks(&sound, &root);
        let (zones, mut data) = (fsck::mount(&sound).zones(), sound.written_blocks());
        data.retain(|at| zones[at.zone.index()].live_bytes > 0);
        // Nothing confirms the last page, so its loss is a torn tail.
        journal.pop();
        for (blocks, count) in
            [(&data, 30), (&checkpoint, 2), (&checkpoint, 3), (&journal, 1), (&journal, 2)]
        {
            let device = sound.reopen();
            damage::wipe_previous(&device);
            damage::wipe(&device, &rng.choose_multiple(blocks.iter().copied(), count));
            if fsck::check(&device).problems.is_empty() {
                continue;
            }
            let report = fsck::repair(&device, Permit::Any);
            // Only lost commits may leave a file as it was earlier.
            let first = if *blocks == journal { 0 } else { history.len() - 1 };
            whole += fsck::assert_no_wrong_bytes(&device, &report, &history[first..]);
            if *blocks == journal {
                assert_eq!(fsck::mount(&device).status().snapshots, 0);
            } else {
                kept += assert_snapshots_are_right(&device, &report, history.last().unwrap());
            }
        }
    }
    assert!(
        whole > 10 * seeds as usize && kept > seeds as usize,
        "{whole} files, {kept} snapshots"
    );
}

#[test]
fn summaries_never_give_a_file_an_old_version_that_gc_copied_or_one_that_was_rolled_back() {
    for ending in ["kept", "deleted", "rolled back to"] {
        let sound = damage::formatted(1);
        let volume = sim::open(&sound, &sim::seeded(1));
        let mut table = Ledger::new(&volume, "table", 600);
        table.churn(&volume, (1, 600), &[]).unwrap();
        let (root, old) = (volume.create_snapshot("first").unwrap().root, table.clone());
        table.churn(&volume, (2, 900), &[]).unwrap();
        sim::compact(&volume, 0);
        if ending == "rolled back to" {
            volume.roll_back_to_snapshot("first").unwrap();
            table = old;
        } else {
            if ending == "deleted" {
                volume.delete_snapshot(root).unwrap();
            }
            volume.close().unwrap();
        }
        damage::wipe_previous(&sound);
        let (blocks, mut readable) =
            (damage::checkpoint_blocks(&sound, &damage::anchor(&sound).current), 0);
        let (parity, pages) = blocks.split_last().unwrap();
        for page in pages {
            let device = sound.reopen();
            damage::wipe(&device, &[*page, *parity]);
            fsck::repair(&device, Permit::Any);
            let volume = fsck::mount(&device);
            if volume.lookup(Ino::ROOT, b"table").is_ok() {
                readable += 600 - table.lost(&volume).len();
            }
        }
        assert!(readable > 300, "{ending}: {readable}");
    }
}
