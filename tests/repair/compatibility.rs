//! Images of format version 1, with every kind of object and a journal that was never replayed.
//! The second has snapshots.
//!
//! Once a release has written its format, an image must never change. Until then, running its test
//! with `ZONAL_WRITE_IMAGE=1` makes it anew.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};
use zonal::{
    Allocate, Error, FileKind, Ino, NewInode, Options, RenameMode, SetAttr, Volume, XattrMode,
};

use crate::common::files::{self, BLOCK};
use crate::common::mount::{FSCK, Scratch, command, run};
use crate::common::sim;
use crate::common::transfer::Transfer;

const IMAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/repair/format-1.img.gz");
const SNAPSHOT_IMAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/repair/snapshots.img.gz");
/// One directory is in the checkpoint, and its twin only in the journal.
const TWINS: [&str; 2] = ["checkpoint", "journal"];
const ODD_NAME: &[u8] = b"not \xff UTF-8";
const FAR: u64 = 1 << 40;
const SPECIAL: [(&str, FileKind, u32); 4] = [
    ("fifo", FileKind::Fifo, 0),
    ("socket", FileKind::Socket, 0),
    ("char", FileKind::CharDevice, 0x0103),
    ("block", FileKind::BlockDevice, 0x0700),
];

/// Bytes that compress well, and differ from block to block.
fn text(tag: &str, length: usize) -> Vec<u8> {
    let block = |n| format!("{tag} {n}\n").into_bytes().into_iter().cycle().take(BLOCK);
    (0..).flat_map(block).take(length).collect()
}

fn long_ago() -> SystemTime {
    UNIX_EPOCH - Duration::new(86_400, 123)
}

fn fill(volume: &Volume, twin: &str) {
    let put =
        |name: &str, length| files::put(volume, &format!("/{twin}/{name}"), &text(name, length));
    let large = put("large", 40 * BLOCK + 7);
    let directory = files::find(volume, &format!("/{twin}")).unwrap();
    volume.write(large, 5 * BLOCK as u64, &text("overwritten", BLOCK)).unwrap();
    volume.allocate(large, 9 * BLOCK as u64, BLOCK as u64, Allocate::PunchHole).unwrap();
    volume.link(large, directory, ODD_NAME).unwrap();
    volume.set_xattr(large, b"user.kept", &text("value", 5000), XattrMode::Any).unwrap();
    volume.set_xattr(large, b"user.removed", b"", XattrMode::Any).unwrap();
    volume.remove_xattr(large, b"user.removed").unwrap();
    let mut change = SetAttr::default();
    (change.uid, change.gid, change.permissions) = (Some(1234), Some(5678), Some(0o4751));
    change.mtime = Some(long_ago());
    volume.set_attr(large, &change).unwrap();

    volume.write(put("sparse", 0), FAR, &text("far", BLOCK)).unwrap();
    let reserve = Allocate::Reserve { keep_size: true };
    volume.allocate(put("reserved", 0), 0, 3 * BLOCK as u64, reserve).unwrap();
    put("deleted", 2 * BLOCK);
    volume.unlink(directory, b"deleted").unwrap();
    volume.write(put("first name", 100), 100, b"appended").unwrap();
    volume.rename((directory, b"first name"), (directory, b"inline"), RenameMode::Replace).unwrap();
    let mut link = NewInode::new(FileKind::Symlink, 0o777);
    link.target = b"../some/target";
    volume.create(directory, b"symlink", &link).unwrap();
    for (name, kind, rdev) in SPECIAL {
        let mut new = NewInode::new(kind, 0o640);
        new.rdev = rdev;
        volume.create(directory, name.as_bytes(), &new).unwrap();
    }
    let orphan = volume.create_unnamed(directory, &NewInode::new(FileKind::File, 0o600)).unwrap();
    volume.write(orphan.ino, 0, &text("orphan", BLOCK)).unwrap();
}

