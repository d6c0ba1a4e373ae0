//! Turns the mended draft into metadata, and makes that the volume.

use std::collections::BTreeSet;

use super::Source;
use super::draft::Draft;
use crate::check::accounts::PlacedExtent;
use crate::counters::COUNTERS;
use crate::device::queue::Queue;
use crate::device::{Condition, Tier};
use crate::error::{Error, Result};
use crate::format::MAX_NAME_BYTES;
use crate::format::anchor::Root;
use crate::format::checkpoint::CheckpointRef;
use crate::format::op::{Op, Place, Policies, ZoneRecord, ZoneState};
use crate::meta::anchors::Anchors;
use crate::meta::checkpoint::PendingCheckpoint;
use crate::meta::inode::FileKind;
use crate::meta::metadata::Metadata;
use crate::meta::structure;
use crate::policy::placement::MAX_SAVED_BYTES;
use crate::units::{Lsn, ZoneId};
use crate::zones::table::{Health, Role};

/// Zones that the metadata has no use for, and that the damaged volume still has.
#[derive(Default)]
pub struct Spared {
    /// The repair was worked out from these, so a second attempt needs them.
    pub needed: BTreeSet<ZoneId>,
    /// These hold older metadata or dead data, and are taken last.
    pub useful: BTreeSet<ZoneId>,
}

/// Builds the metadata with the operations of a checkpoint, which check everything once more.
/// `add_files` adds the inodes, which have the `placed` extents.
pub fn metadata(
    source: &Source<'_>,
    draft: &Draft,
    placed: &[PlacedExtent],
    add_files: impl FnOnce(&mut Metadata) -> Result<()>,
) -> Result<Metadata> {
    let mut metadata = source.empty_metadata();
    let mut counters = draft.counters.clone();
    counters.resize(COUNTERS, 0);
    counters.iter_mut().zip(&source.anchor.counters).for_each(|(a, &b)| *a = b.max(*a));
    metadata.apply(&Op::Progress { now: draft.now, next_ino: draft.next_ino, counters })?;
    let Policies { placement, victim, saved } = &draft.policies;
    if saved.len() <= MAX_SAVED_BYTES && placement.len() + victim.len() <= MAX_NAME_BYTES {
        metadata.policies = draft.policies.clone();
    }
    metadata.when.commit = Lsn(draft.lsn.0 + 1);

    let used: BTreeSet<ZoneId> = placed.iter().map(|extent| extent.at.zone).collect();
    let mut streams = Tier::BOTH.map(|tier| metadata.budget.streams_on(tier));
    for (&id, zone) in &draft.zones {
        let streams = &mut streams[metadata.zones.tier(id) as usize];
        let state = match zone.record.state {
            _ if !used.contains(&id) => ZoneState::Free,
            ZoneState::Open if *streams == 0 => ZoneState::Sealed { summary: None },
            state => state,
        };
        *streams -= u8::from(state == ZoneState::Open);
        metadata.apply(&Op::Zone(ZoneRecord { state, ..zone.record }))?;
        if matches!(state, ZoneState::Open | ZoneState::Sealed { summary: None }) {
            metadata.apply(&Op::Owners { zone: id, owners: zone.owners.clone() })?;
        }
    }
    add_files(&mut metadata)?;
    match structure::check(&metadata).first() {
        Some(flaw) => Err(Error::damaged(format!("the repair would leave a flaw: {flaw}"))),
        None => Ok(metadata),
    }
}

pub fn add_nodes(draft: &Draft, metadata: &mut Metadata) -> Result<()> {
    for (&ino, node) in &draft.nodes {
        metadata.apply(&Op::Inode(node.record.expect("every inode has been given a record")))?;
        for (name, value) in &node.xattrs {
            let (name, value) = (name.to_vec().into(), Some(value.to_vec().into()));
            metadata.apply(&Op::Xattr { ino, name, value })?;
        }
        for (name, &child) in &node.entries {
            metadata.apply(&Op::Link { directory: ino, name: name.to_vec().into(), ino: child })?;
        }
        if node.kind() == Some(FileKind::Symlink) {
            metadata.apply(&Op::Target { ino, target: node.target.to_vec().into() })?;
        }
        let extents = node.extents.extents().filter(|extent| extent.place != Place::Inline);
        metadata.apply(&Op::Map { ino, extents: extents.collect() })?;
        for (&block, bytes) in &node.inline {
            metadata.apply(&Op::Inline { ino, block, keep: 0, bytes: bytes.clone().into() })?;
        }
    }
    Ok(())
}

