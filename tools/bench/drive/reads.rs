//! How reads from memory-backed pmem scale with threads. This case needs idle cores.

use std::time::{Duration, Instant};

use anyhow::Result;
use zonal::device::Backend;
use zonal::{FormatOptions, Ino, Options, Volume};

use crate::rig::{MIB, create, fill, in_parallel};

const FILE_MIB: u64 = 64;
const RUN: Duration = Duration::from_millis(200);
/// Each rate is the best of this many runs, since other programs can only lower it.
const ROUNDS: usize = 10;
/// How long the writer works, and then rests.
const TURN: Duration = Duration::from_millis(1);

type Writer = fn(&Volume, Ino, Instant) -> Result<()>;

fn read_until(volume: &Volume, file: Ino, end: Instant) -> Result<u64> {
    let (mut rng, mut block, mut reads) = (fastrand::Rng::with_seed(file.0), [0; 4096], 0);
    while Instant::now() < end {
        volume.read(file, rng.u64(..FILE_MIB * MIB / 4096) * 4096, &mut block)?;
        reads += 1;
    }
    Ok(reads)
}

/// Spends half of its time on changes that do nearly all their work under the metadata lock.
fn change_until(volume: &Volume, file: Ino, end: Instant) -> Result<()> {
    while Instant::now() < end {
        let start = Instant::now();
        while start.elapsed() < TURN {
            [2, 3].into_iter().try_for_each(|hint| volume.set_hint(file, hint))?;
        }
        std::thread::sleep(TURN);
    }
    Ok(())
}

/// Holds the metadata lock half the time, and leaves the readers a core each even on two cores.
fn hold_lock_until(volume: &Volume, file: Ino, end: Instant) -> Result<()> {
    while Instant::now() < end {
        [2, 3].into_iter().try_for_each(|hint| volume.set_hint(file, hint))?;
        volume.while_locked(|| std::thread::sleep(TURN))?;
        std::thread::sleep(TURN);
    }
    Ok(())
}

pub fn threads() -> Result<()> {
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let (image, mut format) = (folder.path().join("image"), FormatOptions::default());
    format.size = Some(256 * MIB);
    Volume::format(&image, &format)?;
    let mut options = Options::default();
    options.backend = Some(Backend::Pmem);
    let volume = Volume::open(&image, &options)?;
    let (files, changed) = ([create(&volume, "a")?, create(&volume, "b")?], create(&volume, "c")?);
    files.iter().try_for_each(|&file| fill(&volume, file, FILE_MIB))?;
    volume.sync()?;
    let writers: [(&str, Writer); 3] = [
        ("alone", |_, _, _| Ok(())),
        ("beside a writer that sleeps with the lock", hold_lock_until),
        ("beside a writer that works with the lock", change_until),
    ];
    for (label, writer) in writers {
        let rate = |readers: usize| -> Result<f64> {
            let end = Instant::now() + RUN;
            let reads = in_parallel(0..=readers, |n| match files[..readers].get(n) {
                Some(&file) => read_until(&volume, file, end),
                None => writer(&volume, changed, end).map(|()| 0),
            });
            Ok(reads?.iter().sum::<u64>() as f64 / RUN.as_secs_f64())
        };
        let (mut one, mut two) = (0f64, 0f64);
        for _ in 0..ROUNDS {
            (one, two) = (one.max(rate(1)?), two.max(rate(2)?));
        }
        println!("reads: {label}: one thread {one:.0}/s, two {two:.0}/s, {:.2} times", two / one);
    }
    Ok(())
}
