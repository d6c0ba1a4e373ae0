//! The damaged volume that a repair reads.

use crate::device::ZoneReport;
use crate::device::queue::Queue;
use crate::error::Result;
use crate::format::anchor::Anchor;
use crate::meta::metadata::Metadata;

/// The device, and what its newest anchor says.
pub struct Source<'a> {
    pub queue: &'a Queue,
    pub anchor: &'a Anchor,
    pub report: Vec<ZoneReport>,
}

impl<'a> Source<'a> {
    pub fn new(queue: &'a Queue, anchor: &'a Anchor) -> Result<Source<'a>> {
        let mut report = queue.device().report()?;
        report.truncate(anchor.superblock.geometry().zones as usize);
        Ok(Source { queue, anchor, report })
    }

    pub fn empty_metadata(&self) -> Metadata {
        Metadata::new(&self.anchor.superblock, &self.report)
    }
}