/// Writes the metadata as a checkpoint, in zones that neither it nor the damaged volume depends on.
pub fn write(source: &Source<'_>, mut metadata: Metadata, spared: &Spared) -> Result<Root> {
    let stranded = metadata.zones.stranded().count();
    let blocks = metadata
        .budget
        .checkpoint_blocks(metadata.namespace().totals().checkpoint_bytes(), stranded);
    let wanted = metadata.budget.zones_for(blocks) as usize;
    let free = metadata.zones.iter().filter(|(id, zone)| {
        (zone.role, zone.health) == (Role::Free, Health::Good) && !spared.needed.contains(id)
    });
    let mut free: Vec<_> =
        free.map(|(id, zone)| (spared.useful.contains(&id), zone.resets, id)).collect();
    free.sort_unstable();
    // The journal's device comes first, except for the zones that the next journal will need.
    let journal = metadata.budget.journal_zones(blocks) as usize;
    let room = metadata.zones.free_on(Tier::Fast).saturating_sub(journal);
    let (mut by_journal, elsewhere): (Vec<_>, Vec<_>) =
        free.into_iter().partition(|&(.., id)| metadata.zones.tier(id) == Tier::Fast);
    let journals = by_journal.split_off(room.min(by_journal.len()));
    let mut preferred = [by_journal, elsewhere].concat();
    preferred.sort_by_key(|&(useful, ..)| useful);
    let zones: Vec<_> =
        preferred.iter().chain(&journals).take(wanted).map(|&(.., id)| id).collect();
    if zones.len() < wanted {
        return Err(Error::damaged("too few zones are free for a repair; copy the volume off"));
    }
    zones.iter().try_for_each(|&zone| metadata.zones.take(zone, Role::Checkpoint))?;

    // Whatever else is active holds a slot that will be needed.
    for ((id, zone), report) in metadata.zones.iter().zip(&source.report) {
        if is_active(report.condition) && zone.role != Role::Open {
            source.queue.finish(id);
        }
    }
    source.queue.counters.carry_over(&metadata.counters);
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    let checkpoint =
        CheckpointRef { salt: high ^ low, lsn: metadata.when.commit, blocks: 0, zones };
    PendingCheckpoint::of(&metadata, checkpoint).write(source.queue)
}

fn is_active(condition: Condition) -> bool {
    matches!(condition, Condition::Open | Condition::Closed)
}

/// Makes sure that an anchor can be written, whatever a crash left active. Finishing a zone changes
/// nothing in it, and a mount takes up a data zone that it finds finished.
pub fn free_a_slot(source: &Source<'_>) {
    let Source { queue, anchor, report } = source;
    for tier in anchor.superblock.tiers() {
        let limit = queue.device().member(tier).geometry().max_active as usize;
        let zones = (0..).map(ZoneId).zip(report).filter(|&(id, _)| queue.tier(id) == tier);
        let active: Vec<_> = zones.filter(|(_, zone)| is_active(zone.condition)).collect();
        let surplus = if limit == 0 { 0 } else { (active.len() + 1).saturating_sub(limit) };
        for (index, &(id, _)) in active.iter().enumerate() {
            if index < surplus || anchor.superblock.anchor_zones(tier).contains(&id) {
                queue.finish(id);
            }
        }
    }
}

/// Makes both anchors name the repaired root, with none before it to fall back on.
pub fn anchor(queue: &Queue, anchors: &mut Anchors, root: Root) -> Result<()> {
    (anchors.newest.current, anchors.newest.previous) = (Root::default(), None);
    anchors.update(queue, root)
}
