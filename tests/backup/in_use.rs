//! Snapshots and backups of a mount that programs are writing to.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::common::commands::StalledBackup;
use crate::common::mount::{Scratch, wait_until};
use crate::common::shell::{output_of, refused, sh, sh_with_fuse_for_all};
use crate::common::{MIB, noise};

/// Counts up in the file `a`, then in `b`, and then in the name of a third, and never syncs.
fn count(root: &Path, done: &AtomicU64, stopped: &AtomicBool) {
    let files = ["a", "b"].map(|name| File::create(root.join(name)).unwrap());
    File::create(root.join("0")).unwrap();
    for number in (1u64..).take_while(|_| !stopped.load(SeqCst)) {
        files.iter().for_each(|file| file.write_all_at(&number.to_le_bytes(), 0).unwrap());
        fs::rename(root.join((number - 1).to_string()), root.join(number.to_string())).unwrap();
        done.store(number, SeqCst);
    }
}

#[track_caller]
fn assert_counts_agree(tree: &Path, done: u64) {
    let read = |name| u64::from_le_bytes(fs::read(tree.join(name)).unwrap().try_into().unwrap());
    let mut names = tree.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let named = names.find_map(|name| name.to_str()?.parse().ok()).unwrap();
    let counts = [done, named, read("b"), read("a"), named + 1];
    assert!(counts.is_sorted(), "{}: {counts:?}", tree.display());
}

#[test]
fn a_snapshot_or_a_backup_has_no_change_without_those_before_it() {
    // The last is so small that writes are not cached.
    for (size, options) in [("256M", "defaults"), ("256M", "nowriteback"), ("16M", "defaults")] {
        let scratch = Scratch::formatted(&format!("--size {size}"));
        let mount = scratch.mount_with(options);
        let (root, done, stopped) = (mount.root(), AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| count(&root, &done, &stopped));
            let checker = scope.spawn(|| {
                wait_until("it has begun", || done.load(SeqCst) > 0);
                for round in 0..10 {
                    let before = done.load(SeqCst);
                    sh(&scratch, &format!("zonal backup mnt {round}"));
                    sh(&scratch, &format!("zonal snapshot create mnt {round}"));
                    assert_counts_agree(&scratch.path(&round.to_string()), before);
                    assert_counts_agree(&root.join(format!(".snapshots/{round}")), before);
                }
            });
            let checked = checker.join();
            stopped.store(true, SeqCst);
            checked.unwrap();
        });
        assert_eq!(scratch.status().snapshots, 10);
        mount.unmount();
        scratch.fsck();
    }
}

#[test]
fn a_user_s_own_mount_gives_a_snapshot_its_dirty_pages_and_their_times() {
    let scratch = Scratch::formatted("--size 1G --root-owner 65534:65534");
    let script = r#"as_nobody bash -euc '
        zonal mount volume.img mnt; echo old > mnt/file; touch -d 2001-01-01 mnt/file
        perl -e "open my \$f, q(+<), q(mnt/file); syswrite \$f, q(new); exit system @ARGV" \
            zonal snapshot create mnt s > /dev/null
        find mnt/.snapshots/s/file -newermt 2002-01-01 -exec cat {} +; zonal umount mnt'"#;
    assert_eq!(sh_with_fuse_for_all(&scratch, script), "new");
}

#[test]
fn a_backup_s_snapshot_goes_when_the_command_or_the_daemon_is_killed() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "seq 500000 > mnt/large");
    let (backup, status) = (StalledBackup::start(&scratch, "first"), scratch.status());
    assert_eq!(status.snapshots, 1);
    assert_eq!(output_of(&scratch, "zonal snapshot list mnt --json"), "[]");
    sh(&scratch, "[ ! -e mnt/.snapshots ]; rm mnt/large");
    drop(backup);
    wait_until("the snapshot's space is free", || {
        let now = scratch.status();
        now.snapshots == 0 && now.used_bytes < status.used_bytes - 3 * MIB as u64
    });

    let backup = StalledBackup::start(&scratch, "second");
    mount.kill();
    drop(backup);
    scratch.mount().unmount();
    assert_eq!(scratch.status().snapshots, 0);
    scratch.fsck();
}

#[test]
fn a_read_only_mount_is_backed_up_without_a_snapshot() {
    let scratch = Scratch::formatted("--size 16M");
    sh(&scratch, "mkdir tree; seq 9999 > tree/file; zonal restore tree volume.img");
    let mount = scratch.mount_with("ro");
    sh(&scratch, "zonal backup mnt copy; same tree copy");
    refused(&scratch, "zonal snapshot create mnt s", "read-only");
    refused(&scratch, "zonal grow mnt --size 32M", "read-only");
    mount.unmount();
}

#[test]
fn overwrites_after_a_snapshot_of_a_nearly_full_volume_are_stored_or_refused() {
    const PIECE: usize = 48 << 10;
    let scratch = Scratch::formatted("--size 128M");
    let mount = scratch.mount();
    let mut expected = noise(1, 70 * MIB);
    let file = File::create(mount.path("file")).unwrap();
    file.write_all_at(&expected, 0).unwrap();
    sh(&scratch, "zonal snapshot create mnt before");
    let mut pieces = (0..).step_by(PIECE).zip(expected.chunks_mut(PIECE));
    let refusal = pieces.find_map(|(offset, piece)| {
        let new = noise(offset, piece.len());
        file.write_all_at(&new, offset).map(|()| piece.copy_from_slice(&new)).err()
    });
    assert_eq!(refusal.unwrap().kind(), ErrorKind::StorageFull);
    file.sync_all().unwrap();
    drop(file);
    mount.unmount();

    let mount = scratch.mount();
    assert!(fs::read(mount.path("file")).unwrap() == expected);
    assert!(fs::read(mount.path(".snapshots/before/file")).unwrap() == noise(1, 70 * MIB));
    assert_eq!(scratch.status().dropped_bytes, 0);
    sh(&scratch, "cat /dev/zero > mnt/filler || true");
    sh(&scratch, "zonal backup mnt copy; cmp mnt/file copy/file");
    let freed = "zonal snapshot delete mnt before; head -c 30M /dev/zero > mnt/more";
    assert!(output_of(&scratch, freed).contains("last snapshot"));
    mount.unmount();
    scratch.fsck();
}
