//! How reads from memory-backed pmem scale with threads. This case needs idle cores.

use std::time::{Duration, Instant};

use anyhow::Result;
use zonal::device::Backend;
use zonal::{FormatOptions, Ino, Options, Volume};

use crate::rig::{MIB, create, fill, in_parallel};

const FILE_MIB: u64 = 64;
const RUN: Duration = Duration::from_secs(1);
/// How long the writer works, and then rests.
const TURN: Duration = Duration::from_millis(1);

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
    for (writers, label) in [(0, "alone"), (1, "beside a writer")] {
        let rate = |readers: usize| -> Result<f64> {
            let end = Instant::now() + RUN;
            let reads = in_parallel(0..readers + writers, |n| match files[..readers].get(n) {
                Some(&file) => read_until(&volume, file, end),
                None => change_until(&volume, changed, end).map(|()| 0),
            });
            Ok(reads?.iter().sum::<u64>() as f64 / RUN.as_secs_f64())
        };
        let (one, two) = (rate(1)?, rate(2)?);
        println!("reads: {label}: one thread {one:.0}/s, two {two:.0}/s, {:.2} times", two / one);
    }
    Ok(())
}
