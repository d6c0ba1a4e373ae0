//! Operations. A commit holds those that change a volume, and a checkpoint those that rebuild it.
//!
//! The order of variants and fields is the format: new ones go last.

mod extent;
mod inode;
mod snapshot;
mod zone;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use self::extent::{Extent, Place};
pub use self::inode::{InodeRecord, Timestamp};
pub use self::snapshot::{
    DamagedAt, LayerPosition, MAX_SNAPSHOTS, Piece, SnapshotRecord, SnapshotState,
};
pub use self::zone::{Owner, ZoneRecord, ZoneState};
use super::item;
use crate::error::Result;
use crate::units::{BlockAddr, Clock, Ino, SnapshotId, ZoneId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// Creates an inode, or sets all its attributes.
    Inode(InodeRecord),
    /// Removes an inode with its contents.
    Delete {
        ino: Ino,
    },
    Link {
        directory: Ino,
        name: ByteBuf,
        ino: Ino,
    },
    Unlink {
        directory: Ino,
        name: ByteBuf,
    },
    /// Sets a symbolic link's target.
    Target {
        ino: Ino,
        target: ByteBuf,
    },
    /// Sets or removes an extended attribute.
    Xattr {
        ino: Ino,
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    /// Appends blocks to an open zone and maps them.
    Append {
        ino: Ino,
        extent: Extent,
        checksums: Vec<u32>,
    },
    /// Maps extents that need no new blocks, each in place of whatever it overlaps.
    Map {
        ino: Ino,
        extents: Vec<Extent>,
    },
    /// Makes a hole.
    Unmap {
        ino: Ino,
        start: u64,
        end: u64,
    },
    /// Turns the holes in a range into reserved extents.
    Reserve {
        ino: Ino,
        start: u64,
        end: u64,
    },
    /// Maps an inline block: the first `keep` bytes that it had, then `bytes`, then zeros.
    Inline {
        ino: Ino,
        block: u64,
        keep: u16,
        bytes: ByteBuf,
    },
    /// Begins to fill a zone that holds nothing live.
    OpenZone {
        zone: ZoneId,
        class: u8,
        now: Clock,
    },
    /// Gives up an open zone's blocks below `length` that no operation has appended.
    SkipBlocks {
        zone: ZoneId,
        length: u32,
    },
    /// Ends an open zone. `summary` is the salt of its summary, if it has one on the device.
    SealZone {
        zone: ZoneId,
        summary: Option<u64>,
        now: Clock,
        update_estimate: f64,
    },
    /// The clock, the next inode number and the counters.
    Progress {
        now: Clock,
        next_ino: Ino,
        counters: Vec<u64>,
    },
    /// Checkpoints only: a zone that has been used.
    Zone(ZoneRecord),
    /// Checkpoints only: the next owners of a zone that has no summary on the device.
    Owners {
        zone: ZoneId,
        owners: Vec<Owner>,
    },
    /// Checkpoints only.
    Policies(Policies),
    /// Takes a snapshot. `promised_bytes` are set aside for what the newest one may have to keep.
    Snapshot {
        record: SnapshotRecord,
        promised_bytes: u64,
    },
    /// Hides a snapshot, whose layer must then be merged.
    DropSnapshot {
        snapshot: SnapshotId,
    },
    /// Frees a dropped snapshot's layer up to a position, or hands it to the snapshot before.
    Merge {
        snapshot: SnapshotId,
        until: LayerPosition,
    },
    /// Gives a new place to blocks that lie consecutively from `from`, whichever version of the
    /// file has them. They are appended to an open zone, or are lost and have no checksums.
    Move {
        ino: Ino,
        from: BlockAddr,
        extent: Extent,
        checksums: Vec<u32>,
    },
    /// Part of what a snapshot's layer has of an inode. A commit has these only for an incoming one.
    Kept {
        snapshot: SnapshotId,
        ino: Ino,
        piece: Piece,
    },
    /// Appends blocks to an open zone, and gives them to an incoming snapshot's layer.
    Receive {
        snapshot: SnapshotId,
        ino: Ino,
        extent: Extent,
        checksums: Vec<u32>,
    },
    /// Changes the live files as an incoming snapshot's layer says, and removes that layer.
    Adopt {
        snapshot: SnapshotId,
    },
    // The rest are optional, and have the tags below.
    #[serde(skip)]
    DamagedBlocks(DamagedBlocks),
    #[serde(skip)]
    DamagedSummary(DamagedSummary),
    #[serde(skip)]
    DamagedAt(DamagedAt),
}

/// A first byte from here up marks an operation that a reader may skip if it does not know it.
const FIRST_OPTIONAL: u8 = 128;
const DAMAGED_BLOCKS: u8 = 128;
const DAMAGED_SUMMARY: u8 = 129;
const DAMAGED_AT: u8 = 130;

impl Op {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Op::DamagedBlocks(blocks) => item::encode(&(DAMAGED_BLOCKS, blocks), out),
            Op::DamagedSummary(summary) => item::encode(&(DAMAGED_SUMMARY, summary), out),
            Op::DamagedAt(blocks) => item::encode(&(DAMAGED_AT, blocks), out),
            _ => item::encode(self, out),
        }
    }

    /// Whether the volume's files are the same without it.
    pub fn is_optional(&self) -> bool {
        matches!(self, Op::DamagedBlocks(_) | Op::DamagedSummary(_) | Op::DamagedAt(_))
    }

    /// The file, the extent and the checksums of the blocks that it appends to a zone, if any.
    pub fn appended(&self) -> Option<(Ino, Extent, &[u32])> {
        match *self {
            Op::Move { extent: Extent { place: Place::Lost, .. }, .. } => None,
            Op::Append { ino, extent, ref checksums }
            | Op::Move { ino, extent, ref checksums, .. }
            | Op::Receive { ino, extent, ref checksums, .. } => Some((ino, extent, checksums)),
            _ => None,
        }
    }

    /// Decodes an item, or returns `None` for an optional operation of a later version.
    pub fn decode(item: &[u8]) -> Result<Option<Op>> {
        match item {
            [DAMAGED_BLOCKS, fields @ ..] => Ok(Some(Op::DamagedBlocks(item::decode(fields)?))),
            [DAMAGED_SUMMARY, fields @ ..] => Ok(Some(Op::DamagedSummary(item::decode(fields)?))),
            [DAMAGED_AT, fields @ ..] => Ok(Some(Op::DamagedAt(item::decode(fields)?))),
            [FIRST_OPTIONAL..=u8::MAX, ..] => Ok(None),
            _ => item::decode(item).map(Some),
        }
    }

    /// Decodes a whole commit.
    pub fn decode_all(mut bytes: &[u8]) -> Result<Vec<Op>> {
        let mut ops = Vec::new();
        while !bytes.is_empty() {
            ops.extend(Op::decode(item::expect(&mut bytes)?)?);
        }
        Ok(ops)
    }
}

