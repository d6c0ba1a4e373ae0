//! The two copies of the anchor that a device holds.
//!
//! Invariant: while one copy is being rewritten, the other is valid and names a root that is whole.

use crate::device::queue::Queue;
use crate::device::{Geometry, Tier, ZonedDevice};
use crate::error::{Error, Result, ensure_sound};
use crate::format::anchor::{Anchor, Superblock, ZONES};
use crate::format::geometry;
use crate::units::{Block, ZoneId};

/// What is known of one device's copies.
#[derive(Default)]
pub struct Copies {
    /// For each copy that could not be read, why.
    pub faults: [Option<String>; 2],
    /// The copy that must be written first, because the other may be the only good one.
    weaker: usize,
    /// Whether that copy is valid and names an older root, as a crash between the two leaves it.
    pub(super) lagging: bool,
}

impl Copies {
    /// Reads the copies in two zones, and returns the newest valid one too.
    pub(super) fn read(queue: &Queue, zones: [ZoneId; 2]) -> Result<(Anchor, Copies)> {
        let copies = [0, 1].map(|copy| {
            let anchor = read_copy(queue, copy, zones[copy])?;
            check_device(&anchor.superblock, queue.device()).map(|()| anchor)
        });
        let faults = [0, 1].map(|copy| copies[copy].as_ref().err().map(Error::to_string));
        let lagging = matches!(&copies, [Ok(first), Ok(second)] if first.current != second.current);
        let (newest, weaker) = match copies {
            [Err(refusal @ Error::Refused(_)), _] | [_, Err(refusal @ Error::Refused(_))] => {
                return Err(refusal);
            }
            [Ok(first), Ok(second)] if first.sequence > second.sequence => (first, 1),
            [_, Ok(second)] => (second, 0),
            [Ok(first), _] => (first, 1),
            [Err(error), Err(_)] => return Err(both_damaged(&error)),
        };
        Ok((newest, Copies { faults, weaker, lagging }))
    }

    /// Has the next update begin with a copy that a new reading `found` damaged, while the other
    /// is still there to fall back on.
    pub(super) fn adopt_faults(&mut self, found: &Copies) {
        if let Some(damaged) = found.faults.iter().position(Option::is_some) {
            self.weaker = damaged;
        }
    }

    /// Writes and flushes the weaker copy, which makes the other one the weaker.
    pub(super) fn replace_weaker(
        &mut self,
        queue: &Queue,
        tier: Tier,
        anchor: &Anchor,
    ) -> Result<()> {
        let zone = anchor.superblock.anchor_zones(tier)[self.weaker];
        queue.begin_parked(zone)?;
        queue.append_parked(zone.at(0), anchor.encode(ZONES[self.weaker]).into());
        queue.flush_member(tier)?;
        self.faults[self.weaker] = None;
        self.weaker = 1 - self.weaker;
        Ok(())
    }
}

/// Reads a device's first or second anchor, which is in that zone of the volume.
pub fn read_copy(queue: &Queue, copy: usize, zone: ZoneId) -> Result<Anchor> {
    Anchor::decode(ZONES[copy], |offset| {
        let mut block = Block::zeroed_vec(1);
        queue.read(zone.at(offset), &mut block)?;
        Ok(block[0])
    })
}

pub(super) fn both_damaged(error: &Error) -> Error {
    Error::damaged(format!("both copies of the superblock are unusable ({error})"))
}

/// Requires a superblock to describe a volume that can exist.
pub(super) fn check_superblock(superblock: &Superblock) -> Result<()> {
    let all = superblock.geometry();
    for geometry in superblock.members.iter().map(|member| member.geometry).chain([all]) {
        geometry::check(&geometry).map_err(|error| Error::damaged(error.to_string()))?;
        ensure_sound!(have_same_zones(geometry, all), "its devices have different zones");
    }
    let sane =
        superblock.streams >= superblock.fewest_streams() && superblock.reserve_percent < 100;
    ensure_sound!(sane, "it describes another device");
    Ok(())
}

/// Requires a superblock to describe the device that it was read from.
fn check_device(superblock: &Superblock, device: &dyn ZonedDevice) -> Result<()> {
    check_superblock(superblock)?;
    let members = device.members();
    let same_members = members.len() == superblock.members.len()
        && members.iter().zip(&superblock.members).all(|(found, recorded)| {
            have_same_zones(found.geometry, recorded.geometry)
                && found.first_zone == superblock.anchor_zones(found.tier)[0]
        });
    // When a later device grows, its own anchor is the first to say so.
    let fits = superblock.geometry().zones <= device.geometry().zones || superblock.member != 0;
    ensure_sound!(same_members && fits, "it describes another device");
    Ok(())
}

fn have_same_zones(a: Geometry, b: Geometry) -> bool {
    (a.zone_size, a.zone_capacity) == (b.zone_size, b.zone_capacity)
}
