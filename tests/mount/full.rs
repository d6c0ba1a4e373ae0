//! A full volume refuses the write itself, and stores every write that it did not refuse.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::num::NonZeroUsize;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::sys::statvfs::{FsFlags, statvfs};

use crate::common::mount::{Mount, Scratch, ZONAL, wait_until};
use crate::common::shell::*;
use crate::common::writers::*;
use crate::common::{KIB, MIB, noise};

fn create(mount: &Mount<'_>, name: &str, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).custom_flags(flags).open(mount.path(name)).unwrap()
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: std::io::Result<T>) {
    assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::ENOSPC));
}

/// Writes with `sendfile`, whose range the daemon cannot tell beforehand.
fn send(file: &File, data: &[u8]) -> std::io::Result<usize> {
    let mut source = tempfile::tempfile().unwrap();
    source.write_all(data).unwrap();
    Ok(nix::sys::sendfile::sendfile(file, &source, Some(&mut 0), data.len())?)
}

/// Writes records until one is refused, and returns the bytes that were accepted.
fn append_until_refused(mut file: &File, record_bytes: usize, sent: bool) -> Vec<u8> {
    let mut accepted = Vec::new();
    loop {
        let record = noise(accepted.len() as u64, record_bytes);
        match if sent { send(file, &record) } else { file.write(&record) } {
            Ok(length) => accepted.extend(&record[..length]),
            refused => break assert_refused(refused),
        }
    }
    assert_eq!(file.seek(SeekFrom::End(0)).unwrap(), accepted.len() as u64);
    accepted
}

/// Remounts, and requires a file to hold `expected` and the volume to have lost nothing.
#[track_caller]
fn assert_stored(scratch: &Scratch, mount: Mount<'_>, name: &str, expected: &[u8]) {
    assert!(fs::read(mount.path(name)).unwrap() == expected, "the cache shows other bytes");
    mount.unmount();
    scratch.fsck();
    let (status, mount) = (scratch.status(), scratch.mount());
    assert_eq!((&*status.state, status.dropped_bytes), ("ok", 0));
    assert!(fs::read(mount.path(name)).unwrap() == expected, "the volume has other bytes");
    mount.unmount();
}

/// Runs the seeded workload of `filling/`, which takes `ZONAL_SEED` if that is set.
fn fill_and_check(user: &str, options: &str, rounds: u32) {
    let (source, programs) = (env!("CARGO_MANIFEST_DIR"), Path::new(ZONAL).parent().unwrap());
    let seed = std::env::var("ZONAL_SEED").unwrap_or("1".into());
    let arguments = format!("'{}' work {user} {options} {seed} {rounds}", programs.display());
    sh_with_fuse_for_all(
        &Scratch::empty(),
        &format!("'{source}/tests/mount/filling/run' {arguments}"),
    );
}

#[test]
fn processes_that_fill_root_s_mount_again_and_again_lose_no_acknowledged_write() {
    fill_and_check("root", "rw", 9);
}

#[test]
fn processes_that_fill_an_unprivileged_mount_again_and_again_lose_no_acknowledged_write() {
    fill_and_check("nobody", "rw", 9);
}

#[test]
fn processes_that_fill_a_mount_with_nowriteback_lose_no_acknowledged_write() {
    fill_and_check("nobody", "nowriteback", 3);
}

#[test]
fn replacing_a_file_fails_and_keeps_the_old_one_and_dd_ends() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "seq 30000 >mnt/f");
    let before = fs::read(mount.path("f")).unwrap();
    leave(&scratch, 20 * KIB);
    assert!(
        sh_fails(&scratch, "awk '{print}' mnt/f >mnt/new && mv mnt/new mnt/f").contains("No space")
    );
    assert!(sh_fails(&scratch, "dd if=/dev/zero of=mnt/zeros").contains("No space"));
    assert!(scratch.status().refused_writes >= 2);
    assert_stored(&scratch, mount, "f", &before);
}

