//! SEEK_DATA and SEEK_HOLE on a file whose pages are all dirty.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::unistd::{Whence, lseek};

const PIECE: u64 = 256 << 10;
const PIECES: u64 = 24;

pub fn check(directory: &Path) {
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
