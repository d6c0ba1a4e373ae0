//! Growing a volume and changing its settings, while it is not mounted.
//!
//! A checkpoint lists only the zones that have been used, and the budget is derived at each mount.
//! So either change is one update of the anchors of a closed volume, and a power cut leaves the old
//! superblock or the new. An image file is made longer, durably, before any anchor says so.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::new_superblock::check_settings;
use super::{Options, Status, Volume, two_devices};
use crate::device::{Access, Condition, Geometry, ZonedDevice};
use crate::error::{Error, Result, advice, setting};
use crate::format::anchor::Superblock;
use crate::format::geometry;
use crate::meta::allocator::Need;
use crate::meta::members::Members;
use crate::meta::store::Store;
use crate::units::{BLOCK_BYTES, ZoneId};
use crate::zones::budget::{self, Budget};
use crate::zones::table::ZoneTable;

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
#[derive(Clone, Debug)]
pub struct Reshaped {
    pub before: Status,
    pub after: Status,
}

impl Volume {
    /// Extends a closed volume to `size` bytes, or over all of its device, and returns its new status.
    /// An image file is made that long. Of two devices, it is the hard disk that grows.
    pub fn grow(path: &Path, size: Option<u64>) -> Result<Status> {
        Ok(Volume::grow_last_device(path, size, false)?.after)
    }

    /// As [`Volume::grow`]. An image file is preallocated unless `sparse`.
    pub(super) fn grow_last_device(
        path: &Path,
        size: Option<u64>,
        sparse: bool,
    ) -> Result<Reshaped> {
        let open = || Members::open(path, Access::Write, None, None);
        let mut members = open()?;
        let old = *last_geometry(&mut members.superblock);
        let (medium, medium_path) = members.last();
        let (has, size) = (medium.bytes(), size.unwrap_or(medium.bytes()));
        let zones = match medium.geometry() {
            Some(real) if size == has => real.zones,
            _ => (size / (u64::from(old.zone_size) * BLOCK_BYTES)).try_into().unwrap_or(u32::MAX),
        };
        let change = Reshape { zones: Some(zones), ..Reshape::default() };
        if size > has {
            if !medium.is_image() {
                return Err(Error::invalid(format!(
                    "the device has only {has} bytes; enlarge it first, or leave the size out"
                )));
            }
            let image = medium_path.metadata()?;
            let sparse = sparse || image.blocks() * 512 < image.len();
            // Whatever can be refused is refused before the file changes.
            open_read_only(&members.into_device()?, None)?.plan(&change)?;
            members = open()?;
            let (medium, _) = members.last();
            medium.resize(size.max(medium.bytes()), sparse).map_err(|error| {
                let or_sparse = advice(" or use --sparse", "");
                Error::Refused(format!(
                    "cannot make the image {size} bytes long ({error}); lower the size{or_sparse}"
                ))
            })?;
        }
        last_geometry(&mut members.superblock).zones = zones.max(old.zones);
        check_zone_count(&members.superblock.geometry())?;
        Volume::reshape(members.into_device()?, &change, None)
    }

    /// Changes a volume's label or reserve, and records where its devices are.
    #[doc(hidden)]
    pub fn tune(path: &Path, change: &Reshape, second_path: Option<&Path>) -> Result<Reshaped> {
        let members = Members::open(path, Access::Write, None, second_path)?;
        let change = Reshape { paths: members.paths_to_record(), ..change.clone() };
        Volume::reshape(members.into_device()?, &change, None)
    }

    /// Changes the superblock. A change that is refused, or changes nothing, writes nothing.
    #[doc(hidden)]
    pub fn reshape(
        device: Arc<dyn ZonedDevice>,
        change: &Reshape,
        seed: Option<u64>,
    ) -> Result<Reshaped> {
        let found = open_read_only(&device, seed)?;
        let (before, superblock) = (found.status(), found.plan(change)?);
        if superblock == found.core.superblock {
            return Ok(Reshaped { after: before.clone(), before });
        }
        let zones = superblock.geometry().zones;
        if zones > device.geometry().zones {
            return Err(Error::invalid("the device has too few zones; enlarge it first"));
        }
        let options = Options { seed, ..found.last_options() };
        drop(found);
        // A zone that its last user left active holds a slot that the volume will need.
        for (zone, report) in (0..zones).zip(device.report()?).skip(before.zones as usize) {
            if matches!(report.condition, Condition::Open | Condition::Closed) {
                device.reset(ZoneId(zone))?;
            }
        }
        let volume = Volume::open_device(device.clone(), &options)?;
        volume.check_not_forced_read_only()?;
        volume.close()?;
        let mut anchors = volume.core.anchors.lock();
        anchors.newest.superblock = superblock;
        let root = anchors.newest.current.clone();
        anchors.update(&volume.core.queue, root)?;
        drop(anchors);
        drop(volume);
        Ok(Reshaped { before, after: open_read_only(&device, seed)?.status() })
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
    fn plan(&self, change: &Reshape) -> Result<Superblock> {
        let old = &self.core.superblock;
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
        let mut report = self.core.queue.device().report()?;
        report.truncate(zones as usize);
        let retired = ZoneTable::new(&Budget::new(&new), &report).retired_zones();
        let store = self.core.store.lock();
        if zones > had {
            // A larger volume may get more write streams, up to what mkfs would give it. Each takes
            // one zone of the new space.
            let mut candidates = old.streams..=budget::streams_for(&new.members).max(old.streams);
            let streams = candidates.rfind(|&streams| {
                is_worth_growing(
                    &store,
                    &Budget::new(&Superblock { streams, ..new.clone() }),
                    retired,
                    zones - had,
                )
            });
            new.streams = streams.ok_or_else(|| {
                Error::invalid("so few new zones would add no usable space; grow it by more")
            })?;
        }
        let (capacity, used) =
            (Budget::new(&new).capacity(retired), store.room().used_after(Need::NOTHING));
        if new.reserve_percent > old.reserve_percent && capacity <= used {
            return Err(Error::invalid(format!(
                "a reserve of {}% leaves {} bytes and {} are in use; lower it, or delete files",
                new.reserve_percent,
                capacity * BLOCK_BYTES,
                used * BLOCK_BYTES
            )));
        }
        Ok(new)
    }
}

fn last_geometry(superblock: &mut Superblock) -> &mut Geometry {
    &mut superblock.members.last_mut().expect("a volume has a device").geometry
}

fn open_read_only(device: &Arc<dyn ZonedDevice>, seed: Option<u64>) -> Result<Volume> {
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
fn is_worth_growing(store: &Store, new: &Budget, retired: u64, added: u32) -> bool {
    let bytes = store.namespace().totals().checkpoint_bytes();
    let metadata = |budget: &Budget| {
        let bytes = bytes + budget.unadmitted_bytes();
        budget.metadata_zones(budget.checkpoint_blocks(bytes, store.zones().stranded().count()))
    };
    new.capacity(retired) > store.room().capacity()
        && metadata(new) + retired
            <= metadata(store.budget()) + store.zones().retired_zones() + u64::from(added)
}