#[test]
fn sqlite_says_that_the_disk_is_full_and_keeps_every_row_that_it_committed() {
    for options in ["rw", "nowriteback"] {
        let scratch = Scratch::formatted("--size 64M");
        let mount = scratch.mount_with(options);
        leave(&scratch, 2 * MIB);
        let setup = "pragma journal_mode=wal; pragma synchronous=normal; create table t(b);\n";
        let insert = "insert into t values(randomblob(3000));\n.print committed\n";
        fs::write(scratch.path("sql"), [setup, &insert.repeat(800)].concat()).unwrap();
        let printed = output_of(&scratch, "! sqlite3 -bail mnt/db <sql 2>&1");
        let committed = printed.matches("committed").count();
        assert!(printed.contains("disk is full") && committed > 50, "{printed}");
        fs::remove_file(mount.path("ballast")).unwrap();
        mount.unmount();
        let mount = scratch.mount();
        assert_eq!(
            output_of(&scratch, "sqlite3 mnt/db 'select count(*) from t'"),
            committed.to_string()
        );
        mount.unmount();
    }
}

#[test]
fn a_log_that_was_opened_long_before_holds_exactly_what_was_accepted() {
    let cases =
        [(libc::O_APPEND, 30_000, false), (libc::O_SYNC, 700_001, true), (0, 5 * MIB + 1, false)];
    for (flags, record_bytes, sent) in cases {
        let scratch = Scratch::formatted("--size 128M");
        let mount = scratch.mount();
        let log = create(&mount, "log", flags);
        let accepted = append_until_refused(&log, record_bytes, sent);
        assert!(accepted.len() as u64 > scratch.status().capacity_bytes - 2 * record_bytes as u64);
        log.sync_all().unwrap();
        drop(log);
        assert_stored(&scratch, mount, "log", &accepted);
    }
}

#[test]
fn one_write_that_is_larger_than_the_volume_fails_and_costs_other_files_nothing() {
    let (scratch, data) = (Scratch::formatted("--size 128M"), noise(1, 20 * MIB));
    let mount = scratch.mount();
    let bystander = DirtyWriter::start(&mount.path("bystander"), &data);
    assert_refused(create(&mount, "large", 0).write(&vec![1; 200 * MIB]));
    assert!(fs::read(mount.path("large")).unwrap().iter().all(|&byte| byte == 1));
    drop(bystander);
    assert_stored(&scratch, mount, "bystander", &data);
}

#[test]
fn fallocate_does_not_take_the_space_of_dirty_pages() {
    let (scratch, data) = (Scratch::formatted("--size 512M"), noise(1, 40 * MIB));
    let mount = scratch.mount();
    let ballast = create(&mount, "ballast", 0);
    let available = statvfs(&mount.root()).unwrap().blocks_available() as i64 * 4096;
    let writer = DirtyWriter::start(&mount.path("f"), &data);
    assert_eq!(
        fallocate(&ballast, FallocateFlags::empty(), 0, available - MIB as i64),
        Err(Errno::ENOSPC)
    );
    drop((writer, ballast));
    assert_stored(&scratch, mount, "f", &data);
}

#[test]
fn reserved_blocks_and_overwrites_take_writes_and_a_refused_write_leaves_them_reserved() {
    let (scratch, data) = (Scratch::formatted("--size 64M"), noise(1, 40 * KIB));
    let mount = scratch.mount();
    let file = create(&mount, "f", 0);
    fallocate(&file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, data.len() as i64).unwrap();
    leave(&scratch, 0);
    assert_refused(send(&file, &[&data[..], b"too many"].concat()));
    let found = file.metadata().unwrap();
    assert_eq!((found.len(), found.blocks() * 512), (0, data.len() as u64));
    file.write_all_at(&vec![7; data.len()], 0).unwrap();
    file.write_all_at(&data, 0).unwrap();
    assert_refused(file.write_at(b"beyond", data.len() as u64));
    drop(file);
    assert_stored(&scratch, mount, "f", &data);
}

#[test]
fn a_file_that_is_reserved_after_a_snapshot_can_be_overwritten() {
    let (scratch, data) = (Scratch::formatted("--size 64M"), noise(1, 8 * MIB));
    let mount = scratch.mount();
    sh(&scratch, "head -c 6M /dev/zero >mnt/f; zonal snapshot create mnt s; fallocate -l 8M mnt/f");
    refused(&scratch, "cat /dev/zero >mnt/filler", "No space left");
    create(&mount, "f", 0).write_all(&data).unwrap();
    assert!(fs::read(mount.path(".snapshots/s/f")).unwrap() == vec![0; 6 * MIB]);
    assert_stored(&scratch, mount, "f", &data);
}

