//! The volume as far as it is known. Unlike metadata, a draft takes operations with others missing
//! between them, keeps no accounts, and remembers what the missing ones may have changed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use super::Source;
use super::data_zone::DataZone;
use super::history::History;
use super::node::{Gap, Node};
use crate::check::accounts::PlacedExtent;
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, InodeRecord, Op, Owner, Place, Policies, ZoneRecord, ZoneState};
use crate::format::summary::ZoneLayout;
use crate::format::{MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES};
use crate::meta::checkpoint;
use crate::meta::inode::FileKind;
use crate::meta::tree::check_name;
use crate::units::{BLOCK_SIZE, BlockAddr, Clock, Ino, Lsn, ZoneId};

pub const ALL_BLOCKS: Range<u64> = 0..NUMBER_LIMIT;

pub struct Draft {
    pub layout: ZoneLayout,
    pub zone_count: u32,
    pub anchor_zones: Vec<ZoneId>,
    pub nodes: BTreeMap<Ino, Node>,
    pub zones: BTreeMap<ZoneId, DataZone>,
    /// Whether no operation is missing.
    pub whole: bool,
    /// Inodes whose part of the checkpoint is missing.
    pub missing: Vec<RangeInclusive<Ino>>,
    /// Zones whose part of the checkpoint is missing.
    pub missing_zones: Range<u32>,
    /// The clock at the first lost commit, if there is one.
    pub gap: Option<Clock>,
    pub deleted: BTreeSet<Ino>,
    /// Names that damaged pages seem to give. They serve only to say what a file was called.
    pub unverified_names: Vec<(Ino, Box<[u8]>, Ino)>,
    pub lsn: Lsn,
    pub now: Clock,
    pub next_ino: Ino,
    pub counters: Vec<u64>,
    pub policies: Policies,
    pub history: History,
}

impl Draft {
    /// A draft that knows nothing.
    pub fn new(source: &Source<'_>) -> Draft {
        let superblock = &source.anchor.superblock;
        let geometry = superblock.geometry();
        Draft {
            anchor_zones: superblock
                .tiers()
                .flat_map(|tier| superblock.anchor_zones(tier))
                .collect(),
            layout: ZoneLayout::new(geometry.zone_capacity),
            zone_count: geometry.zones,
            nodes: BTreeMap::new(),
            zones: BTreeMap::new(),
            whole: false,
            missing: Vec::new(),
            missing_zones: 0..0,
            gap: None,
            deleted: BTreeSet::new(),
            unverified_names: Vec::new(),
            lsn: Lsn(0),
            now: Clock(0),
            next_ino: Ino::ROOT,
            counters: Vec::new(),
            policies: Policies::default(),
            history: History::new(source),
        }
    }

    pub fn is_missing(&self, ino: Ino) -> bool {
        self.missing.iter().any(|range| range.contains(&ino))
    }

    /// The inode with this number. If it is new to the draft, all its blocks are unknown.
    pub fn node(&mut self, ino: Ino) -> &mut Node {
        let unknown = |began| Box::new(Gap { began, changed: true, ..Gap::default() });
        let gap = self.gap;
        self.nodes.entry(ino).or_insert_with(|| Node {
            unknown: ALL_BLOCKS,
            gap: gap.map(unknown),
            ..Node::default()
        })
    }

    /// Records that commits are missing here.
    pub fn lose_commits(&mut self) {
        self.whole = false;
        self.gap.get_or_insert(self.now);
        for node in self.nodes.values_mut() {
            let first = || Box::new(Gap { began: self.now, ..Gap::default() });
            let gap = node.gap.get_or_insert_with(first);
            (gap.stale, gap.truncated) = (node.extents.clone(), None);
        }
    }

    pub fn lost_blocks(&self) -> u64 {
        self.nodes.values().map(Node::lost_blocks).sum()
    }

    /// Every extent that lies in a zone, in the device's order.
    pub fn placed(&self) -> Vec<PlacedExtent> {
        let mut placed = Vec::new();
        for (&ino, node) in &self.nodes {
            placed
                .extend(node.extents.extents().filter_map(|extent| PlacedExtent::of(ino, extent)));
        }
        placed.sort_unstable();
        placed
    }

