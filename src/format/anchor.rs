//! Anchors: the superblock and the way to the newest checkpoint, kept twice, in zones 0 and 1.
//!
//! A hard disk has two of its own. They lead nowhere, and only say whose it is and since when.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::checkpoint::CheckpointRef;
use super::page::{self, Binding, Magic};
use super::{VERSION, crc32c, item, le, put_le};
use crate::counters::{Counter, Period};
use crate::device::{Geometry, Tier};
use crate::error::{Error, Result, ensure_sound};
use crate::units::{BLOCK_BYTES, Block, BlockAddr, Lsn, ZoneId};

pub const ZONES: [ZoneId; 2] = [ZoneId(0), ZoneId(1)];
pub const MAGIC: Magic = *b"ZNLA";
pub const MAX_LABEL_BYTES: usize = 255;
const MAX_PATH_BYTES: usize = 4096;
/// The incompatible feature of having a hard disk.
pub const HAS_DISK: u64 = 1;
/// The incompatible feature of having snapshots.
pub const HAS_SNAPSHOTS: u64 = 2;
/// The compatible feature of ever having had any. GC may then have copied an old version of a
/// block after a newer one was written.
pub const HAD_SNAPSHOTS: u64 = 1;

/// Each page begins with the whole anchor's length, sequence number and checksum.
const PAGE_HEADER: usize = 16;
const PAYLOAD: usize = page::BODY - PAGE_HEADER;
/// The anchor begins with its version and three words of feature bits.
const PREAMBLE: usize = 28;
const MAX_BYTES: usize = 1 << 20;
/// An anchor is found before anything else is known, so it has no salt.
const BINDING: Binding = Binding { magic: MAGIC, salt: 0 };

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anchor {
    /// Rises with each update. Of two valid anchors, the higher counts.
    pub sequence: u64,
    pub features: Features,
    pub superblock: Superblock,
    pub current: Root,
    /// The root before this checkpoint. Its zones are free, but fsck may find them still unused.
    pub previous: Option<Root>,
    pub counters: Vec<u64>,
    /// Only reports use it. Release 1 skips it, and leaves it out.
    pub history: Vec<Period>,
    /// Present if the volume has a hard disk.
    pub pairing: Option<Pairing>,
}

/// Shows whether two devices are of the same moment: the fast one's stamp is among the disk's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pairing {
    /// The sequence number of the fast device's anchor that this was written with.
    pub update: u64,
    /// One, or on the disk two while the fast device's anchors are being replaced.
    pub stamps: Vec<u64>,
}

/// Feature bits. This version defines [`HAS_DISK`], [`HAS_SNAPSHOTS`] and [`HAD_SNAPSHOTS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// May be ignored.
    pub compatible: u64,
    /// A reader that does not know one must not write.
    pub read_only_compatible: u64,
    /// A reader that does not know one must refuse the volume.
    pub incompatible: u64,
}

impl Features {
    pub fn has_snapshots(self) -> bool {
        self.incompatible & HAS_SNAPSHOTS != 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superblock {
    pub uuid: [u8; 16],
    pub label: ByteBuf,
    /// Seconds since 1970.
    pub created: i64,
    /// The share of the data zones that is kept from users, as room for GC and for open zones.
    pub reserve_percent: u8,
    /// The most data zones that are open at once, on all devices.
    pub streams: u8,
    /// Which of `members` holds this copy.
    pub member: u8,
    pub members: Vec<Member>,
}

/// One device of a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub uuid: [u8; 16],
    pub geometry: Geometry,
    /// Where it was last seen. Empty on a volume with one device.
    pub path: ByteBuf,
}

/// A checkpoint, and the journal that follows it unless the volume was closed cleanly.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub checkpoint: CheckpointRef,
    pub journal: Option<JournalCursor>,
}

/// What it takes to write, or to recognise, the next page of a journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalCursor {
    /// Drawn at random for each mount.
    pub epoch: u64,
    pub lsn: Lsn,
    pub at: BlockAddr,
    pub successor: ZoneId,
    /// The checksum of the page before, or 0 at the start of an epoch.
    pub previous: u32,
}

impl Superblock {
    /// The geometry of all zones: the first device's, and then the disk's.
    pub fn geometry(&self) -> Geometry {
        let (first, more) = (self.members[0].geometry, self.disk().map_or(0, |d| d.geometry.zones));
        Geometry { zones: first.zones.saturating_add(more), ..first }
    }

    pub fn disk(&self) -> Option<&Member> {
        self.members.get(1)
    }

    /// The device that holds this copy.
    pub fn own(&self) -> &Member {
        &self.members[usize::from(self.member)]
    }

    /// The zones of a device's anchors, as the volume numbers them.
    pub fn anchor_zones(&self, tier: Tier) -> [ZoneId; 2] {
        let first = if tier == Tier::Fast { 0 } else { self.members[0].geometry.zones };
        ZONES.map(|zone| ZoneId(first + zone.0))
    }

    /// The fewest streams that a volume on these devices can work with.
    pub fn fewest_streams(&self) -> u8 {
        if self.disk().is_some() { 3 } else { 1 }
    }

    /// Records where the devices are. A volume with one device records no path.
    pub fn set_paths(&mut self, paths: &[ByteBuf]) {
        self.members.iter_mut().zip(paths).for_each(|(member, path)| member.path = path.clone());
    }

    pub fn tiers(&self) -> impl Iterator<Item = Tier> + use<> {
        Tier::BOTH.into_iter().take(self.members.len())
    }
}

