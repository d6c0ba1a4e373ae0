//! Finds, reads and updates the two anchors of each device.
//!
//! Invariants:
//! - While one copy is being rewritten, the other is valid and names a root that is whole.
//! - Whenever a power cut comes, the disk's newest anchor has the stamp of the fast device's. Once
//!   an update has ended it has no other, so an older copy of either device does not match.

use std::hash::Hasher;
use std::sync::Arc;

use super::disk_identity::{check_disk, of_disk};
use crate::counters::Counter;
use crate::device::queue::Queue;
use crate::device::{Geometry, Medium, Tier, ZonedDevice};
use crate::error::{Error, Result, ensure_sound};
use crate::format::anchor::{self, Anchor, Pairing, Root, Superblock, ZONES};
use crate::format::{geometry, page};
use crate::units::{BLOCK_BYTES, Block, ZoneId};

pub struct Anchors {
    /// The newest that was read or written.
    pub newest: Anchor,
    /// For each copy that could not be read, why.
    pub faults: [Option<String>; 2],
    /// The copy that must be written first, because the other may be the only good one.
    weaker: usize,
    /// Whether that copy is valid and names an older root, as a crash between the two leaves it.
    lagging: bool,
    /// The hard disk's own.
    disk: Option<Box<Anchors>>,
}

impl Anchors {
    /// Anchors that have yet to be written.
    pub fn new(first: Anchor) -> Anchors {
        let of = |newest| Anchors {
            newest,
            faults: [None, None],
            weaker: 0,
            lagging: false,
            disk: None,
        };
        Anchors { disk: first.pairing.is_some().then(|| of(first.clone()).into()), ..of(first) }
    }

    /// Reads the anchors of all devices, and requires them to belong together.
    pub fn read(queue: &Queue) -> Result<Anchors> {
        let mut anchors = Anchors::read_fast(queue)?;
        if let Some(pair) = queue.device().pair() {
            let (zones, name) = (ZONES.map(|zone| pair.on_disk(zone)), &pair.disk_path);
            let disk = Anchors::read_from(queue, zones).map_err(|e| of_disk(name, e))?;
            check_disk(&anchors.newest, &disk.newest, name)?;
            anchors.disk = Some(disk.into());
        }
        Ok(anchors)
    }

    /// Reads enough to read the volume, whatever its disk is, but not to write to it.
    pub fn read_fast(queue: &Queue) -> Result<Anchors> {
        let anchors = Anchors::read_from(queue, ZONES)?;
        ensure_sound!(anchors.newest.superblock.member == 0, "it has a hard disk's superblock");
        Ok(anchors)
    }

    fn read_from(queue: &Queue, zones: [ZoneId; 2]) -> Result<Anchors> {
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
        Ok(Anchors { newest, faults, weaker, lagging, disk: None })
    }

    /// Those of each device.
    pub fn each(&self) -> impl Iterator<Item = (Tier, &Anchors)> {
        Tier::BOTH.into_iter().zip(std::iter::once(self).chain(self.disk.as_deref()))
    }

    /// Has the next update begin with a copy that a new reading `found` damaged, while the other
    /// is still there to fall back on.
    pub fn note_faults(&mut self, found: &Anchors) {
        if let Some(damaged) = found.faults.iter().position(Option::is_some) {
            self.weaker = damaged;
        }
        if let Some((disk, found)) = self.disk.as_deref_mut().zip(found.disk.as_deref()) {
            disk.note_faults(found);
        }
    }

    /// Whether a crash has cut an update short.
    pub fn is_lagging(&self) -> bool {
        self.lagging
    }

    /// Finishes an update that a crash cut short. Until then no free zone may be used: the older
    /// copy leads to some, and would be believed if the newer one were damaged.
    pub fn catch_up(&mut self, queue: &Queue) -> Result<()> {
        if self.lagging { self.update(queue, self.newest.current.clone()) } else { Ok(()) }
    }

    /// Makes both copies name `root`, which must be durable, as must all that it leads to.
    pub fn update(&mut self, queue: &Queue, root: Root) -> Result<()> {
        let anchor = &mut self.newest;
        let old = std::mem::replace(&mut anchor.current, root);
        let mut replaced = Vec::new();
        if old.checkpoint != anchor.current.checkpoint && old.checkpoint.blocks > 0 {
            replaced.clone_from(&old.checkpoint.zones);
            anchor.previous = Some(old);
        }
        anchor.sequence += 1;
        let for_disk = self.disk.as_ref().map(|disk| restamp(anchor, disk.newest.sequence));
        anchor.counters = queue.counters.save();
        count_update(anchor, for_disk.as_ref());

        let mut disk = self.disk.as_deref_mut().zip(for_disk.as_ref());
        if let Some((disk, [before, _])) = &mut disk {
            disk.replace_weaker(queue, before)?;
        }
        for copy in [self.weaker, 1 - self.weaker] {
            write_copy(queue, anchor, Tier::Fast, copy)?;
        }
        if let Some((disk, [_, after])) = &mut disk {
            disk.replace_weaker(queue, after)?;
        }
        (self.faults, self.lagging) = ([None, None], false);
        replaced.into_iter().for_each(|zone| queue.mark_unneeded(zone));
        Ok(())
    }

    fn replace_weaker(&mut self, queue: &Queue, anchor: &Anchor) -> Result<()> {
        write_copy(queue, anchor, Tier::Disk, self.weaker)?;
        self.faults[self.weaker] = None;
        (self.newest, self.weaker) = (anchor.clone(), 1 - self.weaker);
        Ok(())
    }
}

