//! `zonal gc`.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use zonal::device::sim::Media;
use zonal::volume::Compaction;
use zonal::{Allocate, Ino, Volume};

use crate::common::mount::Scratch;
use crate::common::shell::{refused, sh};
use crate::common::{noise, sim};

/// Fills `share` of a volume with one file, and punches out all but `kept` of every 8 blocks.
fn riddle(volume: &Volume, name: &str, share: f64, kept: usize) -> (Ino, Vec<u8>) {
    let length = (volume.space().capacity_bytes as f64 * share) as usize / (8 << 12) * (8 << 12);
    let (ino, mut data) = (sim::new_file(volume, name), noise(1, length));
    volume.write(ino, 0, &data).unwrap();
    for start in (0..length).step_by(8 << 12) {
        let hole = start + (kept << 12)..start + (8 << 12);
        volume.allocate(ino, hole.start as u64, hole.len() as u64, Allocate::PunchHole).unwrap();
        data[hole].fill(0);
    }
    (ino, data)
}

/// Returns the most bytes that one step copied.
fn compact(volume: &Volume, min_garbage_percent: u8) -> u64 {
    let (mut next, mut most) = (Some(Compaction { min_garbage_percent, sealed_by: None }), 0);
    while let Some(goal) = next {
        let before = volume.status().gc_bytes;
        next = volume.compact(goal).unwrap().next;
        most = most.max(volume.status().gc_bytes - before);
    }
    most
}

fn worst_garbage(volume: &Volume) -> u64 {
    let sealed = volume.zones().into_iter().filter(|zone| zone.state == "sealed");
    sealed.map(|zone| 100 * zone.dead_bytes / zone.capacity_bytes).max().unwrap()
}

#[test]
fn zones_above_the_threshold_are_emptied_in_steps_much_smaller_than_a_zone() {
    let device = sim::formatted(sim::geometry(28, 2048), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let files = [riddle(&volume, "dense", 0.3, 7), riddle(&volume, "thin", 0.3, 2)];
    let free = volume.status().free_zones;
    compact(&volume, 50);
    assert!((12..50).contains(&worst_garbage(&volume)) && volume.status().free_zones > free);
    assert!((1..=4 << 20).contains(&compact(&volume, 0)));
    assert_eq!((worst_garbage(&volume), compact(&volume, 0)), (0, 0));
    for (ino, data) in files {
        assert!(sim::contents(&volume, ino).unwrap() == data);
    }
    volume.close().unwrap();
    sim::assert_clean(&device);
}

#[test]
fn a_power_cut_while_a_full_volume_is_compacted_loses_nothing() {
    for media in [Media::Zoned, Media::Emulated] {
        let device = sim::formatted(sim::geometry(56, 16), media);
        let volume = sim::open(&device, &sim::seeded(1));
        let (ino, data) = riddle(&volume, "file", 0.97, 6);
        volume.sync().unwrap();
        device.record();
        assert!(compact(&volume, 0) > 0);
        assert_eq!(worst_garbage(&volume), 0);
        for cut in device.take_recording().cuts(1) {
            let volume = sim::open(&cut.device, &sim::seeded(2));
            assert!(sim::contents(&volume, ino).unwrap() == data, "command {}", cut.command);
        }
    }
}

#[test]
fn gc_frees_zones_of_a_mount_or_a_device_and_ends_under_load() {
    let scratch = Scratch::formatted("--size 64M --zone-size 512K");
    sh(
        &scratch,
        "mkdir tree; seq 3000000 | split -b 32K -a 3 -d - tree/; zonal restore tree volume.img",
    );
    let mount = scratch.mount();
    sh(&scratch, "rm {mnt,tree}/*[0-4]");
    let before = scratch.status();
    assert!(sh(&scratch, "zonal gc mnt").contains("Free zones"));
    assert!(scratch.status().free_zones >= before.free_zones + 15);

    let (file, stop) = (std::fs::File::create(mount.path("busy")).unwrap(), AtomicBool::new(false));
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(1);
            while !stop.load(Relaxed) {
                file.write_all_at(&[1; 1 << 16], rng.u64(..64) << 16).unwrap();
                file.sync_data().unwrap();
            }
        });
        let script = "rm {mnt,tree}/*[56]; zonal gc volume.img --min-garbage 0 2>&1 || echo failed";
        let output = sh(&scratch, script);
        stop.store(true, Relaxed);
        output
    });
    assert!(output.contains("Copied") && !output.contains(" 0 B"), "{output}");
    drop(file);
    sh(&scratch, "rm {mnt,tree}/*7 mnt/busy");
    mount.unmount();

    let mount = scratch.mount_with("ro");
    refused(&scratch, "zonal gc mnt", "read-only");
    mount.unmount();
    refused(&scratch, "zonal gc tree", "not on a Zonal mount");
    let before = scratch.status();
    sh(&scratch, "zonal gc volume.img; zonal backup volume.img out; diff -r tree out");
    assert!(scratch.status().free_zones > before.free_zones);
    scratch.fsck();
}
