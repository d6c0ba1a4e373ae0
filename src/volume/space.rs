//! How full a volume is.

use super::Volume;
use crate::format::op::cost;
use crate::meta::allocator::Need;
use crate::meta::footprint;
use crate::units::bytes_in;
use crate::zones::budget::metadata_charge;

/// How full a volume is, as statfs(2) reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// What users may fill.
    pub capacity_bytes: u64,
    /// What they have filled or reserved, with the charge for inodes, names and xattrs, and what
    /// snapshots hold.
    pub used_bytes: u64,
    /// What can be written to a new file.
    pub available_bytes: u64,
    /// The inodes that exist.
    pub inodes: u64,
    /// The empty files, with short names, that could still be created.
    pub available_inodes: u64,
}

impl Volume {
    /// How full the volume is.
    pub fn space(&self) -> Space {
        let store = self.core.store.lock();
        let (capacity, used) = (store.room().capacity(), store.room().used_after(Need::NOTHING));
        // One block is held back for the inode and the name of the file that takes the rest.
        let available = store.room().writable_blocks(false).saturating_sub(1);
        let per_thousand_files = metadata_charge(1000 * (cost::INODE + cost::ENTRY + 32));
        Space {
            capacity_bytes: bytes_in(capacity),
            used_bytes: bytes_in(used),
            available_bytes: bytes_in(available),
            inodes: store.namespace().totals().inodes,
            available_inodes: (available * 1000 / per_thousand_files)
                .min(store.room().spare_memory() / footprint::EMPTY_FILE),
        }
    }
}