#[test]
fn a_detached_mount_still_refuses_writes_to_a_file_without_a_name() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    let file = create(&mount, "f", 0);
    fs::remove_file(mount.path("f")).unwrap();
    zonal::fuse::unmount(&mount.root(), true).unwrap();
    let accepted = append_until_refused(&file, 100_000, true);
    nix::fcntl::posix_fadvise(&file, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED)
        .unwrap();
    let mut found = vec![0; accepted.len()];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == accepted);
}

#[test]
fn writes_are_refused_through_a_bind_mount_and_after_the_flag_is_cleared_from_outside() {
    for (setup, meddling) in [
        ("mkdir mnt/d top; mount --bind mnt/d top; umount -i mnt", ":"),
        ("ln -s mnt top", "mount -i -o remount,async mnt"),
    ] {
        let script = format!(
            r#"mkfs-zonal --sparse --size 24M image >/dev/null; zonal mount image mnt; {setup}
               echo first >top/f; {meddling}
               ! LC_ALL=C dd if=/dev/zero of=top/g bs=30000 2>report
               echo $(($(stat -c %s top/g) - $(awk '/copied/ {{ print $1 }}' report)))
               zonal status --json top/. | jq .dropped_bytes"#
        );
        assert_eq!(sh_with_fuse_for_all(&Scratch::empty(), &script), "0\n0", "{setup}");
    }
}

#[test]
fn writers_that_are_killed_on_a_full_volume_leave_no_damage() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    leave(&scratch, 3 * MIB);
    let job = "--name=j --directory=mnt --thread --numjobs=4 --size=8m --bs=1m --rw=write \
               --fallocate=none --ioengine=libaio --continue_on_error=write --time_based --runtime=9";
    for _ in 0..4 {
        let refused = scratch.status().refused_writes;
        let mut fio = Command::new("fio");
        fio.args(job.split_whitespace()).current_dir(scratch.path(""));
        let mut fio = fio.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until("a write is refused", || scratch.status().refused_writes > refused);
        fio.kill().and_then(|()| fio.wait()).unwrap();
    }
    mount.unmount();
    let status = scratch.status();
    assert!(
        status.refused_writes > 0 && (&*status.state, status.dropped_bytes) == ("ok", 0),
        "{status:?}"
    );
}

#[test]
fn on_an_unprivileged_mount_neither_a_first_write_nor_one_beside_a_stat_is_cached() {
    let printed = sh_with_fuse_for_all(
        &Scratch::empty(),
        r#"as_nobody mkfs-zonal --sparse --size 32M image >/dev/null; as_nobody zonal mount image mnt
           as_nobody bash -c 'touch mnt/{f,g}; fallocate -l $(($(stat -f -c %a mnt) * 4096)) mnt/ballast
               dd if=/dev/zero of=mnt/g bs=12M count=1 2>/dev/null && echo accepted
               (while [ ! -e done ]; do [ -s mnt/f ] || :; done) &
               for _ in {1..40}; do
                 dd if=/dev/zero of=mnt/f bs=1M count=1 oflag=append conv=notrunc 2>&1 | grep ^1+0.*out
               done
               touch done; wait; zonal status --json mnt | jq .dropped_bytes'"#,
    );
    assert_eq!(printed, "0");
}

#[test]
fn writes_are_cached_again_once_there_is_room_and_never_were_not_at_95_percent() {
    let scratch = Scratch::formatted("--size 4G");
    let mount = scratch.mount();
    let mut file = create(&mount, "f", 0);
    let mut is_cached = || {
        file.write_all(b"x").unwrap();
        !statvfs(&mount.root()).unwrap().flags().contains(FsFlags::ST_SYNCHRONOUS)
    };
    leave(&scratch, scratch.status().capacity_bytes as usize / 20);
    assert!(is_cached());
    leave(&scratch, MIB);
    assert!(!is_cached());
    // mount(8) and the daemon both set the flag, and neither may clear it for the other.
    sh(&scratch, "zonal mount volume.img mnt -o remount,async");
    assert!(!is_cached());
    fs::remove_file(mount.path("ballast")).unwrap();
    wait_until("writes are cached again", is_cached);
}

