//! The hard disk's anchors. They lead nowhere, and only show which fast device it belongs to.
//!
//! Invariant: whenever a power cut comes, the disk's newest anchor has the stamp of the fast
//! device's. Once an update has ended it has no other, so an older copy of either does not match.

use std::hash::Hasher;

use super::identity::{check_disk, of_disk};
use crate::counters::Counter;
use crate::device::Tier;
use crate::device::queue::Queue;
use crate::error::{Result, ensure_sound};
use crate::format::anchor::{Anchor, Pairing, Root, Superblock, ZONES};
use crate::meta::anchor_copies::Copies;

/// The anchors of the devices after the first. With one device there are none.
#[derive(Default)]
pub struct OtherAnchors {
    disk: Option<(Anchor, Copies)>,
}

impl OtherAnchors {
    /// Those of a new volume, which have yet to be written.
    pub fn new(first: &Anchor) -> OtherAnchors {
        OtherAnchors { disk: first.pairing.is_some().then(|| (first.clone(), Copies::default())) }
    }

    /// Reads them, and requires them to match the first device's anchor.
    pub fn read(queue: &Queue, first: &Anchor) -> Result<OtherAnchors> {
        let Some(pair) = queue.device().pair() else { return Ok(OtherAnchors::default()) };
        let (zones, name) = (ZONES.map(|zone| pair.on_disk(zone)), &pair.disk_path);
        let (newest, copies) = Copies::read(queue, zones).map_err(|error| of_disk(name, error))?;
        check_disk(first, &newest, name)?;
        Ok(OtherAnchors { disk: Some((newest, copies)) })
    }

    pub fn each(&self) -> impl Iterator<Item = (Tier, &Anchor, &Copies)> {
        self.disk.iter().map(|(newest, copies)| (Tier::Disk, newest, copies))
    }

    pub fn adopt_faults(&mut self, found: &OtherAnchors) {
        if let (Some((_, copies)), Some((_, found))) = (&mut self.disk, &found.disk) {
            copies.adopt_faults(found);
        }
    }

    /// Stamps the first device's next anchor, and has `write_first` write it between the two
    /// writes that the disk needs.
    pub fn update_around(
        &mut self,
        queue: &Queue,
        first: &mut Anchor,
        write_first: impl FnOnce(&mut Anchor) -> Result<()>,
    ) -> Result<()> {
        let Some((newest, copies)) = &mut self.disk else { return write_first(first) };
        let [before, after] = restamp(first, newest.sequence);
        let bytes = before.stored_bytes() + after.stored_bytes();
        for counter in [Counter::DeviceBytes, Counter::MetadataBytes, Counter::DiskBytes] {
            first.count(counter, bytes);
        }
        for counter in [Counter::Flushes, Counter::DiskFlushes] {
            first.count(counter, 2);
        }
        copies.replace_weaker(queue, Tier::Disk, &before)?;
        *newest = before;
        write_first(first)?;
        copies.replace_weaker(queue, Tier::Disk, &after)?;
        *newest = after;
        Ok(())
    }
}

/// Requires an anchor to be that of a volume's first device.
pub fn check_is_first(anchor: &Anchor) -> Result<()> {
    ensure_sound!(anchor.superblock.member == 0, "it has a hard disk's superblock");
    Ok(())
}

/// Gives the fast device's anchor a new stamp, and returns what the disk must hold before that is
/// written and after. Salts and epochs are random, so two copies of a volume get different stamps.
fn restamp(anchor: &mut Anchor, disk_sequence: u64) -> [Anchor; 2] {
    let old = anchor.pairing.as_ref().map_or(0, |pairing| pairing.stamps[0]);
    let Root { checkpoint, journal } = &anchor.current;
    let mut hasher = siphasher::sip::SipHasher13::new_with_keys(old, checkpoint.salt);
    hasher.write_u64(journal.map_or(0, |journal| journal.epoch));
    let (new, update) = (hasher.finish(), anchor.sequence);
    anchor.pairing = Some(Pairing { update, stamps: vec![new] });
    [(1, vec![old, new]), (2, vec![new])].map(|(step, stamps)| Anchor {
        sequence: disk_sequence + step,
        features: anchor.features,
        superblock: Superblock { member: 1, ..anchor.superblock.clone() },
        current: Root::default(),
        previous: None,
        counters: Vec::new(),
        history: Vec::new(),
        pairing: Some(Pairing { update, stamps }),
    })
}
