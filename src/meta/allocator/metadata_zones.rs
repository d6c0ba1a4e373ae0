//! The zones that checkpoints and the journal hold, and the room that is kept for them.

use std::collections::BTreeSet;

use crate::format::anchor::Root;
use crate::meta::journal::Journal;
use crate::units::ZoneId;
use crate::zones::table::{Role, ZoneTable};

pub struct MetadataZones {
    /// The zones of the anchored checkpoint and of the one being written.
    pub checkpoints: Vec<ZoneId>,
    /// The size in blocks of the checkpoint that room is kept for. It shrinks only when a
    /// checkpoint is anchored, since the journal may already have grown into that room.
    pub peak_checkpoint: u64,
}

impl MetadataZones {
    pub fn new(zones: &ZoneTable) -> MetadataZones {
        let checkpoint = zones.iter().filter(|(_, zone)| zone.role == Role::Checkpoint);
        MetadataZones { checkpoints: checkpoint.map(|(id, _)| id).collect(), peak_checkpoint: 0 }
    }

    pub fn keep_room_for(&mut self, checkpoint_blocks: u64) {
        self.peak_checkpoint = self.peak_checkpoint.max(checkpoint_blocks);
    }

    /// Frees what the anchors no longer lead to, now that both name `root`.
    pub fn release_replaced(
        &mut self,
        zones: &mut ZoneTable,
        journal: Option<&mut Journal>,
        root: &Root,
    ) {
        let current: BTreeSet<_> = root.checkpoint.zones.iter().collect();
        let mut freed: Vec<_> =
            self.checkpoints.extract_if(.., |zone| !current.contains(zone)).collect();
        match (journal, root.journal) {
            (Some(journal), Some(start)) => freed.extend(journal.trim(start)),
            // Nothing will be replayed, so nothing depends on the journal or on a dead zone.
            _ => {
                let journal = zones.iter().filter(|(_, zone)| zone.role == Role::Journal);
                freed.extend(journal.map(|(id, _)| id));
                zones.release_empty();
            }
        }
        freed.into_iter().for_each(|zone| zones.release(zone));
    }
}

pub fn take_journal_zone(zones: &mut ZoneTable) -> ZoneId {
    let free = zones.next_free_for_metadata();
    take_zone(zones, free, Role::Journal)
}

pub fn take_zone(zones: &mut ZoneTable, free: Option<ZoneId>, role: Role) -> ZoneId {
    let zone = free.expect("admission keeps free zones for the metadata");
    zones.take(zone, role).expect("a free zone can be taken");
    zone
}