impl Anchor {
    /// The anchor of a new volume, which has no checkpoint yet.
    pub fn new(superblock: Superblock) -> Anchor {
        let has_disk = superblock.disk().is_some();
        let incompatible = if has_disk { HAS_DISK } else { 0 };
        Anchor {
            sequence: 0,
            features: Features { incompatible, ..Features::default() },
            superblock,
            current: Root::default(),
            previous: None,
            counters: Vec::new(),
            history: Vec::new(),
            pairing: has_disk.then(|| Pairing { update: 0, stamps: vec![0] }),
        }
    }

    /// The bytes that one copy takes on its device.
    pub fn stored_bytes(&self) -> u64 {
        self.encode(ZONES[0]).len() as u64 * BLOCK_BYTES
    }

    /// Adds to one of the counters that it records.
    pub fn count(&mut self, counter: Counter, amount: u64) {
        let total = &mut self.counters[counter as usize];
        *total = total.wrapping_add(amount);
    }

    pub fn encode(&self, zone: ZoneId) -> Vec<Block> {
        let mut bytes = VERSION.to_le_bytes().to_vec();
        let Features { compatible, read_only_compatible, incompatible } = self.features;
        for word in [compatible, read_only_compatible, incompatible] {
            bytes.extend(word.to_le_bytes());
        }
        item::encode(&self.superblock, &mut bytes);
        item::encode(&self.current, &mut bytes);
        item::encode(&self.previous, &mut bytes);
        item::encode(&(&self.counters, &self.history), &mut bytes);
        self.pairing.iter().for_each(|pairing| item::encode(pairing, &mut bytes));
        let page = |(offset, payload): (usize, &[u8])| {
            let mut block = Block::ZERO;
            let body = page::body_mut(&mut block);
            put_le(&mut body[..4], bytes.len() as u64);
            put_le(&mut body[4..12], self.sequence);
            put_le(&mut body[12..PAGE_HEADER], crc32c(&bytes).into());
            body[PAGE_HEADER..][..payload.len()].copy_from_slice(payload);
            BINDING.seal(zone.at(offset as u32), &mut block);
            block
        };
        bytes.chunks(PAYLOAD).enumerate().map(page).collect()
    }

    /// Decodes the anchor of `zone`, whose nth block `read` returns. An anchor that this version
    /// must not read is [`Error::Refused`].
    pub fn decode(zone: ZoneId, mut read: impl FnMut(u32) -> Result<Block>) -> Result<Anchor> {
        let mut bytes = Vec::new();
        let sequence = loop {
            let offset = (bytes.len() / PAYLOAD) as u32;
            let block = read(offset)?;
            let Some(body) = BINDING.open(zone.at(offset), &block) else {
                return Err(Error::damaged("it fails its checksum"));
            };
            let (length, sequence) = (le(&body[..4]) as usize, le(&body[4..12]));
            ensure_sound!((PREAMBLE..=MAX_BYTES).contains(&length), "its length is impossible");
            ensure_sound!(sequence < u64::MAX / 2, "its sequence number is impossible");
            bytes.extend_from_slice(&body[PAGE_HEADER..]);
            if bytes.len() >= length {
                bytes.truncate(length);
                let whole = u64::from(crc32c(&bytes)) == le(&body[12..PAGE_HEADER]);
                ensure_sound!(whole, "it is partly written");
                break sequence;
            }
        };
        let features = check_preamble(&bytes[..PREAMBLE])?;
        let rest = &mut &bytes[PREAMBLE..];
        let superblock: Superblock = item::decode(item::expect(rest)?)?;
        let (members, has_disk) = (&superblock.members, features.incompatible & HAS_DISK != 0);
        let counted = members.len() == 1 + usize::from(has_disk)
            && usize::from(superblock.member) < members.len();
        ensure_sound!(counted, "it names the wrong number of devices");
        ensure_sound!(members.iter().all(|m| m.path.len() <= MAX_PATH_BYTES), "a path is too long");
        ensure_sound!(superblock.label.len() <= MAX_LABEL_BYTES, "its label is too long");
        let (current, previous) = (item::expect(rest)?, item::expect(rest)?);
        let counters = item::expect(rest)?;
        let with_history = item::decode::<(Vec<u64>, Vec<Period>)>(counters);
        let mut anchor = Anchor {
            sequence,
            features,
            superblock,
            current: item::decode(current)?,
            previous: item::decode(previous)?,
            counters: item::decode(counters)?,
            history: with_history.unwrap_or_default().1,
            pairing: None,
        };
        if has_disk {
            let pairing = anchor.pairing.insert(item::decode(item::expect(rest)?)?);
            ensure_sound!(!pairing.stamps.is_empty(), "it has no stamp");
        }
        Ok(anchor)
    }
}

/// The bytes of its zone that an anchor reaches to, and its sequence number, as its first page
/// claims them. The page need not be valid.
pub fn claims(first: &Block) -> Option<(usize, u64)> {
    let body = &first.0[first.0.len() - page::BODY..];
    let end = le(&body[..4]) as usize + first.0.len() - PAYLOAD;
    page::has_magic(first, MAGIC).then(|| (end, le(&body[4..12])))
}

fn check_preamble(bytes: &[u8]) -> Result<Features> {
    let version = le(&bytes[..4]);
    let features = Features {
        compatible: le(&bytes[4..12]),
        read_only_compatible: le(&bytes[12..20]),
        incompatible: le(&bytes[20..]),
    };
    if version != u64::from(VERSION) {
        return Err(Error::Refused(format!(
            "the volume has format version {version} and this program reads version {VERSION}; \
             use a newer Zonal"
        )));
    }
    let unknown = features.incompatible & !(HAS_DISK | HAS_SNAPSHOTS);
    if unknown != 0 {
        return Err(Error::Refused(format!(
            "the volume has features that this program does not know ({unknown:#x}); use a newer \
             Zonal"
        )));
    }
    Ok(features)
}
