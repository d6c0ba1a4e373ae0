//! Receiving a snapshot of another volume.
//!
//! The changes are staged in a layer that nothing reads. One commit then makes them all and takes
//! the snapshot. So a receive that fails or is cut short leaves the files as they were.
//!
//! Nothing that is received is trusted: each change is checked as it comes, and the tree at the end.

use std::ops::Range;

use super::lifetimes::MAX_HINT;
use super::snapshots::{NewSnapshot, Pause, SnapshotIdentity, check_count, check_name_is_free};
use super::{Core, Volume, acl, xattr};
use crate::blocks::Blocks;
use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, InodeRecord, Op, Piece, Place, Timestamp, cost};
use crate::meta::FileBlocks;
use crate::meta::allocator::Need;
use crate::meta::changes::Change;
use crate::meta::incoming::require;
use crate::meta::inode::FileKind;
use crate::meta::namespace::{Namespace, is_claim};
use crate::meta::tree::{check_snapshot_name, entry_cost};
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Ino, SnapshotId, blocks_for};

/// A stream must leave the volume inode numbers for its own files.
const INODE_LIMIT: Ino = Ino(NUMBER_LIMIT / 2);
const PIECE_BLOCKS: u32 = 256;

/// A receive that has begun. It must be adopted or abandoned, or it holds its space until the volume
/// is next opened for writing.
#[derive(Debug)]
pub struct Incoming {
    id: SnapshotId,
    name: String,
    parent: Option<[u8; 16]>,
    /// The inode that the changes are about. It has no links if it is being removed.
    current: Option<InodeRecord>,
    /// The first of its blocks that no change has come to yet.
    next_block: u64,
}

impl Incoming {
    /// The current inode, which must be of this kind if one is given.
    fn subject(&self, kind: Option<FileKind>) -> Result<InodeRecord> {
        let nothing = || Error::Refused("the stream is not valid: it begins with no inode".into());
        let record = self.current.ok_or_else(nothing)?;
        let fits = record.nlink > 0 && kind.is_none_or(|_| kind == FileKind::of_mode(record.mode));
        require(fits, record.ino, "is given contents that it cannot have").map(|()| record)
    }

    fn begin_inode(&mut self, record: InodeRecord) -> Result<Piece> {
        let InodeRecord { ino, parent, atime, mtime, ctime, .. } = record;
        require(self.current.is_none_or(|last| last.ino < ino), ino, "is out of order")?;
        let is_possible = (Ino::ROOT..INODE_LIMIT).contains(&ino)
            && parent < INODE_LIMIT
            && [atime, mtime, ctime].into_iter().all(Timestamp::is_valid)
            && record.hint <= MAX_HINT
            && record.nlink <= i32::MAX as u32
            && !is_claim(&InodeRecord { nlink: 0, ..record });
        require(is_possible, ino, "has impossible attributes")?;
        (self.current, self.next_block) = (Some(record), 0);
        let record = InodeRecord { kind: 0, ..record };
        Ok(Piece::Attributes { record, allocated: 0, holes_from: 0 })
    }

    /// Moves on over blocks of the current file.
    fn pass(&mut self, blocks: &Range<u64>) -> Result<InodeRecord> {
        let file = self.subject(Some(FileKind::File))?;
        let fits = [self.next_block, blocks.start, blocks.end, blocks_for(file.size)].is_sorted();
        require(fits, file.ino, "has blocks out of order, or beyond its size")?;
        self.next_block = blocks.end;
        Ok(file)
    }
}

impl Volume {
    /// Begins to receive a snapshot, as changes to the `parent` with that UUID or to an empty volume.
    #[doc(hidden)]
    pub fn begin_receive(
        &self,
        snapshot: &SnapshotIdentity,
        parent: Option<[u8; 16]>,
    ) -> Result<Incoming> {
        let (core, name) = (&self.core, snapshot.name.clone());
        check_snapshot_name(&name)?;
        let mut highest = core.snapshot_lock.lock();
        let namespace = core.store.frozen_namespace();
        check_target(&namespace, &name, parent)?;
        check_count(&namespace)?;
        let begin = || core.begin_with(|_| Ok(Need::named(cost::SNAPSHOT)));
        // Whatever can be refused is refused before the format changes.
        drop(begin()?);
        let id = core.unused_snapshot_id(&mut highest)?;
        core.set_snapshot_feature()?;
        let begun = begin()
            .map(|mut store| store.begin_receive(id, snapshot.uuid, snapshot.created.into()));
        begun.inspect_err(|_| core.clean_up_after_failure(id))?;
        Ok(Incoming { id, name, parent, current: None, next_block: 0 })
    }

