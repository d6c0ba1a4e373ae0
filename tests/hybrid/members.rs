//! Finding the disk, and refusing the wrong one.

use std::fs;
use std::os::unix::fs::FileExt;

use zonal::{Options, Volume};

use crate::common::commands::{assert_refused, attempt, open_image, succeed};
use crate::common::mount::{FSCK, MKFS, Scratch, ZONAL};
use crate::common::{MIB, noise, sim};
use crate::pairs::{self, disk, filled_images};

/// Requires mounting, checking and repairing to be refused, and to change neither image.
#[track_caller]
fn assert_unusable(scratch: &Scratch, words: &[&str]) {
    let contents = || [scratch.image(), disk(scratch)].map(|path| fs::read(path).ok());
    let before = contents();
    assert_refused(scratch, ZONAL, "mount volume.img mnt", words);
    assert_refused(scratch, ZONAL, "status volume.img", words);
    assert_refused(scratch, FSCK, "-y volume.img", words);
    assert!(contents() == before && !scratch.is_mounted());
}

fn copy(scratch: &Scratch, from: &str, to: &str) {
    fs::copy(scratch.path(from), scratch.path(to)).unwrap();
}

fn open(scratch: &Scratch) -> Volume {
    open_image(&scratch.image(), &Options::default())
}

#[test]
fn a_missing_blank_foreign_or_short_disk_is_refused_by_name() {
    let (scratch, other) = (filled_images(), filled_images());
    fs::rename(disk(&scratch), scratch.path("own.img")).unwrap();
    assert_unusable(&scratch, &["disk.img is missing", "hdd="]);
    fs::write(disk(&scratch), vec![0; MIB]).unwrap();
    assert_unusable(&scratch, &["disk.img holds no Zonal volume"]);
    fs::copy(disk(&other), disk(&scratch)).unwrap();
    assert_unusable(&scratch, &["disk.img belongs to another volume", &other.status().uuid]);
    copy(&scratch, "volume.img", "disk.img");
    assert_unusable(&scratch, &["disk.img is a copy of the fast device"]);
    fs::write(disk(&scratch), &fs::read(scratch.path("own.img")).unwrap()[..MIB]).unwrap();
    assert_unusable(&scratch, &["disk.img: truncated"]);
    copy(&scratch, "own.img", "disk.img");
    scratch.fsck();
}

#[test]
fn swapped_or_doubled_devices_are_refused() {
    let scratch = filled_images();
    let words = ["disk.img", "is the hard disk", "volume.img"];
    assert_refused(&scratch, ZONAL, "mount disk.img mnt", &words);
    assert_refused(&scratch, ZONAL, "mount disk.img mnt -o hdd=volume.img", &words);
    assert_refused(&scratch, FSCK, "-y disk.img", &words);
    assert_refused(&scratch, ZONAL, "mount volume.img mnt -o hdd=./volume.img", &["itself"]);
    let single = Scratch::formatted("--size 16M");
    for option in ["hdd=disk.img", "mios=e"] {
        assert_refused(
            &single,
            ZONAL,
            &format!("mount volume.img mnt -o {option}"),
            &["no hard disk"],
        );
    }
}

#[test]
fn an_older_copy_of_either_device_is_refused_however_the_last_mount_ended() {
    for cleanly in [true, false] {
        let scratch = filled_images();
        for (name, words) in
            [("disk.img", "disk.img is stale"), ("volume.img", "fast device is stale")]
        {
            copy(&scratch, name, "older.img");
            let volume = open(&scratch);
            if cleanly {
                drop(volume)
            } else {
                volume.abandon()
            }
            copy(&scratch, name, "newer.img");
            copy(&scratch, "older.img", name);
            assert_unusable(&scratch, &[words, "disk.img"]);
            copy(&scratch, "newer.img", name);
            scratch.fsck();
        }
    }
}

#[test]
fn devices_of_two_copies_that_went_their_own_ways_do_not_match() {
    let (scratch, twin) = (filled_images(), Scratch::empty());
    for name in ["volume.img", "disk.img"] {
        fs::copy(scratch.path(name), twin.path(name)).unwrap();
    }
    // Images that are copied together find each other, and leave the originals alone.
    drop((open(&scratch), open(&twin)));
    fs::copy(disk(&twin), disk(&scratch)).unwrap();
    assert_unusable(&scratch, &["disk.img is stale", "another copy"]);
}

