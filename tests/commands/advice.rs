//! The advice of `zonal report`. Each test earns a piece, follows it, and finds that it has helped.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use zonal::{Ino, Volume, XattrMode};

use crate::common::commands::*;
use crate::common::mount::{MKFS, Scratch, ZONAL, run};
use crate::common::{noise, sim};

const PIECE: u64 = 16 << 10;
const SMALL: &str = "--size 32M --zone-size 128K";

/// Requires the advice to have one piece for each of these phrases, and no other.
#[track_caller]
fn assert_advice(scratch: &Scratch, phrases: &[&str]) {
    let page = run(&mut zonal("report", &scratch.image()));
    let pieces: Vec<_> = page.lines().filter(|line| line.contains("<li>")).collect();
    let is_said = |(piece, phrase): (&&str, &&str)| piece.contains(phrase);
    assert!(
        pieces.len() == phrases.len() && pieces.iter().zip(phrases).all(is_said),
        "{pieces:#?}"
    );
}

/// Opens the volume for some work. Returns what GC copied for each byte written meanwhile.
fn work(scratch: &Scratch, placement: &str, work: impl FnOnce(&Volume)) -> f64 {
    let mut options = sim::seeded(1);
    options.placement = placement.into();
    let volume = open_image(&scratch.image(), &options);
    let before = volume.status();
    work(&volume);
    volume.close().unwrap();
    let after = volume.status();
    (after.gc_bytes - before.gc_bytes) as f64 / (after.user_bytes - before.user_bytes) as f64
}

fn file(volume: &Volume, name: &str) -> Ino {
    let found = volume.lookup(Ino::ROOT, name.as_bytes());
    found.map_or_else(|_| sim::new_file(volume, name), |attr| attr.ino)
}

fn put(volume: &Volume, name: &str, mebibytes: u64) {
    volume.write(file(volume, name), 0, &vec![1; (mebibytes << 20) as usize]).unwrap();
}

/// Overwrites the file `table`. A tenth of it takes nine tenths of the writes.
fn update(volume: &Volume, mebibytes: u64) {
    let (ino, mut rng) = (file(volume, "table"), fastrand::Rng::with_seed(mebibytes));
    let pieces = volume.attr(ino).unwrap().size / PIECE;
    for _ in 0..(mebibytes << 20) / PIECE {
        let among = if rng.u8(..10) > 0 { pieces / 10 } else { pieces };
        volume.write(ino, rng.u64(..among) * PIECE, &[2; PIECE as usize]).unwrap();
    }
}

/// A volume with a table of 20 MiB that has been updated for a while, and how much it copies.
fn busy(placement: &str, archive_mebibytes: u64) -> (Scratch, f64) {
    let scratch = Scratch::formatted(SMALL);
    work(&scratch, placement, |volume| {
        put(volume, "archive", archive_mebibytes);
        put(volume, "table", 20);
        update(volume, 32);
    });
    let copying = work(&scratch, placement, |volume| update(volume, 24));
    (scratch, copying)
}

#[test]
fn keeping_less_data_or_growing_lowers_the_copying_and_ends_the_advice() {
    let delete: fn(&Scratch) = |scratch| {
        work(scratch, "bit", |volume| volume.unlink(Ino::ROOT, b"archive").unwrap());
    };
    let grow: fn(&Scratch) = |scratch| drop(run(&mut zonal("grow --size 40M", &scratch.image())));
    for follow in [delete, grow] {
        let (scratch, before) = busy("bit", 6);
        assert_advice(&scratch, &["Delete data or enlarge", "keep less data, or use zonal grow"]);
        follow(&scratch);
        let after = work(&scratch, "bit", |volume| update(volume, 24));
        assert!(after < before / 2.0, "{before} and then {after}");
        assert_advice(&scratch, &[]);
        let status = scratch.status();
        assert!(status.gc_bytes > status.user_bytes / 4, "the totals would still call for it");
    }
}

#[test]
fn the_default_placement_lowers_the_copying() {
    let (scratch, before) = busy("nosep", 3);
    assert_advice(&scratch, &["Placement is nosep"]);
    work(&scratch, "bit", |volume| update(volume, 32));
    let after = work(&scratch, "bit", |volume| update(volume, 24));
    assert!(after < before / 2.0, "{before} and then {after}");
}

#[test]
fn pinning_lasting_data_saves_moving_it_to_the_disk() {
    let scratch = Scratch::empty();
    let shape = "--sparse --size 8M --zone-size 128K --hdd disk.img --hdd-size 96M";
    succeed(&scratch, MKFS, &format!("volume.img {shape}"));
    let archive = |volume: &Volume, first: u32| {
        for number in first..first + 24 {
            put(volume, &format!("{number}.tar"), 1);
            while volume.balance().unwrap() {}
        }
    };
    let before = work(&scratch, "sepbit", |volume| archive(volume, 0));
    assert_advice(&scratch, &["user.zonal.lifetime=long"]);
    let after = work(&scratch, "sepbit", |volume| {
        volume.set_xattr(Ino::ROOT, b"user.zonal.lifetime", b"long", XattrMode::Any).unwrap();
        archive(volume, 24);
    });
    assert!(after < before / 10.0, "{before} and then {after}");
}

