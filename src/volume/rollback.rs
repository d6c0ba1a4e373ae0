//! Takes a volume that nobody else uses back to a snapshot.
//!
//! The volume is closed and then changed in memory, and one update of the anchors makes a checkpoint
//! of that the volume. A closed volume frees no zone, so a power cut leaves the old state or the new.

use super::Volume;
use crate::error::{Error, Result, ensure_sound};
use crate::format::op::cost;
use crate::meta::allocator::Need;
use crate::meta::changes::ChangeCounts;
use crate::meta::checkpoint;
use crate::meta::structure;
use crate::units::{SnapshotId, bytes_in};

/// What a rollback discards.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Discarded {
    /// The snapshots that were taken later, the oldest first.
    pub snapshots: Vec<String>,
    pub changes: ChangeCounts,
    /// The data that has been written or reserved since.
    pub bytes: u64,
}

impl Volume {
    /// What a rollback to a snapshot would discard.
    #[doc(hidden)]
    pub fn plan_rollback(&self, name: &str) -> Result<Discarded> {
        let now = self.core.store.frozen_namespace();
        let id = now.snapshot_named(name.as_bytes()).ok_or(Error::NotFound)?;
        let later = now.snapshots().into_iter().skip_while(|snapshot| snapshot.id != id).skip(1);
        let (before, after) = (now.totals(), now.rolled_back_to(id)?.totals());
        let blocks = [before, after].map(|totals| totals.blocks + totals.history.usage.blocks);
        Ok(Discarded {
            snapshots: later.filter_map(|snapshot| snapshot.name().map(Into::into)).collect(),
            changes: now.count_changes_since(id)?,
            bytes: bytes_in(blocks[0].saturating_sub(blocks[1])),
        })
    }

    /// Closes the volume with the files that a snapshot has. That snapshot and the earlier ones stay.
    #[doc(hidden)]
    pub fn roll_back_to_snapshot(self, name: &str) -> Result<()> {
        let id = self.core.store.lock().namespace().snapshot_named(name.as_bytes());
        let (core, id) = (&self.core, id.ok_or(Error::NotFound)?);
        self.stop_threads();
        self.make_room_for_rollback(id)?;
        self.close()?;
        let mut anchors = core.anchors.lock();
        let is_clean = anchors.newest.current.journal.is_none();
        ensure_sound!(is_clean, "a checkpoint cannot be read back, so nothing was rolled back");
        let pending = core.store.lock().roll_back(id)?;
        let root = pending.write(&core.queue)?;
        checkpoint::verify(&core.queue, &root.checkpoint)?;
        core.replace_root_for_good(&mut anchors, root)
    }

    /// Deleted inodes come back, and are promised room again, so a checkpoint may need more zones.
    fn make_room_for_rollback(&self, snapshot: SnapshotId) -> Result<()> {
        let now = self.core.store.frozen_namespace();
        let then = now.rolled_back_to(snapshot)?;
        if let Some(flaw) = structure::check_tree(&then).first() {
            return Err(Error::damaged(format!("the snapshot is damaged: {flaw}; run fsck-zonal")));
        }
        let growth =
            then.totals().checkpoint_bytes().saturating_sub(now.totals().checkpoint_bytes());
        let need = Need { extents: growth.div_ceil(cost::EXTENT), ..Need::NOTHING };
        self.core.begin_with(|_| Ok(need)).map(drop)
    }
}
