//! Reading files. Under the lock a read only notes where its blocks are, and pins their zones.

use std::ops::Range;

use super::{Core, Volume};
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::format::data_checksum;
use crate::format::op::{Extent, Place};
use crate::meta::store::Store;
use crate::units::{BLOCK_BYTES, Block, BlockAddr, Ino, blocks_for};
use crate::zones::summaries::ZoneOwners;

/// A long read is done in pieces of this size, to bound its memory.
const PIECE_BYTES: usize = 4 << 20;

/// What [`Volume::seek`] looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// A byte that has been written.
    Data,
    /// A byte in a hole or a reserved range, or the end of the file.
    Hole,
}

/// Bytes of a file, in the blocks that they were read into.
pub(crate) struct Bytes {
    blocks: Blocks,
    range: Range<usize>,
}

impl Bytes {
    pub(crate) fn as_slice(&self) -> &[u8] {
        &Block::bytes(&self.blocks)[self.range.clone()]
    }
}

impl Volume {
    /// Reads from a file, and returns the count, which is short only at the file's end. Every block
    /// is verified: damage is [`Error::Damaged`], and never wrong bytes.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        loop {
            let wanted = (buffer.len() - done).min(PIECE_BYTES);
            let bytes = self.read_bytes(ino, offset.saturating_add(done as u64), wanted)?;
            buffer[done..][..bytes.range.len()].copy_from_slice(bytes.as_slice());
            done += bytes.range.len();
            if bytes.range.len() < wanted || done == buffer.len() {
                return Ok(done);
            }
        }
    }

    pub(crate) fn read_bytes(&self, ino: Ino, offset: u64, length: usize) -> Result<Bytes> {
        self.core.read(ino, offset, length)
    }

    /// The first offset from `offset` on that has data, or a hole. `None` means that there is no
    /// more data, or that `offset` is not within the file.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<Option<u64>> {
        let mut store = self.core.store.lock();
        store.state().check_not_poisoned()?;
        store.place_now(ino, offset / BLOCK_BYTES..u64::MAX);
        let namespace = store.namespace().freeze();
        drop(store);
        let size = namespace.file(ino)?.record.size;
        if offset >= size {
            return Ok(None);
        }
        let blocks = offset / BLOCK_BYTES..blocks_for(size);
        Ok(match target {
            Seek::Data => namespace.next_data(ino, blocks)?.map(|at| offset.max(at * BLOCK_BYTES)),
            Seek::Hole => {
                Some((namespace.next_hole(ino, blocks)? * BLOCK_BYTES).clamp(offset, size))
            }
        })
    }
}

/// Part of a read that has to go to the device.
struct Fetch {
    extent: Extent,
    at: BlockAddr,
    owners: ZoneOwners,
    /// Whether an earlier read of any of its blocks failed.
    was_damaged: bool,
}

impl Core {
    fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<Bytes> {
        let first = offset / BLOCK_BYTES;
        let skip = (offset % BLOCK_BYTES) as usize;
        let mut blocks = Blocks::to_overwrite(blocks_for((skip + length) as u64) as usize);
        let mut store = self.store.lock();
        store.state().check_not_poisoned()?;
        let inode = store.namespace().file(ino)?;
        let length = inode.record.size.saturating_sub(offset).min(length as u64) as usize;
        blocks.truncate(if length == 0 { 0 } else { blocks_for((skip + length) as u64) as usize });
        let fetches = plan(&mut store, ino, first, &mut blocks)?;
        drop(store);
        self.fetch(ino, first, &mut blocks, fetches)?;
        Ok(Bytes { blocks, range: if length == 0 { 0..0 } else { skip..skip + length } })
    }

    pub(super) fn read_block(&self, ino: Ino, block: u64) -> Result<Blocks> {
        let mut blocks = Blocks::to_overwrite(1);
        let mut store = self.store.lock();
        store.state().check_not_poisoned()?;
        let fetches = plan(&mut store, ino, block, &mut blocks)?;
        drop(store);
        self.fetch(ino, block, &mut blocks, fetches).map(|()| blocks)
    }

