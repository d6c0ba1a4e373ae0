//! `zonal grow` and `zonal tune`.

use std::sync::Arc;

use zonal::device::Geometry;
use zonal::device::sim::{Media, SimDevice};
use zonal::volume::{Reshape, Reshaped};
use zonal::{Error, Ino, Status, Volume};

use crate::common::commands::under_load;
use crate::common::mount::Scratch;
use crate::common::shell::{exits, refused, sh};
use crate::common::{noise, sim};

const BLOCK: u64 = 4096;

/// A volume over the first `zones` zones of a larger device, which a killed daemon left with one
/// file that takes `percent` of it.
fn outgrown(
    zones: u32,
    geometry: Geometry,
    media: Media,
    percent: u64,
) -> (Arc<SimDevice>, Vec<u8>) {
    let large = sim::partly_formatted(zones, geometry, media, b"old");
    let volume = sim::open(&large, &sim::seeded(1));
    let ino = sim::new_file(&volume, "file");
    let data = noise(1, (volume.space().available_bytes * percent / 100) as usize);
    volume.write(ino, 0, &data).unwrap();
    churn(&volume, ino, &data, 300);
    volume.sync().unwrap();
    volume.abandon();
    (large.reopen(), data)
}

/// Writes random blocks of a file again, which takes GC.
fn churn(volume: &Volume, ino: Ino, data: &[u8], writes: usize) {
    let (mut rng, blocks) = (fastrand::Rng::with_seed(1), data.len() as u64 / BLOCK);
    for offset in (0..writes).map(|_| rng.u64(..blocks) * BLOCK) {
        volume.write(ino, offset, &data[offset as usize..][..BLOCK as usize]).unwrap();
    }
}

/// Requires the file to be whole, and all the space that is promised to be there.
fn use_up(device: &Arc<SimDevice>, data: &[u8]) -> Status {
    let volume = sim::open(device, &sim::seeded(2));
    let ino = volume.lookup(Ino::ROOT, b"file").unwrap().ino;
    let rest = vec![7; volume.space().available_bytes as usize];
    if !rest.is_empty() {
        volume.write(sim::new_file(&volume, "rest"), 0, &rest).unwrap();
    }
    churn(&volume, ino, data, 60);
    assert!(sim::contents(&volume, ino).unwrap() == data);
    volume.close().unwrap();
    sim::assert_clean(device);
    volume.status()
}

/// Changes a volume that is open, and then takes the room that it has while the cuts go on.
fn reshape_in_use(device: &Arc<SimDevice>, change: &Reshape, data: &[u8]) -> (Reshaped, u64) {
    let volume = sim::open(device, &sim::seeded(1));
    let ino = volume.lookup(Ino::ROOT, b"file").unwrap().ino;
    churn(&volume, ino, data, 20);
    device.record();
    let done = volume.reshape_in_use(change).unwrap();
    let returned = device.commands();
    let rest = vec![7; volume.space().available_bytes as usize];
    volume.write(sim::new_file(&volume, "added"), 0, &rest).unwrap();
    volume.sync().unwrap();
    volume.abandon();
    (done, returned)
}

fn cut_at_every_point(change: &Reshape, percent: u64) {
    let settings =
        |s: &Status| (s.zones, s.streams, s.label.clone(), s.reserve_percent, s.capacity_bytes);
    for (media, in_use) in
        [Media::Zoned, Media::Emulated].into_iter().flat_map(|m| [(m, false), (m, true)])
    {
        let geometry = Geometry { max_open: 6, max_active: 6, ..sim::geometry(80, 16) };
        let (device, data) = outgrown(48, geometry, media, percent);
        let (done, returned) = if in_use {
            reshape_in_use(&device, change, &data)
        } else {
            device.record();
            (Volume::reshape(device.clone(), change, Some(1)).unwrap(), device.commands())
        };
        assert_eq!(device.counts().rejected, 0);
        let (old, new) = (settings(&done.before), settings(&done.after));
        assert_ne!(old, new);
        let mut recording = device.take_recording();
        for seed in 0..if in_use { 1 } else { 3 } {
            for cut in recording.cuts(seed) {
                let found = settings(&use_up(&cut.device, &data));
                let allowed = found == new || (found == old && cut.command < returned);
                let at = cut.command;
                assert!(allowed, "{media:?}, {in_use}, seed {seed}, command {at}: {found:?}");
            }
        }
    }
}

#[test]
fn a_power_cut_during_grow_leaves_the_old_size_or_the_new() {
    cut_at_every_point(&Reshape { zones: Some(80), ..Reshape::default() }, 100);
}

#[test]
fn a_power_cut_during_tune_leaves_the_old_settings_or_the_new() {
    let label = Some(b"new".into());
    cut_at_every_point(&Reshape { label, reserve_percent: Some(30), ..Reshape::default() }, 60);
}