#[test]
fn gc_ahead_of_a_burst_spares_the_burst_its_copying() {
    let burst = |scratch: &Scratch| work(scratch, "bit", |volume| update(volume, 2));
    let (scratch, _) = busy("bit", 4);
    assert!(burst(&scratch) > 0.1);
    run(&mut zonal("gc", &scratch.image()));
    assert_eq!(burst(&scratch), 0.0);
}

#[test]
fn smaller_zones_leave_more_of_the_device() {
    let [large, small] =
        ["4M", "512K"].map(|zone| Scratch::formatted(&format!("--size 128M --zone-size {zone}")));
    assert_advice(&large, &["smaller --zone-size"]);
    assert_advice(&small, &[]);
    assert!(small.status().capacity_bytes > large.status().capacity_bytes / 4 * 5);
}

#[test]
fn rewriting_old_files_spares_the_most_worn_zone() {
    let scratch = Scratch::formatted("--size 32M --zone-size 128K");
    let resets = || -> Vec<u64> {
        let zones = json("zones", &scratch.image());
        let shared = zones.as_array().unwrap().iter().skip(2);
        shared.map(|zone| zone["resets"].as_u64().unwrap()).collect()
    };
    let most_resets_after = |rounds| {
        let rewrite = |volume: &Volume| {
            let log = file(volume, "log");
            (0..rounds).for_each(|_| volume.write(log, 0, &[3; 256 << 10]).unwrap());
        };
        work(&scratch, "bit", rewrite);
        resets().into_iter().max().unwrap()
    };
    work(&scratch, "bit", |volume| put(volume, "old", 25));
    let worn = most_resets_after(2100);
    assert_advice(&scratch, &["% full", "rewriting old files"]);
    let unhelped = most_resets_after(300);
    work(&scratch, "bit", |volume| put(volume, "old", 25));
    let helped = most_resets_after(300);
    assert!(helped - unhelped < (unhelped - worn) / 2, "{worn}, {unhelped} and {helped}");
}

#[test]
fn writing_more_between_syncs_lowers_the_overhead_and_ends_the_advice() {
    let scratch = Scratch::formatted("--size 16M --zone-size 64K");
    let amplification = |blocks: u64, per_sync: u64| {
        work(&scratch, "bit", |volume| {
            let log = file(volume, "log");
            for block in 0..blocks {
                volume.write(log, block % 512 * 4096, &[7; 4096]).unwrap();
                (block % per_sync == 0).then(|| volume.sync().unwrap());
            }
        });
        let recent = scratch.status().recent;
        recent.device_bytes as f64 / recent.user_bytes as f64
    };
    let before = amplification(300, 1);
    assert_advice(&scratch, &["between fsyncs"]);
    let after = amplification(3000, 64);
    assert!(before > 1.9 && after < 1.25, "{before} and then {after}");
    assert_advice(&scratch, &[]);
}

#[test]
fn a_scrub_finds_the_other_damage_and_restoring_ends_it() {
    let (scratch, names) = (Scratch::formatted(SMALL), ["<b>", "unread", "third"]);
    let mount = scratch.mount();
    let offsets = names.map(|name| {
        write_synced(&mount.path(name), 1 << 20);
        json("extents", &mount.path(name))[0]["device_offset"].as_u64().unwrap()
    });
    mount.unmount();
    let image = File::options().write(true).open(scratch.image()).unwrap();
    offsets.iter().for_each(|&offset| image.write_all_at(b"damage", offset).unwrap());
    let mount = scratch.mount();
    fs::read(mount.path("<b>")).unwrap_err();
    assert_advice(&scratch, &["&lt;b&gt;", "zonal scrub to list"]);
    fs::remove_file(mount.path("<b>")).unwrap();
    assert_advice(&scratch, &["zonal scrub checks them all"]);

    let listed = String::from_utf8(attempt(&scratch, ZONAL, "scrub mnt").stdout).unwrap();
    assert_eq!(scratch.status().state, "degraded");
    for name in &names[1..] {
        assert!(listed.contains(name), "{listed}");
        write_synced(&mount.path(name), 1 << 20);
    }
    succeed(&scratch, ZONAL, "scrub mnt");
    assert_eq!(scratch.status().state, "ok");
}

#[test]
fn a_backup_after_device_faults_outlasts_the_device() {
    let scratch = Scratch::formatted("--size 16M --zone-size 64K");
    let mount = scratch.mount();
    write_synced(&mount.path("file"), 1 << 20);
    mount.unmount();
    // While the image is cut short, its reads fail.
    let mount = scratch.mount_with("ro");
    let whole = fs::read(scratch.image()).unwrap();
    let image = File::options().write(true).open(scratch.image()).unwrap();
    image.set_len(128 << 10).unwrap();
    fs::read(mount.path("file")).unwrap_err();
    image.write_all_at(&whole, 0).unwrap();
    assert!(run(&mut zonal("report", &mount.root())).contains("back the volume up"));
    mount.unmount();
    succeed(&scratch, ZONAL, "backup volume.img saved");
    fs::remove_file(scratch.image()).unwrap();
    assert!(fs::read(scratch.path("saved/file")).unwrap() == noise(2, 1 << 20));
}
