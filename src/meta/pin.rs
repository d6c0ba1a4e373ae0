//! Lifetimes that are pinned on files and directories with an extended attribute.

use super::metadata::Metadata;
use crate::error::{Error, Result};
use crate::units::{Ino, blocks_for, parse_size};

pub const ATTRIBUTE: &[u8] = b"user.zonal.lifetime";

/// The most parent directories that are searched for a pin.
const MAX_DEPTH: usize = 32;

/// Parses a pin into a lifetime, measured in blocks written to the volume.
pub fn parse(value: &[u8], device_blocks: u64) -> Result<u64> {
    match String::from_utf8_lossy(value).trim().to_lowercase().as_str() {
        "short" => Ok(device_blocks / 256),
        "medium" => Ok(device_blocks / 8),
        "long" => Ok(device_blocks.saturating_mul(2)),
        "forever" => Ok(u64::MAX),
        size => parse_size(size).map(blocks_for).map_err(|_| {
            Error::invalid("a lifetime is short, medium, long, forever or a size such as 10G")
        }),
    }
}

/// The pin on a file, or else on the nearest directory above it.
pub fn of(metadata: &Metadata, ino: Ino) -> Option<u64> {
    let inode = |ino| metadata.tree.get(ino).ok();
    let lineage = std::iter::successors(inode(ino), |below| {
        inode(below.record.parent).filter(|_| below.record.ino != Ino::ROOT)
    });
    let value = lineage.take(MAX_DEPTH).find_map(|inode| inode.xattr(ATTRIBUTE))?;
    parse(value, metadata.budget.device_blocks()).ok()
}
