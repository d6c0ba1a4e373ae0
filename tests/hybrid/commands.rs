//! The commands, RocksDB and an image of the format, on two images.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};
use serde_json::Value;
use zonal::volume::ZoneInfo;
use zonal::{Ino, Options};

use crate::common::commands::{assert_refused, attempt, open_image, succeed, write_synced};
use crate::common::mount::{FSCK, Scratch, ZONAL, command, run};
use crate::common::{MIB, sim};
use crate::pairs::{self, disk, filled_images};

#[test]
fn status_zones_metrics_reports_and_probe_know_both_devices() {
    let scratch = filled_images();
    let (status, zonal) = (scratch.status(), |arguments| succeed(&scratch, ZONAL, arguments));
    let hdd = status.hdd.unwrap();
    assert_eq!((status.raw_bytes, hdd.raw_bytes, hdd.live_bytes), (64 << 20, 48 << 20, 1 << 20));
    assert!((MIB as u64..status.device_bytes - MIB as u64).contains(&hdd.device_bytes));
    let zones: Vec<ZoneInfo> = serde_json::from_str(&zonal("zones volume.img --json")).unwrap();
    let (fast, slow) = zones.split_at((status.zones - hdd.zones) as usize);
    for (zones, device) in [(fast, "fast"), (slow, "hdd")] {
        assert!(zones.iter().all(|zone| zone.device == device));
        assert_eq!(zones.iter().filter(|zone| zone.state == "anchor").count(), 2);
    }
    assert!(zonal("status volume.img").contains("disk.img"));
    assert!(
        zonal("zones volume.img --files")
            .lines()
            .any(|l| l.contains("(hdd)") && l.ends_with("/cold"))
    );
    assert!(zonal("report volume.img").contains("<h2>Devices</h2>"));
    let metric = format!("zonal_hdd_live_bytes{{uuid=\"{}\"}} 1048576\n", status.uuid);
    assert!(zonal("metrics volume.img").contains(&metric));
    let (of_fast, of_disk) = (zonal("probe volume.img"), zonal("probe disk.img"));
    assert!(of_fast.contains(&status.uuid) && of_fast.contains("LABEL=pair"));
    assert!(
        of_disk.contains(&hdd.uuid)
            && !of_disk.contains(&status.uuid)
            && !of_disk.contains("LABEL")
    );
}

#[test]
fn zones_and_extents_give_the_device_of_a_volume_that_has_only_one() {
    let scratch = Scratch::formatted("--size 16M");
    let mount = scratch.mount();
    fs::write(mount.path("file"), [1; 4097]).unwrap();
    let devices = |arguments| {
        let rows: Vec<Value> = serde_json::from_str(&succeed(&scratch, ZONAL, arguments)).unwrap();
        rows.iter().map(|row| row.get("device").unwrap().clone()).collect::<Vec<_>>()
    };
    assert_eq!(devices("extents mnt/file --json"), ["fast".into(), Value::Null]);
    assert!(devices("zones mnt --json").iter().all(|device| device == "fast"));
    assert!(!succeed(&scratch, ZONAL, "zones mnt").contains("fast"));
}

#[test]
fn scrub_and_fsck_find_and_mend_damage_on_the_disk() {
    let scratch = filled_images();
    let volume = open_image(&scratch.image(), &Options::default());
    let offset = volume.extents(Ino(3)).unwrap()[0].device_offset.unwrap();
    drop(volume);
    let file = File::options().write(true).open(disk(&scratch)).unwrap();
    let assert_scrub_finds_both = || {
        let scrub = attempt(&scratch, ZONAL, "scrub volume.img");
        let text = String::from_utf8_lossy(&scrub.stdout);
        assert!(text.contains("superblock in zone 256") && text.contains("/cold: 4096"), "{text}");
        assert_eq!(scrub.status.code(), Some(4));
    };
    for at in [offset, 0] {
        file.write_all_at(b"damage", at).unwrap();
    }
    assert_scrub_finds_both();
    let mount = scratch.mount_with("ro");
    assert_scrub_finds_both();
    mount.unmount();
    assert_eq!(attempt(&scratch, FSCK, "--data -y volume.img").status.code(), Some(1));
    // The disk's first anchor is now good enough to stand alone.
    file.write_all_at(b"damage", 64 << 10).unwrap();
    assert_eq!(attempt(&scratch, FSCK, "-p volume.img").status.code(), Some(1));
    scratch.fsck();
}

#[test]
fn the_disk_grows_and_the_fast_device_does_not() {
    let (scratch, single) = (filled_images(), Scratch::formatted("--size 16M"));
    assert_refused(&scratch, ZONAL, "grow volume.img --size 128M", &["--hdd-size"]);
    assert_refused(&scratch, ZONAL, "grow volume.img --hdd-size 32M", &["cannot shrink"]);
    assert_refused(&single, ZONAL, "grow volume.img --hdd-size 32M", &["no hard disk"]);
    succeed(&scratch, ZONAL, "grow volume.img --hdd-size 64M");
    File::options().write(true).open(disk(&scratch)).unwrap().set_len(72 << 20).unwrap();
    succeed(&scratch, ZONAL, "grow volume.img");
    let mount = scratch.mount();
    assert_refused(&scratch, ZONAL, "grow mnt --size 128M", &["--hdd-size"]);
    succeed(&scratch, ZONAL, "grow mnt --hdd-size 96M");
    let room = scratch.status().capacity_bytes - scratch.status().used_bytes;
    write_synced(&mount.path("filler"), room as usize - (1 << 20));
    fs::remove_file(mount.path("filler")).unwrap();
    mount.unmount();
    succeed(&scratch, ZONAL, "tune volume.img --label grown --reserve 10");
    let volume = open_image(&scratch.image(), &Options::default());
    assert_eq!((pairs::hdd(&volume).raw_bytes, &*volume.status().label), (96 << 20, "grown"));
    let large = pairs::put(&volume, "large", "long", 70 * MIB);
    pairs::assert_holds(&volume, large, 70 * MIB);
    drop(volume);
    scratch.fsck();
}