/// Upper bounds on what things take in a checkpoint, which is what they are charged.
pub mod cost {
    /// An inode, with the framing of its extents or its target.
    pub const INODE: u64 = 128;
    /// A directory entry, an extended attribute or an inline block, apart from its bytes.
    pub const ENTRY: u64 = 32;
    pub const EXTENT: u64 = 40;
    pub const OWNER: u64 = 24;
    pub const ZONE: u64 = 80;
    /// A run of damaged blocks, or a damaged summary.
    pub const DAMAGE: u64 = 32;
    pub const SNAPSHOT: u64 = 336;
    /// An inode's attributes in a snapshot, with the framing of its extents or its target.
    pub const PAST: u64 = 160;
}

/// Whether the last read of some of a file's blocks failed. It does not apply to blocks that are
/// not in zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedBlocks {
    pub ino: Ino,
    pub start: u64,
    pub end: u64,
    pub damaged: bool,
}

/// Whether the summary with this salt was damaged when it was last read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedSummary {
    pub zone: ZoneId,
    pub salt: u64,
    pub damaged: bool,
}

/// The policies in use. All policy state, in extents and inodes too, belongs to this placement.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policies {
    pub placement: String,
    pub victim: String,
    /// What the placement policy has learned.
    pub saved: ByteBuf,
}

