//! Random operations against the reference model, through GC, remounts and power cuts.

use zonal::device::Geometry;
use zonal::device::sim::Media;
use zonal::policy::{placement, victim};
use zonal::{FileKind, Ino, Options, Status};

use crate::common::model::{Model, read_snapshots, read_tree, without_allocation};
use crate::common::sim::{self, Devices};
use crate::common::transfer::Transfer;
use crate::common::workload::{Action, Workload};

/// Runs rounds of random actions. Each ends in a close, a killed daemon or a power cut, and the next
/// begins with the options that `options` gives for it.
fn agree(
    seed: u64,
    geometry: Geometry,
    media: Media,
    options: impl Fn(usize) -> Options,
) -> Status {
    let mut device = sim::formatted(geometry, media);
    let capacity = sim::open(&device.reopen(), &sim::seeded(0)).space().capacity_bytes;
    let (mut model, mut workload) = (Model::default(), Workload::new(seed, capacity / 8, 40_000));
    for round in 0..9 {
        let volume = sim::open(&device, &options(round));
        assert_eq!(model.difference(&volume), None, "seed {seed}, opening round {round}");
        for _ in 0..500 {
            workload.action(&model).run_on_both(&volume, &mut model);
        }
        assert_eq!(model.difference(&volume), None, "seed {seed}, round {round}");
        if round % 3 == 0 {
            volume.close().unwrap();
        } else {
            volume.sync().unwrap();
        }
        volume.abandon();
        sim::assert_clean(&device);
        device = if round % 3 == 1 { device.reopen() } else { device.power_cut(seed) };
        model = model.reopened();
    }
    sim::open(&device, &options(0)).status()
}

#[test]
fn random_operations_agree_with_the_model_on_both_media() {
    for seed in 0..8 {
        let media = if seed % 2 == 0 { Media::Zoned } else { Media::Emulated };
        let status = agree(seed, sim::geometry(80, 16), media, |_| sim::seeded(seed));
        assert!(status.gc_bytes > 1 << 20, "seed {seed}: GC copied only {}", status.gc_bytes);
    }
}

#[test]
fn they_agree_with_few_active_zones_and_capacity_below_size() {
    for (seed, max_active) in [(10, 4), (11, 6), (12, 6)] {
        let geometry = Geometry {
            zone_capacity: 27,
            max_open: max_active,
            max_active,
            ..sim::geometry(72, 32)
        };
        assert!(agree(seed, geometry, Media::Zoned, |_| sim::seeded(seed)).gc_bytes > 0);
    }
}

#[test]
fn they_agree_while_the_background_threads_run() {
    for seed in 20..23 {
        assert!(
            agree(seed, sim::geometry(80, 16), Media::Zoned, |_| Options::default()).gc_bytes > 0
        );
    }
}

#[test]
fn every_policy_takes_over_a_volume_that_others_filled() {
    for (seed, placements) in (30..).zip(placement::NAMES.chunks(3)) {
        let options = |round: usize| {
            let mut options = sim::seeded(seed);
            options.placement = placements[round / 2 % placements.len()].into();
            options.victim = victim::NAMES[round % victim::NAMES.len()].replace(":D", ":3");
            options
        };
        assert!(agree(seed, sim::geometry(128, 16), Media::Emulated, options).gc_bytes > 0);
    }
}

