//! A checkpoint with more damage than its parity makes up for.

use std::sync::Arc;

use zonal::check::{Fate, Permit};
use zonal::device::sim::SimDevice;
use zonal::units::BlockAddr;
use zonal::{Ino, SetAttr};

use crate::common::files::{self, BLOCK, Files};
use crate::common::{noise, sim};
use crate::{damage, fsck};

fn blocks(device: &SimDevice) -> Vec<BlockAddr> {
    damage::checkpoint_blocks(device, &damage::anchor(device).current)
}

/// Destroys a page of a checkpoint that is one stripe, and its parity.
fn lose_page(device: &SimDevice, page: usize) {
    let blocks = blocks(device);
    assert!(blocks.len() <= 33);
    damage::wipe(device, &[blocks[page], blocks[blocks.len() - 1]]);
}

fn many_files(seed: u64) -> (Arc<SimDevice>, Files) {
    let device = damage::formatted(seed);
    let volume = sim::open(&device, &sim::seeded(seed));
    let files = files::put_files(&volume, 600);
    (sim::end(volume, &device, true), files)
}

#[test]
fn a_destroyed_checkpoint_is_rebuilt_exactly_from_the_one_before_and_its_journal() {
    for seed in 0..8 {
        let device = damage::formatted(seed);
        let volume = sim::open(&device, &sim::seeded(seed));
        let mut workload = crate::common::workload::Workload::new(seed, 200_000, 40_000);
        let mut model = crate::common::model::Model::default();
        (0..400).for_each(|_| workload.action(&model).run_on_both(&volume, &mut model));
        let cleanly = seed < 4;
        if !cleanly {
            volume.checkpoint().unwrap();
            let action =
                crate::common::workload::Action::Chmod { ino: Ino::ROOT, permissions: 0o711 };
            action.run_on_both(&volume, &mut model);
        }
        let device = sim::end(volume, &device, cleanly);
        damage::wipe(&device, &blocks(&device));
        if seed % 4 < 2 {
            fsck::assert_repair_survives_power_cuts(&device);
        }
        fsck::repair(&device, Permit::Lossless);
        assert_eq!(model.reopened().difference(&fsck::mount(&device)), None, "seed {seed}");
    }
}

#[test]
fn any_page_lost_with_no_older_metadata_costs_little_and_every_loss_is_listed() {
    let (sound, files) = many_files(0);
    damage::wipe_previous(&sound);
    let pages = blocks(&sound).len() - 1;
    let mut rescued = 0;
    for page in 0..pages {
        let device = sound.reopen();
        lose_page(&device, page);
        fsck::assert_needs_consent(&device);
        let (report, volume) = (fsck::repair(&device, Permit::Any), fsck::mount(&device));
        let intact = fsck::mount(&sound);
        let present: Vec<_> = files::walk(&volume).into_values().map(|(ino, _)| ino).collect();
        let mut harmed = 0;
        for (path, bytes) in &files {
            let ino = files::find(&intact, path).unwrap();
            let listed = report.damaged_files.iter().find(|file| file.inode == ino.0);
            match listed.map(|file| &file.fate) {
                // The page may have had both its name and its record, and then neither is known.
                None if !present.contains(&ino) => harmed += 1,
                None => {
                    assert!(sim::contents(&volume, ino).unwrap() == *bytes, "{path}, page {page}")
                }
                Some(Fate::Kept) => assert!(files::agrees(&files::blocks(&volume, ino), bytes)),
                Some(Fate::Moved(_)) => {
                    assert!(files::find(&volume, path).is_err());
                    rescued += usize::from(
                        sim::contents(&volume, ino).is_ok_and(|b| b.starts_with(bytes)),
                    );
                }
                Some(Fate::Gone) => assert!(files::find(&volume, path).is_err()),
            }
            harmed += usize::from(listed.is_some());
        }
        assert!(harmed <= 60, "page {page} of {pages} harmed {harmed} files");
    }
    assert!(rescued > 300, "summaries gave back {rescued} files whose records were lost");
}

