//! Keeps a store through a shared mapping from being lost, on a mount with `nowriteback`.
//!
//! The kernel does not ask before such a store. But it reads a page before it maps it, and reads the
//! pages of a direct handle for nothing else. So each of those reads first makes sure that its blocks
//! can be written. An error becomes SIGBUS, as on ext4.

use std::collections::HashMap;

use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::error::Result;
use crate::units::{Ino, blocks_touched};
use crate::volume::Volume;

/// The blocks of each file that have been read for a mapping since it got its first writer.
#[derive(Default)]
pub struct Mappings(Mutex<HashMap<Ino, RangeSet<u64>>>);

impl Mappings {
    /// Reserves the holes in a range of bytes, and sets room aside for what a snapshot holds of it,
    /// or may come to hold.
    pub fn make_writable(&self, volume: &Volume, ino: Ino, offset: u64, length: u64) -> Result<()> {
        let length = length.min(volume.attr(ino)?.size.saturating_sub(offset));
        if length == 0 {
            return Ok(());
        }
        let blocks = blocks_touched(&(offset..offset + length));
        volume.reserve_holes(ino, offset..offset + length)?;
        let mut files = self.0.lock();
        let mapped = files.entry(ino).or_default();
        volume.add_mapped_blocks(ino, &Vec::from_iter(mapped.gaps(&blocks)))?;
        mapped.insert(blocks);
        Ok(())
    }

    /// Gives a file's room back, unless it `has_writers`. A mapping counts as one while it lasts.
    pub fn release(&self, volume: &Volume, ino: Ino, has_writers: impl FnOnce() -> bool) {
        let mut files = self.0.lock();
        if files.contains_key(&ino) && !has_writers() {
            let runs = files.remove(&ino).into_iter().flatten();
            volume.remove_mapped_blocks(runs.map(|run| run.end - run.start).sum());
        }
    }
}
