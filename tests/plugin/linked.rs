//! A program that links the plugin. `tools/rocksdb/test-newest` runs these on another RocksDB.

use std::io::{BufRead, BufReader, Lines};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::common::commands::{json, zonal};
use crate::common::mount::{Scratch, run};
use crate::common::shell::{exits, output_of, sh};
use crate::programs::{bare_check, check, stages, uri};

fn volume() -> Scratch {
    Scratch::formatted("--size 96M --zone-size 1M")
}

#[track_caller]
fn assert_clean(scratch: &Scratch) {
    scratch.fsck();
    assert_eq!(stages(scratch), [] as [std::path::PathBuf; 0]);
}

/// Starts a program, whose standard input ends when the `Child` is dropped or waited for.
fn start(command: &mut Command) -> (Child, Lines<BufReader<ChildStdout>>) {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    (child, lines)
}

#[test]
fn the_file_system_answers_as_the_host_s_does() {
    for name in ["names", "files"] {
        let scratch = volume();
        run(&mut check(name, "", &scratch));
        run(&mut check(name, &uri(&scratch, ""), &scratch));
        assert_clean(&scratch);
    }
}

#[test]
fn reservations_unique_ids_and_the_c_interface_keep_their_promises() {
    for name in ["reservations_and_ids", "c_interface"] {
        let scratch = volume();
        run(&mut check(name, &uri(&scratch, ""), &scratch));
        assert_clean(&scratch);
    }
}

#[test]
fn each_feature_of_rocksdb_works() {
    const SMALL: &str = "data_cache=1M&stage=64K";
    for (name, options) in [
        ("options", SMALL),
        ("mapped_tables", ""),
        ("checkpoint", ""),
        ("backup", "data_cache=0"),
        ("ingest", ""),
        ("transactions_and_families", "data_cache=0"),
        ("several_databases", SMALL),
    ] {
        let scratch = volume();
        run(&mut check(name, &uri(&scratch, options), &scratch));
        assert_clean(&scratch);
    }
}

#[test]
fn a_full_volume_gives_no_space_and_the_database_resumes_once_there_is_room() {
    let scratch = Scratch::formatted("--size 64M --zone-size 1M");
    run(&mut check("full", &uri(&scratch, ""), &scratch));
    assert_clean(&scratch);
    assert_eq!(scratch.status().dropped_bytes, 0);
}

#[test]
fn a_writer_that_is_killed_twenty_times_under_gc_loses_no_acknowledged_write() {
    let scratch = volume();
    let mount = scratch.mount();
    mount.fragment(2);
    mount.unmount();
    let (mut rng, mut acknowledged, mut rounds_with_gc) = (fastrand::Rng::with_seed(1), 0, 0);
    // Each round begins by checking the one before.
    for round in 0..=20 {
        let copied = scratch.status().gc_bytes;
        let uri = uri(&scratch, if round % 2 == 0 { "" } else { "stage=64K" });
        let (mut writer, mut lines) =
            start(bare_check("write_until_killed", &uri, &scratch).arg(acknowledged.to_string()));
        let last = lines.nth(rng.usize(2000..4000));
        writer.kill().unwrap();
        assert!(
            last.is_some(),
            "the writer ended with {} in round {round}",
            writer.wait().unwrap()
        );
        writer.wait().unwrap();
        acknowledged = lines.last().or(last).unwrap().unwrap().parse::<u64>().unwrap();
        assert_eq!(stages(&scratch).len(), 1);
        rounds_with_gc += u32::from(scratch.status().gc_bytes > copied);
        if round % 5 == 4 {
            scratch.mount().unmount();
            assert_clean(&scratch);
        }
    }
    assert!(rounds_with_gc >= 5, "GC copied in only {rounds_with_gc} rounds");
}

#[test]
fn ending_without_closing_loses_nothing_and_an_orderly_exit_leaves_nothing_staged() {
    for (way, staged) in [("exit", 0), ("_exit", 1)] {
        let scratch = volume();
        let mut end = check("end_without_closing", &uri(&scratch, ""), &scratch);
        run(end.arg(way).env("ASAN_OPTIONS", "detect_leaks=0"));
        assert_eq!(stages(&scratch).len(), staged);
        // A backup only reads the volume, and a copy of the image must leave the stage to the original.
        sh(&scratch, "zonal backup volume.img db --from db; fsck-zonal -y volume.img");
        run(check("verify", "", &scratch).arg("500"));
        sh(&scratch, "cp volume.img copy.img");
        let copy = uri(&scratch, "").replace("volume.img", "copy.img");
        run(check("verify", &copy, &scratch).arg("500"));
        assert_eq!(stages(&scratch).len(), staged);
        run(check("verify", &uri(&scratch, ""), &scratch).arg("500"));
        assert_clean(&scratch);
    }
}

