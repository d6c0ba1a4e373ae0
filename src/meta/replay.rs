//! Reads a journal back, decides where it ends, and applies its commits.
//!
//! The journal ends at its first invalid page. If a page beyond that gap confirms what is missing,
//! the gap is damage. Otherwise it is a torn tail, as is a commit whose data did not survive.

use std::collections::VecDeque;

use super::journal::MAX_UNFLUSHED_PAGES;
use super::metadata::Metadata;
use crate::device::queue::Queue;
use crate::device::{Condition, ZoneReport};
use crate::error::{Error, Result, ensure_sound};
use crate::format::anchor::JournalCursor;
use crate::format::data_checksums;
use crate::format::journal::JournalPage;
use crate::format::op::Op;
use crate::format::page;
use crate::units::{Block, BlockAddr, Lsn, ZoneId};
use crate::zones::summaries::Summary;
use crate::zones::table::Role;

const READ_BLOCKS: u32 = 256;
/// The search beyond a gap leaves a zone after this many invalid pages in a row.
const LONGEST_GAP: u32 = 4096;
/// The zones that are searched for the journal when a whole zone of it is missing.
const SEARCHED_ZONES: usize = 4096;
/// Far more than any one commit.
const MAX_COMMIT_BYTES: usize = 256 << 20;
/// Unconfirmed commits beyond this many pages are not kept in memory, and are read again. Only
/// release 1, which did not wait for a stalled flush, leaves that many.
const MAX_HELD_PAGES: u64 = 2 * MAX_UNFLUSHED_PAGES;

/// What a replay did.
#[derive(Debug, Default)]
pub struct Replay {
    pub commits: u64,
    /// The zones that the applied commits lie in.
    pub zones: Vec<ZoneId>,
    /// Whether part of an unconfirmed commit was found and dropped.
    pub torn: bool,
    /// The first page of a gap that is damage. The metadata is as it was before that page's commit.
    pub damage: Option<BlockAddr>,
}

struct Commit {
    end: Lsn,
    confirms: Lsn,
    /// The address and the checksum of each page.
    pages: Vec<(BlockAddr, u32)>,
    /// Empty if they have to be read again.
    bytes: Vec<u8>,
}

impl Commit {
    fn ops(&mut self, epoch: u64, reader: &mut Reader<'_>) -> Result<Vec<Op>> {
        let mut bytes = std::mem::take(&mut self.bytes);
        if bytes.is_empty() {
            for &(at, checksum) in &self.pages {
                let same =
                    reader.block(at).filter(|block| page::stored_checksum(block) == checksum);
                let page = same.and_then(|block| JournalPage::decode(epoch, at, block));
                let page =
                    page.ok_or_else(|| Error::damaged(format!("{at} cannot be read again")))?;
                bytes.extend_from_slice(page.payload);
            }
        }
        Op::decode_all(&bytes)
    }
}

