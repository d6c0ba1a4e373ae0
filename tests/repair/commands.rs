//! `fsck-zonal` and `zonal scrub` on images and mounts, and what other users may do.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::process::Command;

use zonal::check::Report;
use zonal::device::ZonedDevice;
use zonal::device::sim::SimDevice;
use zonal::format::op::{Extent, Op, Place};
use zonal::units::BLOCK_BYTES;
use zonal::volume::{ExtentInfo, ScrubCursor};
use zonal::{Ino, Options, Volume};

use crate::common::mount::{FSCK, Scratch, ZONAL, command, run};
use crate::common::{files, noise, sim};
use crate::{damage, forge};

/// The exit status, and all that was printed.
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into();
    (output.status.code().unwrap_or(-1), text)
}

fn fsck(scratch: &Scratch, flags: &str) -> (i32, String) {
    outcome(command(FSCK).args(flags.split_whitespace()).arg(scratch.image()))
}

fn scribble(scratch: &Scratch, offset: u64) {
    let image = File::options().write(true).open(scratch.image()).unwrap();
    image.write_all_at(b"scribble over it", offset).unwrap();
    image.sync_all().unwrap();
}

/// An image with `/dir/file`, and where on the image the file begins.
fn image_with_a_file() -> (Scratch, u64) {
    let scratch = Scratch::formatted("--size 32M");
    let volume = Volume::open(scratch.image(), &Options::default()).unwrap();
    let file = files::put(&volume, "/dir/file", &noise(0, 6 << 20));
    files::put(&volume, "/other", &noise(1, 100_000));
    let extents: Vec<ExtentInfo> = volume.extents(file).unwrap();
    (scratch, extents[0].device_offset.unwrap())
}

/// Writes a simulated device's contents to the image.
pub fn export(device: &SimDevice, scratch: &Scratch) {
    let (image, geometry) = (File::create(scratch.image()).unwrap(), device.geometry());
    image.set_len(geometry.bytes()).unwrap();
    for at in device.written_blocks() {
        image.write_all_at(&device.peek(at).0, geometry.byte_offset(at)).unwrap();
    }
}