fn write_image() {
    let scratch =
        Scratch::formatted("--size 8M --zone-size 64K --label compatibility --root-owner 0:0");
    let volume = Volume::open(scratch.image(), &Options::default()).unwrap();
    let lost = files::put(&volume, "/lost", &text("lost", 2 * BLOCK));
    let offset = volume.extents(lost).unwrap()[0].device_offset.unwrap();
    drop(volume);
    File::options().write(true).open(scratch.image()).unwrap().write_all_at(b"?", offset).unwrap();
    let repair = command(FSCK).args(["--data", "-y"]).arg(scratch.image()).output().unwrap();
    assert_eq!(repair.status.code(), Some(1));

    let volume = Volume::open(scratch.image(), &sim::seeded(1)).unwrap();
    fill(&volume, TWINS[0]);
    volume.checkpoint().unwrap();
    fill(&volume, TWINS[1]);
    volume.sync().unwrap();
    volume.abandon();
    pack(&scratch, IMAGE);
}

fn pack(scratch: &Scratch, image: &str) {
    let mut packed = GzEncoder::new(File::open(scratch.image()).unwrap(), Compression::best());
    std::io::copy(&mut packed, &mut File::create(image).unwrap()).unwrap();
}

fn unpack(image: &str) -> Scratch {
    let scratch = Scratch::empty();
    let mut packed = GzDecoder::new(File::open(image).unwrap());
    std::io::copy(&mut packed, &mut File::create(scratch.image()).unwrap()).unwrap();
    scratch
}

/// Replaces all that a twin has, so that only snapshots have it.
fn replace(volume: &Volume, twin: &str) {
    let directory = files::find(volume, &format!("/{twin}")).unwrap();
    let large = files::put(volume, &format!("/{twin}/large"), &text("newer", 12 * BLOCK));
    volume.set_xattr(large, b"user.added", b"", XattrMode::Any).unwrap();
    for entry in volume.read_dir(directory, 0, 100).unwrap() {
        volume.unlink(directory, &entry.name).unwrap();
    }
    volume
        .rename((Ino::ROOT, twin.as_bytes()), (Ino::ROOT, b"empty"), RenameMode::Replace)
        .unwrap();
}

/// The checkpoint has a snapshot with every kind of piece. The journal receives a second, deletes a
/// third, moves what they keep, and ends with a temporary one and an unfinished receive.
fn write_snapshot_image() {
    let scratch = Scratch::formatted("--size 8M --zone-size 64K --root-owner 0:0");
    let open = || Volume::open(scratch.image(), &sim::seeded(1)).unwrap();
    let volume = open();
    fill(&volume, TWINS[0]);
    volume.create_snapshot(TWINS[0]).unwrap();
    replace(&volume, TWINS[0]);
    volume.create_snapshot("deleted").unwrap();
    fill(&volume, TWINS[1]);
    volume.create_snapshot(TWINS[1]).unwrap();
    let transfer = Transfer::of(&volume, Some("deleted"), TWINS[1], Default::default());
    volume.roll_back_to_snapshot("deleted").unwrap();

    let volume = open();
    transfer.receive(&volume).unwrap();
    let mut unfinished = transfer.snapshot.clone();
    unfinished.name = "unfinished".into();
    volume.begin_receive(&unfinished, Some(transfer.snapshot.uuid)).unwrap();
    replace(&volume, TWINS[1]);
    volume.delete_snapshot(volume.snapshot_root("deleted").unwrap()).unwrap();
    sim::compact(&volume, 0);
    volume.create_snapshot_pausing(None, &|take| take()).unwrap();
    volume.abandon();
    pack(&scratch, SNAPSHOT_IMAGE);
}