/// Gives the fast device's anchor a new stamp, and returns what the disk must hold before that is
/// written and after. Salts and epochs are random, so two copies of a volume part ways here.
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
        pairing: Some(Pairing { update, stamps }),
    })
}

/// Makes the counters include this very update, so that they are exact after an unmount.
fn count_update(anchor: &mut Anchor, for_disk: Option<&[Anchor; 2]>) {
    let size = |anchor: &Anchor| anchor.encode(ZONES[0]).len() as u64 * BLOCK_BYTES;
    let (disk_bytes, disk_flushes) = for_disk.map_or((0, 0), |[a, b]| (size(a) + size(b), 2));
    let bytes = 2 * size(anchor) + disk_bytes;
    for (counter, amount) in [
        (Counter::DeviceBytes, bytes),
        (Counter::MetadataBytes, bytes),
        (Counter::Flushes, 2 + disk_flushes),
        (Counter::DiskBytes, disk_bytes),
        (Counter::DiskFlushes, disk_flushes),
    ] {
        let total = &mut anchor.counters[counter as usize];
        *total = total.wrapping_add(amount);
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

fn write_copy(queue: &Queue, anchor: &Anchor, tier: Tier, copy: usize) -> Result<()> {
    let zone = anchor.superblock.anchor_zones(tier)[copy];
    queue.begin_parked(zone)?;
    queue.append_parked(zone.at(0), anchor.encode(ZONES[copy]).into());
    Ok(queue.flush_member(tier)?)
}

fn both_damaged(error: &Error) -> Error {
    Error::damaged(format!("both copies of the superblock are unusable ({error})"))
}

/// Requires a superblock to describe a volume that can exist.
fn check_superblock(superblock: &Superblock) -> Result<()> {
    let all = superblock.geometry();
    for geometry in superblock.members.iter().map(|member| member.geometry).chain([all]) {
        geometry::check(&geometry).map_err(|error| Error::damaged(error.to_string()))?;
        ensure_sound!(have_same_zones(geometry, all), "its devices have different zones");
    }
    let least_streams = if superblock.disk().is_some() { 3 } else { 1 };
    let sane = superblock.streams >= least_streams && superblock.reserve_percent < 100;
    ensure_sound!(sane, "it describes another device");
    Ok(())
}

fn check_device(superblock: &Superblock, device: &dyn ZonedDevice) -> Result<()> {
    check_superblock(superblock)?;
    let (volume, found) = (superblock.geometry(), device.geometry());
    let same_disk = match (superblock.disk(), device.pair()) {
        (Some(disk), Some(pair)) => {
            have_same_zones(disk.geometry, pair.member(Tier::Disk).geometry())
                && superblock.anchor_zones(Tier::Disk)[0] == pair.on_disk(ZONES[0])
        }
        (disk, pair) => disk.is_none() && pair.is_none(),
    };
    // While the disk grows, its own anchor is the first to say so.
    let fits = volume.zones <= found.zones || superblock.member != 0;
    ensure_sound!(
        have_same_zones(volume, found) && fits && same_disk,
        "it describes another device"
    );
    Ok(())
}

fn have_same_zones(a: Geometry, b: Geometry) -> bool {
    (a.zone_size, a.zone_capacity) == (b.zone_size, b.zone_capacity)
}

/// Turns a medium into the zoned device that it was formatted as. [`members`] opens a whole volume.
pub fn open_device(medium: Medium) -> Result<Arc<dyn ZonedDevice>> {
    let geometry = identify(&medium)?.superblock.own().geometry;
    let geometry = medium.geometry().unwrap_or(geometry);
    Ok(medium.into_device(geometry)?)
}

/// Reads the newest valid anchor, before the size of a zone is known.
pub fn identify(medium: &Medium) -> Result<Anchor> {
    let mut damage = None;
    let mut read = |copy: usize, start: u64| match read_at(medium, copy, start) {
        Ok(anchor) => Ok(anchor),
        Err(refusal @ Error::Refused(_)) => Err(refusal),
        Err(error) => {
            damage.get_or_insert(error);
            Ok(None)
        }
    };
    let first = read(0, 0)?;
    let known = first.as_ref().map(|anchor| anchor.superblock.geometry()).or(medium.geometry());
    let starts = match known {
        Some(geometry) => vec![u64::from(geometry.zone_size) * BLOCK_BYTES],
        None => geometry::zone_sizes().take_while(|&size| size < medium.bytes() / 2).collect(),
    };
    let second = starts.into_iter().find_map(|start| read(1, start).transpose()).transpose()?;
    let newest = [first, second].into_iter().flatten().max_by_key(|anchor| anchor.sequence);
    newest.ok_or_else(|| match damage {
        Some(error) => both_damaged(&error),
None if medium.is_inside_a_volume() => Error::Refused(
"a file inside a mounted volume, and not a volume itself; give the mount point or its device".into()),
        None => Error::Refused(
            "not a Zonal volume; check the path, or format it with mkfs-zonal".into(),
        ),
    })
}

/// The anchor at a byte offset, or `None` if nothing there looks like one.
fn read_at(medium: &Medium, copy: usize, start: u64) -> Result<Option<Anchor>> {
    if start + BLOCK_BYTES > medium.bytes() || !page::has_magic(&medium.peek(start)?, anchor::MAGIC)
    {
        return Ok(None);
    }
    let block = |offset| Ok(medium.peek(start + u64::from(offset) * BLOCK_BYTES)?);
    let anchor = Anchor::decode(ZONES[copy], block)?;
    let geometry = anchor.superblock.geometry();
    check_superblock(&anchor.superblock)?;
    Ok((geometry.byte_offset(ZONES[copy].at(0)) == start).then_some(anchor))
}
