//! Notices, after a crash, that the hard disk is an older copy of the volume's own.

use crate::device::Tier;
use crate::device::queue::Queue;
use crate::format::data_checksum;
use crate::format::op::Owner;
use crate::meta::metadata::Metadata;
use crate::units::{Block, BlockAddr};
use crate::zones::table::Role;

/// Fewer wrong blocks than this at the end of a zone are taken for damage.
const STALE_BLOCKS: usize = 4;

/// Describes the disk if it lacks blocks that the replayed journal says were flushed to it.
pub fn find_stale(queue: &Queue, metadata: &Metadata) -> Option<String> {
    let pair = queue.device().pair().filter(|_| disk_is_behind(queue, metadata))?;
    Some(format!(
        "the disk {} is stale or damaged: it lacks the last blocks that were flushed to it",
        pair.disk_path
    ))
}

/// Anchors cannot show that the disk is a copy made since the last checkpoint. The end of an open
/// zone does: what the replay kept was flushed or verified, so no power cut explains its absence.
/// Damage to those blocks looks the same.
fn disk_is_behind(queue: &Queue, metadata: &Metadata) -> bool {
    let open =
        metadata.zones.owners().iter().filter(|&(&id, _)| {
            (queue.tier(id), metadata.zones[id].role) == (Tier::Disk, Role::Open)
        });
    open.into_iter().any(|(zone, owners)| {
        let is_live = |&(at, Owner { ino, block, .. }): &(BlockAddr, &Owner)| {
            !metadata.still_at(*ino, *block..block.saturating_add(1), at).is_empty()
        };
        let is_wrong = |&(at, owner): &(BlockAddr, &Owner)| {
            let mut data = Block::zeroed_vec(1);
            queue.read(at, &mut data).is_ok()
                && data_checksum(owner.ino, owner.block, &data[0]) != owner.checksum
        };
        let blocks = owners.iter().enumerate().map(|(n, owner)| (zone.at(n as u32), owner));
        blocks.rev().filter(is_live).take(STALE_BLOCKS).filter(is_wrong).count() == STALE_BLOCKS
    })
}
