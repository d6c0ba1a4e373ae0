//! Full and damaged volumes on real mounts, as real programs meet them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;

use zonal::volume::ExtentInfo;

use crate::common::mount::{FSCK, MKFS, Mount, Scratch, ZONAL, command, run};
use crate::common::noise;

const FORMATS: [&str; 2] = ["--size 64M", "--size 64M --zone-size 1M --max-active 6"];

/// Runs a command that must fail by itself, and not at the time limit. Returns what it printed.
#[track_caller]
fn refused(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let failed = !matches!(output.status.code(), Some(0 | 124 | 127 | 137));
    assert!(failed, "{command:?} ended with {}\n{printed}", output.status);
    printed
}

fn available(mount: &Mount) -> usize {
    let space = nix::sys::statvfs::statvfs(&mount.root()).unwrap();
    (space.blocks_available() * space.fragment_size()) as usize
}

fn write_synced(path: PathBuf, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

#[test]
fn cp_and_dd_report_enospc_exactly_when_their_data_does_not_fit() {
    for format in FORMATS {
        let scratch = Scratch::formatted(format);
        let (mount, source) = (scratch.mount(), scratch.path("source"));
        let (room, target) = (available(&mount), mount.path("copy"));
        for length in [room + (8 << 20), room + 8192, room] {
            let bytes = noise(1, length);
            fs::write(&source, &bytes).unwrap();
            let (mut cp, mut dd) = (command("cp"), command("dd"));
            cp.args([&source, &target]);
            dd.args([format!("if={}", source.display()), format!("of={}", target.display())]);
            for program in [&mut cp, dd.arg("bs=1M")] {
                if length > room {
                    assert!(refused(program).contains("No space left on device"));
                } else {
                    run(program);
                    assert!(fs::read(&target).unwrap() == bytes);
                }
                fs::remove_file(&target).unwrap();
                crate::common::mount::wait_until("the space is back", || available(&mount) == room);
            }
        }
        mount.unmount();
        scratch.fsck();
    }
}

#[test]
fn rocksdb_that_ran_out_of_space_opens_again_once_space_is_freed() {
    for format in FORMATS {
        let scratch = Scratch::formatted(format);
        let mount = scratch.mount();
        write_synced(mount.path("ballast"), &vec![1; available(&mount) * 2 / 3]).unwrap();
        let db = format!("--db={}", mount.path("db").display());
        let bench = |arguments: &str| {
            let mut bench = command("db_bench");
            bench.args([&db, "--write_buffer_size=1048576", "--compression_type=none"]);
            bench.args(["--value_size=1000", "--seed=1"]).args(arguments.split(' '));
            bench
        };
        let printed = refused(&mut bench("--benchmarks=fillseq --num=200000"));
        assert!(printed.contains("No space left on device"), "{printed}");
        fs::remove_file(mount.path("ballast")).unwrap();
        // The kernel's cache could hide what the volume failed to store.
        mount.unmount();
        let mount = scratch.mount();
        run(&mut bench("--use_existing_db --benchmarks=overwrite --num=2000"));
        assert!(run(command("ldb").args([&db, "checkconsistency"])).contains("OK"));
        let keys = run(command("ldb").args([&db, "scan", "--hex", "--no_value"])).lines().count();
        assert!(keys > 5000, "only {keys} keys are left");
        mount.unmount();
        scratch.fsck();
    }
}

/// A small file system of the host, which is unmounted when this is dropped.
struct HostDisk(PathBuf);

impl Drop for HostDisk {
    fn drop(&mut self) {
        let _ = command("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
fn a_host_disk_that_fills_under_a_sparse_image_loses_nothing_that_was_synced() {
    let scratch = Scratch::empty();
    let host = HostDisk(scratch.path("host"));
    fs::create_dir(&host.0).unwrap();
    run(command("mount").args(["-t", "tmpfs", "-o", "size=12M", "host"]).arg(&host.0));
    run(command(MKFS).arg(host.0.join("image")).args(["--sparse", "--size", "64M"]));
    std::os::unix::fs::symlink(host.0.join("image"), scratch.image()).unwrap();

    let mount = scratch.mount();
    let (path, bytes) = (|file: u64| scratch.mount_point().join(file.to_string()), 1 << 20);
    let fails = |&file: &u64| write_synced(path(file), &noise(file, bytes)).is_err();
    let synced = (0..20).find(fails).expect("the host disk holds 12 MiB");
    let check = || (0..synced).all(|file| fs::read(path(file)).unwrap() == noise(file, bytes));
    assert!(synced > 5 && check());
    let status = scratch.status();
    assert!(status.state == "read-only" && status.last_error.unwrap().contains("No space left"));
    mount.kill();

    let mount = scratch.mount_with("ro");
    assert!(check());
    mount.unmount();
    run(command("mount").args(["-o", "remount,size=80M"]).arg(&host.0));
    let mount = scratch.mount();
    assert!(check() && !fails(&synced));
    mount.unmount();
    scratch.fsck();
}

#[test]
fn a_damaged_file_gives_eio_and_a_log_line_and_a_backup_goes_past_it() {
    let scratch = Scratch::formatted(FORMATS[0]);
    let mount = scratch.mount();
    for name in ["bad", "good"] {
        write_synced(mount.path(name), &noise(1, 1 << 20)).unwrap();
    }
    let listed = run(command(ZONAL).args(["extents", "--json"]).arg(mount.path("bad")));
    let extents: Vec<ExtentInfo> = serde_json::from_str(&listed).unwrap();
    mount.unmount();
    let image = File::options().write(true).open(scratch.image()).unwrap();
    image.write_all_at(b"rot", extents[0].device_offset.unwrap()).unwrap();

    let mount = scratch.mount();
    assert_eq!(fs::read(mount.path("bad")).unwrap_err().raw_os_error(), Some(libc::EIO));
    let printed = refused(command("cp").arg("-r").args([mount.root(), scratch.path("backup")]));
    assert!(printed.contains("Input/output error") && scratch.log().contains("\"/bad\""));
    assert!(fs::read(scratch.path("backup/good")).unwrap() == noise(1, 1 << 20));
    mount.unmount();
}

#[test]
fn a_synced_directory_and_the_size_after_fallocate_survive_a_killed_daemon() {
    let scratch = Scratch::formatted(FORMATS[1]);
    let mount = scratch.mount();
    for (name, flags) in [("grown", &[][..]), ("kept", &["--keep-size"])] {
        write_synced(mount.path(name), b"data").unwrap();
        run(command("fallocate").args(flags).args(["--length", "1M"]).arg(mount.path(name)));
    }
    fs::rename(mount.path("kept"), mount.path("renamed")).unwrap();
    File::open(mount.root()).unwrap().sync_all().unwrap();
    mount.kill();
    let mount = scratch.mount();
    for (name, size) in [("grown", 1 << 20), ("renamed", 4)] {
        let found = fs::metadata(mount.path(name)).unwrap();
        assert_eq!((found.len(), found.blocks() * 512), (size, 1 << 20));
    }
    mount.unmount();
}

#[test]
fn on_a_busy_mount_the_tools_answer_or_refuse_and_none_hangs() {
    let scratch = Scratch::formatted(FORMATS[0]);
    let mount = scratch.mount();
    let mut held = File::create(mount.path("held")).unwrap();
    for target in [scratch.image(), mount.root()] {
        for tool in ["status", "zones"] {
            run(command(ZONAL).arg(tool).arg(&target));
        }
    }
    refused(command(MKFS).arg("--force").arg(scratch.image()));
    refused(command(FSCK).arg("-y").arg(scratch.image()));
    refused(command(ZONAL).arg("umount").arg(mount.root()));
    held.write_all(b"still in service").and_then(|()| held.sync_all()).unwrap();
    drop(held);
    mount.unmount();
    scratch.fsck();
}