    /// Stages a change other than [`Change::Data`].
    #[doc(hidden)]
    pub fn receive_change(&self, incoming: &mut Incoming, change: Change) -> Result<()> {
        let (piece, bytes) = match change {
            Change::Inode(record) => {
                require(record.nlink > 0, record.ino, "has no links")?;
                (incoming.begin_inode(record)?, cost::PAST)
            }
            Change::Removed(ino) => {
                let (mode, never) = (FileKind::File as u32, Timestamp::default());
                let record = InodeRecord::new(ino, Ino::ROOT, mode, (0, 0), never);
                (incoming.begin_inode(record)?, cost::PAST)
            }
            Change::Target(target) => {
                let link = incoming.subject(Some(FileKind::Symlink))?;
                require(!target.contains(&0), link.ino, "has a zero byte in its target")?;
                let bytes = target.len() as u64;
                (Piece::Target(target.into()), bytes)
            }
            Change::Xattr { name, value } => {
                let is_valid = value.as_ref().is_none_or(|value| {
                    xattr::check(&name, value).is_ok() && acl::is_valid(&name, value)
                });
                require(
                    is_valid,
                    incoming.subject(None)?.ino,
                    "has an invalid extended attribute",
                )?;
                let bytes = entry_cost(&name, value.as_deref().unwrap_or_default());
                (Piece::Xattr { name: name.into(), value: value.map(Into::into) }, bytes)
            }
            Change::Entry { name, ino } => {
                let directory = incoming.subject(Some(FileKind::Directory))?.ino;
                let is_possible = ino.is_none_or(|ino| (Ino::ROOT..INODE_LIMIT).contains(&ino));
                require(is_possible, directory, "names an impossible inode")?;
                let (bytes, ino) = (entry_cost(&name, &[]), ino.unwrap_or(Piece::NO_INODE));
                (Piece::Entry { name: name.into(), ino }, bytes)
            }
            Change::Hole(blocks) => {
                incoming.pass(&blocks)?;
                return blocks.clone().step_by(u32::MAX as usize).try_for_each(|start| {
                    let length = (blocks.end - start).min(u32::MAX.into()) as u32;
                    let hole = Extent::unplaced(start, length, Place::Reserved);
                    self.core.stage(incoming, Piece::Extents(vec![hole]), cost::EXTENT)
                });
            }
            Change::Data(_) => return Err(Error::invalid("data must be received with its bytes")),
        };
        self.core.stage(incoming, piece, bytes)
    }

    /// Stages blocks of the current file. A short last block is filled up with zeros.
    #[doc(hidden)]
    pub fn receive_data(
        &self,
        incoming: &mut Incoming,
        first_block: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let (core, end) = (&self.core, first_block.saturating_add(blocks_for(bytes.len() as u64)));
        let file = incoming.pass(&(first_block..end))?;
        let within = file.size.saturating_sub(first_block * BLOCK_BYTES).min(bytes.len() as u64);
        let ends_in_zeros = bytes[within as usize..].iter().all(|&byte| byte == 0);
        require(ends_in_zeros, file.ino, "has bytes beyond its size")?;
        let piece = PIECE_BLOCKS.min(core.layout.data_blocks) as usize;
        for (start, bytes) in (first_block..).step_by(piece).zip(bytes.chunks(piece * BLOCK_SIZE)) {
            let count = blocks_for(bytes.len() as u64);
            let blocks =
                FileBlocks::new(file.ino, start, Blocks::holding(count as usize, 0, bytes));
            core.cleaner.pace_writer(count, false, &**core)?;
            let mut store = core.begin_with(|store| {
                store.namespace().check_is_staged(incoming.id, file.ino)?;
                Ok(Need { blocks: count, extents: 2, ..Need::NOTHING })
            })?;
            store.receive(incoming.id, &blocks);
            let device_bytes = store.budget().device_blocks() * BLOCK_BYTES;
            core.queue.counters.add_user_bytes(bytes.len() as u64, device_bytes);
            core.queue
                .counters
                .add(Counter::PaddingBytes, count * BLOCK_BYTES - bytes.len() as u64);
        }
        Ok(())
    }

    /// Durably makes the staged changes and takes the snapshot, or else abandons the receive. See
    /// [`Volume::create_snapshot_pausing`] for `pause`.
    #[doc(hidden)]
    pub fn adopt_received(&self, incoming: Incoming, pause: Pause<'_>) -> Result<NewSnapshot> {
        let core = &self.core;
        let _turn = core.snapshot_lock.lock();
        let set_feature = core.store.lock().namespace().newest_snapshot().is_none();
        if core.tracer.get().is_some() {
            log::warn!(
                "the recording ends here, since it cannot tell of a snapshot that is received"
            );
            self.finish_trace();
        }
        let mut is_adopted = false;
        let paused = self.free_staged_numbers(incoming.id).and_then(|()| {
            pause(&mut || {
                while !is_adopted {
                    is_adopted = core.try_to_adopt(&incoming)?;
                }
                Ok(())
            })
        });
        match paused {
            // The files have changed, and there is no way back.
            Err(error) if is_adopted => log::warn!("after a snapshot was received: {error}"),
            paused => paused.inspect_err(|_| core.clean_up_after_failure(incoming.id))?,
        }
        core.commit()?;
        Ok(NewSnapshot { root: Ino::ROOT.in_snapshot(incoming.id), set_feature })
    }

