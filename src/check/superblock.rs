//! Tells a copy of the superblock that is damaged from one whose update a crash cut short.
//!
//! An update rewrites one copy and then the other, each with the next sequence number. So a crash
//! leaves at worst a copy that is one behind its twin, a zone that was reset and is empty, or some
//! of the new copy's sectors with zeros or the old copy's. Anything else is damage, whether or not
//! the volume was unmounted cleanly. A zone that is not full says nothing, as anchors stay active.

use std::fmt;

use crate::device::queue::Queue;
use crate::device::{Backend, Condition};
use crate::error::Result;
use crate::format::anchor::{self, Anchor, ZONES};
use crate::meta::anchor_copies;
use crate::meta::anchors::Anchors;
use crate::units::{Block, ZoneId};

/// What a drive writes whole or not at all. Persistent memory promises only eight bytes.
const SECTOR_BYTES: usize = 512;

pub struct Finding {
    zone: ZoneId,
    /// `None` if a crash explains it.
    damage: Option<String>,
}

impl Finding {
    pub fn is_damage(&self) -> bool {
        self.damage.is_some()
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the superblock in zone {} ", self.zone)?;
        match &self.damage {
            Some(why) => write!(f, "is damaged: {why}"),
            None => write!(f, "was being rewritten at a crash"),
        }
    }
}

pub fn check(queue: &Queue, anchors: &Anchors) -> Result<Vec<Finding>> {
    let (report, mut findings) = (queue.device().report()?, Vec::new());
    let copies =
        anchors.each().flat_map(|(tier, newest, _)| [(tier, newest, 0), (tier, newest, 1)]);
    for (tier, newest, index) in copies {
        let zone = anchors.newest.superblock.anchor_zones(tier)[index];
        let is_torn = || {
            let mut first = Block::zeroed_vec(1);
            queue.read(zone.at(0), &mut first).is_ok()
                && may_be_torn(queue.device().member(tier).backend(), &first[0], newest)
        };
        let is_empty = report[zone.index()].condition == Condition::Empty;
        let damage = match anchor_copies::read_copy(queue, index, zone) {
            Ok(copy) if copy.superblock.uuid != newest.superblock.uuid => {
                Some("it belongs to another volume".into())
            }
            Ok(copy) if copy.sequence + 1 < newest.sequence => Some("it is out of date".into()),
            Ok(copy) if copy.sequence >= newest.sequence && copy != *newest => {
                Some("it contradicts its twin".into())
            }
            Ok(_) => continue,
            Err(_) if is_empty || is_torn() => None,
            Err(error) => Some(error.to_string()),
        };
        findings.push(Finding { zone, damage });
    }
    Ok(findings)
}

/// Whether an invalid copy can be a mix of two that followed each other.
fn may_be_torn(backend: Backend, first: &Block, twin: &Anchor) -> bool {
    let Some((end, sequence)) = anchor::claims(first) else { return false };
    let twin_end = anchor::claims(&twin.encode(ZONES[0])[0]).map_or(0, |(end, _)| end);
    let divisible = match backend {
        Backend::Pmem => true,
        // The copy that is not known differs from these by the zones of one checkpoint.
        _ => end.max(twin_end) > SECTOR_BYTES * 3 / 4,
    };
    divisible && sequence.abs_diff(twin.sequence) <= 1
}
