//! Reads what is left of a checkpoint. Its records are in order, so the two on either side of a
//! missing page say what the page can have held.

use super::Source;
use super::draft::{ALL_BLOCKS, Draft, subject};
use crate::format::NUMBER_LIMIT;
use crate::format::checkpoint::CheckpointRef;
use crate::format::op::{Op, Owner};
use crate::meta::checkpoint;
use crate::meta::inode::FileKind;
use crate::units::{Ino, Lsn, ZoneId};

/// A place in a checkpoint, in the order of writing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Position {
    Preamble,
    Zone(ZoneId),
    Owners(ZoneId),
    /// An inode's record.
    Inode(Ino),
    /// Its attributes, and its extents, entries or target.
    Body(Ino),
    Inline(Ino),
    /// The snapshots, and what they keep.
    History,
    End,
}

impl Position {
    fn of(op: &Op) -> Position {
        match (op, subject(op)) {
            (Op::Zone(record), _) => Position::Zone(record.zone),
            (Op::Owners { zone, .. }, _) => Position::Owners(*zone),
            (Op::Inode(_), Some(ino)) => Position::Inode(ino),
            (Op::Inline { .. }, Some(ino)) => Position::Inline(ino),
            (Op::Snapshot { .. } | Op::Kept { .. }, _) => Position::History,
            (_, Some(ino)) => Position::Body(ino),
            (_, None) => Position::Preamble,
        }
    }
}

pub fn read(source: &Source<'_>, checkpoint: &CheckpointRef) -> Draft {
    let mut draft = Draft { whole: true, ..Draft::new(source) };
    draft.lsn = checkpoint.lsn.min(Lsn(u64::MAX / 4));
    let (mut last, mut in_gap) = (Position::Preamble, false);
    // For each zone that has lost some of its owners to a gap, how many were read before the gap.
    let mut cut_owners = Vec::new();
    let read = checkpoint::read(source.queue, checkpoint, |op| {
        let Ok(op) = op else {
            in_gap = true;
            return Ok(());
        };
        if op.is_optional() {
            // A repair verifies all data, so it has no use for records of damage.
            return Ok(());
        }
        let position = Position::of(&op);
        if std::mem::take(&mut in_gap) {
            mark_unknown_between(source, &mut draft, last, position);
            if let Position::Owners(id) = position {
                cut_owners.extend(draft.zones.get(&id).map(|zone| (id, zone.owners.len())));
            }
        }
        last = position;
        draft.apply(op, false);
        Ok(())
    });
    if in_gap || read.is_err() {
        mark_unknown_between(source, &mut draft, last, Position::End);
    }
    // A zone's last owners belong to its last blocks.
    for (id, before) in cut_owners.into_iter().rev() {
        let zone = draft.zones.get_mut(&id).expect("zones are never removed");
        let lacking = (zone.record.length as usize).saturating_sub(zone.owners.len());
        let at = before.min(zone.owners.len());
        zone.owners.splice(at..at, std::iter::repeat_n(Owner::NOBODY, lacking));
    }
    draft
}

/// Marks as unknown whatever would lie between two records that were read.
fn mark_unknown_between(source: &Source<'_>, draft: &mut Draft, from: Position, to: Position) {
    use Position::*;
    draft.whole = false;
    draft.history.may_keep_more |= to >= History && source.anchor.features.has_snapshots();
    if from == History {
        return;
    }
    if from < Owners(ZoneId(0)) {
        let start = if let Zone(zone) = from { zone.0 } else { 0 };
        let end = match to {
            Preamble => 0,
            Zone(zone) => zone.0.min(draft.zone_count),
            _ => draft.zone_count,
        };
        let earlier = Some(draft.missing_zones.start).filter(|_| !draft.missing_zones.is_empty());
        draft.missing_zones = earlier.unwrap_or(start)..end.max(draft.missing_zones.end);
    }
    let first = match from {
        Preamble | Zone(_) | Owners(_) => Some(Ino::ROOT),
        Inode(ino) | Body(ino) => {
            if let Some(node) = draft.nodes.get_mut(&ino) {
                let read_to = node.extents.extents().last().map_or(0, |extent| extent.end());
                let start = if node.unknown.is_empty() { read_to } else { node.unknown.start };
                node.unknown = start..NUMBER_LIMIT;
            }
            Some(ino)
        }
        Inline(_) | History | End => None,
    };
    let last = match to {
        Preamble | Zone(_) | Owners(_) => None,
        Inode(ino) => Some(Ino(ino.0.saturating_sub(1))),
        Body(ino) => Some(ino),
        Inline(_) | History | End => Some(Ino(NUMBER_LIMIT - 1)),
    };
    draft.missing.extend(first.zip(last).map(|(first, last)| first..=last));

    // An inline block may have been in any hole of these files.
    let first = if let Inline(ino) = from { ino } else { Ino::ROOT };
    let last = match to {
        Inline(ino) => ino,
        History | End => Ino(NUMBER_LIMIT),
        _ => return,
    };
    for (_, node) in draft.nodes.range_mut(first..=last.max(first)) {
        if node.kind() == Some(FileKind::File) {
            node.unknown = ALL_BLOCKS;
        }
    }
}
