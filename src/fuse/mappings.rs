//! Keeps a store through a shared mapping from being lost, on a mount with `nowriteback`.
//!
//! The kernel does not ask before such a store. But it drops a file's cached pages when a direct
//! handle is mapped, and the daemon sees each page that enters the cache after that. So while a file
//! may be mapped, the blocks of each such page are made sure of their room. An error becomes SIGBUS,
//! as on ext4. The handles that are opened meanwhile are direct too, so that only mappings and older
//! handles fill the cache.

use std::collections::HashMap;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::handles::Handles;
use crate::error::Result;
use crate::units::{Ino, blocks_touched};
use crate::volume::Volume;

/// The blocks of each file that have entered the cache while it may be mapped.
#[derive(Default)]
pub struct Mappings(Mutex<HashMap<Ino, RangeSet<u64>>>);

impl Mappings {
    /// Called as pages enter the cache. If the file may be mapped, this reserves their holes, and sets
    /// room aside for what a snapshot holds of them, or may come to hold.
    pub fn make_writable(
        &self,
        (volume, handles): (&Volume, &Handles),
        ino: Ino,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        if !handles.may_be_mapped(ino) {
            return Ok(());
        }
        let length = length.min(volume.attr(ino)?.size.saturating_sub(offset));
        if length == 0 {
            return Ok(());
        }
        let blocks = blocks_touched(&(offset..offset + length));
        volume.reserve_holes(ino, offset..offset + length)?;
        let mut files = self.0.lock();
        // The room may have been released meanwhile, and nobody would release it again.
        if handles.may_be_mapped(ino) {
            let mapped = files.entry(ino).or_default();
            volume.add_mapped_blocks(ino, &Vec::from_iter(mapped.gaps(&blocks)))?;
            mapped.insert(blocks);
        }
        Ok(())
    }

    /// Gives a file's room back, unless it may still be mapped.
    pub fn release(&self, (volume, handles): (&Volume, &Handles), ino: Ino) {
        let mut files = self.0.lock();
        if files.contains_key(&ino) && !handles.may_be_mapped(ino) {
            let runs = files.remove(&ino).into_iter().flatten();
            volume.remove_mapped_blocks(runs.map(|run| run.end - run.start).sum());
        }
    }
}
