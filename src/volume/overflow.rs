//! What a mount does with writes that do not fit. It can cut a write short, or undo one that the
//! kernel is about to fail. What the kernel has already accepted can only be *dropped*, which
//! leaves blocks that read as an error.

use std::ops::Range;

use super::write::{checked_range, costly_runs, leads_into_reservation};
use super::{Volume, WriteMode};
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::format::op::{Extent, Op};
use crate::meta::allocator::Need;
use crate::meta::namespace::Namespace;
use crate::units::{BLOCK_BYTES, Ino, blocks_for, blocks_touched};

/// The budget allows one extent for each block of capacity, but dropped blocks have extents and
/// take no capacity. Once the extents outnumber the blocks by this many, all holes of a file are
/// dropped at once, so that it can gain no more such extents.
const SPARE_EXTENTS: u64 = 1024;

/// How often a write is tried again although it seems to fit.
const MAX_TRIES: u32 = 16;

/// Where a file ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FileEnd {
    pub size: u64,
    /// The block after the last that is written or reserved.
    mapped: u64,
}

impl FileEnd {
    /// The end after a truncation to `size`.
    pub fn truncated(self, size: u64) -> FileEnd {
        FileEnd { size, mapped: blocks_for(size) }
    }

    /// The end after space has been reserved up to offset `end`.
    pub fn reserved(self, end: u64, keep_size: bool) -> FileEnd {
        let size = if keep_size { self.size } else { self.size.max(end) };
        FileEnd { size, mapped: self.mapped.max(blocks_for(end)) }
    }
}

/// The runs of blocks that a write to `bytes` of a file takes from the free space.
fn runs_that_need_room(
    namespace: &Namespace<'_>,
    ino: Ino,
    bytes: &Range<u64>,
) -> Result<Vec<Range<u64>>> {
    let runs = costly_runs(namespace, ino, blocks_touched(bytes))?;
    Ok(if leads_into_reservation(namespace, ino, &runs) { Vec::new() } else { runs })
}

impl Volume {
    /// The bytes that existing files can still grow by.
    pub(crate) fn free_bytes(&self) -> u64 {
        self.core.store.lock().room().writable_blocks(false) * BLOCK_BYTES
    }

    /// How much of the free space a write to this range of a file would take.
    pub(crate) fn bytes_needed(&self, ino: Ino, bytes: Range<u64>) -> Result<u64> {
        let file = self.core.store.frozen_inode(ino)?;
        let runs = runs_that_need_room(&file, ino, &bytes)?.into_iter();
        Ok(runs.map(|run| run.end - run.start).sum::<u64>().saturating_mul(BLOCK_BYTES))
    }

    /// Writes as much of the beginning of `data` as fits, and returns how much that was.
    pub(crate) fn write_prefix(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        mode: WriteMode,
    ) -> Result<usize> {
        let (mut length, mut tries) = (data.len(), 0);
        while length > 0 {
            match self.write_at(ino, offset, &data[..length], mode) {
                Err(Error::NoSpace) => {}
                other => return other.map(|()| length),
            }
            match self.first_without_room(ino, &(offset..offset + length as u64), mode)? {
                Some(no_room) => length = (no_room.start - offset) as usize,
                // It seems to fit now, so space may just have been freed. If it keeps failing, the
                // cause is that zones have failed.
                None if tries < MAX_TRIES => tries += 1,
                None => return Err(Error::NoSpace),
            }
        }
        Ok(0)
    }

    /// Writes every block of `data` that fits, and returns the ranges of the file that did not.
    pub(crate) fn write_what_fits(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        mode: WriteMode,
    ) -> Result<Vec<Range<u64>>> {
        let (mut rest, mut left_out) = (checked_range(offset, data.len() as u64)?, Vec::new());
        while !rest.is_empty() {
            let data = &data[(rest.start - offset) as usize..];
            rest.start += self.write_prefix(ino, rest.start, data, mode)? as u64;
            // If space has been freed since, the next round goes on from here.
            let no_room = self.first_without_room(ino, &rest, mode)?;
            if let Some(no_room) =
                no_room.filter(|no_room| no_room.start == rest.start && !no_room.is_empty())
            {
                rest.start = no_room.end;
                left_out.push(no_room);
            }
        }
        Ok(left_out)
    }