#[test]
fn a_nearly_full_unprivileged_mount_shows_true_modes_and_times() {
    let printed = sh_with_fuse_for_all(
        &Scratch::empty(),
        "as_nobody mkfs-zonal --sparse --size 32M image >/dev/null && as_nobody zonal mount image mnt
         as_nobody bash -c 'umask 22; exec 3>mnt/f; touch -d 2020-01-01 mnt/f; echo data >&3
                            stat -c %a mnt/f; find mnt/f -mmin -9 -printf \"%m\\n\"'
         as_nobody zonal umount mnt && zonal backup image copy >/dev/null && stat -c %a copy/f",
    );
    assert_eq!(printed, "644\n644\n644");
}

#[test]
fn stores_into_holes_that_do_not_fit_are_reported_and_read_as_an_error() {
    const LENGTH: usize = 100 * MIB;
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    let file = create(&mount, "mapped", 0);
    file.set_len(LENGTH as u64).unwrap();
    leave(&scratch, 0);
    let (length, protection) = (NonZeroUsize::new(LENGTH).unwrap(), ProtFlags::PROT_WRITE);
    // SAFETY: the mapping is new, is written within its length, and is not used after its end.
    unsafe {
        let mapping = mmap(None, length, protection, MapFlags::MAP_SHARED, &file, 0).unwrap();
        // A second store to a page that has been lost meanwhile would be a SIGBUS.
        (0..LENGTH - MIB)
            .step_by(4096)
            .for_each(|at| mapping.cast::<u8>().add(at).write_volatile(1));
        assert_eq!(msync(mapping, LENGTH, MsFlags::MS_SYNC), Err(Errno::ENOSPC));
        munmap(mapping, LENGTH).unwrap();
    }
    drop(file);
    let check = |mount: &Mount<'_>| {
        let (file, mut block) = (File::open(mount.path("mapped")).unwrap(), [9; 4096]);
        let lost = file.read_at(&mut block, 50 * MIB as u64);
        assert_eq!(lost.unwrap_err().raw_os_error(), Some(libc::EIO));
        file.read_exact_at(&mut block, LENGTH as u64 - 4096).unwrap();
        let status = scratch.status();
        assert_eq!((&*status.state, status.damaged_files, block), ("degraded", 1, [0; 4096]));
        assert!(status.dropped_bytes > 90 * MIB as u64 && scratch.log().contains("\"/mapped\""));
    };
    check(&mount);
    mount.unmount();
    let mount = scratch.mount();
    check(&mount);
    fs::remove_file(mount.path("mapped")).unwrap();
    wait_until("the loss is forgotten", || scratch.status().state == "ok");
    mount.unmount();
    scratch.fsck();
}

#[test]
fn stores_into_a_snapshot_s_blocks_that_do_not_fit_are_reported_and_never_read_as_the_old_bytes() {
    let scratch = Scratch::formatted("--size 32M");
    let mount = scratch.mount();
    sh(&scratch, "head -c 8M /dev/zero > mnt/f; zonal snapshot create mnt s");
    leave(&scratch, 0);
    let job = "fio --name=j --filename=mnt/f --ioengine=mmap --rw=write --bs=8m --end_fsync=1";
    let printed = output_of(&scratch, &format!("{job} --buffer_pattern=0x01 2>&1 || true"));
    assert!(printed.contains("No space left"));
    mount.unmount();
    let mount = scratch.mount();
    // Pages are written back by several threads, so which of them fitted differs between runs.
    let (file, mut block, mut lost) = (File::open(mount.path("f")).unwrap(), [0; 4096], 0);
    for offset in (0..8 * MIB as u64).step_by(4096) {
        match file.read_exact_at(&mut block, offset) {
            Ok(()) => assert!(block == [1; 4096], "the old bytes are at {offset}"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                lost += 4096;
            }
        }
    }
    drop(file);
    assert!(lost >= 4 * MIB, "only {lost} bytes read as an error");
    assert!(fs::read(mount.path(".snapshots/s/f")).unwrap() == vec![0; 8 * MIB]);
    mount.unmount();
}

