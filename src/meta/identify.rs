//! Finds the superblock on a medium that has not been divided into zones yet.

use super::anchor_copies::{both_damaged, check_superblock};
use crate::device::Medium;
use crate::error::{Error, Result};
use crate::format::anchor::{self, Anchor, ZONES};
use crate::format::{geometry, page};
use crate::units::BLOCK_BYTES;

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
            "a file inside a mounted volume, and not a volume itself; give the mount point or its \
             device"
                .into(),
        ),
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
