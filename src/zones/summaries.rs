//! Reads zone summaries, and keeps a bounded cache of the checksums in them.

use std::cell::Cell;
use std::sync::Arc;

use quick_cache::sync::Cache;

use super::leases::{Lease, Leases, OwnerSource};
use super::table::ZoneTable;
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::device::queue::Queue;
use crate::format::op::Owner;
use crate::format::page::{self, Soundness};
use crate::format::summary::{self, PAGE_OWNERS, ZoneLayout};
use crate::units::{BlockAddr, ZoneId};

/// A summary on the device. Whoever reads it holds a lease on its zone.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub layout: ZoneLayout,
    pub zone: ZoneId,
    pub salt: u64,
}

impl Summary {
    /// The owners in one page, from parity if need be. `None` means that they are lost.
    pub fn page(&self, queue: &Queue, page: u32) -> Option<Vec<Owner>> {
        self.read_page(queue, page, &Cell::default())
    }

    /// Also sets `damaged` if the device returns wrong bytes. A read that fails may yet succeed.
    fn read_page(&self, queue: &Queue, page: u32, damaged: &Cell<bool>) -> Option<Vec<Owner>> {
        let at = self.layout.page_address(self.zone, page);
        let mut block = Blocks::zeroed(1);
        if queue.read(at, &mut block).is_ok()
            && let Some(owners) = summary::decode(self.salt, at, &block[0])
        {
            return Some(owners);
        }
        queue.counters.add(Counter::ChecksumErrors, 1);
        let (stripe, soundness, readable) = self.stripe(queue, page);
        damaged.set(damaged.get() || readable && soundness != Soundness::Sound);
        let index = page - self.layout.stripe_of(page).0;
        let owners = summary::decode(self.salt, at, &stripe[index as usize]);
        let outcome = if owners.is_some() { "was rebuilt from parity" } else { "is lost" };
        log::error!("the zone summary at {at} is damaged, and {outcome}");
        owners
    }

    /// Reads and checks the whole summary.
    pub fn soundness(&self, queue: &Queue) -> Soundness {
        let stripes = self.layout.stripes().map(|page| self.stripe(queue, page).1);
        stripes.max().unwrap_or(Soundness::Sound)
    }

    /// Whether it was not written whole. A stripe that cannot be read says nothing about that.
    pub fn is_torn(&self, queue: &Queue) -> bool {
        let mut stripes = self.layout.stripes().map(|page| self.stripe(queue, page));
        stripes.any(|(_, soundness, readable)| readable && soundness != Soundness::Sound)
    }

    /// The stripe that holds a page, its soundness, and whether all of it could be read.
    fn stripe(&self, queue: &Queue, page: u32) -> (Blocks, Soundness, bool) {
        let (first, blocks) = self.layout.stripe_of(page);
        let start = self.layout.page_address(self.zone, first);
        let mut stripe = Blocks::zeroed(blocks);
        let readable = queue.read_each(start, &mut stripe).is_empty();
        let soundness =
            page::mend(&mut stripe, summary::binding(self.salt), |i| start.plus(i as u32));
        (stripe, soundness, readable)
    }
}

/// Checksums by summary page. A zone's next summary has another salt, so nothing goes stale.
pub struct ChecksumCache(Cache<(u64, u32), Arc<[u32]>>);

impl ChecksumCache {
    pub fn new(bytes: u64) -> ChecksumCache {
        let page_bytes = u64::from(PAGE_OWNERS) * 4 + 100;
        ChecksumCache(Cache::new((bytes / page_bytes).max(1) as usize))
    }

    /// The checksums of `blocks` data blocks from `at`, or `None` if a page of them is lost.
    fn get(
        &self,
        queue: &Queue,
        summary: Summary,
        at: BlockAddr,
        blocks: u32,
        damaged: &Cell<bool>,
    ) -> Option<Vec<u32>> {
        let mut checksums = Vec::with_capacity(blocks as usize);
        while checksums.len() < blocks as usize {
            let offset = at.offset + checksums.len() as u32;
            let page = self.page(queue, summary, offset / PAGE_OWNERS, damaged)?;
            let rest = &page[(offset % PAGE_OWNERS) as usize..];
            checksums.extend(rest.iter().take(blocks as usize - checksums.len()));
        }
        Some(checksums)
    }

