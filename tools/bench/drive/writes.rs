//! The rate of writes, and what they do to the latency of fsync.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use zonal::{Ino, OpenMode, Volume, XattrMode};

use crate::model::DRIVE_RATE;
use crate::rig::{DATA, MIB, Rig, create, fill, in_parallel};

/// Files with these pinned lifetimes are in different classes.
const LIFETIMES: [&str; 4] = ["short", "medium", "long", "forever"];

fn pinned_files(volume: &Volume) -> Result<Vec<Ino>> {
    let pinned = |lifetime: &str| {
        let file = create(volume, lifetime)?;
        volume.set_xattr(file, b"user.zonal.lifetime", lifetime.as_bytes(), XattrMode::Create)?;
        Ok(file)
    };
    LIFETIMES.into_iter().map(pinned).collect()
}

/// Fills the files equally, to a share of the volume's capacity. Returns the bytes in each.
fn fill_to(volume: &Volume, files: &[Ino], percent: u64) -> Result<u64> {
    let each = volume.status().capacity_bytes * percent / 100 / files.len() as u64 / MIB;
    files.iter().try_for_each(|&file| fill(volume, file, each))?;
    Ok(each * MIB)
}

/// Overwrites each of the pinned files at random from a thread of its own, until `done`.
fn overwrite(
    rig: &Rig,
    (file_bytes, write_bytes): (u64, u64),
    done: impl Fn() -> bool + Sync,
) -> Result<()> {
    let writer = |name: &str| {
        let file = rig.files.open(name, OpenMode::Existing)?;
        let mut rng = fastrand::Rng::with_seed(file.ino().0 + rig.volume().status().user_bytes);
        while !done() {
            let offset = rng.u64(..file_bytes / write_bytes) * write_bytes;
            file.write_at(offset, &DATA[..write_bytes as usize])?;
        }
        Ok(())
    };
    in_parallel(LIFETIMES, writer).map(drop)
}

/// Overwrites until GC has settled, which takes about twice the volume's capacity.
fn age(rig: &Rig, sizes: (u64, u64)) -> Result<()> {
    let written = || rig.drive.written_bytes.load(Relaxed);
    let enough = written() + 2 * rig.volume().status().capacity_bytes;
    overwrite(rig, sizes, || written() >= enough)
}

pub fn classes() -> Result<()> {
    let rate = |zone_mib, count: usize| {
        let rig = Rig::with_zones_of(zone_mib, 14)?;
        let files = pinned_files(rig.volume())?;
        rig.at_drive_speed(|| {
            let start = Instant::now();
            in_parallel(&files[..count], |&file| fill(rig.volume(), file, 64))?;
            rig.volume().sync()?;
            Ok((count as u64 * 64 * MIB) as f64 / 1e6 / start.elapsed().as_secs_f64())
        })
    };
    // With small zones, even one file has several being written at once.
    for zone_mib in [1024, 4] {
        let (one, four) = (rate(zone_mib, 1)?, rate(zone_mib, 4)?);
        let ratio = four / one;
        println!(
            "classes: zones of {zone_mib} MiB: one file {one:.0} MB/s, four {four:.0}, {ratio:.2} times"
        );
    }
    Ok(())
}

/// The milliseconds that each append and its sync took, in rising order.
fn synced_appends(volume: &Volume, log: Ino, until: Instant) -> Result<Vec<f64>> {
    let mut times = Vec::new();
    while Instant::now() < until {
        let start = Instant::now();
        volume.write(log, volume.attr(log)?.size, &DATA[..1000])?;
        volume.sync()?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
    }
    times.sort_by(f64::total_cmp);
    Ok(times)
}

pub fn syncs() -> Result<()> {
    // With 8 active zones, checkpoints must finish zones.
    for (active_zones, write_bytes) in [(14, 128 << 10), (14, MIB), (8, 128 << 10)] {
        let rig = Rig::new(active_zones)?;
        let (volume, after) = (rig.volume(), |s| Instant::now() + Duration::from_secs(s));
        let (files, log) = (pinned_files(volume)?, create(volume, "log")?);
        let quiet = rig.at_drive_speed(|| synced_appends(volume, log, after(1)))?;
        let sizes = (fill_to(volume, &files, 60)?, write_bytes);
        age(&rig, sizes)?;
        let (before, finished) = (volume.status(), rig.drive.finish_bytes.load(Relaxed));
        let busy = rig.at_drive_speed(|| {
            let end = after(6);
            let times = in_parallel(0..3, |role| {
                match role {
                    0 => return synced_appends(volume, log, end),
                    1 => overwrite(&rig, sizes, || Instant::now() >= end)?,
                    _ => (0..2).try_for_each(|_| {
                        std::thread::sleep(Duration::from_secs(1));
                        volume.checkpoint()
                    })?,
                }
                Ok(Vec::new())
            });
            Ok(times?.concat())
        })?;
        let (now, p99) = (volume.status(), |times: &[f64]| times[times.len() * 99 / 100]);
        println!(
            "syncs: {active_zones} active zones, beside writes of {} KiB: 99th percentile {:.1} ms, \
             {:.1} times the quiet {:.1}; median {:.1}, longest {:.0}, of {}; \
             MiB written {}, copied {}, finished {}",
            write_bytes >> 10,
            p99(&busy),
            p99(&busy) / p99(&quiet),
            p99(&quiet),
            busy[busy.len() / 2],
            busy[busy.len() - 1],
            busy.len(),
            (now.user_bytes - before.user_bytes) / MIB,
            (now.gc_bytes - before.gc_bytes) / MIB,
            (rig.drive.finish_bytes.load(Relaxed) - finished) / MIB,
        );
    }
    Ok(())
}

pub fn overwrites() -> Result<()> {
    [4, 16].into_iter().try_for_each(overwrites_on_zones_of)
}

fn overwrites_on_zones_of(zone_mib: u32) -> Result<()> {
    let rig = Rig::with_zones_of(zone_mib, 14)?;
    let (volume, drive) = (rig.volume(), &rig.drive);
    let files = pinned_files(volume)?;
    let sizes = (fill_to(volume, &files, 85)?, 128 << 10);
    age(&rig, sizes)?;
    let totals = || {
        let (read, written) = (drive.read_bytes.load(Relaxed), drive.written_bytes.load(Relaxed));
        let status = volume.status();
        [read, written, status.user_bytes, status.gc_bytes]
    };
    let [read, written, user, copied] = rig.at_drive_speed(|| {
        let (before, start) = (totals(), Instant::now());
        overwrite(&rig, sizes, || start.elapsed().as_secs() >= 6)?;
        let (after, seconds) = (totals(), start.elapsed().as_secs_f64());
        Ok([0, 1, 2, 3].map(|n| (after[n] - before[n]) as f64 / 1e6 / seconds))
    })?;
    println!(
        "overwrites: zones of {zone_mib} MiB: {:.0}% of the drive's bandwidth; MB/s read {read:.0}, \
         written {written:.0}, by users {user:.0}; GC copied {:.2} for each user byte",
        (read + written) * 1e8 / DRIVE_RATE,
        copied / user
    );
    Ok(())
}
