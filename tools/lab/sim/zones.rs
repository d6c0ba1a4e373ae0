//! The simulated device's zones.
//!
//! The zones that GC may choose from are kept in a list as policies see them, and updated in
//! place, so that choosing a victim copies nothing.

use std::collections::VecDeque;

use zonal::policy::{Class, ZoneView};
use zonal::units::{BlockAddr, Clock, ZoneId};

const DEAD: u32 = u32::MAX;

struct Zone {
    view: ZoneView,
    /// The id of the block at each offset, or [`DEAD`].
    owners: Vec<u32>,
    /// Its index in [`Zones::offered`].
    offered_at: Option<u32>,
}

impl Zone {
    fn is_sealed(&self) -> bool {
        self.owners.len() == self.view.blocks as usize
    }
}

pub struct Zones {
    zone_blocks: u32,
    /// `None` for a device that grows as needed.
    limit: Option<usize>,
    /// A sealed zone is offered to GC once it has this many dead blocks.
    least_garbage: u32,
    zones: Vec<Zone>,
    reset: VecDeque<ZoneId>,
    offered: Vec<ZoneView>,
    written_blocks: u64,
    sealed_garbage: u64,
}

impl Zones {
    pub fn new(zone_blocks: u32, limit: Option<usize>, least_garbage: u32) -> Zones {
        Zones {
            zone_blocks,
            limit,
            least_garbage,
            zones: Vec::new(),
            reset: VecDeque::new(),
            offered: Vec::new(),
            written_blocks: 0,
            sealed_garbage: 0,
        }
    }

    pub fn free(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit - self.zones.len() + self.reset.len())
    }

    pub fn offered(&self) -> &[ZoneView] {
        &self.offered
    }

    pub fn class(&self, zone: ZoneId) -> Class {
        self.zones[zone.index()].view.class
    }

    /// Whether dead blocks in sealed zones are more than this share of all blocks held.
    pub fn garbage_exceeds(&self, share: f64) -> bool {
        self.sealed_garbage as f64 > share * self.written_blocks as f64
    }

    /// Every zone's count of resets.
    pub fn resets(&self) -> Vec<u32> {
        let mut resets: Vec<u32> = self.zones.iter().map(|zone| zone.view.resets).collect();
        resets.resize(self.limit.unwrap_or(resets.len()), 0);
        resets
    }

    /// Opens the zone that has been free the longest. There must be one.
    pub fn open(&mut self, class: Class, now: Clock) -> ZoneId {
        let has_unused = self.limit.map_or(self.reset.is_empty(), |limit| self.zones.len() < limit);
        let unused = ZoneId(self.zones.len() as u32);
        let id = if has_unused { unused } else { self.reset.pop_front().expect("a zone is free") };
        let resets = self.zones.get(id.index()).map_or(0, |zone| zone.view.resets);
        let blocks = self.zone_blocks;
        let view = ZoneView {
            id,
            class,
            blocks,
            live: 0,
            opened: now,
            sealed: now,
            last_death: now,
            update_estimate: 0.0,
            resets,
            stability: None,
        };
        match self.zones.get_mut(id.index()) {
            Some(zone) => {
                zone.view = view;
                zone.owners.clear();
            }
            None => self.zones.push(Zone { view, owners: Vec::new(), offered_at: None }),
        }
        id
    }

    /// Appends a block, which has no owner if it died on the way. Filling a zone seals it.
    pub fn append(
        &mut self,
        id: ZoneId,
        owner: Option<u32>,
        update_estimate: f64,
        now: Clock,
    ) -> BlockAddr {
        let zone = &mut self.zones[id.index()];
        let at = id.at(zone.owners.len() as u32);
        zone.owners.push(owner.unwrap_or(DEAD));
        zone.view.live += u32::from(owner.is_some());
        zone.view.update_estimate += update_estimate;
        self.written_blocks += 1;
        if zone.is_sealed() {
            zone.view.update_estimate /= f64::from(self.zone_blocks);
            (zone.view.sealed, zone.view.last_death) = (now, now);
            self.sealed_garbage += u64::from(self.zone_blocks - zone.view.live);
            self.update_offer(id);
        }
        at
    }

    /// Marks a block dead, and tells whether that left a sealed zone with nothing alive.
    pub fn kill(&mut self, at: BlockAddr, now: Clock) -> bool {
        let zone = &mut self.zones[at.zone.index()];
        zone.owners[at.offset as usize] = DEAD;
        zone.view.live -= 1;
        zone.view.last_death = now;
        let (sealed, empty) = (zone.is_sealed(), zone.view.live == 0);
        if sealed {
            self.sealed_garbage += 1;
            self.update_offer(at.zone);
        }
        sealed && empty
    }

    fn update_offer(&mut self, id: ZoneId) {
        let zone = &mut self.zones[id.index()];
        match zone.offered_at {
            Some(index) => self.offered[index as usize] = zone.view,
            None if self.zone_blocks - zone.view.live >= self.least_garbage => {
                zone.offered_at = Some(self.offered.len() as u32);
                self.offered.push(zone.view);
            }
            None => {}
        }
    }

    /// Resets an offered zone, and gives what it was and the ids of the blocks that were alive.
    pub fn reset(&mut self, id: ZoneId) -> (ZoneView, &[u32]) {
        let index = self.zones[id.index()].offered_at.take().expect("the zone is offered");
        let view = self.offered.swap_remove(index as usize);
        if let Some(moved) = self.offered.get(index as usize) {
            self.zones[moved.id.index()].offered_at = Some(index);
        }
        self.written_blocks -= u64::from(view.blocks);
        self.sealed_garbage -= u64::from(view.blocks - view.live);
        self.reset.push_back(id);
        let zone = &mut self.zones[id.index()];
        zone.view.resets += 1;
        zone.owners.retain(|&owner| owner != DEAD);
        (view, &zone.owners)
    }
}
