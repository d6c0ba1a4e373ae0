//! fsck: checks and repairs a volume that is not mounted.
//!
//! It loads the volume as a mount would, and then counts everything again from the extents up,
//! with none of the code that keeps the accounts.

mod accounts;
mod data;
mod paths;
mod repair;
mod report;
mod snapshots;
mod superblock;

use std::sync::Arc;

use self::accounts::PlacedExtent;
pub use self::repair::{Permit, repair, salvage};
pub use self::report::{DamagedFile, Depth, Fate, Progress, Report};
use crate::device::ZonedDevice;
use crate::device::queue::Queue;
use crate::error::{Error, Result};
use crate::format::page::Soundness;
use crate::meta::metadata::Metadata;
use crate::meta::recovery::{self, Recovered};
use crate::meta::structure;
use crate::units::BLOCK_BYTES;

/// Checks all metadata and, given somewhere to report progress, every data block too.
pub fn check(device: Arc<dyn ZonedDevice>, verify_data: Option<Progress<'_>>) -> Result<Report> {
    match verify_data {
        Some(progress) => check_to(device, Depth::Data, progress),
        None => check_to(device, Depth::Metadata, &mut |_, _| {}),
    }
}

/// Damage goes into the report; an error means that the check could not be made.
pub fn check_to(
    device: Arc<dyn ZonedDevice>,
    depth: Depth,
    progress: Progress<'_>,
) -> Result<Report> {
    Ok(examine(&Queue::new(device), depth, progress)?.report)
}

/// A report, with what repair needs to know of it.
#[derive(Default)]
struct Findings {
    report: Report,
    /// What is wrong with the superblock's copies. The report has it too.
    superblock: Vec<superblock::Finding>,
}

fn examine(queue: &Queue, depth: Depth, progress: Progress<'_>) -> Result<Findings> {
    let mut findings = Findings::default();
    let Findings { report, superblock } = &mut findings;
    let loaded = recovery::read_anchors(queue).and_then(|anchors| {
        *superblock = superblock::check(queue, &anchors)?;
        for finding in &*superblock {
            let list = if finding.is_damage() { &mut report.problems } else { &mut report.notes };
            list.push(finding.to_string());
        }
        recovery::recover(queue, &anchors)
    });
    match loaded {
        Ok(recovered) => {
            let metadata = &recovered.metadata;
            report.add_recovery_findings(&recovered)?;
            report.problems.extend(structure::check(metadata).iter().map(ToString::to_string));
            report.problems.extend(snapshots::flaws(&metadata.namespace()));
            let placed = accounts::check(metadata, report)?;
            let bad = data::check(queue, metadata, &placed, depth, report, progress);
            report.add_damaged_files(metadata, &bad)?;
        }
        Err(Error::Damaged(problem)) => report.problems.push(problem),
        Err(other) => return Err(other),
    }
    Ok(findings)
}

impl Report {
    fn add_recovery_findings(&mut self, recovered: &Recovered) -> Result<()> {
        let Recovered { metadata, checkpoint, replay, stale_device, .. } = recovered;
        self.problems.extend(stale_device.clone());
        if checkpoint.soundness != Soundness::Sound {
            self.problems
                .push("a block of the checkpoint is damaged; parity makes up for it".into());
        }
        for record in &checkpoint.miscounted {
            let (zone, live) = (record.zone, record.live);
            self.problems
                .push(format!("zone {zone} is wrongly recorded as having {live} live blocks"));
        }
        if let Some(replay) = replay {
            let torn = if replay.torn { ", and drops a torn tail" } else { "" };
            let commits = replay.commits;
            self.notes
                .push(format!("not unmounted cleanly; a mount replays {commits} commits{torn}"));
            self.problems.extend(replay.damage.map(|at| format!("the journal is damaged at {at}")));
        }
        let claims = metadata.namespace().claims()?.len();
        if claims > 0 {
            self.notes.push(
                "a program ended with the volume open; a mount takes in the writes that it had staged"
                    .into(),
            );
        }
        let orphans = metadata.namespace().orphans()?.len() - claims;
        if orphans > 0 {
            self.notes
                .push(format!("{orphans} inodes were unlinked while open; a mount deletes them"));
        }
        Ok(())
    }

    /// Lists the files with blocks that are `bad`, or were given up as lost before.
    fn add_damaged_files(&mut self, metadata: &Metadata, bad: &[PlacedExtent]) -> Result<()> {
        for (file, bad) in snapshots::damaged_files(&metadata.namespace(), bad)? {
            if bad > 0 {
                self.problems.push(format!(
                    "{:?} has {} damaged bytes",
                    file.path,
                    bad * BLOCK_BYTES
                ));
            }
            self.damaged_files.push(file);
        }
        Ok(())
    }
}