    /// The first part of `bytes` that a write would find no room for, up to the next that needs none.
    fn first_without_room(
        &self,
        ino: Ino,
        bytes: &Range<u64>,
        mode: WriteMode,
    ) -> Result<Option<Range<u64>>> {
        let store = self.core.store.lock();
        let mut free = store.room().writable_blocks(mode.overdraft);
        for run in runs_that_need_room(&store.namespace(), ino, bytes)? {
            if run.end - run.start > free {
                let start = ((run.start + free) * BLOCK_BYTES).max(bytes.start);
                return Ok(Some(start..bytes.end.min(run.end * BLOCK_BYTES)));
            }
            free -= run.end - run.start;
        }
        Ok(None)
    }

    pub(crate) fn count_refused_write(&self) {
        self.core.queue.counters.add(Counter::RefusedWrites, 1);
    }

    /// Records that bytes which a program wrote could not be stored. Their holes, and their blocks
    /// that a snapshot keeps, read as an error from now on. The file is long enough to hold them.
    pub(crate) fn drop_bytes(&self, ino: Ino, bytes: Range<u64>) -> Result<()> {
        let length = bytes.end - bytes.start;
        self.core.queue.counters.add(Counter::DroppedBytes, length);
        let path = self.path(ino).unwrap_or_else(|| format!("(inode {ino})").into());
        self.core.report(format!(
            "{path:?}: the volume is full, so {length} bytes that were written at offset {} are \
             lost and read as an error",
            bytes.start
        ));
        let _file = self.core.file_lock(ino).write();
        let mut store = self.core.begin()?;
        let size = store.namespace().file(ino)?.record.size.max(bytes.end);
        let totals = store.namespace().totals();
        let too_scattered = totals.extents > totals.blocks + SPARE_EXTENTS;
        let blocks = if too_scattered { 0..blocks_for(size) } else { blocks_touched(&bytes) };
        let mut holes = store.namespace().holes(ino, blocks)?;
        holes.extend(store.namespace().shared_blocks(ino, blocks_touched(&bytes)));
        for hole in holes {
            for start in hole.clone().step_by(u32::MAX as usize) {
                let blocks = (hole.end - start).min(u32::MAX.into()) as u32;
                store.record(&Op::Map { ino, extents: vec![Extent::dropped(start, blocks)] });
            }
        }
        store.edit(ino, |record| record.size = size);
        Ok(())
    }

    pub(crate) fn file_end(&self, ino: Ino) -> Result<FileEnd> {
        let store = self.core.store.lock();
        let inode = store.namespace().file(ino)?;
        Ok(FileEnd { size: inode.record.size, mapped: store.namespace().mapped_end(ino)? })
    }

    /// Undoes what writes have added to a file since it ended at `end`. Unlike a truncation, this
    /// keeps what was reserved beyond that.
    pub(crate) fn roll_back(&self, ino: Ino, end: FileEnd) -> Result<()> {
        let _file = self.core.file_lock(ino).write();
        if self.attr(ino)?.size <= end.size {
            return Ok(());
        }
        let beyond = blocks_for(end.size)..end.mapped;
        let mut reserved = self.core.store.lock().namespace().extents(ino, beyond, usize::MAX)?;
        reserved.retain(|extent| !extent.is_dropped());
        let mut store = self.core.truncate(ino, end.size, |_| Ok(Need::NOTHING))?;
        for extent in reserved {
            store.reserve(ino, extent.start..extent.end());
        }
        store.edit(ino, |record| record.size = end.size);
        self.core.end_removal(store);
        Ok(())
    }
}
