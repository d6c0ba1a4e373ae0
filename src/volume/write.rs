//! Writing, truncating and fallocate.
//!
//! Data is copied and checksummed before the store is locked. Invariant: the bytes of a file's last
//! block that lie beyond its end are zeros, so extending a file never has to write.

use std::ops::Range;

use super::admission::Admitted;
use super::{Core, Volume, lifetimes, trace};
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::format::op::{Place, Timestamp};
use crate::format::{MAX_FILE_BYTES, NUMBER_LIMIT};
use crate::meta::FileBlocks;
use crate::meta::allocator::Need;
use crate::meta::namespace::Namespace;
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::meta::tree::cost_of_reserving;
use crate::recording::Event;
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Ino, blocks_for, blocks_touched};

/// The most blocks that are written in one transaction.
const PIECE_BLOCKS: u32 = 256;
/// A file's partial last block stays inline if it is no longer than this, or is being appended to.
const SHORT_TAIL: usize = 1024;

/// What [`Volume::allocate`] does to a range, after fallocate(2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocate {
    /// Reserves its holes and copies the blocks that a snapshot shares, so that writing it cannot
    /// fail for lack of space.
    Reserve {
        /// Leaves the size as it is, though the range ends beyond it.
        keep_size: bool,
    },
    /// Zeroes it and reserves it.
    Zero {
        /// Leaves the size as it is, though the range ends beyond it.
        keep_size: bool,
    },
    /// Zeroes it and frees its whole blocks.
    PunchHole,
}

/// What a write may do.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WriteMode {
    /// Whether it sets the file's times.
    pub touch: bool,
    /// Whether it may go beyond the volume's capacity.
    pub overdraft: bool,
    /// Whether it must be as atomic as [`Volume::write`] promises. If not, it goes to a slow device in
    /// short pieces while programs call fsync, which has to wait for the piece under way.
    pub atomic: bool,
}

impl WriteMode {
    pub(crate) const PLAIN: WriteMode = WriteMode { touch: true, overdraft: false, atomic: false };
}

pub(super) fn checked_range(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES);
    end.map(|end| offset..end).ok_or(Error::FileTooLarge)
}

/// The runs within a file's `range` that take capacity when they are written, in order: holes,
/// dropped blocks, and blocks that a snapshot would keep.
pub(super) fn costly_runs(
    namespace: &Namespace<'_>,
    ino: Ino,
    range: Range<u64>,
) -> Result<Vec<Range<u64>>> {
    let mut runs = namespace.uncharged(ino, range.clone())?;
    runs.extend(namespace.shared_blocks(ino, range));
    runs.sort_unstable_by_key(|run| run.start);
    Ok(runs)
}

/// Whether a write's costly runs are just one written block that a reserved extent follows. A log
/// that was writing into its reservation when a snapshot was taken must be able to finish that block, so
/// room has been set aside for it.
pub(super) fn leads_into_reservation(
    namespace: &Namespace<'_>,
    ino: Ino,
    runs: &[Range<u64>],
) -> bool {
    let [run] = runs else { return false };
    let is_one_shared =
        run.end - run.start == 1 && !namespace.shared_blocks(ino, run.clone()).is_empty();
    let next = || namespace.first_extent(ino, run.end..run.end + 1).ok().flatten();
    is_one_shared && next().is_some_and(|next| next.is_reservation())
}

/// What it takes to map these costly runs, and the blocks around them, anew.
fn need_to_fill(runs: &[Range<u64>]) -> Need {
    // Beyond one for each run, extents come from cuts at the ends and at zone boundaries.
    let blocks = runs.iter().map(|run| run.end - run.start).sum();
    Need { blocks, extents: 4 + runs.len() as u64, ..Need::NOTHING }
}

/// What it takes to write a file's `range`.
pub(super) fn need_to_write(
    namespace: &Namespace<'_>,
    ino: Ino,
    range: Range<u64>,
) -> Result<Need> {
    let runs = costly_runs(namespace, ino, range)?;
    let need = need_to_fill(&runs);
    Ok(if leads_into_reservation(namespace, ino, &runs) {
        Need { blocks: 0, ..need }
    } else {
        need
    })
}

