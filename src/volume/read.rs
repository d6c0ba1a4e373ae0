//! Reading files. A read first plans where its blocks are, and then fetches and verifies them with
//! no lock held.

use std::ops::Range;

use super::{Core, Volume};
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::format::data_checksum;
use crate::format::op::Extent;
use crate::meta::read_plan::{ReadPlan, Source};
use crate::units::{BLOCK_BYTES, Block, Ino, blocks_for};
use crate::zones::summaries::ZoneOwners;

/// A long read is done in pieces of this size, to bound its memory.
const PIECE_BYTES: usize = 4 << 20;
/// Copying this many blocks costs more than reading the partial blocks at their ends separately.
const LONG_READ_BLOCKS: usize = 256;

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
    ///
    /// If `offset` and the buffer's address are multiples of 4,096, whole blocks go from the device
    /// straight into the buffer. After an error, the buffer's contents mean nothing.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        loop {
            let wanted = (buffer.len() - done).min(PIECE_BYTES);
            let offset = offset.saturating_add(done as u64);
            let (reader, length) = self.core.reader(ino, offset, wanted)?;
            reader.read_into(offset, &mut buffer[done..][..length])?;
            done += length;
            if length < wanted || done == buffer.len() {
                return Ok(done);
            }
        }
    }

    pub(crate) fn read_bytes(&self, ino: Ino, offset: u64, length: usize) -> Result<Bytes> {
        let (reader, length) = self.core.reader(ino, offset, length)?;
        reader.read_bytes(offset, length)
    }

    /// The first offset from `offset` on that has data, or a hole. `None` means that there is no
    /// more data, or that `offset` is not within the file.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<Option<u64>> {
        if ino.snapshot().is_some() {
            return self.seek_in_snapshot(ino, offset, target);
        }
        let mut store = self.core.store.lock();
        store.state().check_not_poisoned()?;
        store.place_now(ino, offset / BLOCK_BYTES..u64::MAX);
        let namespace = store.namespace().freeze_inode(ino)?;
        drop(store);
        let size = namespace.file(ino)?.record.size;
        if offset >= size {
            return Ok(None);
        }
        let blocks = offset / BLOCK_BYTES..blocks_for(size);
        let block = match target {
            Seek::Data => namespace.next_data(ino, blocks)?,
            Seek::Hole => Some(namespace.next_hole(ino, blocks)?),
        };
        Ok(block.map(|block| (block * BLOCK_BYTES).clamp(offset, size)))
    }

    fn seek_in_snapshot(&self, ino: Ino, offset: u64, target: Seek) -> Result<Option<u64>> {
        let namespace = self.core.store.frozen_namespace();
        let file = namespace.snapshot_inode(ino)?;
        let (first, size) = (offset / BLOCK_BYTES, file.info().record.size);
        let mut extents = file.extents(first..blocks_for(size))?;
        let block = match target {
            _ if offset >= size => None,
            Seek::Data => extents.next().map(|extent| extent.start),
            Seek::Hole => {
                let step =
                    |end, next: Extent| if next.start == end { Ok(next.end()) } else { Err(end) };
                Some(extents.try_fold(first, step).unwrap_or_else(|end| end))
            }
        };
        Ok(block.map(|block| (block * BLOCK_BYTES).clamp(offset, size)))
    }
}

impl Core {
    /// Plans a read, and returns how many of its bytes lie within the file.
    fn reader(&self, ino: Ino, offset: u64, length: usize) -> Result<(Reader<'_>, usize)> {
        let end = offset.saturating_add(length as u64).div_ceil(BLOCK_BYTES);
        let plan = self.store.plan_read(ino, offset / BLOCK_BYTES..end)?;
        let length = plan.size.saturating_sub(offset).min(length as u64) as usize;
        Ok((Reader { core: self, ino, plan }, length))
    }

    /// Reads a block that is about to be changed in part.
    pub(super) fn read_block(&self, ino: Ino, block: u64) -> Result<Blocks> {
        self.read_blocks(ino, block..block + 1)
    }

    /// Reads blocks that are about to be written anew.
    pub(super) fn read_blocks(&self, ino: Ino, range: Range<u64>) -> Result<Blocks> {
        let mut blocks = Blocks::to_overwrite((range.end - range.start) as usize);
        let plan = self.store.lock().plan_read(ino, range.clone())?;
        Reader { core: self, ino, plan }.read_blocks(range.start, &mut blocks).map(|()| blocks)
    }
}

/// A block of the file that cannot be read.
struct Unreadable {
    block: u64,
    why: String,
}

/// Carries out a plan.
struct Reader<'a> {
    core: &'a Core,
    ino: Ino,
    plan: ReadPlan,
}

