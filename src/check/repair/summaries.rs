//! Finds extents again from the zone summaries, which name the owner of every block.
//!
//! A summary also names blocks that have died since, so an owner alone proves nothing. But the
//! checkpoint says how many blocks of each zone are live. If the live blocks that no extent
//! accounts for are as many as the zone's blocks that could fill an unknown hole, then each of
//! those is live. A block that a snapshot keeps counts as live there too, and may be an old version
//! of the very block that is sought. So this needs all kept blocks to be known.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Source;
use super::data_zone::DataZone;
use super::draft::Draft;
use crate::check::data;
use crate::format::NUMBER_LIMIT;
use crate::format::anchor::HAD_SNAPSHOTS;
use crate::format::op::{Extent, Owner, Place, ZoneState};
use crate::format::page::{self, Soundness};
use crate::format::summary::{self, ZoneLayout};
use crate::units::{Block, BlockAddr, Clock, Ino, ZoneId};
use crate::zones::summaries::Summary;

/// The owner of each block of a zone: from its summary, and else from checkpoints and commits.
pub fn owners(source: &Source<'_>, layout: ZoneLayout, zone: &DataZone) -> Vec<Owner> {
    let mut owners = match zone.record.state {
        ZoneState::Sealed { summary: Some(salt) } => {
            data::read_summary(source.queue, Summary { layout, zone: zone.record.zone, salt })
        }
        _ => vec![Owner::NOBODY; zone.record.length as usize],
    };
    fill_in(&mut owners, &zone.owners);
    owners
}

/// Replaces the owners that are not known with those of `others`.
pub fn fill_in(owners: &mut [Owner], others: &[Owner]) {
    let unknown = owners.iter_mut().zip(others).filter(|(owner, _)| **owner == Owner::NOBODY);
    unknown.for_each(|(owner, other)| *owner = *other);
}

/// The places that may hold each unknown block.
type Candidates = BTreeMap<(Ino, u64), Vec<BlockAddr>>;

/// Maps what a checkpoint's missing pages must have mapped. The journal has not been applied yet.
pub fn find_extents(source: &Source<'_>, draft: &mut Draft) {
    // The live blocks of each zone that no extent accounts for, where the zone's record says.
    let mut lacking: HashMap<ZoneId, u32> =
        draft.zones.iter().map(|(&id, zone)| (id, zone.record.live)).collect();
    for extent in draft.placed().iter().chain(&draft.history.kept) {
        lacking.entry(extent.at.zone).and_modify(|n| *n = n.saturating_sub(extent.blocks));
    }
    if draft.history.may_keep_more {
        lacking.retain(|_, blocks| *blocks == 0);
    }
    let kept = draft.history.kept.iter().filter(|kept| draft.holds(kept.at, kept.blocks));
    let kept: HashSet<_> =
        kept.flat_map(|kept| (0..kept.blocks).map(|n| kept.at.plus(n))).collect();
    find_zones(source, draft);

    let mut candidates = Candidates::new();
    for (id, zone) in &draft.zones {
        if lacking.get(id) == Some(&0) {
            continue;
        }
        let owners = owners(source, draft.layout, zone);
        if owners.contains(&Owner::NOBODY) {
            // Some of its owners are unknown and may be the live ones, so its count proves nothing.
            lacking.remove(id);
        }
        for (Owner { ino, block, .. }, offset) in owners.into_iter().zip(0..) {
            if is_in_doubt(draft, ino, block) && !kept.contains(&id.at(offset)) {
                candidates.entry((ino, block)).or_default().push(id.at(offset));
            }
        }
    }
    // GC copies what a snapshot keeps, and a rollback returns to it, after newer data was written.
    let later_is_newer = source.anchor.features.compatible & HAD_SNAPSHOTS == 0;
    for places in candidates.values_mut().filter(|_| later_is_newer) {
        let all = places.clone();
        let recorded = |at: &BlockAddr| !draft.missing_zones.contains(&at.zone.0);
        let opened = |at: &BlockAddr| draft.zones[&at.zone].record.opened;
        let latest = all.iter().filter(|at| recorded(at)).map(opened).max().unwrap_or(Clock(0));
        // A block is dead once it has been written again, in its zone or in one opened later.
        let mut later = all.iter().skip(1);
        places.retain(|at| {
            let record = draft.zones[&at.zone].record;
            let older = recorded(at) && record.state != ZoneState::Open && record.sealed < latest;
            later.next().is_none_or(|next| next.zone != at.zone) && !older
        });
    }
    prove(draft, &mut candidates, lacking);
    guess(draft, candidates);
}

fn is_in_doubt(draft: &Draft, ino: Ino, block: u64) -> bool {
    match draft.nodes.get(&ino) {
        Some(node) => node.unknown.contains(&block) && node.extents.at(block).is_none(),
        None => draft.is_missing(ino) && block < NUMBER_LIMIT,
    }
}

fn map(draft: &mut Draft, (ino, start): (Ino, u64), at: BlockAddr) {
    let written = draft.zones[&at.zone].record.opened;
    draft.node(ino).map(Extent { written, ..Extent::unplaced(start, 1, Place::Zone(at)) });
}

