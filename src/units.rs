//! The quantities that every layer shares, as types so that they cannot be mixed.

use std::fmt;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// Bytes in a block, the unit of all device I/O and of space accounting.
pub const BLOCK_SIZE: usize = 4096;
/// [`BLOCK_SIZE`], for arithmetic on offsets.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// One block in memory, aligned so that any slice of blocks suits O_DIRECT.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4096))]
pub struct Block(pub [u8; BLOCK_SIZE]);

impl Block {
    pub const ZERO: Block = Block([0; BLOCK_SIZE]);

    pub fn zeroed_vec(count: usize) -> Vec<Block> {
        bytemuck::zeroed_vec(count)
    }

    pub fn bytes(blocks: &[Block]) -> &[u8] {
        bytemuck::cast_slice(blocks)
    }

    pub fn bytes_mut(blocks: &mut [Block]) -> &mut [u8] {
        bytemuck::cast_slice_mut(blocks)
    }
}

/// A zone's number. A hard disk's zones are numbered after the fast device's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ZoneId(pub u32);

impl ZoneId {
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// The address `offset` blocks into this zone.
    pub fn at(self, offset: u32) -> BlockAddr {
        BlockAddr { zone: self, offset }
    }
}

impl fmt::Display for ZoneId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a block lies: a zone, and a count of blocks from the zone's start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockAddr {
    pub zone: ZoneId,
    pub offset: u32,
}

impl BlockAddr {
    pub fn plus(self, blocks: u32) -> BlockAddr {
        self.zone.at(self.offset + blocks)
    }
}

impl fmt::Display for BlockAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "zone {} block {}", self.zone, self.offset)
    }
}

/// An inode number. A volume never uses one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    /// The root directory.
    pub const ROOT: Ino = Ino(1);

    /// The bits of a live inode's number. Those above them name a snapshot.
    const LIVE_BITS: u32 = 48;

    /// The number that a snapshot gives this live inode.
    #[doc(hidden)]
    pub fn in_snapshot(self, snapshot: SnapshotId) -> Ino {
        Ino(u64::from(snapshot.0) << Ino::LIVE_BITS | self.live().0)
    }

    /// The snapshot that this is an inode of, if any.
    #[doc(hidden)]
    pub fn snapshot(self) -> Option<SnapshotId> {
        Some(SnapshotId((self.0 >> Ino::LIVE_BITS) as u16)).filter(|id| id.0 > 0)
    }

    /// The number that the inode has, or had, outside any snapshot. Checksums cover this one.
    #[doc(hidden)]
    pub fn live(self) -> Ino {
        Ino(self.0 & ((1 << Ino::LIVE_BITS) - 1))
    }
}

/// A snapshot's number. It is used again long after the snapshot has gone, so it gives no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub u16);

impl SnapshotId {
    pub const FIRST: SnapshotId = SnapshotId(1);
    /// The one number above this is left for inodes that are in no snapshot and are not live.
    pub const LAST: SnapshotId = SnapshotId(u16::MAX - 1);

    /// The last is followed by the first.
    pub fn next(self) -> SnapshotId {
        SnapshotId(self.0 % SnapshotId::LAST.0 + 1)
    }
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Logical time: the number of blocks that users have written since mkfs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Clock(pub u64);

impl Clock {
    /// The blocks written between `earlier` and this time.
    pub fn since(self, earlier: Clock) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A position in the journal: the number of journal blocks written before it since mkfs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lsn(pub u64);

/// The number of blocks that `bytes` touch, from a block boundary.
pub fn blocks_for(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK_BYTES)
}

/// The blocks that a range of bytes touches.
pub(crate) fn blocks_touched(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..blocks_for(bytes.end)
}

/// The bytes in a number of blocks, or `u64::MAX` if there are more.
pub fn bytes_in(blocks: impl Into<u64>) -> u64 {
    blocks.into().saturating_mul(BLOCK_BYTES)
}

/// Parses a size in bytes, such as `4096`, `16m`, `16MiB` or `1.5G`. Units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_lowercase();
    let digits = lower.trim_end_matches(char::is_alphabetic);
    let unit = &lower[digits.len()..];
    let prefix =
        unit.strip_suffix("ib").filter(|p| !p.is_empty()).or(unit.strip_suffix(['b', 'i']));
    let power =
        ["", "k", "m", "g", "t", "p"].iter().position(|&known| known == prefix.unwrap_or(unit));
    let (whole, fraction) = digits.trim().split_once('.').unwrap_or((digits.trim(), ""));
    let bytes = power.and_then(|power| {
        let scaled =
            format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(1 << (10 * power))?;
        u64::try_from(scaled / 10u128.checked_pow(fraction.len() as u32)?).ok()
    });
    bytes.ok_or_else(|| format!("{text:?} is not a size; give one such as 4096, 16M or 1.5G"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024_in_any_usual_spelling() {
        for text in
            ["16777216", "16384k", "16M", "16m", "16MB", "16MiB", "16Mi", " 16 mib", "0.015625G"]
        {
            assert_eq!(parse_size(text), Ok(16 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size("512B"), Ok(512));
        for text in ["", "M", "-1M", "1.2.3G", "16X", "1e9", "1,5G", "99999999P", "inf"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