/// Applies the commits from `start` on to the metadata of the checkpoint that was taken there.
pub fn replay(
    queue: &Queue,
    report: &[ZoneReport],
    start: JournalCursor,
    metadata: &mut Metadata,
) -> Result<Replay> {
    ensure_sound!(start.lsn == metadata.when.commit, "it does not start at the checkpoint");
    let capacity = metadata.zones.layout.capacity;
    let mut reader = Reader::new(queue, report, capacity);
    let mut second_reader = Reader::new(queue, report, capacity);
    let mut replay = Replay::default();
    let (mut next, mut successor_known) = (start, true);
    let mut unconfirmed = VecDeque::new();
    let mut partial: Option<Commit> = None;
    while let Some(block) = reader.block(next.at)
        && let Some(page) = JournalPage::decode(start.epoch, next.at, block)
        && (page.lsn, page.previous, page.first) == (next.lsn, next.previous, partial.is_none())
    {
        let (end, confirms) = (Lsn(page.lsn.0 + 1), page.confirmed);
        let commit = partial.get_or_insert(Commit { end, confirms, pages: vec![], bytes: vec![] });
        commit.end = end;
        let previous = page::stored_checksum(block);
        commit.pages.push((next.at, previous));
        commit.bytes.extend_from_slice(page.payload);
        ensure_sound!(commit.bytes.len() < MAX_COMMIT_BYTES, "a commit is impossibly long");
        if page.last && end.0 - metadata.when.commit.0 > MAX_HELD_PAGES {
            commit.bytes = Vec::new();
        }
        unconfirmed.extend(partial.take_if(|_| page.last));

        successor_known = next.at.offset + 1 < capacity;
        let at = if successor_known { next.at.plus(1) } else { page.successor.at(0) };
        next = JournalCursor { lsn: end, at, successor: page.successor, previous, ..next };

        while let Some(mut commit) = unconfirmed.pop_front_if(|commit| commit.end <= confirms) {
            let ops = commit.ops(start.epoch, &mut second_reader)?;
            replay.apply(&commit, &ops, metadata)?;
        }
    }

    let unreadable = reader.is_unreadable(next.at);
    let beyond = reader.confirmed_beyond(&next, successor_known, metadata);
    replay.damage =
        (unreadable || beyond.is_some_and(|confirmed| confirmed > next.lsn)).then_some(next.at);
    replay.torn = partial.is_some() || beyond.is_some();
    for mut commit in unconfirmed {
        let ops = commit.ops(start.epoch, &mut second_reader)?;
        let confirmed = beyond.is_some_and(|confirmed| commit.end <= confirmed);
        if !confirmed && !ops.iter().all(|op| survived(queue, report, metadata, op)) {
            replay.torn = true;
            break;
        }
        replay.apply(&commit, &ops, metadata)?;
    }
    Ok(replay)
}

impl Replay {
    fn apply(&mut self, commit: &Commit, ops: &[Op], metadata: &mut Metadata) -> Result<()> {
        for op in ops {
            metadata.apply(op).map_err(|error| {
                Error::damaged(format!(
                    "the commit at {} is inconsistent: {error}",
                    metadata.when.commit.0
                ))
            })?;
        }
        metadata.when.commit = commit.end;
        // Only a commit that is itself kept may free zones: a second recovery, after a crash in
        // this one, must still find the data of every commit that it cannot see confirmed.
        metadata.zones.release_dead(commit.confirms);
        self.commits += 1;
        for &(BlockAddr { zone, .. }, _) in &commit.pages {
            if self.zones.last() != Some(&zone) {
                self.zones.push(zone);
            }
        }
        Ok(())
    }
}

/// Whether what an operation wrote to a data zone is there. A block that cannot be read is damage
/// and not a torn write, so it does not count against its commit.
pub fn survived(queue: &Queue, report: &[ZoneReport], metadata: &Metadata, op: &Op) -> bool {
    let layout = metadata.zones.layout;
    let zone_holds =
        |zone: ZoneId, end: u64, check: &dyn Fn() -> bool| match report.get(zone.index()) {
            Some(ZoneReport { condition: Condition::Offline, .. }) => true,
            Some(report) => end <= report.pointer.into() && check(),
            None => false,
        };
    match (op.appended(), op) {
        (Some((ino, extent, checksums)), _) => extent.address().is_some_and(|at| {
            let end = u64::from(at.offset) + checksums.len() as u64;
            zone_holds(at.zone, end, &|| {
                let mut data = Block::zeroed_vec(checksums.len());
                let unreadable = queue.read_each(at, &mut data);
                let found =
                    data_checksums(ino, extent.start.min(crate::format::NUMBER_LIMIT), &data);
                (0..found.len()).all(|i| found[i] == checksums[i] || unreadable.contains(&i))
            })
        }),
        (_, &Op::SealZone { zone, summary: Some(salt), .. }) => {
            let end = u64::from(layout.data_blocks) + page::striped_blocks(layout.pages().into());
            zone_holds(zone, end, &|| !Summary { layout, zone, salt }.is_torn(queue))
        }
        _ => true,
    }
}

