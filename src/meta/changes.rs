//! What has changed between two snapshots, or since one. The layers between them say where to look,
//! so the work follows the change. Only a directory that has changed is gone through whole.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::history::{Layer, Past, Version};
use super::namespace::Namespace;
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::NUMBER_LIMIT;
use crate::format::op::InodeRecord;
use crate::units::{BLOCK_BYTES, Ino, SnapshotId, blocks_for};

/// A step from one set of files to another. Inodes have their live numbers, and come in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// An inode that is new or has changed. It loses the blocks beyond its size. The changes up to
    /// the next inode are about this one.
    Inode(InodeRecord),
    /// An inode that is gone, with all its contents.
    Removed(Ino),
    Target(Vec<u8>),
    Xattr {
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Entry {
        name: Vec<u8>,
        ino: Option<Ino>,
    },
    /// Blocks that have become a hole. Holes and data come in order.
    Hole(Range<u64>),
    /// Blocks that have new data.
    Data(Range<u64>),
}

/// How the live files differ from a snapshot's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChangeCounts {
    /// Files, directories and other inodes that the snapshot does not have.
    pub created: u64,
    /// Those that only the snapshot has.
    pub removed: u64,
    /// Those that both have, and that have been changed.
    pub modified: u64,
}

type Visit<'a> = &'a mut dyn FnMut(Change) -> Result<()>;

impl Namespace<'_> {
    /// Visits the changes that lead `to` a snapshot `from` an older one, or else from nothing.
    pub fn for_each_change(
        &self,
        from: Option<SnapshotId>,
        to: SnapshotId,
        visit: Visit<'_>,
    ) -> Result<()> {
        let span = Span::new(self.tree(), from, Some(to))?;
        span.inodes().try_for_each(|ino| span.compare(ino, visit))
    }

    /// Whether the live files differ from a snapshot's. It stops at the first difference.
    pub fn has_changed_since(&self, snapshot: SnapshotId) -> Result<bool> {
        let span = Span::new(self.tree(), Some(snapshot), None)?;
        // A new inode that has a name has changed a directory.
        let mut pasts = span.between.iter().flat_map(|layer| layer.pasts());
        Ok(pasts.any(|past| span.differs(past.record.ino)))
    }

    pub fn count_changes_since(&self, snapshot: SnapshotId) -> Result<ChangeCounts> {
        let (span, mut counts) =
            (Span::new(self.tree(), Some(snapshot), None)?, ChangeCounts::default());
        for ino in span.inodes() {
            match (span.old(ino), span.new_version(ino)) {
                (None, Some(_)) => counts.created += 1,
                (Some(_), None) => counts.removed += 1,
                _ => counts.modified += u64::from(span.differs(ino)),
            }
        }
        Ok(counts)
    }
}

/// The stretch of history `from` a snapshot or nothing, `to` a snapshot or the live files.
struct Span<'a> {
    tree: &'a Tree,
    from: Option<SnapshotId>,
    to: Option<SnapshotId>,
    /// The layers that kept what changed in it.
    between: &'a [Arc<Layer>],
    /// The layers from its end on.
    after: &'a [Arc<Layer>],
    /// The numbers of the inodes that were created in it.
    born: Range<Ino>,
}

impl<'a> Span<'a> {
    fn new(tree: &'a Tree, from: Option<SnapshotId>, to: Option<SnapshotId>) -> Result<Span<'a>> {
        let layers = tree.history.layers();
        let index = |id: Option<SnapshotId>| id.map(|id| tree.history.index_of(id)).transpose();
        let (start, end) = (index(from)?, index(to)?);
        let horizon = |index: usize| layers[index].snapshot.horizon;
        let born = start.map_or(Ino::ROOT, horizon)..end.map_or(Ino(NUMBER_LIMIT), horizon);
        let end = end.unwrap_or(layers.len());
        if start.is_some_and(|start| start >= end) {
            return Err(Error::invalid("the snapshot to start from must be the older one"));
        }
        let (between, after) = (&layers[start.unwrap_or(end)..end], &layers[end..]);
        Ok(Span { tree, from, to, between, after, born })
    }

    /// The inodes that may have changed, in order.
    fn inodes(&self) -> impl Iterator<Item = Ino> {
        let is_born = |ino: &Ino| *ino < self.born.end;
        let number = |past: &Past| past.record.ino;
        let mut all: BTreeSet<_> =
            self.between.iter().flat_map(|layer| layer.pasts().map(number)).collect();
        for layer in self.after {
            all.extend(layer.pasts_from(self.born.start).map(number).take_while(is_born));
        }
        let live = self.tree.inodes_from(self.born.start).map(|inode| inode.record.ino);
        all.extend(live.take_while(is_born));
        all.into_iter()
    }

    fn version(&self, snapshot: SnapshotId, ino: Ino) -> Option<Version<'a>> {
        self.tree.history.version(snapshot, ino, self.tree.get(ino).ok()).ok()
    }