#[test]
fn fsck_exits_as_fsck_does_and_changes_nothing_unasked() {
    let (scratch, data) = image_with_a_file();
    for flags in ["", "-n", "-p", "-a", "-y", "-f", "-fy", "-C", "-C0", "-C 0 -a", "-p -p", "-C -3"]
    {
        assert_eq!(fsck(&scratch, flags).0, 0, "{flags}");
    }
    for flags in ["-n -y", "-p -y", "-Cx", "-C 77", "--fix"] {
        let (status, text) = fsck(&scratch, flags);
        assert_eq!((status, text.lines().count()), (16, 1), "{flags}: {text}");
    }
    assert_eq!(outcome(command(FSCK).arg(scratch.path("missing"))).0, 8);
    assert!(fsck(&scratch, "--data -C 2").1.contains("1 100 100 /"));

    scribble(&scratch, 0);
    assert_eq!([fsck(&scratch, "-n").0, fsck(&scratch, "-a").0, fsck(&scratch, "").0], [4, 1, 0]);

    scribble(&scratch, data + BLOCK_BYTES);
    let before = fs::read(scratch.image()).unwrap();
    assert_eq!([fsck(&scratch, "--data").0, fsck(&scratch, "--data -p").0], [4, 4]);
    assert!(fs::read(scratch.image()).unwrap() == before);
    let (status, text) = fsck(&scratch, "--data -y");
    assert!(status == 1 && text.contains("lost data: /dir/file: 4096 bytes"), "{text}");
    assert_eq!(fsck(&scratch, "--data -y").0, 0);

    let mount = scratch.mount();
    assert_eq!(fs::read(mount.path("dir/file")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(fs::read(mount.path("other")).unwrap() == noise(1, 100_000));
    let (status, text) = fsck(&scratch, "-y");
    assert!(status == 8 && text.contains("mounted"), "{text}");
}

#[test]
fn scrub_names_damaged_files_mounted_or_not_and_writes_nothing() {
    let (scratch, data) = image_with_a_file();
    let scrub = |target| {
        let output = command(ZONAL).args(["scrub", "--json"]).arg(target).output().unwrap();
        let report: Report = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report.verified_bytes, report.live_bytes);
        assert!(report.verified_bytes > 6 << 20);
        let files = report.damaged_files.iter().map(ToString::to_string);
        (output.status.code().unwrap(), files.collect::<Vec<_>>().join("\n"))
    };
    assert_eq!(scrub(scratch.image()), (0, String::new()));
    let mount = scratch.mount();
    assert_eq!(scrub(mount.root()), (0, String::new()));

    // What the kernel has cached must not hide the damage.
    fs::read(mount.path("dir/file")).unwrap();
    scribble(&scratch, data + 2 * BLOCK_BYTES);
    let damaged = (4, "/dir/file: 4096 bytes cannot be read".to_owned());
    assert_eq!([scrub(mount.root()), scrub(scratch.image())], [damaged.clone(), damaged.clone()]);
    assert_eq!(scratch.status().state, "degraded");
    mount.kill();
    let before = fs::read(scratch.image()).unwrap();
    assert_eq!(scrub(scratch.image()), damaged);
    assert!(fs::read(scratch.image()).unwrap() == before);
}

#[test]
fn a_scrub_finds_damage_to_each_kind_of_metadata_in_short_steps() {
    let device = sim::formatted(sim::geometry(256, 64), sim::media(1));
    let volume = sim::open(&device, &sim::seeded(1));
    let file = files::put(&volume, "/file", &noise(0, 20 << 20));
    volume.checkpoint().unwrap();
    files::put_files(&volume, 50);
    volume.confirm().unwrap();
    for kind in ["superblock", "checkpoint", "journal", "summary"] {
        files::put(&volume, &format!("/{kind}"), b"gives the journal two commits");
        volume.confirm().unwrap();
        let root = damage::anchor(&device).current;
        let at = match kind {
            "superblock" => zonal::units::ZoneId(1).at(0),
            "checkpoint" => damage::checkpoint_blocks(&device, &root)[0],
            "journal" => damage::journal_blocks(&device, &root)[1],
            _ => files::address(&volume, file, 1000).zone.at(63),
        };
        device.flip_bit(at, 5000);
        let (mut next, mut problems) = (Some(ScrubCursor::default()), Vec::new());
        while let Some(cursor) = next {
            let before = device.counts();
            let step = volume.scrub_step(cursor);
            assert!(device.counts().blocks_read - before.blocks_read <= 1100);
            // Only a new checkpoint is written, and the record of the scrub at its end.
            let may_write = step.mended || step.next.is_none();
            assert_eq!(device.counts().writes > before.writes, may_write);
            assert!(step.damaged_files.is_empty());
            next = step.next;
            problems.extend(step.problems);
        }
        assert!(matches!(&problems[..], [problem] if problem.contains(kind)), "{problems:?}");
    }
}

#[test]
fn a_scrub_beside_writers_gc_and_checkpoints_finds_nothing() {
    let device = sim::formatted(sim::geometry(128, 32), sim::media(0));
    let volume = sim::open(&device, &Options::default());
    let blocks = volume.space().available_bytes * 9 / 10 / BLOCK_BYTES;
    let file = files::put(&volume, "/file", &noise(0, (blocks * BLOCK_BYTES) as usize));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(0);
            for n in 0..10_000 {
                volume.write(file, rng.u64(..blocks) * BLOCK_BYTES, &noise(n, 4096)).unwrap();
            }
        });
        let mut cursor = ScrubCursor::default();
        while !writer.is_finished() {
            let step = volume.scrub_step(cursor);
            assert!(step.problems.is_empty() && step.damaged_files.is_empty(), "{step:?}");
            cursor = step.next.unwrap_or_default();
        }
    });
    assert!(volume.status().gc_bytes > 0);
}