    /// Applies the parts of an operation that make sense. `in_journal` is false for a checkpoint.
    pub fn apply(&mut self, op: Op, in_journal: bool) {
        self.history.apply(&op, self.whole);
        self.apply_to_files(op, in_journal);
    }

    fn apply_to_files(&mut self, op: Op, in_journal: bool) {
        if subject(&op).is_some_and(|ino| !(1..NUMBER_LIMIT).contains(&ino.0)) {
            return;
        }
        match op {
            Op::Inode(record) => self.put_inode(record, in_journal),
            Op::Delete { ino } => {
                self.nodes.remove(&ino);
                self.deleted.extend((!self.whole).then_some(ino));
            }
            Op::Link { directory, name, ino } if check_name(&name).is_ok() => {
                self.node(directory).entries.insert(name.into_boxed_slice(), ino);
            }
            Op::Unlink { directory, name } => drop(self.node(directory).entries.remove(&name[..])),
            Op::Target { ino, target } if target.len() <= MAX_TARGET_BYTES => {
                self.node(ino).target = target.into_boxed_slice();
            }
            Op::Xattr { ino, name, value: Some(value) }
                if name.len() <= MAX_NAME_BYTES && value.len() <= MAX_XATTR_BYTES =>
            {
                self.node(ino).xattrs.insert(name.into_boxed_slice(), value.into_boxed_slice());
            }
            Op::Xattr { ino, name, .. } => drop(self.node(ino).xattrs.remove(&name[..])),
            Op::Append { ino, extent, checksums } => {
                self.append(ino, extent, &checksums);
                self.map(ino, extent);
            }
            Op::Move { ino, from, extent, checksums } => {
                self.append(ino, extent, &checksums);
                self.move_blocks(ino, from, extent);
            }
            Op::Receive { ino, extent, checksums, .. } => self.append(ino, extent, &checksums),
            Op::Adopt { .. } => self.adopt(),
            Op::Map { ino, extents } => extents.into_iter().for_each(|e| self.map(ino, e)),
            Op::Unmap { ino, start, end } => self.unmap(ino, start..end.min(NUMBER_LIMIT)),
            Op::Reserve { ino, start, end } => self.reserve(ino, start..end.min(NUMBER_LIMIT)),
            Op::Inline { ino, block, keep, bytes } if block < NUMBER_LIMIT => {
                self.inline(ino, block, keep.into(), &bytes);
            }
            Op::OpenZone { zone, class, now } if self.holds(zone.at(0), 0) => {
                self.reopen(zone, now).record.class = class;
            }
            Op::SkipBlocks { zone, length } if self.holds(zone.at(0), length) => {
                self.open_at(zone.at(length));
            }
            Op::SealZone { zone, summary, now, update_estimate } if self.holds(zone.at(0), 0) => {
                let length = summary.map_or(0, |_| self.layout.data_blocks);
                let zone = self.open_at(zone.at(self.open_length(zone).max(length)));
                let state = ZoneState::Sealed { summary };
                zone.record = ZoneRecord { state, sealed: now, update_estimate, ..zone.record };
            }
            Op::Progress { now, next_ino, counters } => {
                self.now = Clock(now.0.min(u64::MAX / 4));
                self.next_ino = self.next_ino.max(next_ino.min(Ino(NUMBER_LIMIT)));
                self.counters = counters;
            }
            Op::Zone(record) if self.holds(record.zone.at(0), record.length) => {
                let zone = DataZone { record, owners: Vec::new(), unexplained: Vec::new() };
                self.zones.insert(record.zone, zone);
            }
            Op::Owners { zone, owners } => {
                if let Some(zone) = self.zones.get_mut(&zone) {
                    zone.owners.extend(owners);
                    zone.owners.truncate(zone.record.length as usize);
                }
            }
            Op::Policies(policies) => self.policies = policies,
            _ => {}
        }
    }