/// The most extents or owners that a checkpoint puts in one operation.
pub const BATCH: usize = 1024;

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use super::*;

    fn encoded(op: Op) -> u64 {
        let mut bytes = Vec::new();
        op.encode(&mut bytes);
        assert_eq!(Op::decode_all(&bytes).unwrap(), [op]);
        bytes.len() as u64
    }

    #[test]
    fn nothing_takes_more_room_in_a_checkpoint_than_it_is_charged() {
        let (ino, now, zone, big) = (Ino(u64::MAX), Clock(u64::MAX), ZoneId(u32::MAX), u32::MAX);
        let time = Timestamp { seconds: i64::MIN, nanos: big };
        let attributes = InodeRecord {
            ino,
            mode: big,
            uid: big,
            gid: big,
            nlink: big,
            rdev: big,
            size: u64::MAX,
            parent: ino,
            atime: time,
            mtime: time,
            ctime: time,
            kind: big,
            hint: u8::MAX,
        };
        let inode = encoded(Op::Inode(attributes));
        let bytes = |length: usize| ByteBuf::from(vec![0; length]);
        let place = Place::Zone(zone.at(big));
        let extent = Extent { start: u64::MAX, blocks: big, place, written: now, state: big };
        let map = |count| encoded(Op::Map { ino, extents: vec![extent; count] });
        assert!(inode + map(1) <= cost::INODE + cost::EXTENT);
        assert!(map(BATCH) <= BATCH as u64 * cost::EXTENT);
        assert!(inode + encoded(Op::Target { ino, target: bytes(4095) }) <= cost::INODE + 4095);
        assert!(encoded(Op::Link { directory: ino, name: bytes(255), ino }) <= cost::ENTRY + 255);
        let xattr = Op::Xattr { ino, name: bytes(255), value: Some(bytes(65536)) };
        assert!(encoded(xattr) <= cost::ENTRY + 255 + 65536);
        let inline = Op::Inline { ino, block: u64::MAX, keep: 0, bytes: bytes(4095) };
        assert!(encoded(inline) <= cost::ENTRY + 4095);
        let owners = vec![Owner { ino, block: u64::MAX, checksum: big }; BATCH];
        assert!(encoded(Op::Owners { zone, owners }) <= BATCH as u64 * cost::OWNER);
        let record = ZoneRecord {
            zone,
            state: ZoneState::Sealed { summary: Some(u64::MAX) },
            resets: big,
            class: u8::MAX,
            length: big,
            live: big,
            opened: now,
            sealed: now,
            last_death: now,
            update_estimate: 1.0,
        };
        assert!(encoded(Op::Zone(record)) <= cost::ZONE);
        let blocks = DamagedBlocks { ino, start: u64::MAX, end: u64::MAX, damaged: true };
        assert!(encoded(Op::DamagedBlocks(blocks)) <= cost::DAMAGE);
        let summary = DamagedSummary { zone, salt: u64::MAX, damaged: true };
        assert!(encoded(Op::DamagedSummary(summary)) <= cost::DAMAGE);

        let (id, state, most) = (SnapshotId::LAST, SnapshotState::Named("n".repeat(255)), u64::MAX);
        let record = SnapshotRecord {
            id,
            state,
            uuid: [255; 16],
            created: time,
            horizon: ino,
            inodes: most,
        };
        assert!(encoded(Op::Snapshot { record, promised_bytes: most }) <= cost::SNAPSHOT);
        let kept = |piece| encoded(Op::Kept { snapshot: id, ino, piece });
        let past =
            kept(Piece::Attributes { record: attributes, allocated: most, holes_from: most });
        assert!(past + kept(Piece::Extents(vec![extent])) <= cost::PAST + cost::EXTENT);
        assert!(kept(Piece::Extents(vec![extent; BATCH])) <= BATCH as u64 * cost::EXTENT);
        assert!(past + kept(Piece::Target(bytes(4095))) <= cost::PAST + 4095);
        assert!(kept(Piece::Entry { name: bytes(255), ino }) <= cost::ENTRY + 255);
        let xattr = Piece::Xattr { name: bytes(255), value: Some(bytes(65536)) };
        assert!(kept(xattr) <= cost::ENTRY + 255 + 65536);
        assert!(kept(Piece::Inline { block: most, bytes: bytes(4095) }) <= cost::ENTRY + 4095);
    }

    #[test]
    fn an_unknown_operation_is_skipped_only_if_it_is_marked_optional() {
        assert_eq!(Op::decode_all(&[2, 0, 0, 200, 9]).unwrap(), []);
        assert!(Op::decode_all(&[2, 0, 0, 127, 9]).is_err());
    }

    #[test]
    fn records_of_damage_have_tags_that_release_1_skips() {
        let mut bytes = Vec::new();
        Op::DamagedBlocks(DamagedBlocks { ino: Ino(2), start: 3, end: 4, damaged: true })
            .encode(&mut bytes);
        Op::DamagedSummary(DamagedSummary { zone: ZoneId(5), salt: 6, damaged: false })
            .encode(&mut bytes);
        assert_eq!(bytes, [5, 0, 0, 128, 2, 3, 4, 1, 4, 0, 0, 129, 5, 6, 0]);
    }

    #[test]
    fn times_before_1970_keep_their_nanoseconds() {
        let time = UNIX_EPOCH - Duration::new(5, 1);
        assert_eq!(Timestamp::from(time), Timestamp { seconds: -6, nanos: 999_999_999 });
        assert_eq!(SystemTime::from(Timestamp::from(time)), time);
    }
}