    fn old(&self, ino: Ino) -> Option<Version<'a>> {
        self.version(self.from?, ino)
    }

    fn new_version(&self, ino: Ino) -> Option<Version<'a>> {
        match self.to {
            Some(snapshot) => self.version(snapshot, ino),
            None => Version::live(self.tree.get(ino).ok()?),
        }
    }

    fn differs(&self, ino: Ino) -> bool {
        self.compare(ino, &mut |_| Err(Error::Exists)).is_err()
    }

    /// Fails only if `visit` does.
    fn compare(&self, ino: Ino, visit: Visit<'_>) -> Result<()> {
        let (old, new) = match (self.old(ino), self.new_version(ino)) {
            (old, Some(new)) => (old, new),
            (Some(_), None) => return visit(Change::Removed(ino)),
            (None, None) => return Ok(()),
        };
        // The kind belongs to this volume's placement policy.
        let record = |version: &Version<'_>| InodeRecord { kind: 0, ..version.record };
        let mut unannounced = Some(Change::Inode(record(&new)));
        if old.as_ref().map(record) != Some(record(&new)) {
            unannounced.take().map_or(Ok(()), &mut *visit)?;
        }
        let visit: Visit<'_> = &mut |change| {
            unannounced.take().map_or(Ok(()), &mut *visit)?;
            visit(change)
        };
        let pasts: Vec<_> = self.between.iter().filter_map(|layer| layer.past(ino)).collect();
        let comparison = Comparison { old, new, pasts };
        comparison.compare_attributes(visit)?;
        comparison.compare_entries(self.born.start, visit)?;
        comparison.compare_blocks(visit)
    }
}

/// An inode at both ends of a span, with the pasts that were kept of it in between.
struct Comparison<'a> {
    old: Option<Version<'a>>,
    new: Version<'a>,
    pasts: Vec<&'a Past>,
}

impl Comparison<'_> {
    fn compare_attributes(&self, visit: Visit<'_>) -> Result<()> {
        let Comparison { old, new, .. } = self;
        if let Some(target) =
            new.target().filter(|&new| old.as_ref().and_then(Version::target) != Some(new))
        {
            visit(Change::Target(target.to_vec()))?;
        }
        let names: BTreeSet<_> = old.iter().chain([new]).flat_map(Version::xattr_names).collect();
        for name in names {
            let value = new.xattr(&name);
            if value != old.as_ref().and_then(|old| old.xattr(&name)) {
                visit(Change::Xattr { name, value: value.map(|value| value.to_vec()) })?;
            }
        }
        Ok(())
    }

    /// No past has the names of the inodes from `first_born` on, so those are searched for.
    fn compare_entries(&self, first_born: Ino, visit: Visit<'_>) -> Result<()> {
        let Some(old) = &self.old else {
            let entry = |(_, name, ino): (u64, &[u8], Ino)| Change::Entry {
                name: name.to_vec(),
                ino: Some(ino),
            };
            return self.new.entries_after(0).map(entry).try_for_each(visit);
        };
        let kept = self.pasts.iter().flat_map(|past| past.entries().entries()).map(|e| e.hashed());
        let names = kept.chain(self.new.names_from(first_born)).map(|name| (name.bytes(), name));
        for (bytes, name) in names.collect::<BTreeMap<_, _>>() {
            let ino = self.new.find(name);
            if ino != old.find(name) {
                visit(Change::Entry { name: bytes.to_vec(), ino })?;
            }
        }
        Ok(())
    }

    fn compare_blocks(&self, visit: Visit<'_>) -> Result<()> {
        let hole = |range: Range<u64>| {
            let had_data = self.old.as_ref()?.extents(range.clone()).next().is_some();
            had_data.then_some(Change::Hole(range))
        };
        for range in self.changed_blocks() {
            let mut done = range.start;
            for data in joined(self.new.extents(range.clone()).map(|(e, _)| e.start..e.end())) {
                hole(done..data.start).map_or(Ok(()), &mut *visit)?;
                done = data.end;
                visit(Change::Data(data))?;
            }
            hole(done..range.end).map_or(Ok(()), &mut *visit)?;
        }
        Ok(())
    }

    /// The runs of blocks within the new size that may have changed, in order.
    fn changed_blocks(&self) -> impl Iterator<Item = Range<u64>> {
        let size = self.new.record.size;
        let end = blocks_for(size);
        // A receiver requires the last block of a file that has shrunk, to see that it ends in zeros.
        let first_cut = match &self.old {
            None => 0,
            Some(old) if old.record.size > size => size / BLOCK_BYTES,
            Some(_) => end,
        };
        let tail = self.pasts.iter().map(|past| past.holes_from).fold(first_cut, u64::min);
        let kept = self.pasts.iter().flat_map(|past| past.extents().range(0..tail));
        let mut runs: Vec<_> = kept.map(|extent| extent.start..extent.end()).collect();
        runs.sort_unstable_by_key(|run| run.start);
        joined(runs.into_iter().chain(std::iter::once(tail..end)))
    }
}

/// Joins runs that touch or overlap. They come in the order of their starts.
fn joined(runs: impl Iterator<Item = Range<u64>>) -> impl Iterator<Item = Range<u64>> {
    let mut runs = runs.peekable();
    std::iter::from_fn(move || {
        let mut run = runs.next()?;
        while let Some(next) = runs.next_if(|next| next.start <= run.end) {
            run.end = run.end.max(next.end);
        }
        Some(run)
    })
}
