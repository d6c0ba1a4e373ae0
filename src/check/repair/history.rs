//! Brings snapshots through a repair.
//!
//! A snapshot is the live files less what has changed since, so it is known only if every operation
//! is. While none is missing, they are also applied to real metadata, whose files and snapshots the
//! repair then takes over. Otherwise the snapshots are given up.

use std::collections::BTreeMap;

use super::{Outcome, Source};
use crate::check::accounts::PlacedExtent;
use crate::check::snapshots;
use crate::error::Result;
use crate::format::op::{Extent, Op, Piece, Place};
use crate::meta::metadata::Metadata;
use crate::meta::{checkpoint, structure};
use crate::units::SnapshotId;
use crate::zones::table::Role;

/// What a draft knows of the snapshots.
#[derive(Default)]
pub struct History {
    /// The volume as a mount would build it, if it has snapshots and no operation is missing.
    exact: Option<Metadata>,
    names: BTreeMap<SnapshotId, String>,
    /// The blocks that the checkpoint says they keep.
    pub kept: Vec<PlacedExtent>,
    /// Whether a missing part of the checkpoint may have listed more.
    pub may_keep_more: bool,
}

impl History {
    pub fn new(source: &Source<'_>) -> History {
        let exact = source.anchor.features.has_snapshots().then(|| source.empty_metadata());
        History { exact, ..History::default() }
    }

    pub fn exact(&self) -> Option<&Metadata> {
        self.exact.as_ref()
    }

    /// Follows an operation. `is_whole` says that none before it is missing.
    pub fn apply(&mut self, op: &Op, is_whole: bool) {
        match *op {
            Op::Snapshot { ref record, .. } => {
                self.names.extend(record.name().map(|name| (record.id, name.into())));
            }
            Op::DropSnapshot { snapshot } => drop(self.names.remove(&snapshot)),
            Op::Kept { ino, piece: Piece::Extents(ref extents), .. } => {
                self.kept
                    .extend(extents.iter().filter_map(|&extent| PlacedExtent::of(ino, extent)));
            }
            _ => {}
        }
        self.exact.take_if(|exact| !is_whole || follow(exact, op).is_err());
    }

    /// The metadata with its snapshots, if it has any and they can be kept.
    pub fn take_intact(&mut self, is_whole: bool, outcome: &mut Outcome) -> Option<Metadata> {
        let is_sound = |exact: &Metadata| {
            let files = exact.namespace();
            files.has_history()
                && structure::check_tree(&files).is_empty()
                && snapshots::flaws(&files).is_empty()
        };
        let intact = self.exact.take().filter(|exact| is_whole && is_sound(exact));
        if intact.is_none() && (self.may_keep_more || !self.names.is_empty()) {
            let names: String = self.names.values().map(|name| format!(" {name:?}")).collect();
            outcome.loss(format!(
                "the snapshots{names} are given up, since they depend on metadata that is lost"
            ));
        }
        intact
    }
}

fn follow(exact: &mut Metadata, op: &Op) -> Result<()> {
    // The zone was free when this was journalled, whichever commit confirmed that.
    if let Op::OpenZone { zone, .. } = *op
        && exact.zones.get(zone)?.role != Role::Free
    {
        exact.zones.release_empty();
    }
    exact.apply(op)
}

/// Gives up the blocks that are `bad`, whichever version of a file has them, and lists the files.
pub fn lose(intact: &mut Metadata, bad: &[PlacedExtent], outcome: &mut Outcome) -> Result<()> {
    for &PlacedExtent { at: from, blocks, ino, start } in bad {
        let extent = Extent::unplaced(start, blocks, Place::Lost);
        intact.apply(&Op::Move { ino, from, extent, checksums: Vec::new() })?;
        outcome.lossy = true;
    }
    let files = snapshots::damaged_files(&intact.namespace(), &[])?;
    outcome.damaged_files = files.into_iter().map(|(file, _)| file).collect();
    // Staged appends continue the files as they were, so they fit only if nothing has been lost.
    for ino in intact.namespace().claims()?.into_iter().filter(|_| outcome.lossy) {
        intact.apply(&Op::Delete { ino })?;
        outcome.notes.push("the writes that a killed process had staged are given up".into());
    }
    Ok(())
}

/// Builds the files and the snapshots again. Their data has been verified, so none is marked damaged.
pub fn copy(intact: &Metadata, to: &mut Metadata) -> Result<()> {
    checkpoint::tree_ops(&intact.namespace(), |mut op| {
        if let Op::Kept { piece: Piece::Extents(extents), .. } = &mut op {
            extents.iter_mut().for_each(|extent| extent.state = 0);
        }
        to.apply(&op)
    })
}