impl Reader<'_> {
    fn read_into(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let (head, whole, tail) = bytemuck::pod_align_to_mut::<u8, Block>(buffer);
        let start = offset + head.len() as u64;
        let worth_it = head.len() + tail.len() == 0 || whole.len() >= LONG_READ_BLOCKS;
        if !(worth_it && start.is_multiple_of(BLOCK_BYTES)) {
            return self.copy_into(offset, buffer);
        }
        self.copy_into(offset, head)?;
        // Bytes that have failed their checksums must not stay where the caller can see them.
        self.read_blocks(start / BLOCK_BYTES, whole).inspect_err(|_| whole.fill(Block::ZERO))?;
        self.copy_into(start + size_of_val(whole) as u64, tail)
    }

    fn copy_into(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if !buffer.is_empty() {
            buffer.copy_from_slice(self.read_bytes(offset, buffer.len())?.as_slice());
        }
        Ok(())
    }

    fn read_bytes(&self, offset: u64, length: usize) -> Result<Bytes> {
        let skip = if length == 0 { 0 } else { (offset % BLOCK_BYTES) as usize };
        let mut blocks = Blocks::to_overwrite(blocks_for((skip + length) as u64) as usize);
        self.read_blocks(offset / BLOCK_BYTES, &mut blocks)?;
        Ok(Bytes { blocks, range: skip..skip + length })
    }

    /// Overwrites every one of `blocks` with the file's blocks from `first` on.
    fn read_blocks(&self, first: u64, blocks: &mut [Block]) -> Result<()> {
        let (end, mut filled) = (first + blocks.len() as u64, 0);
        for (extent, source) in &self.plan.pieces {
            if extent.start.max(first) >= extent.end().min(end) {
                continue;
            }
            let extent = extent.clip(first, end);
            let index = (extent.start - first) as usize;
            blocks[filled..index].fill(Block::ZERO);
            filled = index + extent.blocks as usize;
            let read = self.read_extent(extent, source, &mut blocks[index..filled]);
            read.map_err(|unreadable| self.report(unreadable))?;
        }
        blocks[filled..].fill(Block::ZERO);
        Ok(())
    }

    fn read_extent(
        &self,
        extent: Extent,
        source: &Source,
        blocks: &mut [Block],
    ) -> Result<(), Unreadable> {
        match source {
            Source::Lost => {
                Err(Unreadable { block: extent.start, why: "was lost to damage".into() })
            }
            Source::Inline(bytes) => {
                blocks[0] = Block::ZERO;
                blocks[0].0[..bytes.len()].copy_from_slice(bytes);
                Ok(())
            }
            Source::Zone(owners) => {
                let outcome = self.fetch_verified(extent, owners, blocks);
                self.record_outcome(extent, owners, outcome.is_ok());
                outcome
            }
        }
    }

    fn fetch_verified(
        &self,
        extent: Extent,
        owners: &ZoneOwners,
        blocks: &mut [Block],
    ) -> Result<(), Unreadable> {
        let (queue, at) = (&self.core.queue, extent.address().expect("the extent is in a zone"));
        let unreadable = |why| Unreadable { block: extent.start, why };
        let checksums = owners.checksums(queue, &self.core.checksums, at, extent.blocks);
        let checksums = checksums.ok_or_else(|| unreadable("has lost its checksum".into()))?;
        let read = queue.read(at, blocks);
        read.map_err(|error| unreadable(format!("cannot be read from {at} ({error})")))?;
        for ((data, checksum), block) in blocks.iter().zip(checksums).zip(extent.start..) {
            if data_checksum(self.ino.live(), block, data) != checksum {
                queue.counters.add(Counter::ChecksumErrors, 1);
                let at = at.plus((block - extent.start) as u32);
                return Err(Unreadable { block, why: format!("fails its checksum at {at}") });
            }
        }
        Ok(())
    }

    /// Records new damage, or clears the record of damage that has gone.
    fn record_outcome(&self, extent: Extent, owners: &ZoneOwners, succeeded: bool) {
        let (core, ino) = (self.core, self.ino.live());
        if let Some(at) = extent.address().filter(|_| !succeeded) {
            // A second read finds every block that is damaged, or shows that none is.
            core.record_blocks(ino, extent, &core.verify(ino, extent, at, owners).bad);
        } else if self.plan.has_damage {
            core.record_blocks(ino, extent, &[]);
        }
        if let Some(summary) = owners.damaged_summary() {
            core.record_summary(summary, true);
        }
    }

    fn report(&self, Unreadable { block, why }: Unreadable) -> Error {
        let path = self.core.store.frozen_namespace().path(self.ino);
        let message = format!("{path:?}: the block at offset {} {why}", block * BLOCK_BYTES);
        self.core.report(message.clone());
        Error::Damaged(message)
    }
}