#[test]
fn a_full_volume_grown_in_small_steps_gains_space_or_is_refused() {
    let (mut device, data) = outgrown(48, sim::geometry(170, 16), Media::Zoned, 100);
    let mut grown = 0;
    // Steps of one zone, and now and then of five, which can pay for another stream.
    for zones in (49..=170).filter(|zones| zones % 10 < 6) {
        match Volume::reshape(
            device.clone(),
            &Reshape { zones: Some(zones), ..Reshape::default() },
            Some(1),
        ) {
            Ok(done) => assert!(done.after.capacity_bytes > done.before.capacity_bytes),
            Err(Error::Invalid(why)) if why.contains("grow it by more") => continue,
            Err(error) => panic!("{zones} zones: {error}"),
        }
        grown += 1;
        device = device.reopen();
        let volume = sim::open(&device, &sim::seeded(2));
        let rest = vec![7; volume.space().available_bytes as usize];
        volume.write(sim::new_file(&volume, &zones.to_string()), 0, &rest).unwrap();
    }
    assert!(grown > 50, "only {grown} steps were taken");
    assert!(use_up(&device, &data).streams > 3);
}

#[test]
fn an_image_is_extended_and_keeps_its_files_and_policies() {
    let scratch = Scratch::formatted("--size 16M");
    let mount = scratch.mount_with("placement=sepbit");
    sh(&scratch, "seq 500000 > mnt/file");
    mount.unmount();
    refused(&scratch, "zonal grow volume.img --size 8M", "cannot shrink");
    refused(&scratch, "zonal grow volume.img --size 1T", "larger zones");
    refused(&scratch, "zonal tune volume.img --reserve 80", "are in use");
    refused(&scratch, "zonal tune volume.img --reserve 95", "above 90%");
    refused(&scratch, "zonal tune volume.img --label $(printf %0256d 1)", "shorten it");
    assert!(exits(&scratch, 0, "zonal grow volume.img").contains("nothing to do"));

    assert!(sh(&scratch, "zonal grow volume.img --size 32M").contains("512 of 64.00 KiB (was 256"));
    sh(&scratch, "truncate -s 64M volume.img; zonal grow volume.img");
    sh(&scratch, "zonal tune volume.img --label data --reserve 10%");
    let fresh = Scratch::formatted("--size 64M --zone-size 64K --reserve 10").status();
    let status = scratch.status();
    assert_eq!((status.capacity_bytes, status.streams), (fresh.capacity_bytes, fresh.streams));
    assert_eq!((&*status.label, &*status.placement), ("data", "sepbit"));
    let mount = scratch.mount();
    sh(&scratch, "head -c 36M /dev/zero > mnt/large; sync mnt/large; seq 500000 | cmp - mnt/file");
    mount.unmount();
    scratch.fsck();
}

#[test]
fn an_enlarged_block_device_is_taken_in() {
    let scratch = Scratch::formatted("--size 16M");
    let script = r#"
        mkdir tree; seq 500000 > tree/file
        device=$(losetup --find --show volume.img); trap 'losetup --detach $device' EXIT
        zonal restore tree $device
        if zonal grow $device --size 64M 2>&1; then exit 1; fi
        truncate -s 64M volume.img; losetup --set-capacity $device; zonal grow $device
        head -c 36M /dev/zero > tree/large; zonal restore --force tree $device
        fsck-zonal --data $device; zonal backup $device out; same tree out
        zonal mount $device mnt; truncate -s 80M volume.img; losetup --set-capacity $device
        zonal grow mnt; head -c 20M /dev/zero > mnt/more; zonal umount mnt; fsck-zonal $device"#;
    let output = sh(&scratch, script);
    assert!(output.contains("1280 of"), "{output}");
    assert!(output.contains("enlarge it first") && output.contains("1024 of"), "{output}");
}

#[test]
fn a_full_mount_that_grows_has_the_room_at_once_and_keeps_it_when_its_daemon_is_killed() {
    for options in ["defaults", "backend=pmem"] {
        let scratch = Scratch::formatted("--size 16M");
        let mount = scratch.mount_with(options);
        exits(&scratch, 1, "seq 500000 > mnt/file; cat /dev/zero > mnt/filler");
        refused(&scratch, "zonal grow mnt --size 8M", "cannot shrink");
        refused(&scratch, "zonal tune mnt --reserve 80", "are in use");
        refused(&scratch, "zonal tune mnt --hdd other.img", "leave --hdd out");
        sh(&scratch, "zonal grow mnt --size 32M; head -c 12M /dev/urandom | tee more > mnt/more");
        under_load(&mount.root(), || {
            sh(&scratch, "for size in 48M 64M 128M; do zonal grow volume.img --size $size; done");
            sh(&scratch, "zonal tune mnt --label data; zonal tune volume.img --reserve 10");
        });
        let fresh = Scratch::formatted("--size 128M --zone-size 64K --reserve 10").status();
        let size = sh(&scratch, "df --output=size -B1 mnt | tail -1");
        assert_eq!(size.trim().parse(), Ok(fresh.capacity_bytes));
        mount.kill();

        let (mount, status) = (scratch.mount(), scratch.status());
        assert_eq!((status.capacity_bytes, status.streams), (fresh.capacity_bytes, fresh.streams));
        assert_eq!(status.label, "data");
        sh(&scratch, "seq 500000 | cmp - mnt/file; cmp more mnt/more");
        mount.unmount();
        scratch.fsck();
    }
}