#[test]
fn restore_leaves_out_the_disk_and_backup_does_not_replace_it() {
    let scratch = pairs::images("16M", "48M");
    succeed(&scratch, ZONAL, "restore . volume.img");
    assert!(!succeed(&scratch, ZONAL, "ls volume.img").contains(".img"));
    let volume = open_image(&scratch.image(), &Options::default());
    pairs::put(&volume, "disk.img", "long", 100);
    drop(volume);
    assert!(!attempt(&scratch, ZONAL, "backup --force volume.img .").status.success());
    scratch.fsck();
}

#[test]
fn mios_stays_off_without_a_profile_and_says_so() {
    let scratch = filled_images();
    assert_refused(&scratch, ZONAL, "mount volume.img mnt -o mios=x", &["off, d or e"]);
    assert_refused(&scratch, ZONAL, "mount volume.img mnt -o bcw=16M", &["zonal-lab hdd profile"]);
    let mount = attempt(&scratch, ZONAL, "mount volume.img mnt -o mios=e");
    assert!(
        String::from_utf8_lossy(&mount.stderr).contains("MIOS stays off") && scratch.is_mounted()
    );
    assert_eq!(scratch.status().hdd.unwrap().mios, "off");
    succeed(&scratch, ZONAL, "umount mnt");
}

#[test]
fn rocksdb_runs_on_two_images_with_mios_and_survives_a_killed_daemon() {
    let scratch = pairs::images("64M", "256M");
    let options = "mios=e,bcw=16M:8M:180:280:12000";
    let bench = |db: &str, work: &str| {
        let small = "--value_size=800 --compression_type=none --write_buffer_size=4194304 \
                     --target_file_size_base=2097152 --max_bytes_for_level_base=8388608";
        succeed(&scratch, "db_bench", &format!("--db={db} {small} --seed=1 --num=100000 {work}"));
    };
    let scan = |db: &str| {
        let script = format!("set -o pipefail; ldb --db={db} scan --hex | cksum");
        run(command("bash").current_dir(scratch.path("")).args(["-c", &script]))
    };
    let mount = scratch.mount_with(options);
    for db in ["host", "mnt/db"] {
        bench(db, "--benchmarks=fillrandom,overwrite");
        bench(db, "--benchmarks=overwrite --use_existing_db --sync --writes=300");
    }
    let status = scratch.status();
    let hdd = status.hdd.as_ref().unwrap();
    assert!(status.state == "ok" && status.user_bytes > status.raw_bytes, "{status:?}");
    assert!(hdd.mios == "e" && hdd.live_bytes > 0, "{hdd:?}");
    mount.kill();
    scratch.fsck();
    let mount = scratch.mount_with(options);
    assert_eq!(scan("mnt/db"), scan("host"));
    mount.unmount();
    scratch.fsck();
}

/// Once a release has written this format, the images must never change. Until then,
/// `ZONAL_WRITE_IMAGE=1 cargo test --test hybrid format_1` makes them anew.
#[test]
fn a_pair_of_format_1_opens_with_all_that_it_held() {
    let packed = |name| format!("{}/tests/hybrid/format-1-{name}.gz", env!("CARGO_MANIFEST_DIR"));
    let (names, files) = (["volume.img", "disk.img"], ["checkpoint", "journal"]);
    let text = |name: &str| {
        (0..30_000).flat_map(|n| format!("{name} {}\n", n / 500).into_bytes()).collect::<Vec<_>>()
    };
    let each_file = || {
        files
            .into_iter()
            .flat_map(|twin| ["short", "long"].map(|life| (format!("{twin} {life}"), life)))
    };
    if std::env::var_os("ZONAL_WRITE_IMAGE").is_some() {
        let scratch = pairs::images("4M", "8M");
        let volume = open_image(&scratch.image(), &sim::seeded(1));
        for (index, (name, life)) in each_file().enumerate() {
            volume.write(pairs::pinned(&volume, &name, life), 0, &text(&name)).unwrap();
            assert!(volume.pad(3));
            if index == 1 {
                volume.checkpoint().unwrap();
            }
        }
        volume.sync().unwrap();
        volume.abandon();
        for name in names {
            let mut image =
                GzEncoder::new(File::open(scratch.path(name)).unwrap(), Compression::best());
            std::io::copy(&mut image, &mut File::create(packed(name)).unwrap()).unwrap();
        }
    }
    let scratch = Scratch::empty();
    for name in names {
        let mut image = GzDecoder::new(File::open(packed(name)).unwrap());
        std::io::copy(&mut image, &mut File::create(scratch.path(name)).unwrap()).unwrap();
    }
    assert!(succeed(&scratch, FSCK, "--data volume.img").contains("a mount replays"));
    // The first mount replays the journal, and the second reads what this build wrote.
    for _ in 0..2 {
        let mount = scratch.mount();
        for (name, life) in each_file() {
            assert!(fs::read(mount.path(&name)).unwrap() == text(&name));
            let extents = run(command(ZONAL).arg("extents").arg(mount.path(&name)));
            assert_eq!(extents.contains("(hdd)"), life == "long");
        }
        assert_eq!(scratch.status().hdd.unwrap().padding_bytes, 12 * 4096);
        mount.unmount();
    }
}