    /// Whether a data zone can have these blocks.
    pub fn holds(&self, at: BlockAddr, blocks: u32) -> bool {
        at.zone.0 < self.zone_count
            && !self.anchor_zones.contains(&at.zone)
            && at.offset.checked_add(blocks).is_some_and(|end| end <= self.layout.data_blocks)
    }

    fn put_inode(&mut self, record: InodeRecord, in_journal: bool) {
        if FileKind::of_mode(record.mode).is_none() || record.size > MAX_FILE_BYTES {
            return;
        }
        // An inode is created empty and without links; the rest comes in a later record.
        if !in_journal || (record.nlink, record.size) == (0, 0) {
            self.nodes.entry(record.ino).or_default();
        }
        let node = self.node(record.ino);
        let contents = |record: InodeRecord| (record.size, record.mtime);
        if node.record.replace(record).map(contents) != Some(contents(record)) {
            node.rewritten(0..0);
        }
    }

    fn open_length(&self, zone: ZoneId) -> u32 {
        let open = self.zones.get(&zone).filter(|zone| zone.record.state == ZoneState::Open);
        open.map_or(0, |zone| zone.record.length)
    }

    fn reopen(&mut self, id: ZoneId, now: Clock) -> &mut DataZone {
        let resets = self.zones.get(&id).map_or(0, |zone| zone.record.resets).saturating_add(1);
        let zone = DataZone::new(id, ZoneState::Open, resets, now);
        self.zones.entry(id).insert_entry(zone).into_mut()
    }

    /// An open zone that has been written up to `at`, whatever it was last known to be.
    fn open_at(&mut self, at: BlockAddr) -> &mut DataZone {
        let open = self.zones.get(&at.zone).is_some_and(|z| z.record.state == ZoneState::Open);
        if !open || self.open_length(at.zone) > at.offset {
            self.reopen(at.zone, self.now);
        }
        let zone = self.zones.get_mut(&at.zone).expect("it is open");
        zone.skip_to(at.offset);
        zone
    }

    fn append(&mut self, ino: Ino, extent: Extent, checksums: &[u32]) {
        let whole = checksums.len() == extent.blocks as usize && extent.start < NUMBER_LIMIT;
        if let Some(at) = extent.address().filter(|&at| whole && self.holds(at, extent.blocks)) {
            let zone = self.open_at(at);
            let owners = checksums.iter().zip(extent.start..);
            zone.owners.resize(at.offset as usize, Owner::NOBODY);
            zone.owners.extend(owners.map(|(&checksum, block)| Owner { ino, block, checksum }));
            zone.record.length += extent.blocks;
        }
    }

    /// Moves the blocks that the live file has at `from`. The others are a snapshot's.
    fn move_blocks(&mut self, ino: Ino, from: BlockAddr, to: Extent) {
        let is_placed = to.address().is_none_or(|at| self.holds(at, to.blocks));
        let possible = to.is_in_range() && self.holds(from, to.blocks) && is_placed;
        let Some(node) = self.nodes.get_mut(&ino).filter(|_| possible) else { return };
        for old in node.extents.range(to.start..to.end()).collect::<Vec<_>>() {
            let new = to.clip(old.start, old.end());
            if old.address() == Some(from.plus((old.start - to.start) as u32)) {
                node.map(new);
            } else if old.address().is_some() && old.place == new.place {
                // A lost commit moved the live blocks away, and these would pass for them.
                node.mark(old.start..old.end(), Place::Lost);
            }
        }
    }

    /// Takes the files from the exact metadata. Without that, what a receive changed is not known.
    fn adopt(&mut self) {
        let Some(files) = self.history.exact().map(|exact| exact.namespace().freeze()) else {
            return self.lose_commits();
        };
        self.nodes.clear();
        let copied = checkpoint::tree_ops(&files, |op| {
            self.apply_to_files(op, false);
            Ok(())
        });
        copied.expect("a draft takes every operation");
    }

