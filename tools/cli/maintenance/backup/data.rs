//! Copies a file's data out of a volume, keeping its holes and going round its damage.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Result;
use indicatif::ProgressBar;
use zonal::units::BLOCK_SIZE;
use zonal::{Error, Seek};

use crate::maintenance::PIECE_BYTES;

/// Counts of bytes.
#[derive(Default)]
pub struct Copied {
    pub saved: u64,
    pub lost: u64,
}

/// Creates a file at `path` with the contents of `source`. Lost blocks become holes.
pub fn copy(source: &zonal::File, path: &Path, bar: &ProgressBar) -> Result<Copied> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let size = source.attr()?.size;
    file.set_len(size)?;
    let mut copier = Copier { source, file, copied: Copied::default() };
    let (mut buffer, mut end) = (vec![0; size.min(PIECE_BYTES as u64) as usize], 0);
    while let Some(start) = source.find(end, Seek::Data)? {
        end = source.find(start, Seek::Hole)?.unwrap_or(size);
        for offset in (start..end).step_by(PIECE_BYTES) {
            let length = (end - offset).min(PIECE_BYTES as u64);
            copier.piece(offset, &mut buffer[..length as usize])?;
            bar.inc(length);
        }
    }
    Ok(copier.copied)
}

struct Copier<'a> {
    source: &'a zonal::File,
    file: File,
    copied: Copied,
}

impl Copier<'_> {
    /// A piece that cannot be read is halved until the bad blocks stand alone.
    fn piece(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.source.read_at(offset, buffer) {
            Ok(length) => {
                self.file.write_all_at(&buffer[..length], offset)?;
                self.copied.saved += length as u64;
            }
            Err(Error::Damaged(_) | Error::Io(_)) if buffer.len() <= BLOCK_SIZE => {
                self.copied.lost += buffer.len() as u64;
            }
            Err(Error::Damaged(_) | Error::Io(_)) => {
                let half = (buffer.len() / 2).next_multiple_of(BLOCK_SIZE);
                let (first, second) = buffer.split_at_mut(half);
                self.piece(offset, first)?;
                self.piece(offset + half as u64, second)?;
            }
            Err(other) => return Err(other.into()),
        }
        Ok(())
    }
}
