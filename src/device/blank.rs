//! Whether a medium holds anything but zeros.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use crate::units::{BLOCK_BYTES, Block};

const CHUNK_BYTES: u64 = 1 << 20;
/// How much of each end of a device is read. Partition tables and superblocks lie there.
const END_BYTES: u64 = 64 << 20;
/// How many places between the ends are read: a few seconds of a hard disk's seeks.
const SAMPLES: u64 = 256;

/// Reads all of an image file but its holes.
pub(super) fn image(file: &File, bytes: u64) -> io::Result<bool> {
    let mut offset = 0;
    while offset < bytes {
        let data = match lseek(file, offset as libc::off_t, Whence::SeekData) {
            Ok(data) => data as u64,
            Err(Errno::ENXIO) => break,
            Err(errno) => return Err(errno.into()),
        };
        offset = lseek(file, data as libc::off_t, Whence::SeekHole)? as u64;
        if !all_zero(file, data..offset)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Reads a small range of a device whole, and of a large one both ends and samples between them.
pub(super) fn device(file: &File, range: Range<u64>) -> io::Result<bool> {
    if range.end - range.start <= 2 * END_BYTES + SAMPLES * CHUNK_BYTES {
        return all_zero(file, range);
    }
    let middle = range.start + END_BYTES..(range.end - END_BYTES) / BLOCK_BYTES * BLOCK_BYTES;
    let stride = (middle.end - middle.start) / SAMPLES / CHUNK_BYTES * CHUNK_BYTES;
    let samples = (0..SAMPLES).map(|n| middle.start + n * stride).map(|at| at..at + CHUNK_BYTES);
    for part in [range.start..middle.start, middle.end..range.end].into_iter().chain(samples) {
        if !all_zero(file, part)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn all_zero(file: &File, range: Range<u64>) -> io::Result<bool> {
    let blocks = CHUNK_BYTES.min(range.end - range.start).div_ceil(BLOCK_BYTES);
    let mut chunk = Block::zeroed_vec(blocks as usize);
    for offset in range.clone().step_by(CHUNK_BYTES as usize) {
        let length = CHUNK_BYTES.min(range.end - offset) as usize;
        // After a shorter read the rest of the buffer is still zeros, since any other byte ends the
        // loop.
        file.read_exact_at(&mut Block::bytes_mut(&mut chunk)[..length], offset)?;
        if chunk.iter().any(|block| *block != Block::ZERO) {
            return Ok(false);
        }
    }
    Ok(true)
}
