//! Copies a file's data out of a volume, keeping its holes and going round its damage.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Result;
use indicatif::ProgressBar;
use zonal::control::Browser;
use zonal::units::BLOCK_SIZE;
use zonal::{Attr, Ino};

use crate::maintenance::PIECE_BYTES;

/// Counts of bytes.
#[derive(Default)]
pub struct Copied {
    pub saved: u64,
    pub lost: u64,
}

/// Creates a file at `path` with the contents of `source`. Lost blocks become holes.
pub fn copy(files: Browser<'_>, source: &Attr, path: &Path, bar: &ProgressBar) -> Result<Copied> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.set_len(source.size)?;
    let (mut copier, mut end) =
        (Copier { files, ino: source.ino, file, copied: Copied::default() }, 0);
    while end < source.size
        && let Some(data) = files.next_data(source.ino, end)?
    {
        end = data.end;
        for offset in data.step_by(PIECE_BYTES) {
            let length = (end - offset).min(PIECE_BYTES as u64);
            copier.piece(offset, length as usize)?;
            bar.inc(length);
        }
    }
    Ok(copier.copied)
}

struct Copier<'a> {
    files: Browser<'a>,
    ino: Ino,
    file: File,
    copied: Copied,
}

impl Copier<'_> {
    /// A piece that cannot be read is halved until the bad blocks stand alone.
    fn piece(&mut self, offset: u64, length: usize) -> Result<()> {
        match self.files.read(self.ino, offset, length)? {
            Some(bytes) => {
                self.file.write_all_at(&bytes, offset)?;
                self.copied.saved += length as u64;
            }
            None if length <= BLOCK_SIZE => self.copied.lost += length as u64,
            None => {
                let half = (length / 2).next_multiple_of(BLOCK_SIZE);
                self.piece(offset, half)?;
                self.piece(offset + half as u64, length - half)?;
            }
        }
        Ok(())
    }
}
