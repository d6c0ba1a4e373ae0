//! Seeks in files whose state in the kernel differs from the volume's.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::copy_file_range;
use nix::unistd::{Whence, lseek};

const PIECE: u64 = 256 << 10;
const PIECES: u64 = 24;
const REFUSALS: usize = 200;

pub fn check(directory: &Path) {
    holes_among_dirty_pages(directory);
    end_after_refused_writes(directory);
}

/// The kernel has lengthened the file for each copy before the daemon can refuse it.
fn end_after_refused_writes(directory: &Path) {
    let [source, log, ballast] = ["source", "log", "ballast"].map(|name| directory.join(name));
    fs::write(&source, [1; 8192]).unwrap();
    let (source_file, mut log_file) = (File::open(&source).unwrap(), File::create(&log).unwrap());
    let mut ballast_file = File::create(&ballast).unwrap();
    crate::take_space(directory, &ballast_file, 0);
    ballast_file.seek(SeekFrom::End(0)).unwrap();
    while ballast_file.write(&[1; 4096]).is_ok() {}

    let (mut size, mut refusals) = (0, 0);
    while refusals < REFUSALS {
        match copy_file_range(&source_file, Some(&mut 0), &log_file, None, 8192) {
            Ok(copied) => size += copied as u64,
            Err(Errno::ENOSPC) => refusals += 1,
            Err(error) => panic!("cannot copy: {error}"),
        }
        assert_eq!(log_file.seek(SeekFrom::End(0)).expect("a seek needs no space"), size);
    }
    [source, log, ballast].iter().for_each(|path| fs::remove_file(path).unwrap());
}

fn holes_among_dirty_pages(directory: &Path) {
    for round in 0..4 {
        let file = File::create(directory.join(format!("sparse-{round}"))).unwrap();
        let start = |piece: u64| (2 * piece + 1) * PIECE;
        (0..PIECES)
            .for_each(|piece| file.write_all_at(&[1; PIECE as usize], start(piece)).unwrap());
        // The first seek of an odd round has the whole file written back, and its last piece last.
        let first = if round % 2 == 0 { PIECES - 1 } else { 0 };
        for piece in [first].into_iter().chain((0..PIECES).rev()) {
            let seek = |from: u64, whence| lseek(&file, from as i64, whence).unwrap() as u64;
            assert_eq!(seek(start(piece) - PIECE, Whence::SeekData), start(piece));
            assert_eq!(seek(start(piece), Whence::SeekHole), start(piece) + PIECE);
        }
    }
}