/// Maps the candidates that the counts show to be live. Each rules out the other candidates for
/// its block, which may make another zone's count match.
fn prove(draft: &mut Draft, candidates: &mut Candidates, lacking: HashMap<ZoneId, u32>) {
    loop {
        let mut offered: HashMap<ZoneId, u32> = HashMap::new();
        candidates.values().flatten().for_each(|at| *offered.entry(at.zone).or_default() += 1);
        offered.retain(|zone, count| lacking.get(zone) == Some(count));
        if offered.is_empty() {
            return;
        }
        candidates.retain(|&block, places| {
            let live = places.iter().find(|at| offered.contains_key(&at.zone));
            live.map(|&at| map(draft, block, at)).is_none()
        });
    }
}

/// Gives a file whose record is lost the blocks that have only one candidate. It goes to lost+found
/// anyway. A file that no directory can have named was deleted.
fn guess(draft: &mut Draft, candidates: Candidates) {
    let named: HashSet<Ino> =
        draft.nodes.values().flat_map(|node| node.entries.values().copied()).collect();
    let root_lost = draft.is_missing(Ino::ROOT);
    for (block @ (ino, _), places) in candidates {
        let known = draft.nodes.get(&ino);
        let wanted = known.map_or(root_lost || named.contains(&ino), |n| n.record.is_none());
        if let ([at], true) = (&places[..], wanted) {
            map(draft, block, *at);
            draft.node(ino).suspect = true;
        }
    }
}

/// Treats a zone whose record is lost as sealed, if it ends in a summary.
fn find_zones(source: &Source<'_>, draft: &mut Draft) {
    let layout = draft.layout;
    for id in draft.missing_zones.clone().map(ZoneId) {
        if draft.holds(id.at(0), 0)
            && !draft.zones.contains_key(&id)
            && let Some(salt) = find_salt(source, layout, id)
        {
            let mut zone =
                DataZone::new(id, ZoneState::Sealed { summary: Some(salt) }, 1, draft.now);
            zone.record.length = layout.data_blocks;
            draft.zones.insert(id, zone);
        }
    }
}

/// A salt under which a zone's summary is valid. That does not show the summary to be the zone's
/// latest: only comparing its owners with extents and data does.
fn find_salt(source: &Source<'_>, layout: ZoneLayout, zone: ZoneId) -> Option<u64> {
    let solve = |page: u32| {
        let (at, mut block) = (layout.page_address(zone, page), Block::zeroed_vec(1));
        source.queue.read(at, &mut block).ok()?;
        // The high half keeps it apart from other zones' salts, as the checksum cache needs.
        let unknown = summary::binding(u64::from(zone.0) << 32);
        let salt = page::has_magic(&block[0], unknown.magic)
            .then(|| unknown.fitted_to(at, &block[0]).salt)?;
        let soundness = Summary { layout, zone, salt }.soundness(source.queue);
        Some((soundness, salt)).filter(|_| soundness != Soundness::Damaged)
    };
    (0..layout.pages().min(2)).filter_map(solve).min().map(|(_, salt)| salt)
}

/// Gives files the blocks that lost commits appended for them, in zones that have been sealed since.
pub fn explain_gaps(source: &Source<'_>, draft: &mut Draft) {
    if draft.gap.is_none() {
        return;
    }
    seal_if_sealed(source, draft);
    let mut appended = Vec::new();
    for (id, zone) in draft.zones.iter().filter(|(_, zone)| !zone.unexplained.is_empty()) {
        let owners = owners(source, draft.layout, zone);
        let offsets = zone.unexplained.iter().cloned().flatten();
        appended.extend(offsets.filter_map(|n| Some((*owners.get(n as usize)?, id.at(n)))));
    }
    let mut checksums: HashMap<ZoneId, Vec<Owner>> = HashMap::new();
    for (owner @ Owner { ino, block, .. }, at) in appended {
        if ino.0 == 0 || draft.deleted.contains(&ino) {
            continue;
        }
        let old = draft.nodes.get(&ino).and_then(|node| node.extents.at(block));
        let old = old.and_then(|extent| extent.clip(block, block + 1).address());
        let copied = old.filter(|&old| old != at).is_some_and(|old| {
            let known =
                || draft.zones.get(&old.zone).map(|zone| owners(source, draft.layout, zone));
            let owners = checksums.entry(old.zone).or_insert_with(|| known().unwrap_or_default());
            owners.get(old.offset as usize) == Some(&owner)
        });
        let node = draft.node(ino);
        let written = node.extents.at(block).is_some_and(|extent| extent.place != Place::Reserved);
        let Some(gap) = &mut node.gap else { continue };
        let replaced = written && gap.stale.at(block).is_none();
        if replaced || gap.truncated.is_some_and(|end| block >= end) {
            continue;
        }
        if !copied {
            gap.changed = true;
            // It is as old as the gap, and a later append in the gap may replace it.
            gap.stale.map(Extent::unplaced(block, 1, Place::Lost), drop);
        }
        map(draft, (ino, block), at);
    }
}

/// Finds the zones that lost commits sealed: they seem open, and end in a summary that agrees with
/// all that is known of them.
fn seal_if_sealed(source: &Source<'_>, draft: &mut Draft) {
    let layout = draft.layout;
    for (&id, zone) in &mut draft.zones {
        let open = zone.record.state == ZoneState::Open && !zone.owners.is_empty();
        let Some(salt) = open.then(|| find_salt(source, layout, id)).flatten() else { continue };
        let owners = data::read_summary(source.queue, Summary { layout, zone: id, salt });
        if zone.owners.iter().zip(&owners).all(|(a, b)| a == b || *a == Owner::NOBODY) {
            zone.unexplained.push(zone.record.length..layout.data_blocks);
            zone.record.length = layout.data_blocks;
            zone.record.state = ZoneState::Sealed { summary: Some(salt) };
        }
    }
}
