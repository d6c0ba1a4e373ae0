//! Repair: builds sound metadata in memory from whatever can be read, and commits it.
//!
//! Invariants:
//! - Nothing that the repair was worked out from is overwritten before the anchors name its result.
//!   So a power cut leaves the volume as it was, or repaired.
//! - What is not known never reads as zeros or as other bytes. It becomes a lost extent; and a file
//!   whose bytes cannot all be vouched for gives up its name and goes to lost+found.

mod checkpoint;
mod commit;
mod contents;
mod data_zone;
mod draft;
mod history;
mod journal;
mod names;
mod node;
mod outcome;
mod source;
mod summaries;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::commit::Spared;
use self::draft::Draft;
use self::outcome::Outcome;
use self::source::Source;
use super::{DamagedFile, Depth, Findings, Progress, Report, accounts, examine};
use crate::device::queue::Queue;
use crate::device::{Condition, ZonedDevice};
use crate::error::{Error, Result, advice};
use crate::format::op::ZoneState;
use crate::meta::anchors::Anchors;
use crate::meta::metadata::Metadata;
use crate::meta::recovery;
use crate::units::{Lsn, ZoneId};

/// Which repairs may be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permit {
    /// Only a repair that gives nothing up.
    Lossless,
    Any,
}

/// Checks a volume, repairs it if that is needed and permitted, and checks it again. A repair that
/// goes beyond the superblock verifies all data, whatever the depth.
pub fn repair(
    device: Arc<dyn ZonedDevice>,
    permit: Permit,
    depth: Depth,
    progress: Progress<'_>,
) -> Result<Report> {
    let queue = Queue::new(device);
    let Findings { mut report, superblock } = examine(&queue, depth, progress)?;
    if report.problems.is_empty() && superblock.is_empty() {
        return Ok(report);
    }
    let mut outcome = Outcome::default();
    let damaged_copies = superblock.iter().filter(|finding| finding.is_damage()).count();
    let only_superblock = report.problems.len() == damaged_copies;
    match mend(&queue, permit, only_superblock, &mut outcome, progress) {
        Ok(()) => {}
        Err(Error::Damaged(reason)) => {
            report.notes.push(format!("nothing was changed: {reason}"));
            return Ok(report);
        }
        Err(other) => return Err(other),
    }
    let mut after = examine(&queue, Depth::Metadata, progress)?.report;
    let torn = superblock.iter().filter(|finding| !finding.is_damage());
    after.repaired = torn.map(ToString::to_string).chain(report.problems).collect();
    after.notes.append(&mut outcome.notes);
    if only_superblock {
        after.verified_bytes = report.verified_bytes;
    } else {
        (after.verified_bytes, after.damaged_files) = (after.live_bytes, outcome.damaged_files);
    }
    Ok(after)
}

/// [`Error::Damaged`] means that there is no repair to make, and that nothing was written.
fn mend(
    queue: &Queue,
    permit: Permit,
    only_superblock: bool,
    outcome: &mut Outcome,
    progress: Progress<'_>,
) -> Result<()> {
    let mut anchors = Anchors::read(queue)
        .map_err(|_| Error::damaged("no superblock is left; restore the volume from a backup"))?;
    let source = Source::new(queue, &anchors.newest)?;
    check_writable(&source)?;
    if only_superblock {
        queue.counters.carry_over(&anchors.newest.counters);
        commit::free_a_slot(&source);
        return anchors.update(queue, anchors.newest.current.clone());
    }
    let (metadata, spared) = rebuild(&source, outcome, progress)?;
    // Blocks that cannot be read are given up only if every device still answers.
    recovery::read_anchors(queue)?;
    if outcome.lossy && permit == Permit::Lossless {
        return Err(Error::damaged(format!(
            "a repair would give up data; {}",
            advice("run fsck-zonal -y to make it", "permit that to make it")
        )));
    }
    let root = commit::write(&source, metadata, &spared)?;
    commit::anchor(queue, &mut anchors, root)
}

