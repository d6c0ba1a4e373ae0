//! Applies what is left of a journal, going on after commits that are lost.
//!
//! Replay follows the chain from page to page. This finds the pages of the epoch wherever they are
//! and orders them by position, so it does not depend on any one of them.

use std::collections::{BTreeMap, BTreeSet};

use super::Source;
use super::draft::{Draft, subject};
use crate::check::data;
use crate::format::anchor::JournalCursor;
use crate::format::journal::{self, JournalPage};
use crate::format::op::{Extent, Op, Owner};
use crate::format::{NUMBER_LIMIT, item};
use crate::meta::replay::{self, Reader};
use crate::meta::tree::check_name;
use crate::units::{Block, BlockAddr, Ino, Lsn, ZoneId};
use crate::zones::table::Health;

/// The offsets that are read to find out whether a zone holds pages of the journal.
const PROBES: [u32; 4] = [0, 1, 7, 64];
/// The search leaves a zone after this many invalid pages in a row.
const LONGEST_GAP: u32 = 4096;

struct Page {
    at: BlockAddr,
    successor: ZoneId,
    first: bool,
    last: bool,
    payload: Vec<u8>,
}

/// What reading a journal found.
#[derive(Default)]
pub struct Read {
    /// The zones that it lies in, and those with data that decides where it ends.
    pub zones: BTreeSet<ZoneId>,
    /// Where each run of lost commits has its first bad page.
    pub gaps: Vec<BlockAddr>,
}

/// Applies the commits from `start` to the journal's end or, if it is known, `until` a position.
pub fn apply(
    source: &Source<'_>,
    start: JournalCursor,
    until: Option<Lsn>,
    draft: &mut Draft,
) -> Read {
    let mut read = Read::default();
    let (mut pages, confirmed) = find_pages(source, start, &mut read.zones);
    if let Some(until) = until {
        pages.split_off(&until);
    }
    let (confirmed, empty) = (until.unwrap_or(confirmed), source.empty_metadata());
    let (mut next, mut at) = (start.lsn, start.at);
    // The commit being gathered, which is `None` while pages of a lost one go by.
    let mut commit = Some(Vec::new());
    for (lsn, page) in pages {
        if lsn > next {
            if next >= confirmed {
                break;
            }
            let mut fragments = commit.take().unwrap_or_default();
            fragments.extend(unchecked_payload(source, start.epoch, at));
            if lsn.0 == next.0 + 1 && !page.first {
                fragments.extend(&page.payload);
            }
            read.gaps.push(at);
            draft.lose_commits();
            salvage_fragments(source, &fragments, draft);
        }
        next = Lsn(lsn.0 + 1);
        at = match page.at.plus(1) {
            at if at.offset < draft.layout.capacity => at,
            _ => page.successor.at(0),
        };
        if page.first {
            commit = Some(Vec::new());
        }
        let Some(bytes) = &mut commit else { continue };
        bytes.extend(page.payload);
        if !page.last {
            continue;
        }
        let Ok(ops) = Op::decode_all(&std::mem::take(bytes)) else {
            read.gaps.push(page.at);
            draft.lose_commits();
            continue;
        };
        if next > confirmed {
            read.zones.extend(ops.iter().filter_map(zone_written));
            if !ops.iter().all(|op| replay::survived(source.queue, &source.report, &empty, op)) {
                return read;
            }
        }
        ops.into_iter().for_each(|op| draft.apply(op, true));
        draft.lsn = next;
    }
    let mut block = Block::zeroed_vec(1);
    let written = source.report.get(at.zone.index()).is_none_or(|zone| at.offset < zone.pointer);
    let offline = empty.zones.get(at.zone).is_ok_and(|zone| zone.health == Health::Offline);
    if until.is_none() && (offline || written && source.queue.read(at, &mut block).is_err()) {
        read.gaps.push(at);
    }
    read
}

fn zone_written(op: &Op) -> Option<ZoneId> {
    match *op {
        Op::SealZone { zone, .. } => Some(zone),
        _ => op.appended()?.1.address().map(|at| at.zone),
    }
}

