//! Lists a file's extents. The field names are the JSON keys of `zonal extents`.

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::error::Result;
use crate::format::op::{Extent, Place};
use crate::units::{BLOCK_BYTES, Ino, bytes_in};

/// The most extents that are listed in one hold of the lock.
const EXTENTS_PER_HOLD: usize = 1024;

/// One extent of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExtentInfo {
    /// Where in the file the extent begins, in bytes.
    pub offset: u64,
    /// In bytes.
    pub length: u64,
    /// `written`, `inline`, `reserved` or `lost`.
    pub state: String,
    /// The zone that holds a written extent.
    pub zone: Option<u32>,
    /// Where in that zone the extent begins, in bytes.
    pub zone_offset: Option<u64>,
    /// That of its zone: `fast` or `hdd`.
    pub device: Option<String>,
    /// Where on its device the extent begins.
    pub device_offset: Option<u64>,
    /// The class of its zone.
    pub class: Option<u8>,
    /// The bytes that users have written since they wrote this.
    pub age_bytes: Option<u64>,
}

impl Volume {
    /// A file's extents, in order. For a file that may have very many, see [`Volume::extents_from`].
    #[doc(hidden)]
    pub fn extents(&self, ino: Ino) -> Result<Vec<ExtentInfo>> {
        self.extents_from(ino, 0, usize::MAX)
    }

    /// Up to `limit` of a file's extents, in order, from the block that holds `offset` on. Fewer
    /// means that there are no more. To go on, pass the end of the last one as `offset`.
    pub fn extents_from(&self, ino: Ino, mut offset: u64, limit: usize) -> Result<Vec<ExtentInfo>> {
        let mut extents = Vec::new();
        loop {
            let wanted = EXTENTS_PER_HOLD.min(limit - extents.len());
            let page = self.page_of_extents(ino, offset / BLOCK_BYTES, wanted)?;
            let is_last = page.len() < EXTENTS_PER_HOLD;
            offset = page.last().map_or(offset, |last| last.offset + last.length);
            extents.extend(page);
            if is_last {
                return Ok(extents);
            }
        }
    }

    fn page_of_extents(&self, ino: Ino, block: u64, limit: usize) -> Result<Vec<ExtentInfo>> {
        let mut store = self.core.store.lock();
        store.place_now(ino, block..u64::MAX);
        let extents = match ino.snapshot() {
            None => store.namespace().extents(ino, block..u64::MAX, limit)?,
            Some(_) => store
                .namespace()
                .snapshot_inode(ino)?
                .extents(block..u64::MAX)?
                .take(limit)
                .collect(),
        };
        let class = |extent: &Extent| extent.address().map(|at| store.zones()[at.zone].class.0);
        let (classes, now): (Vec<_>, _) = (extents.iter().map(class).collect(), store.now());
        drop(store);
        let members = self.core.queue.device().members();
        let extents = extents.into_iter().zip(classes).map(|(extent, class)| {
            let at = extent.address();
            let member =
                at.and_then(|at| members.iter().rfind(|member| member.first_zone <= at.zone));
            let state = match extent.place {
                Place::Zone(_) => "written",
                Place::Inline => "inline",
                Place::Reserved => "reserved",
                Place::Lost => "lost",
            };
            ExtentInfo {
                offset: bytes_in(extent.start),
                length: bytes_in(extent.blocks),
                state: state.into(),
                zone: at.map(|at| at.zone.0),
                zone_offset: at.map(|at| bytes_in(at.offset)),
                device: member.map(|member| member.tier.name().into()),
                device_offset: at.zip(member).map(|(at, member)| member.byte_offset(at)),
                class,
                age_bytes: at.map(|_| bytes_in(now.since(extent.written))),
            }
        });
        Ok(extents.collect())
    }
}
