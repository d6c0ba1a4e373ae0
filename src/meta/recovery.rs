//! Builds the metadata from what is on the device. It writes nothing, so fsck uses it too.

use super::anchors::Anchors;
use super::checkpoint::{self, Loaded};
use super::metadata::Metadata;
use super::replay::{self, Replay};
use crate::device::queue::Queue;
use crate::device::{Tier, ZoneReport};
use crate::error::{Error, Result};
use crate::format::data_checksum;
use crate::format::op::Owner;
use crate::units::{Block, BlockAddr};
use crate::zones::table::Role;

/// Fewer wrong blocks than this at the end of a zone are taken for damage.
const STALE_BLOCKS: usize = 4;

pub struct Recovered {
    pub metadata: Metadata,
    /// The zones as the device reported them.
    pub report: Vec<ZoneReport>,
    pub checkpoint: Loaded,
    /// `None` if the volume was closed cleanly.
    pub replay: Option<Replay>,
    /// Why the hard disk must not be written to. The metadata is whole, and reads are verified.
    pub disk_fault: Option<String>,
}

/// Reads the anchors of a device that has just been opened.
pub fn read_anchors(queue: &Queue) -> Result<Anchors> {
    // A killed daemon leaves writes that can be read but would not survive a power cut.
    queue.device().flush()?;
    Anchors::read(queue)
}

pub fn recover(queue: &Queue, anchors: &Anchors) -> Result<Recovered> {
    let anchor = &anchors.newest;
    let mut report = queue.device().report()?;
    report.truncate(anchor.superblock.geometry().zones as usize);
    let mut metadata = Metadata::new(&anchor.superblock, &report);

    let root = &anchor.current;
    let checkpoint =
        checkpoint::load(queue, &root.checkpoint, &mut metadata).map_err(within("checkpoint"))?;
    for &zone in &root.checkpoint.zones {
        metadata.zones.claim(zone, Role::Checkpoint).map_err(within("checkpoint"))?;
    }
    let replay = root.journal.map(|start| {
        let replay = replay::replay(queue, &report, start, &mut metadata)?;
        replay.zones.iter().try_for_each(|&zone| metadata.zones.claim(zone, Role::Journal))?;
        Ok(replay)
    });
    let replay = replay.transpose().map_err(within("journal"))?;
    let behind =
        queue.device().pair().filter(|_| replay.is_some() && disk_is_behind(queue, &metadata));
    let disk_fault = behind.map(|pair| {
        format!(
            "the disk {} is stale or damaged: it lacks the last blocks that were flushed to it",
            pair.disk_path
        )
    });

    // Counters only rise, and the anchor's may be later than the last commit's.
    metadata.counters.resize(metadata.counters.len().max(anchor.counters.len()), 0);
    metadata
        .counters
        .iter_mut()
        .zip(&anchor.counters)
        .for_each(|(total, &other)| *total = other.max(*total));
    Ok(Recovered { metadata, report, checkpoint, replay, disk_fault })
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
            metadata
                .tree
                .extents(*ino, *block..block.saturating_add(1))
                .any(|extent| extent.address() == Some(at))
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

fn within(part: &str) -> impl Fn(Error) -> Error {
    move |error| Error::damaged(format!("the {part} is damaged: {error}"))
}
