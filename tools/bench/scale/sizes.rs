//! Time and memory, against the number of files and extents and the size of the device.

use std::path::Path;

use anyhow::{Result, ensure};
use zonal::device::Access;
use zonal::meta::members;
use zonal::{FileKind, Ino, Volume, check};

use crate::{GIB, create, format, heap, hollow, open, timed};

/// Makes files of 100 bytes: a tenth of them in one directory, and the rest in thousands.
pub fn populate(volume: &Volume, count: u64) -> Result<()> {
    let mut directory = Ino::ROOT;
    for number in 0..count {
        if number >= count / 10 && number % 1000 == 0 {
            directory =
                create(volume, Ino::ROOT, &format!("directory-{number}"), FileKind::Directory)?;
        }
        let file = create(volume, directory, &format!("file-{number:07}.dat"), FileKind::File)?;
        volume.write(file, 0, &[1; 100])?;
    }
    Ok(volume.sync()?)
}

pub fn files(image: &Path, count: u64) -> Result<()> {
    format(image, 6 * GIB)?;
    let (volume, empty) = (open(image)?, heap());
    let ((), creating) = timed(|| populate(&volume, count))?;
    let made = (heap() - empty) / count as f64;
    volume.abandon();
    let (volume, recovering) = timed(|| open(image))?;
    drop(volume);
    let empty = heap();
    let (_volume, opening) = timed(|| open(image))?;
    println!(
        "{count} tiny files: {:.1} µs to make each; open in {opening:.2} s, or {recovering:.2} s after \
         a crash; {made:.0} bytes each as made, {:.0} as opened",
        creating * 1e6 / count as f64,
        (heap() - empty) / count as f64,
    );
    Ok(())
}

/// A volume with one file, each of whose blocks was written once, in random order.
fn scattered(blocks: u64) -> Result<(Volume, Ino)> {
    let volume = hollow::volume()?;
    let file = create(&volume, Ino::ROOT, "file", FileKind::File)?;
    let mut order: Vec<_> = (0..blocks).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let empty = heap();
    order.iter().try_for_each(|block| volume.write(file, block * 4096, &[1; 4096]))?;
    volume.checkpoint()?;
    let extents = volume.status().extents;
    println!("{extents} extents: {:.1} bytes each", (heap() - empty) / extents as f64);
    Ok((volume, file))
}

/// Times random overwrites of two such files, which take turns.
pub fn extents(counts: [u64; 2]) -> Result<()> {
    const ROUNDS: usize = 7;
    const TIMED: u32 = 100_000;
    let (files, mut rng) = ([scattered(counts[0])?, scattered(counts[1])?], fastrand::Rng::new());
    let mut micros = |index: usize| {
        let (volume, file) = &files[index];
        let overwrite = |_| volume.write(*file, rng.u64(..counts[index]) * 4096, &[2; 4096]);
        let ((), seconds) = timed(|| Ok((0..TIMED).try_for_each(overwrite)?))?;
        anyhow::Ok(seconds * 1e6 / f64::from(TIMED))
    };
    let mut rounds =
        (0..ROUNDS).map(|_| Ok([micros(0)?, micros(1)?])).collect::<Result<Vec<_>>>()?;
    let ratio = |[few, many]: [f64; 2]| many / few;
    rounds.sort_by(|&a, &b| ratio(a).total_cmp(&ratio(b)));
    let median @ [few, many] = rounds[ROUNDS / 2];
    let [ratio, least, most] = [median, rounds[0], rounds[ROUNDS - 1]].map(ratio);
    println!("an overwrite: {few:.2} and {many:.2} µs; ratio {ratio:.2} ({least:.2} to {most:.2})");
    Ok(())
}

pub fn large_files(bytes: u64) -> Result<()> {
    let (volume, piece) = (hollow::volume()?, vec![1; 1 << 20]);
    let write_file = |number: u64| {
        let file = create(&volume, Ino::ROOT, &number.to_string(), FileKind::File)?;
        (0..GIB).step_by(piece.len()).try_for_each(|offset| volume.write(file, offset, &piece))?;
        anyhow::Ok(volume.checkpoint()?)
    };
    // The first file pays for what an open zone holds, which does not grow.
    write_file(0)?;
    let before = heap();
    let ((), seconds) = timed(|| (1..=bytes / GIB).try_for_each(write_file))?;
    println!(
        "{} GiB of large files: {:.1} MiB of memory for each TiB; {:.2} s for each GiB",
        bytes / GIB,
        (heap() - before) * (1 << 20) as f64 / bytes as f64,
        seconds * GIB as f64 / bytes as f64,
    );
    Ok(())
}

/// The same files on devices of different sizes.
pub fn recovery(image: &Path, size: u64) -> Result<()> {
    format(image, size)?;
    let volume = open(image)?;
    populate(&volume, 20_000)?;
    volume.abandon();
    let fsck = || Ok(check::check(members::open_device(image, Access::Read, None)?, None)?);
    let (report, checking) = timed(fsck)?;
    ensure!(report.problems.is_empty(), "{report:?}");
    let (_volume, recovering) = timed(|| open(image))?;
    println!(
        "20000 files on {} TiB after a crash: fsck {checking:.2} s, recovery {recovering:.2} s",
        size >> 40
    );
    Ok(())
}