#[test]
fn a_disk_that_was_copied_during_the_mount_that_crashed_is_refused() {
    let scratch = filled_images();
    let volume = open_image(&scratch.image(), &sim::seeded(1));
    copy(&scratch, "disk.img", "older.img");
    pairs::put(&volume, "new", "long", MIB);
    volume.confirm().unwrap();
    volume.abandon();
    copy(&scratch, "older.img", "disk.img");
    assert_refused(&scratch, ZONAL, "mount volume.img mnt", &["disk.img is stale"]);
    let repair = attempt(&scratch, FSCK, "-y volume.img");
    assert!(String::from_utf8_lossy(&repair.stdout).contains("/new: 1048576 bytes cannot be read"));
    let volume = open(&scratch);
    pairs::assert_holds(&volume, volume.lookup(zonal::Ino::ROOT, b"cold").unwrap().ino, MIB);
    volume.abandon();
    drop(open(&scratch));
}

#[test]
fn damage_that_looks_like_a_stale_disk_refuses_writers_and_not_readers() {
    let scratch = filled_images();
    let volume = open_image(&scratch.image(), &sim::seeded(1));
    let ino = pairs::put(&volume, "new", "long", MIB);
    let mut extents = volume.extents(ino).unwrap();
    while extents.last().unwrap().length < 16_384 {
        volume.write(ino, volume.attr(ino).unwrap().size, &[1; 16_384]).unwrap();
        extents = volume.extents(ino).unwrap();
    }
    let last = extents.pop().unwrap();
    assert_eq!(volume.zones()[last.zone.unwrap() as usize].state, "open");
    volume.confirm().unwrap();
    volume.abandon();
    let image = fs::File::options().write(true).open(disk(&scratch)).unwrap();
    image.write_all_at(&[0; 16_384], last.device_offset.unwrap() + last.length - 16_384).unwrap();

    let contents = || [scratch.image(), disk(&scratch)].map(|path| fs::read(path).unwrap());
    let (before, fault) = (contents(), "disk.img is stale or damaged");
    assert_refused(&scratch, ZONAL, "mount volume.img mnt", &[fault, "-o ro"]);
    let mount = scratch.mount_with("ro");
    assert!(fs::read(mount.path("hot")).unwrap() == noise(2, MIB));
    assert!(fs::read(mount.path("cold")).unwrap() == noise(3, MIB));
    assert_eq!(fs::read(mount.path("new")).unwrap_err().raw_os_error(), Some(libc::EIO));
    mount.unmount();
    assert!(scratch.status().last_error.unwrap().contains(fault));
    assert_refused(&scratch, ZONAL, "tune volume.img --label other", &[fault]);
    let check = attempt(&scratch, FSCK, "-p volume.img");
    assert!(
        check.status.code() == Some(4) && String::from_utf8_lossy(&check.stdout).contains(fault)
    );
    assert!(contents() == before);
    let repair = attempt(&scratch, FSCK, "-y volume.img");
    assert!(String::from_utf8_lossy(&repair.stdout).contains("/new: 16384 bytes cannot be read"));
    let repaired = open(&scratch);
    assert_eq!((&*repaired.status().state, repaired.status().damaged_files), ("degraded", 1));
    repaired.unlink(zonal::Ino::ROOT, b"new").unwrap();
    assert_eq!(repaired.status().state, "ok");
}

#[test]
fn backup_saves_the_data_of_a_disk_that_has_lost_both_anchors() {
    let scratch = filled_images();
    let anchors = vec![0; 2 * scratch.status().zone_size as usize];
    fs::File::options()
        .write(true)
        .open(disk(&scratch))
        .unwrap()
        .write_all_at(&anchors, 0)
        .unwrap();
    assert_unusable(&scratch, &["disk.img holds no Zonal volume"]);
    assert_eq!(attempt(&scratch, ZONAL, "backup volume.img saved").status.code(), Some(4));
    assert!(fs::read(scratch.path("saved/cold")).unwrap() == noise(3, MIB));
}

