//! Formatting. Everything that can be refused is refused before the first byte changes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::open::{Options, rng};
use super::target::{Target, shared_zones};
use super::{Status, Volume};
use crate::blocks::Blocks;
use crate::device::queue::Queue;
use crate::device::{Backend, Condition, Geometry, Pair, Tier, ZonedDevice};
use crate::error::{Error, Result, setting};
use crate::format::anchor::{
    Anchor, Features, HAS_DISK, MAX_LABEL_BYTES, Member, Pairing, Superblock,
};
use crate::format::geometry;
use crate::format::op::{InodeRecord, Op, Timestamp};
use crate::meta::anchors::Anchors;
use crate::meta::disk_identity;
use crate::meta::inode::FileKind;
use crate::meta::members::{self, Paths};
use crate::meta::metadata::Metadata;
use crate::units::{BLOCK_BYTES, Ino, ZoneId};
use crate::zones::budget::{self, Budget, MIN_ACTIVE_ZONES};
use crate::zones::table::Role;

const MAX_RESERVE_PERCENT: u8 = 90;
const MAX_PREWRITTEN_BYTES: u64 = 256 << 20;

/// How to format a volume. Sizes are in bytes, and `None` asks for the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// How much of the device to use. An image file is created or resized to it.
    pub size: Option<u64>,
    /// The size of an emulated zone.
    pub zone_size: Option<u64>,
    /// How much of an emulated zone can be written.
    pub zone_capacity: Option<u64>,
    /// The most emulated zones that may be open at once.
    pub max_open: Option<u32>,
    /// The most emulated zones that may be active at once.
    pub max_active: Option<u32>,
    /// The share of the data zones that is kept from users, as room for GC. The default is 5.
    pub reserve_percent: u8,
    /// A name for the volume, of up to 255 bytes.
    pub label: Vec<u8>,
    /// The user and group of the root directory. The default is the caller's.
    pub root_owner: (u32, u32),
    /// Leaves an image file's storage unallocated.
    pub sparse: bool,
    /// Formats a device that already holds data.
    pub force: bool,
    /// A hard disk, to make one volume with the device. It gets zones of the same size.
    pub hdd: Option<PathBuf>,
    /// What `size` is to the device. A missing image file gets `size` by default.
    pub hdd_size: Option<u64>,
    /// See [`Options::seed`].
    #[doc(hidden)]
    pub seed: Option<u64>,
}

impl Default for FormatOptions {
    fn default() -> FormatOptions {
        FormatOptions {
            size: None,
            zone_size: None,
            zone_capacity: None,
            max_open: None,
            max_active: None,
            reserve_percent: 5,
            label: Vec::new(),
            root_owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
            sparse: false,
            force: false,
            hdd: None,
            hdd_size: None,
            seed: None,
        }
    }
}

impl Volume {
    /// Makes an empty volume on an image file, a block device or a DAX file, and describes it.
    pub fn format(device: impl AsRef<Path>, options: &FormatOptions) -> Result<Status> {
        let mut fast = Target::open(device.as_ref(), options.size, "size")?;
        let Some(hdd) = &options.hdd else {
            if options.hdd_size.is_some() {
                return Err(Error::invalid(format!(
                    "{} is the size of a hard disk; give {} too",
                    setting("hdd_size"),
                    setting("hdd")
                )));
            }
            let geometry = fast.geometry(options)?;
            superblock(&[geometry], options)?;
            fast.check_blank(options)?;
            let formatted = fast.prepare(geometry, options);
            let formatted = formatted.and_then(|device| Volume::format_device(device, options));
            return formatted.inspect_err(|_| fast.undo());
        };
        let name = hdd.display().to_string();
        let of_disk = |error| disk_identity::of_disk(&name, error);
        let absolute = |path| std::path::absolute(path).ok();
        if members::is_same_device(fast.path, hdd) || absolute(fast.path) == absolute(hdd) {
            return Err(Error::invalid(format!(
                "{} names the fast device itself; give another",
                setting("hdd")
            )));
        }
        let size = options.hdd_size.or(options.size.filter(|_| !hdd.exists()));
        let mut disk = Target::open(hdd, size, "hdd_size").map_err(of_disk)?;
        let shared = shared_zones(&fast, &disk, options)?;
        // The limits that were asked for are the fast device's.
        let (max_open, max_active) = (None, None);
        let geometries = [
            fast.geometry(&shared)?,
            disk.geometry(&FormatOptions { max_open, max_active, ..shared }).map_err(of_disk)?,
        ];
        superblock(&geometries, options)?;
        fast.check_blank(options)?;
        disk.check_blank(options).map_err(of_disk)?;
        let mut write = || {
            let disk = disk.prepare(geometries[1], options).map_err(of_disk)?;
            let pair = Pair::new(fast.prepare(geometries[0], options)?, disk, name.clone());
            Volume::format_at(Arc::new(pair), Some(members::paths(fast.path, hdd)?), options)
        };
        write().inspect_err(|_| [&fast, &disk].into_iter().for_each(Target::undo))
    }

    #[doc(hidden)]
    pub fn format_device(device: Arc<dyn ZonedDevice>, options: &FormatOptions) -> Result<Status> {
        Volume::format_at(device, None, options)
    }

