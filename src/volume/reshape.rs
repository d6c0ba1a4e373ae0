//! Changing a volume's superblock: its number of zones, its label and its reserve.
//!
//! A checkpoint lists only the zones that have been used, and the budget is derived from the
//! superblock. So a change is one update of the anchors, and a power cut leaves the old superblock or
//! the new. Invariant: the volume uses only room that both of them give it, until both anchors have
//! the new one.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::new_superblock::check_settings;
use super::open::{keep_slots, policy_setup};
use super::{Options, Status, Volume, two_devices};
use crate::device::{Access, Condition, Geometry, ZoneReport, ZonedDevice};
use crate::error::{Error, Result, setting};
use crate::format::anchor::Superblock;
use crate::format::geometry;
use crate::meta::allocator::Need;
use crate::meta::members::Members;
use crate::meta::store::Store;
use crate::sync::MutexGuard;
use crate::units::{ZoneId, bytes_in};
use crate::zones::budget::{self, Budget};
use crate::zones::table::Health;

/// What to change in a superblock. What is `None` stays.
#[derive(Clone, Debug, Default)]
pub struct Reshape {
    /// The number of zones on the last device.
    pub zones: Option<u32>,
    /// Where the devices are. If it is empty, the recorded paths stay.
    pub paths: Vec<ByteBuf>,
    pub label: Option<Vec<u8>>,
    pub reserve_percent: Option<u8>,
}

/// A volume before and after a change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reshaped {
    pub before: Status,
    pub after: Status,
}

/// Whether the volume may change between the planning of a new superblock and its adoption.
#[derive(Clone, Copy)]
pub(super) enum Others {
    Absent,
    Writing,
}

impl Others {
    /// The zones that growth must have to spare. A larger volume has longer checkpoints, and the
    /// metadata may change so that two of them and the journal each just need one more zone.
    fn margin(self) -> u64 {
        match self {
            Others::Absent => 0,
            Others::Writing => 3,
        }
    }
}

impl Volume {
    /// Changes a volume's label or reserve, and records where its devices are.
    #[doc(hidden)]
    pub fn tune(path: &Path, change: &Reshape, second_path: Option<&Path>) -> Result<Reshaped> {
        let members = Members::open(path, Access::Write, None, second_path)?;
        let change = Reshape { paths: members.paths_to_record(), ..change.clone() };
        Volume::reshape(members.into_device()?, &change, None)
    }

    /// Changes a closed volume. A change that is refused, or changes nothing, writes nothing.
    #[doc(hidden)]
    pub fn reshape(
        device: Arc<dyn ZonedDevice>,
        change: &Reshape,
        seed: Option<u64>,
    ) -> Result<Reshaped> {
        let found = open_read_only(&device, seed)?;
        let (before, superblock) = (found.status(), found.plan(change, Others::Absent)?);
        if superblock == found.core.superblock() {
            return Ok(Reshaped { after: before.clone(), before });
        }
        let (added, options) = (found.prepare_zones(&superblock)?, found.last_options());
        drop(found);
        let volume = Volume::open_device(device.clone(), &Options { seed, ..options })?;
        volume.check_not_forced_read_only()?;
        volume.adopt(superblock, &added)?;
        volume.close()?;
        drop(volume);
        Ok(Reshaped { before, after: open_read_only(&device, seed)?.status() })
    }

    /// The same for an open volume, while other calls go on. It is durable on return.
    #[doc(hidden)]
    pub fn reshape_in_use(&self, change: &Reshape) -> Result<Reshaped> {
        self.reshape_in_turn(&self.core.reshape_lock.lock(), change)
    }

    pub(super) fn reshape_in_turn(
        &self,
        _turn: &MutexGuard<'_, ()>,
        change: &Reshape,
    ) -> Result<Reshaped> {
        let (before, superblock) = (self.status(), self.plan(change, Others::Writing)?);
        if superblock != self.core.superblock() {
            self.core.store.lock().check_writable()?;
            let added = self.prepare_zones(&superblock)?;
            self.adopt(superblock, &added)?;
        }
        Ok(Reshaped { before, after: self.status() })
    }

    /// The zones that a superblock adds, as far as the device has them yet.
    fn added_zones(&self, new: &Superblock) -> Result<Vec<ZoneReport>> {
        let (had, zones) = (self.core.superblock().geometry().zones, new.geometry().zones);
        let report = self.core.queue.device().report()?;
        Ok(report.into_iter().take(zones as usize).skip(had as usize).collect())
    }

    /// Returns all the zones that a superblock adds, and frees the slots of those that their last
    /// user left active.
    fn prepare_zones(&self, new: &Superblock) -> Result<Vec<ZoneReport>> {
        let (queue, added) = (&self.core.queue, self.added_zones(new)?);
        let ids = self.core.superblock().geometry().zones..new.geometry().zones;
        if added.len() < ids.len() {
            return Err(Error::invalid("the device has too few zones; enlarge it first"));
        }
        for (zone, report) in ids.map(ZoneId).zip(&added) {
            if matches!(report.condition, Condition::Open | Condition::Closed) {
                queue.reset(zone);
                queue.await_reset(zone)?;
            }
        }
        Ok(added)
    }