#[test]
fn forged_lengths_and_cycles_are_refused_quickly_in_a_gibibyte() {
    let device = sim::formatted(sim::geometry(128, 32), sim::media(1));
    let volume = sim::open(&device, &sim::seeded(1));
    let file = files::put(&volume, "/a/b/file", &noise(0, 50_000));
    let (a, b) = (files::find(&volume, "/a").unwrap(), files::find(&volume, "/a/b").unwrap());
    let sound = sim::end(volume, &device, true);
    let add =
        |op: Op| move |device: &SimDevice| forge::checkpoint(device, |ops| ops.push(op.clone()));
    let in_anchor = |change: fn(&mut zonal::format::anchor::Anchor)| {
        move |device: &SimDevice| {
            let mut anchor = damage::anchor(device);
            change(&mut anchor);
            forge::anchors(device, &anchor);
        }
    };
    let huge = vec![Extent::unplaced(0, u32::MAX, Place::Lost)];
    let forgeries: [&dyn Fn(&SimDevice); 8] = [
        &add(forge::link(b, "cycle", a)),
        &add(forge::link(b, "root", Ino::ROOT)),
        &add(Op::Map { ino: file, extents: huge }),
        &add(Op::Reserve { ino: file, start: 0, end: u64::MAX }),
        &add(Op::SkipBlocks { zone: zonal::units::ZoneId(9), length: u32::MAX }),
        &in_anchor(|anchor| anchor.current.checkpoint.blocks = u64::MAX),
        &in_anchor(|anchor| anchor.superblock.members[0].geometry.zones = u32::MAX),
        &|device| {
            let root = damage::anchor(device).current;
            let first = damage::checkpoint_blocks(device, &root)[0];
            forge::page(device, root.checkpoint.binding(), first, |body| body[4..7].fill(0xff));
        },
    ];
    let limited = |program| {
        let mut command = command("prlimit");
        command.args(["--as=1073741824", "--cpu=5", program]);
        command
    };
    for (n, forgery) in forgeries.into_iter().enumerate() {
        let (device, scratch) = (sound.reopen(), Scratch::empty());
        forgery(&device);
        export(&device, &scratch);
        let (status, text) =
            outcome(limited(ZONAL).arg("mount").args([scratch.image(), scratch.mount_point()]));
        assert!((status, text.lines().count()) == (1, 1) && !scratch.is_mounted(), "{n}: {text}");
        assert_eq!(outcome(limited(FSCK).arg(scratch.image())).0, 4, "{n}");
        let (status, text) = outcome(limited(FSCK).arg("-y").arg(scratch.image()));
        assert_eq!(status, if n == 6 { 4 } else { 1 }, "{n}: {text}");
    }
}

#[test]
fn another_user_is_held_to_modes_and_cannot_drive_the_daemon() {
    let scratch = Scratch::formatted("--size 32M");
    assert_eq!(fs::metadata(scratch.image()).unwrap().mode() & 0o7777, 0o600);
    let mount = scratch.mount();
    let set_mode = |name, mode| {
        fs::set_permissions(mount.path(name), fs::Permissions::from_mode(mode)).unwrap()
    };
    fs::create_dir(mount.path("closed")).unwrap();
    for (name, mode) in [("public", 0o644), ("secret", 0o600), ("closed/inside", 0o644)] {
        fs::write(mount.path(name), "text").unwrap();
        set_mode(name, mode);
    }
    set_mode("closed", 0o700);
    fs::copy("/usr/bin/id", mount.path("id")).unwrap();
    set_mode("id", 0o4755);
    run(command("mknod").args(["-m", "666"]).arg(mount.path("null")).args(["c", "1", "3"]));
    // The build directory may be closed to other users.
    fs::copy(ZONAL, scratch.path("zonal")).unwrap();
    let as_nobody = |script: &str| {
        let user = ["--reuid=65534", "--regid=65534", "--clear-groups"];
        outcome(command("setpriv").args(user).args(["sh", "-c", script]).current_dir(mount.root()))
    };
    assert_eq!(as_nobody("cat public"), (0, "text".into()));
    assert_eq!(as_nobody("./id -u"), (0, "65534\n".into()));
    let forbidden = [
        "cat secret",
        "cat closed/inside",
        "echo more >> public",
        "rm -f public",
        "touch new",
        "cat null",
        "cat ../volume.img",
    ];
    for script in forbidden {
        let (status, text) = as_nobody(script);
        assert!(status != 0 && text.contains("Permission denied"), "{script}: {text}");
    }
    for request in ["scrub .", "status .", "zones .", "extents public"] {
        let (status, text) = as_nobody(&format!("../zonal {request}"));
        assert!(status == 1 && text.contains("only root and the user who mounted"), "{text}");
    }
    assert_ne!(as_nobody("chmod 666 secret").0, 0);
    mount.unmount();
}