/// What it takes to write a file's `edges` anew, and to remove the `whole` blocks beside them.
///
/// An edge that a snapshot keeps takes a block, unless the cut frees one. Cutting should work on a
/// full volume, so it may use as much of the overdraft as mappings do not count on.
fn need_to_cut(store: &Store, ino: Ino, edges: &[FileBlocks], whole: Range<u64>) -> Result<Need> {
    let namespace = store.namespace();
    let is_shared = |edge: &&FileBlocks| !namespace.shared_blocks(ino, edge.range()).is_empty();
    let mut blocks = edges.iter().filter(is_shared).count() as u64;
    if blocks > 0 && !whole.is_empty() {
        let not_freed = need_to_fill(&costly_runs(&namespace, ino, whole.clone())?).blocks;
        blocks = blocks.saturating_sub(whole.end - whole.start - not_freed);
    }
    if blocks > 0 {
        blocks += store.room().kept_for_mappings();
    }
    Ok(Need { blocks, extents: 2 * edges.len() as u64, overdraft: blocks > 0, ..Need::NOTHING })
}

/// What it takes to reserve a file's `range`, with or without making it `zero` first.
pub(super) fn need_to_reserve(
    namespace: &Namespace<'_>,
    ino: Ino,
    range: Range<u64>,
    zero: bool,
) -> Result<Need> {
    let runs = match zero {
        true => costly_runs(namespace, ino, range.clone())?,
        false => namespace.uncharged(ino, range.clone())?,
    };
    let mut need = need_to_fill(&runs);
    if namespace.newest_snapshot().is_some() {
        let blocks = if zero { range.end - range.start } else { need.blocks };
        need.blocks += cost_of_reserving(blocks, blocks.min(runs.len() as u64 + 1));
    }
    Ok(need)
}

impl Volume {
    /// Writes to a file, extending it if need be. A write is atomic in a crash if it touches at most
    /// 256 blocks and no more than a zone holds. If a longer one fails, a prefix has been written.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_at(ino, offset, data, WriteMode { atomic: true, ..WriteMode::PLAIN })
    }

    pub(crate) fn write_at(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        mode: WriteMode,
    ) -> Result<()> {
        let (core, range) = (&self.core, checked_range(offset, data.len() as u64)?);
        let mut start = range.start;
        if data.is_empty() {
            return core.begin()?.namespace().file(ino).map(drop);
        }
        while start < range.end {
            let piece_bytes = u64::from(core.piece_blocks(mode)) * BLOCK_BYTES;
            let end = range.end.min(start - start % BLOCK_BYTES + piece_bytes);
            core.write_piece(
                ino,
                start,
                &data[(start - offset) as usize..(end - offset) as usize],
                mode,
            )?;
            start = end;
        }
        Ok(())
    }

    /// Reserves, zeroes or frees a range of a file.
    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, mode: Allocate) -> Result<()> {
        if length == 0 {
            return Err(Error::invalid("the range is empty"));
        }
        let bytes = checked_range(offset, length)?;
        self.core.unshare(ino, &bytes, mode)?;
        self.allocate_in_place(ino, bytes, mode)
    }

    /// The same in one transaction. The data that stays in the range may still be shared.
    pub(super) fn allocate_in_place(
        &self,
        ino: Ino,
        bytes: Range<u64>,
        mode: Allocate,
    ) -> Result<()> {
        let core = &self.core;
        let (zero, reserve, keep_size) = match mode {
            Allocate::Reserve { keep_size } => (false, true, keep_size),
            Allocate::Zero { keep_size } => (true, true, keep_size),
            Allocate::PunchHole => (true, false, true),
        };
        let _file = core.file_lock(ino).write();
        let edges = if zero { core.zeroed_edges(ino, bytes.clone())? } else { Vec::new() };
        let reserved = if reserve { blocks_touched(&bytes) } else { 0..0 };
        let whole = blocks_for(bytes.start)..bytes.end / BLOCK_BYTES;
        // The file's lock keeps its holes as they are, so they are found without the store's.
        let file = core.store.frozen_inode(ino)?;
        let need_in = |files: &Namespace<'_>| need_to_reserve(files, ino, reserved.clone(), zero);
        let (need, snapshot) = (need_in(&file)?, file.newest_snapshot());
        let holes = if zero { vec![reserved.clone()] } else { file.holes(ino, reserved.clone())? };
        drop(file);
        let mut store = core.begin_with(|store| {
            let namespace = store.namespace();
            namespace.file(ino)?;
            if !reserve {
                let cut = need_to_cut(store, ino, &edges, whole.clone())?;
                return Ok(Need { extents: need.extents, ..cut });
            }
            if namespace.newest_snapshot() == snapshot { Ok(need) } else { need_in(&namespace) }
        })?;
        if zero {
            edges.iter().for_each(|edge| core.write_edge(&mut store, edge));
            store.unmap(ino, whole);
            core.trace(|| Event::Punch(trace::span(ino, bytes.clone())));
        }
        if reserve {
            lifetimes::preallocating(&mut store, ino, reserved.end - reserved.start)?;
            store.reserve_holes(ino, &holes);
            core.trace(|| Event::Reserve(trace::span(ino, bytes.clone())));
        }
        let now = Timestamp::now();
        store.edit(ino, |record| {
            let size = if keep_size { record.size } else { record.size.max(bytes.end) };
            if size != record.size {
                core.trace(|| Event::Truncate(trace::file(ino), size));
            }
            record.mtime = if zero || size != record.size { now } else { record.mtime };
            (record.size, record.ctime) = (size, now);
        });
        core.end_removal(store);
        Ok(())
    }
}

