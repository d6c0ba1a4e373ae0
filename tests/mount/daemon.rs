//! How the daemon starts, stops and dies.

use std::fs;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::common::mount::{Scratch, command, wait_until};
use crate::common::shell::*;
use crate::common::writers::*;
use crate::common::{MIB, noise};

#[test]
fn sigterm_and_sigint_unmount_cleanly_and_keep_the_dirty_pages_and_times_of_open_files() {
    let scratch = Scratch::formatted("--size 256M");
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let (mut mount, data) = (scratch.mount(), noise(signal as u64, 3_000_000));
        sh(&scratch, "echo old >mnt/open && touch -d 2020-01-01 mnt/open");
        let _writer = DirtyWriter::start(&mount.path("open"), &data);
        assert!(mount.signal(signal).success() && !scratch.is_mounted());
        let mount = scratch.mount();
        let modified = fs::metadata(mount.path("open")).unwrap().modified().unwrap();
        assert!(modified > SystemTime::now() - Duration::from_secs(3600));
        assert!(fs::read(mount.path("open")).unwrap() == data);
        mount.unmount();
    }
    assert!(!scratch.log().contains("not closed cleanly"), "{}", scratch.log());
}

#[test]
fn sigterm_ends_the_daemon_beside_a_busy_writer_and_keeps_all_that_it_had_written() {
    let scratch = Scratch::formatted("--size 8G");
    let mut mount = scratch.mount();
    let mut dd = command("dd");
    dd.args(["if=/dev/zero", "of=file", "bs=4000"]).current_dir(mount.root());
    let writer = dd.stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the writer is busy", || {
        fs::metadata(mount.path("file")).is_ok_and(|f| f.len() > 9 << 20)
    });
    assert!(mount.signal(Signal::SIGTERM).success());
    let report = String::from_utf8(writer.wait_with_output().unwrap().stderr).unwrap();
    assert!(!report.contains("No space left"), "the daemon served until the volume was full");
    let mount = scratch.mount();
    let records = fs::metadata(mount.path("file")).unwrap().len() as f64 / 4000.0;
    // dd prints no count if its close fails too, and then there is only the first check.
    assert!(
        !report.contains("records out") || report.contains(&format!("\n{records}+0 records out")),
        "{report}"
    );
    assert_eq!(records.fract(), 0.0);
    mount.unmount();
}

#[test]
fn sigterm_saves_a_detached_mount_and_spares_the_one_that_has_its_place() {
    let (scratch, data) = (Scratch::formatted("--size 256M"), noise(1, 3_000_000));
    let mut mount = scratch.mount();
    let writer = DirtyWriter::start(&mount.path("open"), &data);
    sh(&scratch, "umount --lazy --internal-only mnt && mount -t tmpfs other mnt");
    let ended = mount.signal(Signal::SIGTERM);
    assert_eq!(output_of(&scratch, "findmnt -no SOURCE mnt && umount mnt"), "other");
    drop(writer);
    let mount = scratch.mount();
    assert!(ended.success() && fs::read(mount.path("open")).unwrap() == data);
    mount.unmount();
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_for_write_back_exits() {
    let scratch = Scratch::formatted("--size 2G");
    for delay in [0, 1, 3, 10, 30] {
        let mut mount = scratch.mount();
        let _writer = DirtyWriter::start(&mount.path(delay.to_string()), &vec![1; 100 * MIB]);
        kill(Pid::from_raw(mount.pid() as i32), Signal::SIGTERM).unwrap();
        std::thread::sleep(Duration::from_millis(delay));
        mount.signal(Signal::SIGKILL);
    }
    scratch.fsck();
}

#[test]
fn the_daemon_keeps_none_of_its_caller_s_descriptors() {
    let scratch = Scratch::formatted("--size 64M");
    sh(&scratch, "{ flock 9; zonal mount /dev/fd/8 mnt 7>&1; } 9>lock 8<volume.img | cat");
    sh(&scratch, "flock --nonblock lock true && zonal umount mnt");
}

#[test]
fn hiding_files_draws_a_warning_and_log_sends_it_to_a_file() {
    let scratch = Scratch::formatted("--size 64M");
    assert_eq!(output_of(&scratch, "zonal mount volume.img mnt 2>&1 && zonal umount mnt"), "");
    let printed = output_of(
        &scratch,
        "touch mnt/hidden && zonal mount volume.img mnt -o log=log,memory=1M 2>&1",
    );
    assert!(printed.contains("mnt is not empty"), "{printed}");
    // This is logged once the daemon has left the terminal.
    let fill = "for n in {1..99}; do touch mnt/$n; setfattr -n user.a -v \"$(printf %60000s)\" mnt/$n; done";
    assert!(sh_fails(&scratch, fill).contains("No space left"));
    sh(&scratch, "rm mnt/* && zonal umount mnt");
    let log = fs::read_to_string(scratch.path("log")).unwrap();
    assert!(log.contains("WARN: mnt is not empty") && log.contains("memory limit"), "{log}");
    assert!(sh_fails(&scratch, "zonal mount volume.img mnt -o log=none/log").contains("none/log"));
}

#[test]
fn under_a_limit_on_address_space_the_daemon_works_or_does_not_start() {
    let scratch = Scratch::formatted("--size 512M");
    let refusal = sh_fails(&scratch, "ulimit -v 200000; zonal mount volume.img mnt");
    assert!(refusal.contains("ulimit -v") && !scratch.is_mounted(), "{refusal}");
    sh(&scratch, "ulimit -v 700000; zonal mount volume.img mnt");
    let job = "--size=40m --bs=1m --numjobs=8 --loops=3 --verify=crc32c --verify_state_save=0 --end_fsync=1";
    sh(&scratch, &format!("fio --name=j --directory=mnt --rw=randwrite {job} && zonal umount mnt"));
    scratch.fsck();
}