/// Each round sends its last snapshot to a replica, and every third ends in a rollback.
fn agree_with_snapshots(seed: u64, devices: Devices, options: &Options) {
    let mut device = devices.formatted(sim::geometry(96, 16));
    let mut replica = sim::formatted(sim::geometry(64, 64), sim::media(seed));
    let capacity = sim::open(&device.reopen(), &sim::seeded(0)).space().capacity_bytes;
    let (mut model, mut workload) = (Model::default(), Workload::new(seed, capacity / 12, 40_000));
    workload.takes_snapshots = true;
    let (mut sent, mut increments) = (None::<String>, 0);
    for round in 0..9 {
        let volume = sim::open(&device, options);
        if round % 3 == 0 {
            model.learn_allocation(&volume);
        }
        for _ in 0..3 {
            assert_eq!(model.difference(&volume), None, "seed {seed}, round {round}");
            (0..120).for_each(|_| workload.action(&model).run_on_both(&volume, &mut model));
        }
        let name = format!("round{round}");
        Action::Snapshot(name.clone()).run_on_both(&volume, &mut model);
        if let Some((_, files)) = model.snapshots.last().filter(|(last, _)| *last == name) {
            if sent.is_none() {
                replica = sim::formatted(sim::geometry(64, 64), sim::media(seed));
            }
            let copy = sim::open(&replica, options);
            Transfer::of(&volume, sent.as_deref(), &name, files.clone()).receive(&copy).unwrap();
            assert!(without_allocation(&read_tree(&copy, Ino::ROOT).unwrap()) == **files);
            if let Some(parent) = sent.replace(name) {
                let both = model.snapshots.iter().filter(|(name, _)| name.starts_with("round"));
                assert!(both.eq(&read_snapshots(&copy, Ino::ROOT).unwrap()));
                Action::DeleteSnapshot(parent.clone()).run(&copy).unwrap();
                Action::DeleteSnapshot(parent).run_on_both(&volume, &mut model);
                increments += 1;
            }
            replica = sim::end(copy, &replica, round % 2 == 0);
            sim::assert_clean(&replica);
        }
        match model.snapshots.first().filter(|_| round % 3 == 2) {
            Some((oldest, _)) => {
                volume.roll_back_to_snapshot(oldest).unwrap();
                (device, model) = (device.reopen(), model.rolled_back(oldest));
                sent.take_if(|sent| *sent != model.snapshots[0].0);
            }
            None => (device, model) = (sim::end(volume, &device, round % 3 == 0), model.reopened()),
        }
        sim::assert_clean(&device);
    }
    let status = sim::open(&device, options).status();
    assert!(status.gc_bytes > 1 << 20 && increments > 0, "seed {seed}: {increments}, {status:?}");
}

#[test]
fn they_agree_on_snapshots_rollbacks_and_replicas() {
    for (seed, devices) in (40..).zip(sim::DEVICES) {
        let mut options = sim::seeded(seed);
        options.placement = ["bit", "mdc", "sepbit"][seed as usize % 3].into();
        agree_with_snapshots(seed, devices, &options);
    }
    agree_with_snapshots(44, sim::DEVICES[0], &Options::default());
}

/// A deletion normally ends within a few calls. Here most are left half done, while names change.
#[test]
fn fsck_and_rollback_see_each_snapshot_whole_while_others_are_half_deleted() {
    for seed in 0..200 {
        let device = sim::formatted(sim::geometry(64, 16), Media::Emulated);
        let volume = sim::open(&device, &sim::seeded(seed));
        let (mut model, mut workload) = (Model::default(), Workload::new(seed, 40_000, 9_000));
        workload.takes_snapshots = true;
        for name in (b'0'..b'6').map(|digit| vec![digit]) {
            let (directory, kind, target) = (Ino::ROOT, FileKind::Directory, Vec::new());
            Action::Create { directory, name, kind, target }.run_on_both(&volume, &mut model);
        }
        for step in 1..=800 {
            let action = workload.action(&model);
            let is_wanted = match action {
                Action::DeleteSnapshot(_) | Action::Sync => false,
                Action::Write { .. } | Action::Merge(_) => step % 16 == 0,
                _ => true,
            };
            if is_wanted {
                action.run_on_both(&volume, &mut model);
            }
            if step % 100 == 0 {
                volume.confirm().unwrap();
                sim::assert_clean(&device);
            }
        }
        let Some((oldest, _)) = model.snapshots.first() else { continue };
        volume.roll_back_to_snapshot(oldest).unwrap();
        let volume = sim::open(&device.reopen(), &sim::seeded(seed));
        let mut model = model.rolled_back(oldest);
        model.learn_allocation(&volume);
        assert_eq!(model.difference(&volume), None, "seed {seed}");
    }
}