    /// Frees all that a receive has staged.
    #[doc(hidden)]
    pub fn abandon_receive(&self, incoming: Incoming) -> Result<()> {
        let _turn = self.core.snapshot_lock.lock();
        self.core.drop_snapshot(incoming.id)?;
        self.core.dispose_of_dropped_snapshots().map(drop)
    }

    /// A claim has the number that was next on this volume, and the sender's next file has it too.
    fn free_staged_numbers(&self, snapshot: SnapshotId) -> Result<()> {
        let namespace = self.core.store.frozen_namespace();
        let horizon = namespace.horizon_after_adopting(snapshot)?;
        let is_taken = |ino: &Ino| namespace.inode(*ino).is_ok_and(|found| is_claim(&found.record));
        let mut taken = namespace.staged_inodes(snapshot)?.into_iter().filter(is_taken);
        taken.try_for_each(|claim| self.move_claim(claim, horizon))
    }
}

/// Checks that a volume's files are those that a stream's changes begin with.
fn check_target(namespace: &Namespace<'_>, name: &str, parent: Option<[u8; 16]>) -> Result<()> {
    check_name_is_free(namespace, name)?;
    let refusal = |why: &str| Err(Error::Refused(why.into()));
    let Some(uuid) = parent else {
        if namespace.is_empty_directory(Ino::ROOT)? && namespace.xattr_list_bytes(Ino::ROOT)? == 0 {
            return Ok(());
        }
        return refusal(
            "the stream holds a whole volume, and this one is not empty; receive it on a new \
             volume, or send only the changes since a snapshot that both have",
        );
    };
    let snapshots = namespace.snapshots();
    let mut named = snapshots.iter().filter_map(|found| Some((found, found.name()?)));
    let Some((parent, name)) = named.rfind(|(found, _)| found.uuid == uuid) else {
        return refusal(
            "the stream holds the changes since a parent snapshot that this volume does not have; \
             send the changes since one that it has",
        );
    };
    if namespace.has_changed_since(parent.id)? {
        return refusal(&format!(
            "the files have changed since the stream's parent snapshot {name:?}; roll back to it first"
        ));
    }
    Ok(())
}

impl Core {
    /// Adds a piece, which takes `bytes` in a checkpoint, to what is staged of the current inode.
    fn stage(&self, incoming: &Incoming, piece: Piece, bytes: u64) -> Result<()> {
        let (snapshot, ino) =
            (incoming.id, incoming.current.map_or(Ino::ROOT, |record| record.ino));
        let mut store = self.begin_with(|store| {
            store.namespace().check_piece(snapshot, ino, &piece)?;
            Ok(Need::named(bytes))
        })?;
        store.record(&Op::Kept { snapshot, ino, piece });
        Ok(())
    }

    /// Checks the changes on a copy, and then makes them. Returns false, and makes none, if an inode
    /// has been created in between, since it may have a number that they need.
    fn try_to_adopt(&self, incoming: &Incoming) -> Result<bool> {
        let Incoming { id, ref name, parent, .. } = *incoming;
        let store = self.begin()?;
        let (before, next_ino) = (store.namespace().freeze(), store.next_ino());
        drop(store);
        check_target(&before, name, parent)?;
        let after = before.after_adopting(id)?;
        for ino in before.staged_inodes(id)? {
            let fits = after.xattr_list_bytes(ino).unwrap_or(0) <= xattr::MAX_LISTED_BYTES;
            require(fits, ino, "has too many extended attributes")?;
        }
        let (old, new) = (before.totals(), after.totals().with_another_snapshot());
        let blocks = new.used_blocks(0).saturating_sub(old.used_blocks(0));
        let extents =
            new.checkpoint_bytes().saturating_sub(old.checkpoint_bytes()).div_ceil(cost::EXTENT);
        let record = before.snapshot(id)?;
        // While they exist, whatever changes has to be copied first.
        drop((before, after));
        let _no_changes = self.exclude_long_changes();
        let mut store = self.begin_with(|store| {
            check_target(&store.namespace(), name, parent)?;
            Ok(Need { blocks, extents, ..Need::NOTHING })
        })?;
        if store.next_ino() != next_ino {
            return Ok(false);
        }
        store.adopt(record, name).map(|()| true)
    }
}