#[test]
fn a_user_who_cannot_read_the_stage_is_refused_and_the_writes_are_kept() {
    let scratch = volume();
    run(check("end_without_closing", &uri(&scratch, ""), &scratch).arg("_exit"));
    let script =
        "chmod 666 volume.img; cp $(command -v zonal) .; as_user 1234 - ./zonal gc volume.img";
    assert!(exits(&scratch, 1, script).contains("a killed process has left writes in"));
    run(check("verify", &uri(&scratch, ""), &scratch).arg("500"));
}

#[test]
fn under_another_boot_id_a_stage_is_taken_in_only_if_it_is_in_memory() {
    for (folder, kept) in [("/dev/shm", "500"), (env!("CARGO_TARGET_TMPDIR"), "0")] {
        let (scratch, folder) = (volume(), tempfile::tempdir_in(folder).unwrap());
        let uri = uri(&scratch, &format!("stage_dir={}", folder.path().display()));
        run(check("end_without_closing", &uri, &scratch).arg("_exit"));
        let open = "umount --all --lazy --internal-only --types fuse.zonal || true; \
                    mount --bind boot /proc/sys/kernel/random/boot_id; zonal gc volume.img";
        sh(&scratch, &format!("echo another >boot; unshare --mount sh -ec '{open}'"));
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
        run(check("verify", &uri, &scratch).arg(kept));
    }
}

#[test]
fn a_forked_child_cannot_write_and_does_not_keep_the_device_busy() {
    let scratch = volume();
    let mut forks = check("forks", &uri(&scratch, ""), &scratch);
    let (mut parent, mut lines) = start(forks.env("ASAN_OPTIONS", "detect_leaks=0"));
    let keeps_the_child = parent.stdin.take();
    assert_eq!(lines.next().unwrap().unwrap(), "refused");
    assert!(parent.wait().unwrap().success());
    let mount = scratch.mount();
    drop(keeps_the_child);
    assert!(lines.next().is_none());
    assert_eq!(std::fs::read(mount.path("file")).unwrap(), b"parent again");
    mount.unmount();
    assert_clean(&scratch);
}

#[test]
fn commands_ask_the_program_that_has_the_device_open_and_other_users_may_not() {
    let (scratch, image) = (volume(), "volume.img");
    let (mut program, mut lines) =
        start(&mut bare_check("stay_open", &uri(&scratch, ""), &scratch));
    assert_eq!(lines.next().unwrap().unwrap(), "written");
    let status = scratch.status();
    assert!(status.pid == Some(program.id()) && status.user_bytes > 0, "{status:?}");
    assert_eq!(json("zones", &scratch.image()).as_array().unwrap().len(), 96);
    assert!(json("scrub", &scratch.image())["verified_bytes"].as_u64().unwrap() > 0);
    assert!(run(&mut zonal("top -b -n 1 -d 0.05", &scratch.image())).lines().count() >= 2);
    assert!(output_of(&scratch, &format!("zonal report {image}")).contains("<html"));
    sh(&scratch, &format!("zonal gc {image}"));
    let writes =
        format!("zonal metrics {image} | grep 'duration_seconds_count.*write' | cut -d' ' -f2");
    assert!(output_of(&scratch, &writes).parse::<u64>().unwrap() >= 500);

    let script = format!("cp $(command -v zonal) .; as_user 1234 - ./zonal status {image}");
    assert!(exits(&scratch, 1, &script).contains("only root and the user whose program"));
    assert!(exits(&scratch, 1, &format!("zonal mount {image} mnt")).contains("in use"));
    let second = check("verify", &uri(&scratch, ""), &scratch).output().unwrap().stderr;
    assert!(String::from_utf8(second).unwrap().contains(&format!("(process {})", program.id())));

    // A command that leaves before its answer must not end the program with SIGPIPE.
    let name =
        output_of(&scratch, &format!("grep -o -m1 'zonal/{}/.*' /proc/net/unix", program.id()));
    let address = SocketAddr::from_abstract_name(name).unwrap();
    drop(UnixStream::connect_addr(&address).unwrap());
    assert_eq!(scratch.status().pid, status.pid);
    assert!(program.wait().unwrap().success());
    assert_clean(&scratch);
}