impl Core {
    pub(super) fn piece_blocks(&self, mode: WriteMode) -> u32 {
        let should_be_quick = !mode.atomic && self.committer.expects_sync();
        let blocks = if should_be_quick { self.queue.quick_write_blocks() } else { PIECE_BLOCKS };
        blocks.min(PIECE_BLOCKS).min(self.layout.data_blocks)
    }

    fn write_piece(&self, ino: Ino, offset: u64, data: &[u8], mode: WriteMode) -> Result<()> {
        let WriteMode { touch, overdraft, .. } = mode;
        let end = offset + data.len() as u64;
        let range = blocks_touched(&(offset..end));
        let (head, tail) = ((offset % BLOCK_BYTES) as usize, (end % BLOCK_BYTES) as usize);
        let urgent = self.committer.grant_urgency(range.end - range.start);
        self.cleaner.pace_writer(range.end - range.start, urgent, self)?;
        if !urgent {
            self.committer.await_blank_zones();
        }

        // Whole blocks may be written side by side, but not beside a read-modify-write.
        let aligned = head == 0 && tail == 0;
        let lock = self.file_lock(ino);
        let file = (aligned.then(|| lock.read()), (!aligned).then(|| lock.write()));
        let mut blocks = Blocks::holding((range.end - range.start) as usize, head, data);
        let mut inline_tail = None;
        if !aligned {
            let size = self.store.lock().namespace().inode(ino)?.record.size;
            let last = blocks.len() - 1;
            if head > 0 {
                blocks[0].0[..head]
                    .copy_from_slice(&self.read_block(ino, range.start)?[0].0[..head]);
            }
            if tail > 0 && size > end {
                blocks[last].0[tail..]
                    .copy_from_slice(&self.read_block(ino, range.end - 1)?[0].0[tail..]);
            }
            let appended_to = !size.is_multiple_of(BLOCK_BYTES) && offset <= size;
            inline_tail =
                (tail > 0 && end >= size && (tail <= SHORT_TAIL || appended_to)).then_some(last);
        }
        let inline_tail = inline_tail.map(|last| blocks[last].0[..tail].to_vec());
        blocks.truncate(blocks.len() - usize::from(inline_tail.is_some()));
        let blocks = FileBlocks::new(ino, range.start, blocks);

        let mut store = self.begin_with(|store| {
            let need = need_to_write(&store.namespace(), ino, range.clone())?;
            Ok(Need { overdraft, urgent, ..need })
        })?;
        let first_ticket = self.queue.next_ticket();
        store.write(&blocks);
        self.trace(|| Event::Store(trace::span(ino, offset..end)));
        let tickets = first_ticket..self.queue.next_ticket();
        if let Some(bytes) = &inline_tail {
            store.write_inline(ino, range.end - 1, bytes);
        }
        if touch || end > store.namespace().inode(ino)?.record.size {
            store.edit(ino, |record| {
                record.size = record.size.max(end);
                if touch {
                    record.mtime = Timestamp::now();
                    record.ctime = record.mtime;
                }
            });
        }
        let placed = blocks.range().start * BLOCK_BYTES..blocks.range().end * BLOCK_BYTES;
        let supplied = end.min(placed.end).saturating_sub(offset);
        let device_bytes = store.budget().device_blocks() * BLOCK_BYTES;
        self.queue.counters.add_user_bytes(data.len() as u64, device_bytes);
        self.queue.counters.add(Counter::PaddingBytes, placed.end - placed.start - supplied);

        let crowded = store.room().has_too_much_inline();
        drop(store);
        if crowded {
            // The write itself has succeeded, so an error here is left for the next write to report.
            let need = Need { extents: 1, ..Need::NOTHING };
            if let Ok(mut store) = self.begin_with(|_| Ok(need)) {
                store.evict_inline();
            }
        }
        // Other files share the lock, and must not wait for this write's device.
        drop(file);
        if !urgent {
            self.committer.throttle(&tickets);
        }
        Ok(())
    }