    fn map(&mut self, ino: Ino, mut extent: Extent) {
        if extent.blocks == 0 || extent.start > NUMBER_LIMIT - u64::from(extent.blocks) {
            return;
        }
        let nowhere = extent.address().is_some_and(|at| !self.holds(at, extent.blocks));
        if nowhere || extent.place == Place::Inline {
            extent.place = Place::Lost;
        }
        let node = self.node(ino);
        // GC keeps the time of the user's write, which shows that a copy is not a change.
        if node.gap.as_ref().is_some_and(|gap| extent.written >= gap.began) {
            node.rewritten(extent.start..extent.end());
        }
        node.map(extent);
    }

    fn unmap(&mut self, ino: Ino, range: Range<u64>) {
        let node = self.node(ino);
        if range.end == NUMBER_LIMIT {
            node.unknown.end = node.unknown.end.min(range.start);
            if let Some(Gap { truncated, .. }) = node.gap.as_deref_mut() {
                *truncated = Some(range.start.min(truncated.unwrap_or(NUMBER_LIMIT)));
            }
        }
        node.rewritten(range.clone());
        node.unmap(range);
    }

    fn reserve(&mut self, ino: Ino, range: Range<u64>) {
        let device_blocks = u64::from(self.zone_count) * u64::from(self.layout.data_blocks);
        let node = self.node(ino);
        let holes: Vec<_> = node.extents.holes(range).collect();
        for hole in holes.into_iter().filter(|hole| hole.end - hole.start <= device_blocks) {
            node.mark(hole, Place::Reserved);
        }
    }

    fn inline(&mut self, ino: Ino, block: u64, keep: usize, bytes: &[u8]) {
        let node = self.node(ino);
        // The bytes to keep are known only if the block was not changed by a lost commit.
        let stale = node.gap.as_ref().is_some_and(|gap| gap.stale.at(block).is_some());
        let old = node.inline.get(&block).filter(|_| !stale).map_or(&[][..], |old| old);
        let kept = old.get(..keep).filter(|kept| kept.len() + bytes.len() < BLOCK_SIZE);
        let new = kept.map(|kept| [kept, bytes].concat());
        node.rewritten(block..block + 1);
        node.mark(block..block + 1, if new.is_some() { Place::Inline } else { Place::Lost });
        node.inline.extend(new.map(|new| (block, new)));
    }

    /// Fills in, from an older state, the inodes whose records were in a missing part of the
    /// checkpoint. A file's contents may have changed since, so it is suspect.
    pub fn borrow_from(&mut self, older: &Draft) {
        self.next_ino = self.next_ino.max(older.next_ino);
        self.now = self.now.max(older.now);
        let named: BTreeSet<Ino> =
            self.nodes.values().flat_map(|node| node.entries.values().copied()).collect();
        for (&ino, old) in &older.nodes {
            let Some(record) = old.record.filter(|_| self.is_missing(ino)) else { continue };
            let known = self.nodes.get(&ino);
            let may_exist =
                known.is_some() || named.contains(&ino) || self.is_missing(record.parent);
            if !may_exist || self.deleted.contains(&ino) {
                continue;
            }
            let node = self.node(ino);
            if node.target.is_empty() {
                node.target.clone_from(&old.target);
            }
            if node.record.is_some() {
                continue;
            }
            (node.record, node.xattrs) = (Some(record), old.xattrs.clone());
            if old.kind() == Some(FileKind::File) {
                let newer = std::mem::replace(&mut node.extents, old.extents.clone());
                let newer_inline = std::mem::replace(&mut node.inline, old.inline.clone());
                newer.extents().for_each(|extent| node.map(extent));
                node.inline.extend(newer_inline);
                node.suspect = true;
            }
        }
    }
}

/// The inode that an operation is about.
pub fn subject(op: &Op) -> Option<Ino> {
    match *op {
        Op::Inode(InodeRecord { ino, .. })
        | Op::Delete { ino }
        | Op::Link { directory: ino, .. }
        | Op::Unlink { directory: ino, .. }
        | Op::Target { ino, .. }
        | Op::Xattr { ino, .. }
        | Op::Append { ino, .. }
        | Op::Map { ino, .. }
        | Op::Unmap { ino, .. }
        | Op::Reserve { ino, .. }
        | Op::Inline { ino, .. } => Some(ino),
        _ => None,
    }
}
