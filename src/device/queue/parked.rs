//! Zones that are left active after their last write.
//!
//! A checkpoint or an anchor fills little of its zone, and a drive may take a second to finish such
//! a zone, by writing filler. So the zone is *parked*: it keeps its active slot until it is reset.
//! Parked zones use only slots that no write stream and no journal can need.

use super::chain::Action;
use super::schedule::Schedule;
use crate::units::ZoneId;

/// Both anchors, a checkpoint and the next, and what a mount finds left of the last one.
const MOST_PARKED: usize = 6;

pub(super) struct Parked {
    /// Oldest first, each with whether its contents are still needed.
    zones: Vec<(ZoneId, bool)>,
    /// The zone being written counts too, so there is always one.
    slots: usize,
}

impl Parked {
    pub fn new() -> Parked {
        Parked { zones: Vec::new(), slots: 1 }
    }

    pub fn set_slots(&mut self, slots: usize) {
        self.slots = slots.clamp(1, MOST_PARKED);
    }

    pub fn add(&mut self, zone: ZoneId, needed: bool) {
        self.zones.push((zone, needed));
    }

    pub fn newest(&self) -> Option<ZoneId> {
        self.zones.last().map(|&(zone, _)| zone)
    }

    pub fn remove(&mut self, zone: ZoneId) {
        self.zones.retain(|&(other, _)| other != zone);
    }

    pub fn mark_unneeded(&mut self, zone: ZoneId) {
        self.zones.iter_mut().filter(|(other, _)| *other == zone).for_each(|entry| entry.1 = false);
    }

    /// Whether only a finish can free a slot.
    pub fn must_finish(&self, schedule: &Schedule) -> bool {
        let kept =
            |&&(zone, needed): &&(ZoneId, bool)| needed && schedule.planned(zone).is_active();
        self.zones.iter().filter(kept).count() >= self.slots
    }

    /// Gives up zones until `vacant` slots are left, and returns the commands that free theirs. A
    /// reset is cheapest, and then the finish of the fullest zone.
    pub fn evict(&mut self, vacant: usize, schedule: &Schedule) -> Vec<(ZoneId, Action)> {
        self.zones.retain(|&(zone, _)| schedule.planned(zone).is_active());
        let mut by_cost = self.zones.clone();
        by_cost.sort_by_key(|&(zone, needed)| {
            needed.then(|| std::cmp::Reverse(schedule.planned(zone).pointer))
        });
        by_cost.truncate((self.zones.len() + vacant).saturating_sub(self.slots));
        self.zones.retain(|entry| !by_cost.contains(entry));
        let action = |needed| if needed { Action::Finish } else { Action::Reset };
        by_cost.into_iter().map(|(zone, needed)| (zone, action(needed))).collect()
    }
}