    fn fetch(&self, ino: Ino, first: u64, blocks: &mut [Block], plan: Plan) -> Result<()> {
        let fetched = plan.and_then(|fetches| {
            fetches.iter().try_for_each(|fetch| {
                let index = (fetch.extent.start - first) as usize;
                let blocks = &mut blocks[index..][..fetch.extent.blocks as usize];
                let outcome = self.fetch_verified(ino, fetch, blocks);
                self.record_outcome(ino, fetch, outcome.is_ok());
                outcome
            })
        });
        fetched.map_err(|(block, cause)| {
            let tree = self.store.lock().namespace().freeze();
            let what = format!(
                "{:?}: the block at offset {} {cause}",
                tree.path(ino),
                block * BLOCK_BYTES
            );
            self.report(what.clone());
            Error::Damaged(what)
        })
    }

    fn record_outcome(&self, ino: Ino, fetch: &Fetch, succeeded: bool) {
        if !succeeded {
            // A second look finds all of the blocks to blame, or that none is.
            let found = self.verify(ino, fetch.extent, fetch.at, &fetch.owners);
            self.record_blocks(ino, fetch.extent, &found.bad);
        } else if fetch.was_damaged {
            self.record_blocks(ino, fetch.extent, &[]);
        }
        if let Some(summary) = fetch.owners.damaged_summary() {
            self.record_summary(summary, true);
        }
    }

    fn fetch_verified(&self, ino: Ino, fetch: &Fetch, blocks: &mut [Block]) -> Result<(), Fault> {
        let Fetch { extent, at, owners, .. } = fetch;
        let checksums = owners.checksums(&self.queue, &self.checksums, *at, extent.blocks);
        let checksums = checksums.ok_or((extent.start, "has lost its checksum".into()))?;
        let read = self.queue.read(*at, blocks);
        read.map_err(|error| (extent.start, format!("cannot be read from {at} ({error})")))?;
        for ((data, checksum), block) in blocks.iter().zip(checksums).zip(extent.start..) {
            if data_checksum(ino, block, data) != checksum {
                self.queue.counters.add(Counter::ChecksumErrors, 1);
                let at = at.plus((block - extent.start) as u32);
                return Err((block, format!("fails its checksum at {at}")));
            }
        }
        Ok(())
    }
}

/// A block of the file that cannot be had, and why.
type Fault = (u64, String);
type Plan = Result<Vec<Fetch>, Fault>;

/// Plans to fetch those of a file's blocks from `first` that are in zones, and fills in the rest.
fn plan(store: &mut Store, ino: Ino, first: u64, blocks: &mut [Block]) -> Result<Plan> {
    let range = first..first + blocks.len() as u64;
    store.place_now(ino, range.clone());
    let (tree, mut fetches) = (store.namespace(), Vec::new());
    let mut zeros_from = 0;
    for extent in tree
        .extents(ino, range, usize::MAX)?
        .into_iter()
        .filter(|extent| extent.place != Place::Reserved)
    {
        let index = (extent.start - first) as usize;
        blocks[zeros_from..index].fill(Block::ZERO);
        zeros_from = index + extent.blocks as usize;
        match extent.place {
            Place::Reserved => unreachable!("reserved blocks were passed over as holes"),
            Place::Lost => return Ok(Err((extent.start, "was lost to damage".into()))),
            Place::Inline => {
                let bytes =
                    tree.inline_block(ino, extent.start)?.expect("inline extents have bytes");
                blocks[index] = Block::ZERO;
                blocks[index].0[..bytes.len()].copy_from_slice(&bytes);
            }
            Place::Zone(at) => {
                let owners = ZoneOwners::new(store.zones(), at, extent.blocks);
                let mut damage = store.damage().within(ino, extent.start..extent.end());
                fetches.push(Fetch { extent, at, owners, was_damaged: damage.next().is_some() });
            }
        }
    }
    blocks[zeros_from..].fill(Block::ZERO);
    Ok(Ok(fetches))
}
