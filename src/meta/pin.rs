//! Lifetimes that are pinned on files and directories with an extended attribute.

use super::metadata::Metadata;
use crate::error::{Error, Result};
use crate::units::{Ino, SnapshotId, blocks_for, parse_size};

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
    nearest(metadata, ino, |ino| live_step(metadata, ino))
}

/// The same for a file as it will be once an incoming snapshot has been adopted.
pub fn of_received(metadata: &Metadata, snapshot: SnapshotId, ino: Ino) -> Option<u64> {
    let layer = metadata.tree.history.layer(snapshot).ok()?;
    nearest(metadata, ino, |ino| {
        let Some(staged) = layer.past(ino) else { return live_step(metadata, ino) };
        let pin = match staged.xattrs().get(ATTRIBUTE) {
            Some(pin) => pin.as_deref(),
            None => live_step(metadata, ino).and_then(|(pin, _)| pin),
        };
        Some((pin, staged.record.parent))
    })
}

/// An inode's own pin, and its parent.
type Step<'a> = Option<(Option<&'a [u8]>, Ino)>;

fn live_step(metadata: &Metadata, ino: Ino) -> Step<'_> {
    metadata.tree.get(ino).ok().map(|inode| (inode.xattr(ATTRIBUTE), inode.record.parent))
}

fn nearest<'a>(metadata: &Metadata, mut ino: Ino, step: impl Fn(Ino) -> Step<'a>) -> Option<u64> {
    for _ in 0..MAX_DEPTH {
        match step(ino)? {
            (Some(pin), _) => return parse(pin, metadata.budget.device_blocks()).ok(),
            (None, _) if ino == Ino::ROOT => break,
            (None, parent) => ino = parent,
        }
    }
    None
}