#[test]
fn with_nowriteback_a_store_that_does_not_fit_is_a_signal_as_on_ext4() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount_with("nowriteback");
    leave(&scratch, 4 * MIB);
    let job = "fio --name=j --filename=mnt/f --size=16m --ioengine=mmap --rw=rw --fallocate=none";
    let printed =
        output_of(&scratch, &format!("truncate -s 16M mnt/f; ! {job} --overwrite=0 2>&1"));
    assert!(printed.contains("signal=7"), "{printed}");
    mount.unmount();
    assert_eq!(scratch.status().dropped_bytes, 0);
}

#[test]
fn with_nowriteback_a_snapshot_loses_no_store_through_a_mapping() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount_with("nowriteback");
    sh(&scratch, "for file in early late; do head -c 8M /dev/urandom > mnt/$file; done");
    // SAFETY: nothing else changes the file.
    let mut mapping = unsafe { memmap2::MmapMut::map_mut(&create(&mount, "early", 0)) }.unwrap();
    mapping.fill(1);
    mapping.flush().unwrap();

    sh(&scratch, "fallocate -l $(($(df -B1 --output=avail mnt | tail -1) - 4000000)) mnt/filler");
    refused(&scratch, "zonal snapshot create mnt s", "too full");
    sh(&scratch, "truncate -s 0 mnt/filler; zonal snapshot create mnt s");
    refused(&scratch, "cat /dev/zero > mnt/filler", "No space left");
    mapping.fill(2);
    mapping.flush().unwrap();
    let job = "fio --name=j --filename=mnt/late --size=8m --ioengine=mmap --rw=rw";
    let printed = output_of(&scratch, &format!("! {job} --fallocate=none --overwrite=0 2>&1"));
    assert!(printed.contains("signal=7"), "{printed}");

    drop(mapping);
    sh(&scratch, "truncate -s 0 mnt/filler");
    wait_until("the mapping's room is available again", || {
        let space = statvfs(&mount.path("")).unwrap();
        space.blocks_available() * space.fragment_size() > 25 * MIB as u64
    });
    mount.unmount();
    let mount = scratch.mount();
    assert!(fs::read(mount.path("early")).unwrap() == vec![2; 8 * MIB]);
    assert!(fs::read(mount.path(".snapshots/s/early")).unwrap() == vec![1; 8 * MIB]);
    mount.unmount();
    assert_eq!(scratch.status().dropped_bytes, 0);
}

/// The kernel looks at a thread's dirty pages only every so many, and then only at one file system.
#[test]
fn a_thread_that_takes_turns_with_another_file_system_is_refused_like_any_other() {
    for (round, piece) in [100_000, 65_536, 4096, 1 << 20].repeat(2).into_iter().enumerate() {
        let scratch = Scratch::formatted("--size 96M");
        let mount = scratch.mount();
        // Half of the rounds write to a file whose attributes the kernel has had for a while.
        if round >= 4 {
            fs::write(mount.path("f"), [1; 9000]).unwrap();
            fs::metadata(mount.path("f")).unwrap();
        }
        let mut file = File::options().create(true).append(true).open(mount.path("f")).unwrap();
        let (mut other, data) =
            (tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), vec![7; piece]);
        let mut accepted = if round >= 4 { 9000 } else { 0 };
        while let Ok(length) = file.write(&data) {
            accepted += length as u64;
            assert!(accepted < 96 << 20, "the volume accepted more than it holds");
            other.write_all(&data).unwrap();
        }
        file.sync_all().unwrap();
        assert_eq!((file.metadata().unwrap().len(), scratch.status().dropped_bytes), (accepted, 0));
    }
}

#[test]
fn a_direct_write_that_fits_only_in_part_lengthens_the_file_by_what_it_reports() {
    for options in ["writeback", "nowriteback"] {
        let scratch = Scratch::formatted("--size 64M");
        let mount = scratch.mount_with(options);
        let mut file = create(&mount, "f", libc::O_DIRECT);
        leave(&scratch, 600 * KIB);
        let data = zonal::units::Block::zeroed_vec(256);
        let reported = file.write(zonal::units::Block::bytes(&data)).unwrap_or(0);
        assert_eq!(file.seek(SeekFrom::End(0)).unwrap(), reported as u64, "{options}");
        drop(file);
        assert_stored(&scratch, mount, "f", &vec![0; reported]);
    }
}