fn check_twin(volume: &Volume, root: Ino, twin: &str) {
    let directory = volume.lookup(root, twin.as_bytes()).unwrap().ino;
    let attr = |name: &str| volume.lookup(directory, name.as_bytes()).unwrap();
    let get = |name: &str| sim::contents(volume, attr(name).ino).unwrap();
    assert_eq!(volume.read_dir(directory, 0, 100).unwrap().len(), 10);

    let (large, mut bytes) = (attr("large"), text("large", 40 * BLOCK + 7));
    bytes[5 * BLOCK..][..BLOCK].copy_from_slice(&text("overwritten", BLOCK));
    bytes[9 * BLOCK..][..BLOCK].fill(0);
    assert!(get("large") == bytes);
    assert_eq!((large.uid, large.gid, large.permissions, large.nlink), (1234, 5678, 0o4751, 2));
    assert_eq!(large.mtime, long_ago());
    assert_eq!(volume.lookup(directory, ODD_NAME).unwrap().ino, large.ino);
    assert_eq!(volume.xattr_names(large.ino).unwrap(), [b"user.kept"]);
    assert!(volume.xattr(large.ino, b"user.kept").unwrap() == text("value", 5000));

    let mut end = vec![1; 3 * BLOCK];
    assert_eq!(volume.read(attr("sparse").ino, FAR - BLOCK as u64, &mut end).unwrap(), 2 * BLOCK);
    assert!(end[..2 * BLOCK] == [vec![0; BLOCK], text("far", BLOCK)].concat());
    assert_eq!(attr("reserved").size, 0);
    assert_eq!(get("inline"), [&text("first name", 100), &b"appended"[..]].concat());
    // A received snapshot has neither reservations nor inline blocks.
    if root == Ino::ROOT || twin == TWINS[0] {
        assert_eq!(attr("reserved").allocated, 3 * BLOCK as u64);
        assert_eq!(volume.extents(attr("inline").ino).unwrap()[0].state, "inline");
    }
    assert_eq!(volume.read_link(attr("symlink").ino).unwrap(), b"../some/target");
    for (name, kind, rdev) in SPECIAL {
        assert_eq!((attr(name).kind, attr(name).rdev, attr(name).permissions), (kind, rdev, 0o640));
    }
}

#[test]
fn a_volume_of_format_1_opens_with_all_that_it_held() {
    if std::env::var_os("ZONAL_WRITE_IMAGE").is_some() {
        write_image();
    }
    let scratch = unpack(IMAGE);
    let report = run(command(FSCK).arg("--data").arg(scratch.image()));
    assert!(report.contains("a mount replays") && report.contains("2 inodes were unlinked"));

    // The first open replays the journal, and the second reads what this build wrote.
    for _ in 0..2 {
        let volume = Volume::open(scratch.image(), &Options::default()).unwrap();
        let status = volume.status();
        assert_eq!(
            (&*status.label, status.format_version, status.inodes),
            ("compatibility", 1, 22)
        );
        TWINS.into_iter().for_each(|twin| check_twin(&volume, Ino::ROOT, twin));
        let lost = volume.lookup(Ino::ROOT, b"lost").unwrap().ino;
        assert!(matches!(volume.read(lost, 0, &mut [0]), Err(Error::Damaged(_))));
        assert!(
            files::blocks(&volume, lost)[1].as_deref() == Some(&text("lost", 2 * BLOCK)[BLOCK..])
        );
    }
    let mount = scratch.mount();
    assert!(fs::read(mount.path("journal/inline")).unwrap().ends_with(b"appended"));
    mount.unmount();
}

#[test]
fn a_volume_with_snapshots_opens_with_all_that_they_held() {
    if std::env::var_os("ZONAL_WRITE_IMAGE").is_some() {
        write_snapshot_image();
    }
    let scratch = unpack(SNAPSHOT_IMAGE);
    assert!(run(command(FSCK).arg("--data").arg(scratch.image())).contains("a mount replays"));
    for _ in 0..2 {
        let volume = Volume::open(scratch.image(), &Options::default()).unwrap();
        let (status, snapshots) = (volume.status(), volume.snapshot_roots());
        assert!(snapshots.iter().map(|(name, _)| name).eq(TWINS));
        assert!((status.snapshots, status.inodes) == (2, 2) && status.gc_bytes > 0, "{status:?}");
        snapshots.into_iter().for_each(|(twin, root)| check_twin(&volume, root, &twin));
    }
}