    fn format_at(
        device: Arc<dyn ZonedDevice>,
        paths: Option<Paths>,
        options: &FormatOptions,
    ) -> Result<Status> {
        let geometries: Vec<_> = device.members().iter().map(|member| member.geometry).collect();
        let mut superblock = superblock(&geometries, options)?;
        let members = superblock.members.iter_mut();
        members.zip(paths.into_iter().flatten()).for_each(|(member, path)| member.path = path);
        let (report, queue) = (device.report()?, Arc::new(Queue::new(device)));
        // Emulated zones are reset as they are taken. A real drive should not keep old pointers.
        for (zone, id) in report.iter().zip((0..).map(ZoneId)) {
            let backend = queue.device().member(queue.tier(id)).backend();
            let emulated = zone.condition == Condition::Full
                && matches!(backend, Backend::File | Backend::Pmem);
            if matches!(zone.condition, Condition::Open | Condition::Closed | Condition::Full)
                && !emulated
            {
                queue.reset(id);
            }
        }
        let mut metadata = Metadata::new(&superblock, &report);
        if metadata.budget.capacity(metadata.zones.retired_zones()) == 0 {
            return Err(Error::Refused("too many of the device's zones have failed".into()));
        }
        if queue.device().backend() == Backend::File && !options.sparse {
            prewrite_metadata_zones(queue.device(), &mut metadata)?;
        }
        metadata.apply(&Op::Inode(root_directory(options)))?;
        let open = Options { seed: options.seed, cache_bytes: 0, ..Options::default() };
        metadata.adopt_policies(&open.placement, &open.victim);
        let has_disk = superblock.disk().is_some();
        let anchor = Anchor {
            sequence: 0,
            features: Features {
                incompatible: if has_disk { HAS_DISK } else { 0 },
                ..Features::default()
            },
            superblock,
            current: Default::default(),
            previous: None,
            counters: Vec::new(),
            pairing: has_disk.then(|| Pairing { update: 0, stamps: vec![0] }),
        };
        let volume = Volume::assemble(queue, Anchors::new(anchor), metadata, &open)?;
        let pending = volume.core.store.lock().begin_checkpoint();
        volume.core.anchor(&mut volume.core.anchors.lock(), pending)?;
        Ok(volume.status())
    }
}

/// Writes zeros over the zones that the journal and checkpoints will use first. The first write to
/// preallocated storage changes the host's own metadata, which each fsync would have to wait for.
/// Like preallocating, this comes before the volume and is in none of its counters.
fn prewrite_metadata_zones(device: &dyn ZonedDevice, metadata: &mut Metadata) -> Result<()> {
    let (budget, zeros) = (metadata.budget, Blocks::zeroed(256));
    let (capacity, empty) = (budget.layout.capacity as usize, budget.checkpoint_blocks(0, 0));
    let affordable = MAX_PREWRITTEN_BYTES / BLOCK_BYTES / capacity as u64;
    let piece = |start: usize| &zeros[..zeros.len().min(capacity - start)];
    let whole_zone: Vec<_> = (0..capacity).step_by(zeros.len()).map(piece).collect();
    for _ in 0..budget.metadata_zones(empty).min(affordable) {
        let Some(zone) = metadata.zones.next_free() else { break };
        device.reset(zone)?;
        device.append(zone.at(0), &whole_zone)?;
        metadata.zones.take(zone, Role::Journal)?;
        metadata.zones.release(zone);
    }
    Ok(())
}

pub(super) fn check_settings(label: &[u8], reserve_percent: u8) -> Result<()> {
    let problem = if reserve_percent > MAX_RESERVE_PERCENT {
        format!("the reserve is above {MAX_RESERVE_PERCENT}%; lower it")
    } else if label.len() > MAX_LABEL_BYTES {
        format!("the label is longer than {MAX_LABEL_BYTES} bytes; shorten it")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem))
}

/// The superblock for devices of these geometries, if a volume can have them.
fn superblock(geometries: &[Geometry], options: &FormatOptions) -> Result<Superblock> {
    for geometry in geometries {
        geometry::check(geometry)?;
        if geometry.active_limit() < MIN_ACTIVE_ZONES {
            return Err(Error::invalid(format!(
                "a volume needs {MIN_ACTIVE_ZONES} open and active zones; raise the limits"
            )));
        }
    }
    check_settings(&options.label, options.reserve_percent)?;
    let mut seeded = options.seed.map(|seed| rng(Some(seed)));
    let member = |&geometry| {
        let uuid = match &mut seeded {
            Some(rng) => uuid::Builder::from_random_bytes(rng.u128(..).to_le_bytes()).into_uuid(),
            None => uuid::Uuid::new_v4(),
        };
        Member { uuid: uuid.into_bytes(), geometry, path: Default::default() }
    };
    let members: Vec<_> = geometries.iter().map(member).collect();
    let superblock = Superblock {
        uuid: members[0].uuid,
        label: options.label.clone().into(),
        created: Timestamp::now().seconds,
        reserve_percent: options.reserve_percent,
        streams: budget::streams_for(&members),
        member: 0,
        members,
    };
    geometry::check(&superblock.geometry())?;
    let budget = Budget::new(&superblock);
    for (tier, geometry) in superblock.tiers().zip(geometries).filter(|_| budget.has_disk()) {
        let (zones, least) = (geometry.zones, budget.least_zones(tier));
        if u64::from(zones) < least {
            let device = if tier == Tier::Fast { "fast device" } else { "disk" };
            return Err(Error::invalid(format!(
                "the {device} has {zones} zones and needs {least}; use a larger one or smaller zones"
            )));
        }
    }
    if budget.capacity(0) < 2 {
        return Err(Error::invalid(format!(
            "{} zones leave no room for data; use a larger device or smaller zones",
            superblock.geometry().zones
        )));
    }
    Ok(superblock)
}

fn root_directory(options: &FormatOptions) -> InodeRecord {
    let mode = FileKind::Directory as u32 | 0o755;
    InodeRecord {
        nlink: 2,
        ..InodeRecord::new(Ino::ROOT, Ino::ROOT, mode, options.root_owner, Timestamp::now())
    }
}
