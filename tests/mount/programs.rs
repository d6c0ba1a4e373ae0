//! What ordinary programs see of files that are open, leased or damaged.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};

use nix::fcntl::{AT_FDCWD, RenameFlags, copy_file_range, renameat2};
use nix::unistd::{Whence, lseek};

use crate::common::mount::{Scratch, wait_until};
use crate::common::shell::*;
use crate::common::writers::*;
use crate::common::{KIB, MIB, noise};

#[test]
fn tar_and_cp_take_a_file_with_only_dirty_pages_for_data() {
    let (scratch, data) = (Scratch::formatted("--size 256M"), noise(1, 128 * KIB));
    let mount = scratch.mount();
    sh(&scratch, "touch mnt/old && stat mnt/old");
    for name in ["new", "old"] {
        let _writer = DirtyWriter::start(&mount.path(name), &data);
        sh(
            &scratch,
            &format!("tar --sparse -C mnt -cf - {name} | tar -xf - && cp mnt/{name} copy"),
        );
        assert!([name, "copy"].iter().all(|copy| fs::read(scratch.path(copy)).unwrap() == data));
    }
    mount.unmount();
}

#[test]
fn the_block_count_of_an_open_file_follows_what_is_written_back() {
    let scratch = Scratch::formatted("--size 256M");
    let mount = scratch.mount();
    let mut file = File::create(mount.path("f")).unwrap();
    for mebibytes in 1..=2 {
        file.write_all(&noise(1, MIB)).and_then(|()| file.sync_all()).unwrap();
        wait_until("st_blocks is right", || file.metadata().unwrap().blocks() == mebibytes << 11);
    }
}

#[test]
fn looking_for_a_hole_does_not_write_a_file_back_a_page_at_a_time() {
    let scratch = Scratch::formatted("--size 2G");
    let mount = scratch.mount();
    let writer = DirtyWriter::start(&mount.path("log"), &noise(1, 32 * MIB + 5));
    let reader = File::open(mount.path("log")).unwrap();
    assert_eq!(lseek(&reader, 0, Whence::SeekHole), Ok(32 * MIB as i64 + 5));
    drop(writer);
    let count = r#"zonal metrics mnt | awk '/seconds_count.*"write"/ { print $2 }'"#;
    assert!((32..200).contains(&output_of(&scratch, count).parse::<u32>().unwrap()));
}

#[test]
fn seeks_find_dirty_pages_and_no_refused_bytes() {
    let scratch = Scratch::formatted("--size 256M");
    let mount = scratch.mount();
    sh(&scratch, "\"$(dirname \"$(command -v zonal)\")/examples/fill-and-check\" seek mnt");
    mount.unmount();
}

#[test]
fn nothing_that_the_daemon_does_breaks_a_write_lease() {
    let scratch = Scratch::formatted("--size 128M");
    let mount = scratch.mount();
    fs::write(mount.path("source"), noise(1, 50_000)).unwrap();
    let source = File::open(mount.path("source")).unwrap();
    for case in ["write", "copy", "fill"] {
        let file = File::create(mount.path(case)).unwrap();
        // SAFETY: these commands take and return integers.
        let control =
            |command, value: i32| unsafe { libc::fcntl(file.as_raw_fd(), command, value) };
        assert_eq!(control(libc::F_SETLEASE, libc::F_WRLCK), 0);
        // With no owner, a broken lease sends no signal.
        assert_eq!(control(libc::F_SETOWN, 0), 0);
        let descriptor = file.as_raw_fd();
        match case {
            "write" => file.write_all_at(b"data", 1 << 20).unwrap(),
            "copy" => assert_eq!(copy_file_range(&source, None, &file, None, 10), Ok(10)),
            _ => while copy_file_range(&source, Some(&mut 0), &file, None, 100_000).is_ok() {},
        }
        let size = file.metadata().unwrap().len();
        assert_eq!(lseek(&file, size as i64 - 1, Whence::SeekHole), Ok(size as i64));
        assert!(case != "fill" || size.is_multiple_of(50_000));
        // SAFETY: as above.
        assert_eq!(unsafe { libc::fcntl(descriptor, libc::F_GETLEASE) }, libc::F_WRLCK, "{case}");
    }
    assert_eq!(scratch.status().dropped_bytes, 0);
}

#[test]
fn a_rename_leaves_a_whiteout_and_overlayfs_takes_the_volume_as_its_upper_layer() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    fs::write(mount.path("from"), "moved").unwrap();
    let (from, to) = (mount.path("from"), mount.path("to"));
    renameat2(AT_FDCWD, &from, AT_FDCWD, &to, RenameFlags::RENAME_WHITEOUT).unwrap();
    let listed = output_of(
        &scratch,
        "mkdir low merged mnt/up mnt/work && touch low/{gone,old,kept}
         mount -t overlay o -o lowerdir=low,upperdir=mnt/up,workdir=mnt/work merged
         trap 'umount merged' EXIT
         rm merged/gone && mv merged/old merged/new && echo merged/*",
    );
    assert_eq!(listed, "merged/kept merged/new");
    mount.unmount();
    scratch.fsck();
    let mount = scratch.mount();
    let whiteout = fs::metadata(&from).unwrap();
    assert!(whiteout.file_type().is_char_device() && whiteout.rdev() == 0);
    assert_eq!(fs::read(&to).unwrap(), b"moved");
    assert!(fs::metadata(mount.root()).unwrap().len() > 0, "a directory with entries has size 0");
    mount.unmount();
}

#[test]
fn rewriting_a_file_in_place_mends_its_damaged_last_block() {
    let (scratch, length) = (Scratch::formatted("--size 128M"), 2 * 4096 + 3000);
    let mount = scratch.mount();
    fs::write(mount.path("f"), noise(1, length)).unwrap();
    let last = output_of(
        &scratch,
        "sync mnt/f; zonal extents --json mnt/f | jq '.[-1] | .device_offset + .length'",
    );
    mount.unmount();
    let image = File::options().write(true).open(scratch.image()).unwrap();
    image.write_all_at(b"rot", last.parse::<u64>().unwrap() - 4096).unwrap();

    let mount = scratch.mount();
    let file = File::options().write(true).open(mount.path("f")).unwrap();
    // Bytes that a write does not replace are still unknown.
    let partial = file.write_all_at(&noise(2, length - 1), 0);
    assert_eq!(partial.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::read(mount.path("f")).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.write_all_at(&noise(2, length), 0).and_then(|()| file.sync_all()).unwrap();
    drop(file);
    assert_eq!(scratch.status().state, "ok");
    mount.unmount();
    scratch.fsck();
    let mount = scratch.mount();
    assert!(fs::read(mount.path("f")).unwrap() == noise(2, length));
    mount.unmount();
}

#[test]
fn a_volume_whose_device_has_failed_opens_no_file_for_writing_and_accepts_no_write() {
    let printed = sh_with_fuse_for_all(
        &Scratch::empty(),
        "mkdir host && mount -t tmpfs -o size=8M host host
         mkfs-zonal --sparse --size 256M host/image >/dev/null && zonal mount host/image mnt
         echo kept >mnt/old && exec 3>mnt/open
         ! dd if=/dev/zero of=mnt/large bs=1M count=16 conv=fsync 2>/dev/null
         (exec 4>>mnt/old) 2>&1 | grep -o 'Read-only file system' || true
         (echo more >&3) 2>&1 | grep -o 'Read-only file system' || true
         cat mnt/old",
    );
    assert_eq!(printed, "Read-only file system\nRead-only file system\nkept");
}
