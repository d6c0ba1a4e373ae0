//! An inode as a snapshot sees it: its pasts from that snapshot on, and then the live inode.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::layers::History;
use super::past::Past;
use crate::error::{Error, Result};
use crate::format::op::{Extent, InodeRecord, Piece, Place};
use crate::meta::directory::{Directory, Name, SLOTS};
use crate::meta::inode::{Body, Inode};
use crate::units::{Ino, SnapshotId};

pub(in crate::meta) struct Version<'a> {
    pub record: InodeRecord,
    pasts: Vec<&'a Past>,
    live: Option<&'a Inode>,
    horizon: Ino,
}

impl History {
    /// Fails unless the snapshot has the inode. `live` is the inode in the live tree.
    pub(in crate::meta) fn version<'a>(
        &'a self,
        snapshot: SnapshotId,
        ino: Ino,
        live: Option<&'a Inode>,
    ) -> Result<Version<'a>> {
        let layers = &self.layers()[self.index_of(snapshot)?..];
        let (snapshot, horizon) = (&layers[0].snapshot, layers[0].snapshot.horizon);
        let pasts: Vec<_> = layers.iter().filter_map(|layer| layer.past(ino)).collect();
        let record = pasts.first().map(|past| past.record).or(live.map(|inode| inode.record));
        let is_seen = |record: &InodeRecord| ino < horizon && record.nlink > 0;
        let record = record.filter(|record| is_seen(record) && snapshot.is_visible());
        Ok(Version { record: record.ok_or(Error::NotFound)?, pasts, live, horizon })
    }
}

impl<'a> Version<'a> {
    /// A live inode, unless it has no name.
    pub fn live(inode: &'a Inode) -> Option<Version<'a>> {
        let (record, horizon) = (inode.record, Ino(u64::MAX));
        (record.nlink > 0).then_some(Version { record, pasts: vec![], live: Some(inode), horizon })
    }

    /// The blocks that were written or reserved.
    pub fn allocated(&self) -> u64 {
        let live = || self.live.and_then(Inode::as_file).map_or(0, |file| file.blocks());
        self.pasts.first().map_or_else(live, |past| past.allocated)
    }

    pub fn has_unreadable_kept_blocks(&self) -> bool {
        self.pasts.iter().any(|past| past.usage().unreadable_blocks > 0)
    }

    pub fn target(&self) -> Option<&'a [u8]> {
        self.pasts.iter().find_map(|past| past.target()).or_else(|| match self.live?.body() {
            Body::Symlink(target) => Some(target),
            _ => None,
        })
    }

    pub fn xattr(&self, name: &[u8]) -> Option<Arc<[u8]>> {
        match self.pasts.iter().find_map(|past| past.xattrs().get(name)) {
            Some(kept) => kept.clone(),
            None => self.live?.xattrs.as_ref()?.get(name).cloned(),
        }
    }

    /// In order.
    pub fn xattr_names(&self) -> Vec<Vec<u8>> {
        let kept = self.pasts.iter().flat_map(|past| past.xattrs().keys()).map(|name| &**name);
        let live = self.live.into_iter().flat_map(Inode::xattrs).map(|(name, _)| name);
        let names: BTreeSet<&[u8]> = kept.chain(live).collect();
        names.into_iter().filter(|name| self.xattr(name).is_some()).map(<[u8]>::to_vec).collect()
    }

    fn directories(&self) -> impl Iterator<Item = &'a Directory> {
        let live = self.live.and_then(|inode| inode.directory().ok());
        self.pasts.iter().map(|past| past.entries()).chain(live)
    }

    /// Its names for inodes whose numbers are `first` or above, and perhaps names that it lacks.
    pub fn names_from(&self, first: Ino) -> impl Iterator<Item = Name<'a>> {
        let (entries, wanted) =
            (self.directories().flat_map(Directory::entries), first..self.horizon);
        entries.filter(move |entry| wanted.contains(&entry.ino)).map(|entry| entry.hashed())
    }

    pub fn find(&self, name: Name<'_>) -> Option<Ino> {
        let ino = self.directories().find_map(|entries| entries.get(name))?.ino;
        (ino != Piece::NO_INODE && ino < self.horizon).then_some(ino)
    }

    /// The cookie, name and inode of each entry whose cookie is above `cookie`. Names whose hashes
    /// collide are numbered in the order of their bytes, so a cookie never changes.
    pub fn entries_after(&self, cookie: u64) -> impl Iterator<Item = (u64, &'a [u8], Ino)> {
        let first_from = |from: u64| {
            let next =
                self.directories().filter_map(|all| all.after(from.saturating_sub(1)).next());
            next.map(|entry| entry.cookie / SLOTS * SLOTS).min()
        };
        let groups = std::iter::successors(first_from(cookie / SLOTS * SLOTS), move |first| {
            first_from(first + SLOTS)
        });
        groups.flat_map(|first| self.entries_with_hash(first)).filter(move |entry| entry.0 > cookie)
    }

    fn entries_with_hash(&self, first_cookie: u64) -> Vec<(u64, &'a [u8], Ino)> {
        let colliding = self.directories().flat_map(|all| all.with_hash(first_cookie));
        let seen = colliding.filter_map(|entry| Some((&*entry.name, self.find(entry.hashed())?)));
        let seen: BTreeSet<_> = seen.collect();
        (first_cookie..).zip(seen).map(|(cookie, (name, ino))| (cookie, name, ino)).collect()
    }

    /// The parts of the extents that lie in `range`, each with the past that keeps it, if one does.
    /// What was reserved is a hole.
    pub fn extents(&self, range: Range<u64>) -> impl Iterator<Item = (Extent, Option<&'a Past>)> {
        let mut rest = range;
        std::iter::from_fn(move || {
            while !rest.is_empty() {
                let (end, found) = self.run_at(rest.clone());
                rest.start = end;
                if found.is_some_and(|(extent, _)| extent.place != Place::Reserved) {
                    return found;
                }
            }
            None
        })
    }

    /// Where the extent or the hole at the start of `range` ends, and the extent.
    fn run_at(&self, mut range: Range<u64>) -> (u64, Option<(Extent, Option<&'a Past>)>) {
        for &past in &self.pasts {
            match past.extents().range(range.clone()).next() {
                Some(kept) if kept.start == range.start => {
                    return (kept.end(), Some((kept, Some(past))));
                }
                Some(kept) => range.end = kept.start,
                None => {}
            }
            if range.start >= past.holes_from {
                return (range.end, None);
            }
            range.end = range.end.min(past.holes_from);
        }
        let file = self.live.and_then(Inode::as_file);
        match file.and_then(|file| file.range(range.clone()).next()) {
            Some(live) if live.start == range.start => (live.end(), Some((live, None))),
            Some(live) => (live.start, None),
            None => (range.end, None),
        }
    }
}