    fn page(
        &self,
        queue: &Queue,
        summary: Summary,
        page: u32,
        damaged: &Cell<bool>,
    ) -> Option<Arc<[u32]>> {
        let key = (summary.salt, page);
        self.0.get(&key).or_else(|| {
            let owners = summary.read_page(queue, page, damaged)?;
            let checksums: Arc<[u32]> = owners.iter().map(|owner| owner.checksum).collect();
            self.0.insert(key, checksums.clone());
            Some(checksums)
        })
    }
}

/// Where the owners of a data zone's blocks are to be found. It holds a lease on the zone.
pub struct ZoneOwners {
    source: Source,
    met_damage: Cell<bool>,
    lease: Lease,
}

enum Source {
    Device(Summary),
    Memory { first: u32, owners: Vec<Owner> },
}

impl ZoneOwners {
    /// Prepares to look up `blocks` blocks from `at`. It does no I/O, so it may be called under the lock.
    pub fn new(zones: &ZoneTable, at: BlockAddr, blocks: u32) -> ZoneOwners {
        ZoneOwners::leased(zones.leases(), at, blocks)
    }

    /// The same without the zone table. A file must map those blocks until this returns.
    pub fn leased(leases: &Leases, at: BlockAddr, blocks: u32) -> ZoneOwners {
        let (lease, layout) = (leases.take(at.zone), leases.layout);
        let in_memory = |held: &[Owner]| {
            let rest = held.get(at.offset as usize..).unwrap_or_default();
            Source::Memory {
                first: at.offset,
                owners: rest[..rest.len().min(blocks as usize)].to_vec(),
            }
        };
        let source = match &*lease.source() {
            &OwnerSource::Summary(salt) => Source::Device(Summary { layout, zone: at.zone, salt }),
            OwnerSource::Memory(held) => in_memory(held),
            OwnerSource::None => in_memory(&[]),
        };
        ZoneOwners { source, met_damage: false.into(), lease }
    }

    /// Prepares to look up the blocks of one summary page, the first of which it also returns.
    pub fn of_page(zones: &ZoneTable, zone: ZoneId, page: u32) -> (BlockAddr, ZoneOwners) {
        let at = zone.at(page * PAGE_OWNERS);
        (at, ZoneOwners::new(zones, at, PAGE_OWNERS))
    }

    /// The owners that [`ZoneOwners::of_page`] prepared for, or `None` if they are lost.
    pub fn page(&self, queue: &Queue, page: u32) -> Option<Vec<Owner>> {
        match &self.source {
            Source::Device(summary) => summary.page(queue, page),
            Source::Memory { owners, .. } => Some(owners.clone()),
        }
    }

    pub fn into_lease(self) -> Lease {
        self.lease
    }

    /// The summary, if looking up checksums has found it damaged.
    pub fn damaged_summary(&self) -> Option<Summary> {
        match self.source {
            Source::Device(summary) if self.met_damage.get() => Some(summary),
            _ => None,
        }
    }

    /// The checksums of blocks that were prepared for, or `None` if some are lost.
    pub fn checksums(
        &self,
        queue: &Queue,
        cache: &ChecksumCache,
        at: BlockAddr,
        blocks: u32,
    ) -> Option<Vec<u32>> {
        match &self.source {
            Source::Device(summary) => cache.get(queue, *summary, at, blocks, &self.met_damage),
            Source::Memory { first, owners } => {
                let owners = owners.get((at.offset - first) as usize..)?.get(..blocks as usize)?;
                Some(owners.iter().map(|owner| owner.checksum).collect())
            }
        }
    }
}
