//! Changes the live tree as an incoming snapshot's layer says. Older snapshots keep what it replaces.
//!
//! In such a layer, a past has the inode's new attributes, and no links if the inode is removed.

use std::ops::Range;

use super::damage::Damage;
use super::history::Past;
use super::keeping::{keep_attributes, keep_before, keep_blocks};
use super::tree::Tree;
use super::undo::{self, Undone};
use crate::error::{Result, ensure_sound};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{InodeRecord, Op, Piece, Place, SnapshotState};
use crate::units::{Ino, SnapshotId, blocks_for};

type Observer<'a> = &'a mut dyn FnMut(&mut Damage, Ino, Undone);

pub(super) fn adopt(
    (tree, damage): (&mut Tree, &mut Damage),
    snapshot: SnapshotId,
    observer: Observer<'_>,
) -> Result<()> {
    let is_incoming = tree.history.layer(snapshot)?.snapshot.state == SnapshotState::Incoming;
    ensure_sound!(is_incoming, "snapshot {} is not being received", snapshot.0);
    let layer = tree.history.remove_layer(tree.history.index_of(snapshot)?);
    let mut adoption = Adoption { tree, damage, observer };
    layer.pasts().try_for_each(|staged| match staged.record.nlink {
        0 => adoption.remove(staged.record.ino),
        _ => adoption.update(staged),
    })
}

struct Adoption<'a> {
    tree: &'a mut Tree,
    damage: &'a mut Damage,
    observer: Observer<'a>,
}

impl Adoption<'_> {
    fn remove(&mut self, ino: Ino) -> Result<()> {
        let entries = self.tree.get(ino)?.directory().cloned().unwrap_or_default();
        entries
            .entries()
            .try_for_each(|entry| self.set_entry(ino, &entry.name, Piece::NO_INODE))?;
        keep_before(self.tree, &Op::Delete { ino });
        self.cut(ino, 0)?;
        self.tree.remove_inode(ino)
    }

    fn update(&mut self, staged: &Past) -> Result<()> {
        let (record, ino) = (staged.record, staged.record.ino);
        if self.tree.get(ino).is_err() {
            // Its number may be below a snapshot's horizon, and that then keeps it as nameless.
            self.tree.put_inode(InodeRecord { nlink: 0, size: 0, ..record })?;
        }
        keep_attributes(self.tree, ino);
        self.tree.put_inode(record)?;
        if let Some(target) = staged.target() {
            keep_before(self.tree, &Op::Target { ino, target: Default::default() });
            self.tree.set_target(ino, target)?;
        }
        for (name, value) in staged.xattrs() {
            keep_before(self.tree, &Op::Xattr { ino, name: name.to_vec().into(), value: None });
            self.tree.set_xattr(ino, name, value.as_deref())?;
        }
        staged.entries().entries().try_for_each(|new| self.set_entry(ino, &new.name, new.ino))?;
        self.cut(ino, blocks_for(record.size))?;
        for new in staged.extents().extents() {
            let gets_data = new.place != Place::Reserved;
            self.keep_blocks(ino, new.start..new.end(), gets_data)?;
            let Adoption { tree, damage, observer } = self;
            undo::restore_extent(tree, staged, new, &mut |ino, done| observer(damage, ino, done))?;
        }
        Ok(())
    }

    fn set_entry(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        if self.tree.find(directory, name)?.is_some() {
            keep_before(self.tree, &Op::Unlink { directory, name: name.to_vec().into() });
            self.tree.unlink(directory, name)?;
        }
        if ino != Piece::NO_INODE {
            keep_before(self.tree, &Op::Link { directory, name: name.to_vec().into(), ino });
            self.tree.link(directory, name, ino)?;
        }
        Ok(())
    }

    fn keep_blocks(&mut self, ino: Ino, range: Range<u64>, gets_data: bool) -> Result<()> {
        let Adoption { tree, damage, observer } = self;
        let moved = |damage: &mut Damage, old| observer(damage, ino, Undone::Kept(old));
        keep_blocks((tree, damage), ino, range, gets_data, moved)
    }

    /// Removes the blocks from `first` on, if the inode is a file.
    fn cut(&mut self, ino: Ino, first: u64) -> Result<()> {
        if self.tree.get(ino)?.as_file().is_none() {
            return Ok(());
        }
        self.keep_blocks(ino, first..NUMBER_LIMIT, false)?;
        let Adoption { tree, damage, observer } = self;
        tree.remap(ino, first..NUMBER_LIMIT, None, |old| observer(damage, ino, Undone::Freed(old)))
    }
}
