//! Snapshots and what they keep, as operations hold them.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::extent::Extent;
use super::inode::{InodeRecord, Timestamp};
use crate::units::{BlockAddr, Ino, SnapshotId};

/// The most snapshots that a volume has, with those that are being deleted.
pub const MAX_SNAPSHOTS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotRecord {
    pub id: SnapshotId,
    pub state: SnapshotState,
    /// Tells it from every other snapshot, of any volume.
    pub uuid: [u8; 16],
    pub created: Timestamp,
    /// It has no inode with this number or a higher one.
    pub horizon: Ino,
    /// How many inodes the volume had.
    pub inodes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SnapshotState {
    Named(String),
    /// It is deleted when the volume is next opened for writing.
    Temporary,
    /// It has been deleted, and what it kept has yet to be freed or handed to the one before it.
    Dropped,
    /// It is being received, and its layer holds new values instead of old ones. Its horizon is 0,
    /// so it has no inodes yet. It is deleted when the volume is next opened for writing.
    Incoming,
}

impl SnapshotRecord {
    pub fn name(&self) -> Option<&str> {
        match &self.state {
            SnapshotState::Named(name) => Some(name),
            _ => None,
        }
    }

    pub fn is_dropped(&self) -> bool {
        self.state == SnapshotState::Dropped
    }

    /// Whether it can be read.
    pub fn is_visible(&self) -> bool {
        matches!(self.state, SnapshotState::Named(_) | SnapshotState::Temporary)
    }

    /// Whether it is being received, or was when it was dropped.
    pub fn is_staging(&self) -> bool {
        self.horizon == Piece::NO_INODE
    }
}

/// Part of what an inode held when a snapshot was taken.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Piece {
    /// This comes before the inode's other pieces.
    Attributes {
        record: InodeRecord,
        /// The blocks that were written or reserved.
        allocated: u64,
        /// From this block on, whatever has no extent here was a hole.
        holes_from: u64,
    },
    Target(ByteBuf),
    /// An extended attribute, which had no value if it did not exist.
    Xattr {
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    /// A directory entry, which names [`Piece::NO_INODE`] if it did not exist.
    Entry {
        name: ByteBuf,
        ino: Ino,
    },
    /// A reserved extent stands for a hole.
    Extents(Vec<Extent>),
    Inline {
        block: u64,
        bytes: ByteBuf,
    },
}

impl Piece {
    pub const NO_INODE: Ino = Ino(0);
    /// The state of a kept extent whose last read failed. No policy has any state in one.
    pub const DAMAGED: u32 = 1;
}

/// A place in a snapshot's layer. The key is a file's block, or a directory entry's cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayerPosition {
    pub ino: Ino,
    pub key: u64,
}

impl LayerPosition {
    /// The key that comes after all that an inode has.
    pub const END_OF_INODE: u64 = u64::MAX;
}

/// Whether the last read of some blocks failed, whichever version of the file has them at `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedAt {
    pub ino: Ino,
    pub start: u64,
    pub blocks: u32,
    pub at: BlockAddr,
    pub damaged: bool,
}