#[test]
fn a_copy_of_the_fast_device_does_not_take_the_disk_from_the_original() {
    let scratch = filled_images();
    copy(&scratch, "volume.img", "copy.img");
    assert_refused(&scratch, ZONAL, "mount copy.img mnt", &["a copy of", "volume.img", "hdd="]);
    copy(&scratch, "disk.img", "copied-disk.img");
    succeed(&scratch, ZONAL, "tune copy.img --hdd copied-disk.img");
    drop(open_image(&scratch.path("copy.img"), &Options::default()));
    scratch.fsck();
    // One that has been renamed is no copy.
    fs::rename(scratch.image(), scratch.path("renamed.img")).unwrap();
    drop(open_image(&scratch.path("renamed.img"), &Options::default()));
}

#[test]
fn a_disk_that_has_moved_is_named_once_and_found_from_any_directory() {
    let scratch = filled_images();
    fs::create_dir(scratch.path("far")).unwrap();
    fs::rename(disk(&scratch), scratch.path("far/away.img")).unwrap();
    succeed(&scratch, FSCK, "volume.img --hdd far/away.img");
    assert_refused(&scratch, FSCK, "volume.img", &["missing"]);
    succeed(&scratch, ZONAL, "mount volume.img mnt -o hdd=mnt/../far/away.img");
    assert!(fs::read(scratch.path("mnt/cold")).unwrap() == noise(3, MIB));
    succeed(&scratch, ZONAL, "umount mnt");
    let recorded = scratch.status().hdd.unwrap().path;
    assert_eq!(scratch.path("far/away.img").canonicalize().unwrap().to_str(), Some(&*recorded));
}

#[test]
fn both_devices_are_locked() {
    let (scratch, other) = (filled_images(), Scratch::empty());
    fs::copy(scratch.image(), other.image()).unwrap();
    let _volume = open(&scratch);
    assert_refused(&scratch, MKFS, "disk.img --force", &["in use"]);
    assert_refused(
        &scratch,
        MKFS,
        "new.img --size 16M --hdd disk.img --force",
        &["disk.img", "in use"],
    );
    let mount = format!("mount volume.img mnt -o hdd={}", disk(&scratch).display());
    assert_refused(&other, ZONAL, &mount, &["disk.img", "in use"]);
    assert!(!scratch.path("new.img").exists());
}

#[test]
fn mkfs_overwrites_neither_device_and_leaves_nothing_behind_when_it_refuses() {
    let scratch = filled_images();
    for (arguments, words) in [
        ("disk.img", &["already holds data", "hard disk"][..]),
        ("new.img --size 16M --hdd disk.img", &["the disk disk.img", "--force"]),
        ("volume.img --hdd new.img --hdd-size 16M", &["volume.img", "--force"]),
        ("volume.img --hdd ./volume.img --force", &["itself"]),
        ("new.img --size 16M --hdd ./new.img", &["itself"]),
        ("volume.img --hdd new.img --force", &["the disk new.img", "--hdd-size"]),
        ("new.img --size 16M --hdd new2.img --hdd-size 256K", &["the disk has 4 zones"]),
        ("new.img --size 512K --hdd new2.img --hdd-size 64M", &["the fast device has 8 zones"]),
        ("new.img --size 16M --hdd nowhere/new2.img", &["the disk nowhere/new2.img"]),
        ("nowhere/new.img --size 16M --hdd new2.img", &["nowhere/new.img"]),
    ] {
        assert_refused(&scratch, MKFS, arguments, words);
        assert!(!scratch.path("new.img").exists() && !scratch.path("new2.img").exists());
    }
    scratch.fsck();
    succeed(&scratch, MKFS, "volume.img --hdd disk.img --force");
    assert_eq!(scratch.status().inodes, 1);
}

#[test]
fn backup_saves_what_the_fast_device_holds_when_the_disk_is_gone() {
    let scratch = filled_images();
    fs::rename(disk(&scratch), scratch.path("moved.img")).unwrap();
    let output = attempt(&scratch, ZONAL, "backup volume.img part");
    assert!(String::from_utf8_lossy(&output.stderr).contains("disk.img is missing"));
    assert_eq!(output.status.code(), Some(4));
    assert!(fs::read(scratch.path("part/hot")).unwrap() == noise(2, MIB));
    assert!(!scratch.path("part/cold").exists());
    succeed(&scratch, ZONAL, "backup volume.img all --hdd moved.img");
    assert!(fs::read(scratch.path("all/cold")).unwrap() == noise(3, MIB));
}