#[test]
fn extents_are_found_again_from_summaries_and_overwritten_blocks_stay_dead() {
    let device = damage::formatted(1);
    let volume = sim::open(&device, &sim::seeded(1));
    let mut bytes = noise(0, 900 * BLOCK);
    let file = files::put(&volume, "/table", &bytes);
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 1..1500 {
        let (offset, block) = (rng.usize(..900) * BLOCK, noise(n, BLOCK));
        volume.write(file, offset as u64, &block).unwrap();
        bytes[offset..][..BLOCK].copy_from_slice(&block);
    }
    let device = sim::end(volume, &device, true);
    damage::wipe_previous(&device);
    lose_page(&device, blocks(&device).len() - 3);
    fsck::assert_repair_survives_power_cuts(&device);
    fsck::repair(&device, Permit::Any);
    let found = files::blocks(&fsck::mount(&device), file);
    let readable = found.iter().flatten().count();
    assert!(files::agrees(&found, &bytes) && readable > 600, "{readable} blocks are readable");
}

#[test]
fn with_all_metadata_gone_summaries_still_give_the_data_of_sealed_zones() {
    let device = damage::formatted(1);
    let volume = sim::open(&device, &sim::seeded(1));
    let bytes = noise(0, 300 * BLOCK);
    let file = files::put(&volume, "/only", &bytes);
    let device = sim::end(volume, &device, true);
    damage::wipe_previous(&device);
    damage::wipe(&device, &blocks(&device));
    fsck::repair(&device, Permit::Any);
    let found = files::get(&fsck::mount(&device), &format!("/lost+found/#{file}")).unwrap();
    assert!(found.len() >= 240 * BLOCK && bytes.starts_with(&found));
}

#[test]
fn an_older_checkpoint_gives_back_names_and_files_that_keep_their_paths_in_lost_and_found() {
    let (device, files) = many_files(1);
    let volume = sim::open(&device, &sim::seeded(2));
    sim::new_file(&volume, "new");
    let device = sim::end(volume, &device, true);
    damage::wipe(
        &device,
        &damage::journal_blocks(&device, &damage::anchor(&device).previous.unwrap()),
    );
    for page in [1, 2, 8] {
        lose_page(&device, page);
    }
    let (report, volume) = (fsck::repair(&device, Permit::Any), fsck::mount(&device));
    assert!(!report.damaged_files.is_empty());
    for (path, bytes) in &files {
        let listed = report.damaged_files.iter().any(|file| file.path == *path);
        let path = if listed { format!("/lost+found{path}") } else { path.clone() };
        assert!(
            files::get(&volume, &path).is_ok_and(|found| found == *bytes),
            "{path}: {report:#?}"
        );
    }
}

#[test]
fn a_sparse_file_too_large_to_mark_as_lost_gives_up_its_name() {
    let device = damage::formatted(0);
    let volume = sim::open(&device, &sim::seeded(0));
    let (file, mut grown) = (files::put(&volume, "/sparse", &noise(0, BLOCK)), SetAttr::default());
    grown.size = Some(1 << 40);
    volume.set_attr(file, &grown).unwrap();
    files::put_files(&volume, 100);
    volume.write(file, 1 << 30, &[1; 4000]).unwrap();
    let device = sim::end(volume, &device, true);
    damage::wipe_previous(&device);
    // The last page has the inline blocks, which may have filled any hole.
    let pages = blocks(&device).len() - 1;
    (pages - 3..pages).for_each(|page| lose_page(&device, page));
    let listed = fsck::repair(&device, Permit::Any).damaged_files;
    assert_eq!(listed[0].fate, Fate::Moved("/lost+found/sparse".into()));
}

#[test]
fn no_damage_to_the_checkpoints_of_random_volumes_gives_wrong_bytes() {
    let mut whole = 0;
    for seed in 0..24 {
        let (sound, history) = damage::random_volume(seed, 700, seed % 3 > 0);
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..6 {
            let device = sound.reopen();
            if rng.u8(..4) > 0 {
                damage::wipe_previous(&device);
            }
            let blocks = blocks(&device);
            let count = rng.usize(2..5);
            damage::wipe(&device, &rng.choose_multiple(blocks, count));
            let report = fsck::repair(&device, Permit::Any);
            whole += fsck::assert_no_wrong_bytes(&device, &report, &history[700..]);
        }
    }
    assert!(whole > 500, "only {whole} files were whole");
}