/// The valid pages from `start` on, and the furthest position that any of them confirms.
fn find_pages(
    source: &Source<'_>,
    start: JournalCursor,
    zones: &mut BTreeSet<ZoneId>,
) -> (BTreeMap<Lsn, Page>, Lsn) {
    let capacity = source.anchor.superblock.geometry().zone_capacity;
    let mut block = Block::zeroed_vec(1);
    let mut to_read = vec![start.at.zone, start.successor];
    for (zone, report) in (0..).map(ZoneId).zip(&source.report) {
        let probes = PROBES.into_iter().filter(|&offset| offset < report.pointer.min(capacity));
        let is_journal = probes.map(|offset| zone.at(offset)).any(|at| {
            source.queue.read(at, &mut block).is_ok()
                && JournalPage::decode(start.epoch, at, &block[0])
                    .is_some_and(|p| p.lsn >= start.lsn)
        });
        to_read.extend(is_journal.then_some(zone));
    }
    let mut reader = Reader::new(source.queue, &source.report, capacity);
    let (mut pages, mut confirmed) = (BTreeMap::new(), start.lsn);
    while let Some(zone) = to_read.pop() {
        if !zones.insert(zone) {
            continue;
        }
        let (mut at, mut misses) = (if zone == start.at.zone { start.at } else { zone.at(0) }, 0);
        while misses < LONGEST_GAP
            && let Some(block) = reader.block(at)
        {
            let page = JournalPage::decode(start.epoch, at, block);
            match page.filter(|page| (start.lsn..Lsn(u64::MAX / 4)).contains(&page.lsn)) {
                Some(page @ JournalPage { lsn, successor, first, last, .. }) => {
                    (confirmed, misses) = (confirmed.max(page.confirmed), 0);
                    let payload = page.payload.to_vec();
                    pages.insert(lsn, Page { at, successor, first, last, payload });
                    to_read.extend((!zones.contains(&successor)).then_some(successor));
                }
                None => misses += 1,
            }
            at = at.plus(1);
        }
    }
    (pages, confirmed)
}

/// What a page that fails its checksum seems to carry.
fn unchecked_payload(source: &Source<'_>, epoch: u64, at: BlockAddr) -> Vec<u8> {
    let mut block = Block::zeroed_vec(1);
    source.queue.read_each(at, &mut block);
    journal::binding(epoch).seal(at, &mut block[0]);
    JournalPage::decode(epoch, at, &block[0]).map(|page| page.payload.to_vec()).unwrap_or_default()
}

/// Learns what it can from bytes that may be wrong anywhere. They can show that a file changed
/// and what it was called. Only data that passes its checksums is taken from them.
fn salvage_fragments(source: &Source<'_>, mut bytes: &[u8], draft: &mut Draft) {
    while let Ok(Some(item)) = item::split(&mut bytes) {
        let Ok(Some(op)) = Op::decode(item) else { continue };
        match op {
            Op::Link { directory, name, ino } if check_name(&name).is_ok() => {
                draft.unverified_names.push((directory, name.into_boxed_slice(), ino));
            }
            Op::Append { ino, extent, ref checksums }
                if is_there(source, draft, ino, extent, checksums) =>
            {
                draft.apply(op, true);
                // Later parts of the lost commits may have replaced it in turn.
                if let Some(node) = draft.nodes.get_mut(&ino) {
                    node.suspect |= node.gap.as_ref().is_some_and(|gap| gap.changed);
                }
            }
            Op::Append { .. } | Op::Inline { .. } | Op::Unmap { .. } => {
                let node = subject(&op).and_then(|ino| draft.nodes.get_mut(&ino));
                node.and_then(|node| node.gap.as_mut()).into_iter().for_each(|g| g.changed = true);
            }
            _ => {}
        }
    }
}

fn is_there(source: &Source<'_>, draft: &Draft, ino: Ino, extent: Extent, sums: &[u32]) -> bool {
    let possible = sums.len() == extent.blocks as usize && extent.start < NUMBER_LIMIT;
    extent.address().filter(|&at| possible && draft.holds(at, extent.blocks)).is_some_and(|at| {
        (0..).zip(sums).all(|(n, &checksum)| {
            let owner = Owner { ino, block: extent.start + u64::from(n), checksum };
            data::holds(source.queue, at.zone, at.offset + n, owner)
        })
    })
}
