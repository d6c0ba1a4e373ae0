//! What each zone is used for, how much of it is live, and when it may be used again.
//!
//! A data zone goes `Free` → `Open` → `Sealed` → `Dead` → `Free`. It leaves `Dead` only when the
//! commit that emptied it is confirmed by a durable one and no read holds a [`Lease`] on it. Until
//! then recovery may verify its data, or return to a state that maps it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::budget::Budget;
use super::chunked::Chunked;
pub use super::leases::Lease;
use super::leases::{Leases, OwnerSource};
use crate::device::{Condition, Tier, ZoneReport};
use crate::error::{Error, Result, ensure_sound};
use crate::format::anchor;
use crate::format::op::{Extent, Owner, ZoneRecord, ZoneState};
use crate::format::summary::ZoneLayout;
use crate::policy::{Class, Contents, Stamp, ZoneView};
use crate::units::{BlockAddr, Clock, Lsn, ZoneId};

/// What an extent remembers for the policy.
pub fn stamp(extent: &Extent) -> Stamp {
    Stamp { written: extent.written, state: extent.state }
}

/// How often metadata may use one zone while others have never been used.
const METADATA_REUSES: u32 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Free,
    Anchor,
    Journal,
    Checkpoint,
    Open,
    Sealed,
    Dead,
}

/// What the device lets us do with a zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Good,
    /// Smaller than the others, and so never used.
    Short,
    ReadOnly,
    Offline,
}

