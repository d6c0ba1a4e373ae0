//! File data on its way to a zone.

use std::ops::Range;

use crate::blocks::Blocks;
use crate::device::queue::Buffer;
use crate::format::data_checksums;
use crate::units::Ino;

/// Consecutive blocks of a file, with their checksums.
#[derive(Clone)]
pub struct FileBlocks {
    pub ino: Ino,
    pub start: u64,
    pub data: Buffer,
    pub checksums: Vec<u32>,
}

impl FileBlocks {
    pub fn new(ino: Ino, start: u64, data: Blocks) -> FileBlocks {
        FileBlocks { ino, start, checksums: data_checksums(ino, start, &data), data: data.into() }
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.checksums.len() as u64
    }

    /// The part that holds the file's blocks in `range`.
    pub fn part(&self, range: Range<u64>) -> FileBlocks {
        let within = (range.start - self.start) as usize..(range.end - self.start) as usize;
        let (data, checksums) = (self.data.slice(within.clone()), self.checksums[within].to_vec());
        FileBlocks { ino: self.ino, start: range.start, data, checksums }
    }
}