/// The metadata that a repair would commit, and the files that it would list. Nothing is written.
pub fn salvage(queue: &Queue, anchors: &Anchors) -> Result<(Metadata, Vec<DamagedFile>)> {
    let mut outcome = Outcome::default();
    let (metadata, _) =
        rebuild(&Source::new(queue, &anchors.newest)?, &mut outcome, &mut |_, _| {})?;
    Ok((metadata, outcome.damaged_files))
}

fn check_writable(Source { anchor, report, .. }: &Source<'_>) -> Result<()> {
    if anchor.features.read_only_compatible != 0 {
        return Err(Error::Refused(
            "the volume has features that this program can only read; use a newer Zonal".into(),
        ));
    }
    let failed = |zone: ZoneId| {
        matches!(report[zone.index()].condition, Condition::ReadOnly | Condition::Offline)
    };
    let superblock = &anchor.superblock;
    if superblock.tiers().flat_map(|tier| superblock.anchor_zones(tier)).any(failed) {
        return Err(Error::damaged("a superblock's zone has failed; copy the volume off"));
    }
    Ok(())
}

fn rebuild(
    source: &Source<'_>,
    outcome: &mut Outcome,
    progress: Progress<'_>,
) -> Result<(Metadata, Spared)> {
    let current = &source.anchor.current;
    let mut spared = Spared::default();
    spared.needed.extend(&current.checkpoint.zones);

    let mut older = older_state(source, &mut spared.useful);
    let mut draft = checkpoint::read(source, &current.checkpoint);
    if !draft.whole {
        spared.needed.append(&mut spared.useful);
        if older.whole {
            outcome
                .notes
                .push("rebuilt the checkpoint from the one before it and its journal".into());
            draft = std::mem::replace(&mut older, Draft::new(source));
        } else {
            outcome.loss("part of the checkpoint is lost, with names and attributes in it".into());
            summaries::find_extents(source, &mut draft);
        }
    }
    if let Some(start) = current.journal {
        let read = journal::apply(source, start, None, &mut draft);
        spared.needed.extend(read.zones);
        for at in read.gaps {
            outcome.loss(format!(
                "changes in the journal at {at} are lost; a file that only they changed may be as \
                 it was before them, or missing"
            ));
        }
        summaries::explain_gaps(source, &mut draft);
    }
    draft.borrow_from(&older);
    let intact = draft.history.take_intact(draft.whole, outcome);
    let placed = |intact: &Metadata| accounts::placed(&intact.namespace());
    let holding_data = intact.as_ref().map_or_else(|| Ok(draft.placed()), placed)?;
    spared.needed.extend(holding_data.iter().map(|extent| extent.at.zone));
    let used = draft.zones.iter().filter(|(_, zone)| zone.record.state != ZoneState::Free);
    spared.useful.extend(used.map(|(id, _)| id));

    if let Some(mut intact) = intact {
        let bad = contents::verify(source, &mut draft, &older, &holding_data, progress);
        history::lose(&mut intact, &bad, outcome)?;
        let files = |metadata: &mut Metadata| history::copy(&intact, metadata);
        return Ok((commit::metadata(source, &draft, &placed(&intact)?, files)?, spared));
    }
    let lost_before = draft.lost_blocks();
    contents::decide(source, &mut draft, &older, progress);
    outcome.lossy |= draft.lost_blocks() != lost_before;
    names::mend(&mut draft, &older, outcome);
    let files = |metadata: &mut Metadata| commit::add_nodes(&draft, metadata);
    Ok((commit::metadata(source, &draft, &draft.placed(), files)?, spared))
}

/// The state at the current checkpoint, as far as the checkpoint before it and the journal between
/// the two still give it. Their zones are added to `zones`.
fn older_state(source: &Source<'_>, zones: &mut BTreeSet<ZoneId>) -> Draft {
    let Some(root) = &source.anchor.previous else { return Draft::new(source) };
    let until: Lsn = source.anchor.current.checkpoint.lsn;
    let mut draft = checkpoint::read(source, &root.checkpoint);
    zones.extend(&root.checkpoint.zones);
    if let Some(start) = root.journal {
        zones.extend(journal::apply(source, start, Some(until), &mut draft).zones);
    }
    draft.whole &= draft.lsn == until;
    draft
}