impl Health {
    pub fn of(report: &ZoneReport, layout: ZoneLayout) -> Health {
        match report.condition {
            Condition::Offline => Health::Offline,
            Condition::ReadOnly => Health::ReadOnly,
            _ if report.capacity < layout.capacity => Health::Short,
            _ => Health::Good,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Zone {
    pub role: Role,
    pub health: Health,
    pub resets: u32,
    pub class: Class,
    /// Data blocks written.
    pub length: u32,
    pub live: u32,
    /// The salt of the summary on the device, once there is one.
    pub summary: Option<u64>,
    pub opened: Clock,
    pub sealed: Clock,
    pub last_death: Clock,
    pub update_estimate: f64,
    /// What files map, and not what only snapshots keep. It is counted again at each mount.
    pub contents: Contents,
}

impl Zone {
    pub(super) fn view(&self, id: ZoneId, layout: ZoneLayout) -> ZoneView {
        let Zone { class, live, opened, sealed, last_death, update_estimate, resets, .. } = *self;
        let (blocks, last_death) = (layout.data_blocks, last_death.max(sealed));
        ZoneView {
            id,
            class,
            blocks,
            live,
            opened,
            sealed,
            last_death,
            update_estimate,
            resets,
            stability: None,
        }
    }
}

/// The sealed zones of a device that can be used again, and their live blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sealed {
    pub zones: u64,
    pub live: u64,
}

/// The owners of the zones that have no summary on the device.
pub type HeldOwners = BTreeMap<ZoneId, Arc<Vec<Owner>>>;

pub struct ZoneTable {
    pub layout: ZoneLayout,
    zones: Chunked<Zone>,
    leases: Leases,
    fast_zones: u32,
    /// By tier. Ordered by resets, so that the least worn zone is taken first.
    free: [BTreeSet<(u32, ZoneId)>; 2],
    /// With the start of the commit that emptied each, oldest first.
    dead: VecDeque<(ZoneId, Lsn)>,
    /// How many of those are the disk's.
    dead_on_disk: usize,
    /// By tier.
    sealed: [Sealed; 2],
    owners: HeldOwners,
    retired: u64,
    live_blocks: u64,
    scans: Cell<u64>,
}

impl ZoneTable {
    /// A table of free zones, with the health that the device reports.
    pub fn new(budget: &Budget, report: &[ZoneReport]) -> ZoneTable {
        let mut table = ZoneTable {
            layout: budget.layout,
            zones: Chunked::empty(),
            leases: Leases::new(budget.layout),
            fast_zones: budget.fast_zones,
            free: Default::default(),
            dead_on_disk: 0,
            sealed: Default::default(),
            dead: VecDeque::new(),
            owners: HeldOwners::new(),
            retired: 0,
            live_blocks: 0,
            scans: Cell::new(0),
        };
        table.add_zones(report);
        table
    }

    /// Adds free zones after the last.
    pub fn add_zones(&mut self, report: &[ZoneReport]) {
        let mut added = Vec::with_capacity(report.len());
        for (report, id) in report.iter().zip((self.zones.len() as u32..).map(ZoneId)) {
            let mut zone = Zone { health: Health::of(report, self.layout), ..Zone::default() };
            let on_its_device = ZoneId(id.0.checked_sub(self.fast_zones).unwrap_or(id.0));
            if anchor::ZONES.contains(&on_its_device) {
                zone.role = Role::Anchor;
            } else if zone.health == Health::Good {
                self.free[self.tier(id) as usize].insert((0, id));
            }
            self.retired += u64::from(zone.health != Health::Good);
            self.leases.add_zone();
            added.push(zone);
        }
        self.zones.extend(&added);
    }

    /// A drive may have 100,000 zones, so this is for a volume that is being opened or closed. One
    /// that is in use goes through [`FrozenZones`](super::frozen::FrozenZones) instead.
    pub fn iter(&self) -> impl Iterator<Item = (ZoneId, &Zone)> {
        (0..).map(ZoneId).zip(self.begin_scan().iter())
    }

    pub(super) fn begin_scan(&self) -> &Chunked<Zone> {
        self.scans.set(self.scans.get() + 1);
        &self.zones
    }

    /// How often the table has been gone through or frozen.
    pub fn scans(&self) -> u64 {
        self.scans.get()
    }

    /// A zone whose number came from the device, and so may not exist.
    pub fn get(&self, id: ZoneId) -> Result<&Zone> {
        self.zones.get(id.index()).ok_or_else(|| Error::damaged(format!("there is no zone {id}")))
    }

    pub fn free_zones(&self) -> usize {
        self.free[0].len() + self.free[1].len()
    }

    pub fn tier(&self, id: ZoneId) -> Tier {
        Tier::of(id, self.fast_zones)
    }

    pub fn free_on(&self, tier: Tier) -> usize {
        self.free[tier as usize].len()
    }

    pub fn dead_on(&self, tier: Tier) -> usize {
        if tier == Tier::Disk { self.dead_on_disk } else { self.dead.len() - self.dead_on_disk }
    }

    pub fn sealed_on(&self, tier: Tier) -> Sealed {
        self.sealed[tier as usize]
    }

    /// How many zones the dead blocks in sealed zones would fill.
    pub fn garbage_zones(&self) -> u64 {
        let blocks = u64::from(self.layout.data_blocks);
        self.sealed.iter().map(|sealed| sealed.zones * blocks - sealed.live).sum::<u64>() / blocks
    }

    /// Changes the totals that a zone counts in, if it does.
    fn count_sealed(&mut self, id: ZoneId, change: impl FnOnce(&mut Sealed)) {
        if (self[id].role, self[id].health) == (Role::Sealed, Health::Good) {
            change(&mut self.sealed[self.tier(id) as usize]);
        }
    }

    pub fn dead_zones(&self) -> usize {
        self.dead.len()
    }

    /// The zones that cannot be written.
    pub fn retired_zones(&self) -> u64 {
        self.retired
    }

    pub fn live_blocks(&self) -> u64 {
        self.live_blocks
    }

    pub fn owners(&self) -> &HeldOwners {
        &self.owners
    }

    /// The sealed zones that have no summary on the device.
    pub fn stranded(&self) -> impl Iterator<Item = ZoneId> {
        self.owners.keys().copied().filter(|&id| self[id].role == Role::Sealed)
    }

    pub fn lease(&self, id: ZoneId) -> Lease {
        self.leases.take(id)
    }

    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    /// Tells reads where a zone's owners are now.
    fn share_owners(&self, id: ZoneId) {
        *self.leases.source_mut(id) = match (self[id].summary, self.owners.get(&id)) {
            (Some(salt), _) => OwnerSource::Summary(salt),
            (None, Some(held)) => OwnerSource::Memory(held.clone()),
            (None, None) => OwnerSource::None,
        };
    }

    pub fn view(&self, id: ZoneId) -> ZoneView {
        self[id].view(id, self.layout)
    }

    /// The free zone that should be used next.
    pub fn next_free(&self) -> Option<ZoneId> {
        self.next_free_on(Tier::Fast)
    }

    /// The same, from this device if it has one.
    pub fn next_free_on(&self, tier: Tier) -> Option<ZoneId> {
        let (own, other) = (&self.free[tier as usize], &self.free[1 - tier as usize]);
        own.first().or_else(|| other.first()).map(|&(_, id)| id)
    }

    /// The free zones on the same device as `zone`, least worn first.
    pub fn free_beside(&self, zone: ZoneId) -> impl Iterator<Item = ZoneId> {
        self.free[self.tier(zone) as usize].iter().map(|&(_, id)| id)
    }

    /// The free zone that metadata should use next. Under an image file, a flush is quicker where the
    /// host has nothing left to allocate, so a zone is used a few times before a new one is begun.
    pub fn next_free_for_metadata(&self) -> Option<ZoneId> {
        self.next_free_for_metadata_on(Tier::Fast)
    }

    /// The same, from this device if it has one.
    pub fn next_free_for_metadata_on(&self, tier: Tier) -> Option<ZoneId> {
        let little_worn = (1, ZoneId(0))..(METADATA_REUSES, ZoneId(0));
        let used = self.free[tier as usize].range(little_worn).next();
        used.map(|&(_, id)| id).or_else(|| self.next_free_on(tier))
    }

    /// Puts a zone that holds nothing to a new use. The caller resets it.
    pub fn take(&mut self, id: ZoneId, role: Role) -> Result<()> {
        let resets = self.get(id)?.resets.saturating_add(1);
        self.assign(id, Zone { role, resets, ..Zone::default() })
    }

    /// Records the use that an anchor or a journal says a zone already has.
    pub fn claim(&mut self, id: ZoneId, role: Role) -> Result<()> {
        let resets = self.get(id)?.resets.max(1);
        self.assign(id, Zone { role, resets, ..Zone::default() })
    }

    fn assign(&mut self, id: ZoneId, new: Zone) -> Result<()> {
        let (old, tier) = (*self.get(id)?, self.tier(id));
        match old.role {
            Role::Free => drop(self.free[tier as usize].remove(&(old.resets, id))),
            Role::Dead => {
                self.dead.retain(|&(dead, _)| dead != id);
                self.dead_on_disk -= usize::from(tier == Tier::Disk);
            }
            role => return Err(Error::damaged(format!("zone {id} is used twice ({role:?})"))),
        }
        self.zones[id.index()] = Zone { health: old.health, ..new };
        self.share_owners(id);
        self.count_sealed(id, |sealed| sealed.zones += 1);
        Ok(())
    }

    /// Frees a zone that nothing depends on any more.
    pub fn release(&mut self, id: ZoneId) {
        let (Zone { role, health, resets, .. }, tier) = (self[id], self.tier(id));
        self.dead_on_disk -= usize::from((role, tier) == (Role::Dead, Tier::Disk));
        self.zones[id.index()] = Zone { health, resets, ..Zone::default() };
        if health == Health::Good {
            self.free[tier as usize].insert((resets, id));
        }
    }

    /// Frees and returns the dead zones that commits before `confirmed` emptied.
    pub fn release_dead(&mut self, confirmed: Lsn) -> Vec<ZoneView> {
        let mut released = Vec::new();
        if self.dead.front().is_some_and(|&(_, emptied)| emptied < confirmed) {
            self.dead.retain(|&(id, emptied)| {
                let ready = emptied < confirmed && !self.leases.is_leased(id);
                released.extend(ready.then_some(id));
                !ready
            });
        }
        let views = released.iter().map(|&id| self.view(id)).collect();
        released.into_iter().for_each(|id| self.release(id));
        views
    }

    /// Frees every sealed zone that holds nothing live. This is for metadata that is anchored, and
    /// so depends on no commit.
    pub fn release_empty(&mut self) {
        for id in (0..self.zones.len() as u32).map(ZoneId) {
            self.mark_dead_if_empty(id, When::default());
        }
        self.release_dead(Lsn(u64::MAX));
    }

    pub fn open(&mut self, id: ZoneId, class: Class, now: Clock) -> Result<()> {
        self.take(id, Role::Open)?;
        let zone = &mut self.zones[id.index()];
        (zone.class, zone.opened) = (class, now);
        self.owners.insert(id, Arc::default());
        Ok(())
    }

    /// Records the owners of blocks written at the end of an open zone.
    pub fn append(
        &mut self,
        at: BlockAddr,
        owners: impl ExactSizeIterator<Item = Owner>,
    ) -> Result<()> {
        let zone = self.get(at.zone)?;
        let room = (self.layout.data_blocks - zone.length) as usize;
        let fits = zone.role == Role::Open && zone.length == at.offset && owners.len() <= room;
        ensure_sound!(fits, "{at} cannot be appended to");
        self.zones[at.zone.index()].length += owners.len() as u32;
        self.hold_owners(at.zone, owners)
    }

    /// Adds to the owners of a zone that has no summary on the device.
    pub fn hold_owners(
        &mut self,
        id: ZoneId,
        owners: impl ExactSizeIterator<Item = Owner>,
    ) -> Result<()> {
        let length = self.get(id)?.length as usize;
        let held = self.owners.get_mut(&id).filter(|held| held.len() + owners.len() <= length);
        let held = held.ok_or_else(|| Error::damaged(format!("zone {id} has too many owners")))?;
        // The readers' reference is dropped first, or `make_mut` would copy all the owners.
        let mut shared = self.leases.source_mut(id);
        *shared = OwnerSource::None;
        Arc::make_mut(held).extend(owners);
        *shared = OwnerSource::Memory(held.clone());
        Ok(())
    }

    /// Adds the policy's `update_estimate` for the `blocks` just appended to the zone's average.
    pub fn add_update_estimate(&mut self, id: ZoneId, blocks: u32, update_estimate: f64) {
        let zone = &mut self.zones[id.index()];
        zone.update_estimate +=
            (update_estimate - zone.update_estimate) * f64::from(blocks) / f64::from(zone.length);
    }

    pub fn seal(
        &mut self,
        id: ZoneId,
        summary: Option<u64>,
        update_estimate: f64,
        when: When,
    ) -> Result<()> {
        let zone = self.get(id)?;
        let whole = zone.length == self.layout.data_blocks || summary.is_none();
        ensure_sound!(zone.role == Role::Open && whole, "zone {id} cannot be sealed");
        let update_estimate = if update_estimate.is_finite() { update_estimate } else { 0.0 };
        self.zones[id.index()] =
            Zone { role: Role::Sealed, summary, sealed: when.now, update_estimate, ..*zone };
        let live = u64::from(self[id].live);
        self.count_sealed(id, |sealed| {
            sealed.zones += 1;
            sealed.live += live;
        });
        if summary.is_some() {
            self.owners.remove(&id);
        }
        self.share_owners(id);
        self.mark_dead_if_empty(id, when);
        Ok(())
    }

    /// Counts blocks that a file has begun to map.
    pub fn add_live(&mut self, at: BlockAddr, blocks: u32) -> Result<()> {
        let zone = self.get(at.zone)?;
        let written = matches!(zone.role, Role::Open | Role::Sealed)
            && at.offset.checked_add(blocks).is_some_and(|end| end <= zone.length)
            && blocks <= zone.length - zone.live;
        ensure_sound!(written, "an extent names {at}, which holds no data of its own");
        self.zones[at.zone.index()].live += blocks;
        self.live_blocks += u64::from(blocks);
        self.count_sealed(at.zone, |sealed| sealed.live += u64::from(blocks));
        Ok(())
    }

    /// Adds an extent that a file has begun to map to its zone's [`Zone::contents`].
    pub fn add_contents(&mut self, extent: &Extent) {
        if let Some(at) = extent.address() {
            self.zones[at.zone.index()].contents.add(stamp(extent), extent.blocks);
        }
    }

    pub fn remove_contents(&mut self, extent: &Extent) {
        if let Some(at) = extent.address() {
            self.zones[at.zone.index()].contents.remove(stamp(extent), extent.blocks);
        }
    }

    /// Counts blocks that [`ZoneTable::add_live`] counted, and that are no longer mapped.
    pub fn remove_live(&mut self, id: ZoneId, blocks: u32, when: When) {
        let zone = &mut self.zones[id.index()];
        zone.live -= blocks;
        if zone.live == 0 {
            zone.contents = Contents::default();
        }
        zone.last_death = when.now;
        self.live_blocks -= u64::from(blocks);
        self.count_sealed(id, |sealed| sealed.live -= u64::from(blocks));
        self.mark_dead_if_empty(id, when);
    }

    fn mark_dead_if_empty(&mut self, id: ZoneId, when: When) {
        if self[id].role == Role::Sealed && self[id].live == 0 {
            self.count_sealed(id, |sealed| sealed.zones -= 1);
            self.zones[id.index()].role = Role::Dead;
            self.owners.remove(&id);
            self.share_owners(id);
            self.dead.push_back((id, when.commit));
            self.dead_on_disk += usize::from(self.tier(id) == Tier::Disk);
        }
    }

    /// Restores a zone from its record in a checkpoint. Its live blocks are counted as extents arrive.
    pub fn restore(&mut self, record: &ZoneRecord) -> Result<()> {
        let ZoneRecord { zone: id, resets, length, opened, sealed, last_death, .. } = *record;
        let (role, summary) = match record.state {
            ZoneState::Free => {
                self.assign(id, Zone { resets, ..Zone::default() })?;
                self.release(id);
                return Ok(());
            }
            ZoneState::Open => (Role::Open, None),
            ZoneState::Sealed { summary } => (Role::Sealed, summary),
        };
        ensure_sound!(length <= self.layout.data_blocks, "zone {id} is longer than it can be");
        let (class, resets) = (Class(record.class), resets.max(1));
        let update_estimate =
            if record.update_estimate.is_finite() { record.update_estimate } else { 0.0 };
        let zone =
            Zone { role, resets, class, length, summary, update_estimate, ..Zone::default() };
        self.assign(id, Zone { opened, sealed, last_death, ..zone })?;
        if summary.is_none() {
            self.owners.insert(id, Arc::default());
        }
        Ok(())
    }
}

/// The time of a change, on both scales.
#[derive(Clone, Copy, Debug, Default)]
pub struct When {
    pub now: Clock,
    /// The start of the commit that holds the change.
    pub commit: Lsn,
}

impl std::ops::Index<ZoneId> for ZoneTable {
    type Output = Zone;

    fn index(&self, id: ZoneId) -> &Zone {
        &self.zones[id.index()]
    }
}
