//! What mkfs leaves of a device's past, and when it is suggested.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::mount::{FSCK, MKFS, Scratch, ZONAL, command, run};
use crate::common::noise;

const SIZE: u64 = 64 << 20;

/// The second header of LUKS2, which records its own offset.
fn luks2(offset: u64) -> (u64, Vec<u8>) {
    let mut header = vec![0; 512];
    header[..8].copy_from_slice(b"SKUL\xba\xbe\0\x02");
    header[256..264].copy_from_slice(&offset.to_be_bytes());
    (offset, header)
}

/// A superblock of md with this major version, which has its own sector and a checksum.
fn md(version: u32, offset: u64) -> (u64, Vec<u8>) {
    let mut words = [0; 64];
    (words[0], words[1]) = (0xa92b_4efc_u32, version);
    match version {
        0 => words[2] = 90,
        _ => {
            words[36] = (offset / 512) as u32;
            words[54] = words.iter().sum();
        }
    }
    (offset, words.iter().flat_map(|word| word.to_le_bytes()).collect())
}

fn signatures(device: &Path) -> String {
    run(command("wipefs").args(["--noheadings", "--output", "TYPE"]).arg(device))
}

#[test]
fn mkfs_leaves_no_signature_of_luks_or_md() {
    let of_md = [md(1, 0), md(1, 4096), md(1, SIZE - 8192), md(0, SIZE - (64 << 10))];
    for (offset, bytes) in (14..=22).map(|power| luks2(1 << power)).chain(of_md) {
        let scratch = Scratch::empty();
        let image = File::create(scratch.image()).unwrap();
        image.set_len(SIZE).and_then(|()| image.write_all_at(&bytes, offset)).unwrap();
        assert_ne!(signatures(&scratch.image()), "", "at {offset}");
        run(command(MKFS).arg(scratch.image()).args(["--force", "--sparse", "--zone-size=1M"]));
        assert_eq!(signatures(&scratch.image()), "", "at {offset}");
        scratch.fsck();
    }
}

#[test]
fn mkfs_is_not_suggested_for_a_file_inside_a_mounted_volume() {
    let scratch = Scratch::formatted("--size 32M");
    let (mount, elsewhere) = (scratch.mount(), scratch.path("elsewhere"));
    let (file, empty) = (mount.path("file"), mount.path("empty"));
    fs::write(&file, noise(1, 1 << 20)).and_then(|()| fs::write(&empty, "")).unwrap();
    fs::create_dir(&elsewhere).unwrap();
    let alone = ["status", "zones", "metrics", "report", "scrub", "gc", "ls", "grow", "probe"];
    for path in [&file, &empty] {
        let zonal = |subcommand: &str, more: Option<&Path>| {
            command(ZONAL).arg(subcommand).arg(path).args(more).output()
        };
        let outputs = (alone.map(|name| zonal(name, None)).into_iter())
            .chain(["mount", "backup"].map(|name| zonal(name, Some(&elsewhere))))
            .chain([command(FSCK).arg(path).output()]);
        for output in outputs.map(Result::unwrap) {
            let message = String::from_utf8(output.stderr).unwrap();
            assert!(!output.status.success() && !message.contains("mkfs"), "{message}");
            assert!(message.contains("inside a mounted volume"), "{message}");
        }
    }
    mount.unmount();
}
