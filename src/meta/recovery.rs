//! Builds the metadata from what is on the device. It writes nothing, so fsck uses it too.

use super::anchors::Anchors;
use super::checkpoint::{self, Loaded};
use super::metadata::Metadata;
use super::replay::{self, Replay};
use super::two_devices;
use crate::device::ZoneReport;
use crate::device::queue::Queue;
use crate::error::{Error, Result, ensure_sound};
use crate::zones::table::Role;

pub struct Recovered {
    pub metadata: Metadata,
    /// The zones as the device reported them.
    pub report: Vec<ZoneReport>,
    pub checkpoint: Loaded,
    /// `None` if the volume was closed cleanly.
    pub replay: Option<Replay>,
    /// Says which device lacks flushed blocks, and must not be written to.
    /// The metadata is whole, and reads are verified.
    pub stale_device: Option<String>,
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
    let is_declared = anchor.features.has_snapshots() || !metadata.namespace().has_history();
    ensure_sound!(is_declared, "the volume has snapshots, and its superblock says otherwise");
    let stale_device = replay.as_ref().and_then(|_| two_devices::find_stale(queue, &metadata));

    // Counters only rise, and the anchor's may be later than the last commit's.
    metadata.counters.resize(metadata.counters.len().max(anchor.counters.len()), 0);
    metadata
        .counters
        .iter_mut()
        .zip(&anchor.counters)
        .for_each(|(total, &other)| *total = other.max(*total));
    Ok(Recovered { metadata, report, checkpoint, replay, stale_device })
}

fn within(part: &str) -> impl Fn(Error) -> Error {
    move |error| Error::damaged(format!("the {part} is damaged: {error}"))
}