/// Reads journal blocks a chunk at a time.
pub struct Reader<'a> {
    queue: &'a Queue,
    report: &'a [ZoneReport],
    capacity: u32,
    start: BlockAddr,
    chunk: Vec<Block>,
    unreadable: Vec<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(queue: &'a Queue, report: &'a [ZoneReport], capacity: u32) -> Reader<'a> {
        Reader {
            queue,
            report,
            capacity,
            start: ZoneId(0).at(0),
            chunk: vec![],
            unreadable: vec![],
        }
    }

    /// The blocks of a zone that may have been written.
    fn written(&self, zone: ZoneId) -> u32 {
        self.report.get(zone.index()).map_or(0, |zone| zone.pointer.min(self.capacity))
    }

    fn index(&self, at: BlockAddr) -> Option<usize> {
        let index = at.offset.checked_sub(self.start.offset)? as usize;
        (at.zone == self.start.zone && index < self.chunk.len()).then_some(index)
    }

    /// A block, zeroed if it cannot be read, or `None` beyond the write pointer.
    pub fn block(&mut self, at: BlockAddr) -> Option<&Block> {
        if self.index(at).is_none() {
            let length = self.written(at.zone).saturating_sub(at.offset).min(READ_BLOCKS);
            self.chunk.resize(length as usize, Block::ZERO);
            self.start = at;
            self.unreadable = self.queue.read_each(at, &mut self.chunk);
        }
        self.index(at).map(|index| &self.chunk[index])
    }

    /// Whether the block last asked for could be a journal page that the device cannot return.
    fn is_unreadable(&self, at: BlockAddr) -> bool {
        let offline =
            self.report.get(at.zone.index()).is_none_or(|z| z.condition == Condition::Offline);
        offline || self.index(at).is_some_and(|index| self.unreadable.contains(&index))
    }

    /// The furthest position that any valid page after the `gap` confirms.
    fn confirmed_beyond(
        &mut self,
        gap: &JournalCursor,
        successor_known: bool,
        metadata: &Metadata,
    ) -> Option<Lsn> {
        let (mut confirmed, mut lsn, mut from) = (None, gap.lsn, gap.at);
        let mut successor = successor_known.then_some(gap.successor);
        // The journal leaves a zone only when it is full, which spares a real drive the search.
        let mut may_search = self.written(gap.at.zone) == self.capacity;
        loop {
            let (mut at, mut misses) = (from, 0);
            while misses < LONGEST_GAP
                && let Some(block) = self.block(at)
            {
                match JournalPage::decode(gap.epoch, at, block).filter(|page| page.lsn > lsn) {
                    Some(page) => {
                        confirmed = confirmed.max(Some(page.confirmed));
                        (lsn, successor, misses) = (page.lsn, Some(page.successor), 0);
                    }
                    None => misses += 1,
                }
                at = at.plus(1);
            }
            if confirmed > Some(gap.lsn) {
                return confirmed;
            }
            if successor.is_none() && std::mem::take(&mut may_search) {
                successor = self.search(gap.epoch, lsn, metadata);
            }
            let Some(zone) = successor.take() else { return confirmed };
            from = zone.at(0);
        }
    }

    /// Looks for a zone that the journal reached after `lsn`, when no page is left that would name
    /// it. The least worn of the free zones are taken first, and so are searched first.
    fn search(&self, epoch: u64, lsn: Lsn, metadata: &Metadata) -> Option<ZoneId> {
        let in_use = |role| !matches!(role, Role::Free | Role::Dead);
        let mut zones: Vec<_> =
            metadata.zones.iter().map(|(id, zone)| (in_use(zone.role), zone.resets, id)).collect();
        zones.sort_unstable();
        let mut block = Block::zeroed_vec(1);
        zones.into_iter().take(SEARCHED_ZONES).map(|(.., id)| id).find(|&zone| {
            self.written(zone) > 0
                && self.queue.read(zone.at(0), &mut block).is_ok()
                && JournalPage::decode(epoch, zone.at(0), &block[0]).is_some_and(|p| p.lsn > lsn)
        })
    }
}