    /// Begins a transaction in which the file has no data beyond `size`. The caller holds the
    /// file's lock, sets the size, and ends the transaction with [`Core::end_removal`]. `also` says
    /// what the rest of its change needs.
    pub(super) fn truncate(
        &self,
        ino: Ino,
        size: u64,
        also: impl Fn(&Store) -> Result<Need>,
    ) -> Result<Admitted<'_>> {
        checked_range(size, 0)?;
        let edges = self.zeroed_edges(ino, size..blocks_for(size) * BLOCK_BYTES)?;
        let mut store = self.begin_with(|store| {
            store.namespace().file(ino)?;
            let Need { blocks, extents, overdraft, .. } =
                need_to_cut(store, ino, &edges, blocks_for(size)..NUMBER_LIMIT)?;
            Ok(Need { blocks, extents, overdraft, ..also(store)? })
        })?;
        edges.iter().for_each(|edge| self.write_edge(&mut store, edge));
        store.unmap(ino, blocks_for(size)..u64::MAX);
        self.trace(|| Event::Truncate(trace::file(ino), size));
        Ok(store)
    }

    /// The blocks that zeroing `bytes` would change only in part, as they would then be.
    fn zeroed_edges(&self, ino: Ino, bytes: Range<u64>) -> Result<Vec<FileBlocks>> {
        let mut edges = Vec::new();
        let (first, last) = (bytes.start / BLOCK_BYTES, bytes.end.saturating_sub(1) / BLOCK_BYTES);
        for block in std::iter::once(first).chain((last > first).then_some(last)) {
            let start = block * BLOCK_BYTES;
            let part = bytes.start.saturating_sub(start) as usize
                ..bytes.end.saturating_sub(start).min(BLOCK_BYTES) as usize;
            if part.is_empty()
                || part.len() == BLOCK_SIZE
                || !self.has_data(ino, block, part.start)?
            {
                continue;
            }
            let mut data = self.read_block(ino, block)?;
            if data[0].0[part.clone()].iter().any(|&byte| byte != 0) {
                data[0].0[part].fill(0);
                edges.push(FileBlocks::new(ino, block, data));
            }
        }
        Ok(edges)
    }

    /// Whether a block may have bytes to zero from `offset` within it. A lost one stays lost.
    fn has_data(&self, ino: Ino, block: u64, offset: usize) -> Result<bool> {
        let store = self.store.lock();
        let inode = store.namespace().file(ino)?;
        let extent = store.namespace().first_extent(ino, block..block + 1)?;
        let mapped = extent.is_some_and(|extent| extent.place != Place::Lost);
        Ok(mapped && block * BLOCK_BYTES + (offset as u64) < inode.record.size)
    }

    fn write_edge(&self, store: &mut Transaction<'_>, edge: &FileBlocks) {
        store.write(edge);
        self.queue.counters.add(Counter::PaddingBytes, BLOCK_BYTES);
    }
}