    fn adopt(&self, new: Superblock, added: &[ZoneReport]) -> Result<()> {
        let (core, old, budget) = (&self.core, self.core.superblock(), Budget::new(&new));
        let placement = self.last_options().make_placement(&policy_setup(&budget))?;
        let mut anchors = core.anchors.lock();
        let mut store = core.store.lock();
        store.check_writable()?;
        if new.reserve_percent > old.reserve_percent {
            check_files_fit(&store, &new, store.zones().retired_zones())?;
            store.set_budget(Budget::new(&Superblock {
                reserve_percent: new.reserve_percent,
                ..old
            }));
        }
        drop(store);
        anchors.newest.superblock = new.clone();
        let root = anchors.newest.current.clone();
        core.update_anchors(&mut anchors, root)?;
        // New streams may need slots that parked zones have.
        keep_slots(&core.queue, &budget);
        core.queue.park(std::iter::empty())?;
        let mut store = core.store.lock();
        store.check_writable()?;
        match added {
            [] => store.set_budget(budget),
            _ => store.grow(budget, added, placement),
        }
        *core.superblock.lock() = new;
        Ok(())
    }

    /// Options to write with the policies last used, since a change of placement forgets all that
    /// it has learned.
    #[doc(hidden)]
    pub fn last_options(&self) -> Options {
        let policies = self.core.store.lock().policies().clone();
        let (placement, victim) = (policies.placement, policies.victim);
        let options = Options { placement, victim, ..Options::default() };
        if options.check().is_ok() { options } else { Options::default() }
    }

    /// Checks that no damage or unknown feature keeps the volume from being opened for writing.
    #[doc(hidden)]
    pub fn check_not_forced_read_only(&self) -> Result<()> {
        self.core
            .read_only_reason
            .get()
            .map_or(Ok(()), |reason| Err(Error::Refused(reason.clone())))
    }

    /// The superblock after a change, if the volume can have it.
    pub(super) fn plan(&self, change: &Reshape, others: Others) -> Result<Superblock> {
        let old = &self.core.superblock();
        let mut new = old.clone();
        new.label = change.label.clone().map_or(new.label, Into::into);
        new.reserve_percent = change.reserve_percent.unwrap_or(old.reserve_percent);
        check_settings(&new.label, new.reserve_percent)?;
        new.set_paths(&change.paths);
        let last = last_geometry(&mut new);
        if change.zones.is_some_and(|zones| zones < last.zones) {
            return Err(Error::invalid(format!(
                "the {} spans {} bytes and cannot shrink; back the volume up and restore it to a \
                 smaller one",
                two_devices::part_that_grows(old),
                last.bytes()
            )));
        }
        last.zones = change.zones.unwrap_or(last.zones);
        let (had, zones) = (old.geometry().zones, new.geometry().zones);
        if new == *old {
            return Ok(new);
        }
        self.check_not_forced_read_only()?;
        check_zone_count(&new.geometry())?;
        let is_unusable = |zone: &&ZoneReport| Health::of(zone, self.core.layout) != Health::Good;
        let unusable = self.added_zones(&new)?.iter().filter(is_unusable).count() as u64;
        let store = self.core.store.lock();
        let retired = store.zones().retired_zones() + unusable;
        if zones > had {
            // A larger volume may get more write streams, up to what mkfs would give it. Each takes
            // one zone of the new space.
            let mut candidates = old.streams..=budget::streams_for(&new.members).max(old.streams);
            let streams = candidates.rfind(|&streams| {
                is_worth_growing(
                    &store,
                    &Budget::new(&Superblock { streams, ..new.clone() }),
                    retired,
                    u64::from(zones - had).saturating_sub(others.margin()),
                )
            });
            new.streams = streams.ok_or_else(|| {
                Error::invalid("so few new zones would add no usable space; grow it by more")
            })?;
        }
        if new.reserve_percent > old.reserve_percent {
            check_files_fit(&store, &new, retired)?;
        }
        Ok(new)
    }
}

fn check_files_fit(store: &Store, new: &Superblock, retired: u64) -> Result<()> {
    let (capacity, room) = (Budget::new(new).capacity(retired), store.room());
    let used = room.used_after(Need::NOTHING) + room.kept_for_mappings();
    if capacity > used {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "a reserve of {}% leaves {} bytes and {} are in use; lower it, or delete files",
        new.reserve_percent,
        bytes_in(capacity),
        bytes_in(used)
    )))
}

fn last_geometry(superblock: &mut Superblock) -> &mut Geometry {
    &mut superblock.members.last_mut().expect("a volume has a device").geometry
}

pub(super) fn open_read_only(device: &Arc<dyn ZonedDevice>, seed: Option<u64>) -> Result<Volume> {
    Volume::open_device(device.clone(), &Options { read_only: true, seed, ..Options::default() })
}

fn check_zone_count(geometry: &Geometry) -> Result<()> {
    geometry::check(geometry).map_err(|_| {
        Error::invalid(format!(
            "{} zones are too many at this zone size; lower {}, or back the volume up and \
             restore it to one with larger zones",
            geometry.zones,
            setting("size")
        ))
    })
}

/// Whether a budget with `added` more zones leaves users more space and GC no fewer spare zones.
/// More zones make for a longer checkpoint and journal, which can outweigh a few of them.
fn is_worth_growing(store: &Store, new: &Budget, retired: u64, added: u64) -> bool {
    let bytes = store.namespace().totals().checkpoint_bytes();
    let metadata = |budget: &Budget| {
        let bytes = bytes + budget.unadmitted_bytes();
        budget.metadata_zones(budget.checkpoint_blocks(bytes, store.zones().stranded().count()))
    };
    new.capacity(retired) > store.room().capacity()
        && metadata(new) + retired
            <= metadata(store.budget()) + store.zones().retired_zones() + added
}
