//! Seeded random actions, for a volume and the reference model alike.

use std::sync::Arc;

use zonal::{Allocate, Error, FileKind, Ino, NewInode, RenameMode, SetAttr, Volume, XattrMode};

use super::model::Model;
use super::transfer::Transfer;

/// Each is atomic in a crash.
#[derive(Clone, Debug)]
pub enum Action {
    Create {
        directory: Ino,
        name: Vec<u8>,
        kind: FileKind,
        target: Vec<u8>,
    },
    Link {
        ino: Ino,
        directory: Ino,
        name: Vec<u8>,
    },
    Remove {
        directory: Ino,
        name: Vec<u8>,
        as_directory: bool,
    },
    Rename {
        from: (Ino, Vec<u8>),
        to: (Ino, Vec<u8>),
        mode: RenameMode,
    },
    Write {
        ino: Ino,
        offset: u64,
        seed: u64,
        length: usize,
    },
    Truncate {
        ino: Ino,
        size: u64,
    },
    Allocate {
        ino: Ino,
        offset: u64,
        length: u64,
        mode: Allocate,
    },
    Chmod {
        ino: Ino,
        permissions: u32,
    },
    Xattr {
        ino: Ino,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Hold(Ino),
    Release(Ino),
    Snapshot(String),
    DeleteSnapshot(String),
    /// Begins to delete a snapshot. The next deletion or mount finishes that.
    HideSnapshot(String),
    /// Takes a step of this many items towards the same.
    Merge(usize),
    Receive(Arc<Transfer>),
    Sync,
    Confirm,
    Checkpoint,
}

impl Action {
    pub fn run(&self, volume: &Volume) -> zonal::Result<()> {
        let mut change = SetAttr::default();
        match self.clone() {
            Action::Create { directory, name, kind, target } => {
                let mut new = NewInode::new(kind, 0o600);
                new.target = &target;
                volume.create(directory, &name, &new).map(drop)
            }
            Action::Link { ino, directory, name } => volume.link(ino, directory, &name).map(drop),
            Action::Remove { directory, name, as_directory: true } => {
                volume.remove_dir(directory, &name)
            }
            Action::Remove { directory, name, .. } => volume.unlink(directory, &name),
            Action::Rename { from, to, mode } => {
                volume.rename((from.0, &from.1), (to.0, &to.1), mode)
            }
            Action::Write { ino, offset, seed, length } => {
                volume.write(ino, offset, &super::noise(seed, length))
            }
            Action::Truncate { ino, size } => {
                change.size = Some(size);
                volume.set_attr(ino, &change).map(drop)
            }
            Action::Allocate { ino, offset, length, mode } => {
                volume.allocate(ino, offset, length, mode)
            }
            Action::Chmod { ino, permissions } => {
                change.permissions = Some(permissions);
                volume.set_attr(ino, &change).map(drop)
            }
            Action::Xattr { ino, name, value: Some(value) } => {
                volume.set_xattr(ino, &name, &value, XattrMode::Any)
            }
            Action::Xattr { ino, name, value: None } => volume.remove_xattr(ino, &name),
            Action::Hold(ino) => volume.hold(ino),
            Action::Release(ino) => {
                volume.release(ino, u64::MAX);
                Ok(())
            }
            Action::Snapshot(name) => volume.create_snapshot(&name).map(drop),
            Action::DeleteSnapshot(name) => {
                volume.delete_snapshot(volume.snapshot_root(&name)?).map(drop)
            }
            Action::HideSnapshot(name) => volume.hide_snapshot(volume.snapshot_root(&name)?),
            Action::Merge(limit) => volume.merge_snapshots(limit),
            Action::Receive(transfer) => transfer.receive(volume),
            Action::Sync => volume.sync(),
            Action::Confirm => volume.confirm(),
            Action::Checkpoint => volume.checkpoint(),
        }
    }

    /// Runs the action on both, and requires them to agree on how it ends. The model has no size, so
    /// a volume that is nearly full may refuse what it would not.
    #[track_caller]
    pub fn run_on_both(&self, volume: &Volume, model: &mut Model) {
        match self.run(volume) {
            Ok(()) => assert_eq!(model.apply(self), Ok(()), "{self:?}"),
            Err(Error::NoSpace) => {
                assert!(volume.space().available_bytes <= self.most_space(volume), "{self:?}")
            }
            Err(error) => {
                let expected = model.apply(self).expect_err(&format!("{self:?} gave {error:?}"));
                assert!(
                    format!("{error:?}").starts_with(expected),
                    "{self:?}: {error:?}, not {expected}"
                );
            }
        }
    }

    fn most_space(&self, volume: &Volume) -> u64 {
        let status = volume.status();
        match *self {
            // Room is set aside for each inode, inline block and reservation.
            Action::Snapshot(_) => status.used_bytes,
            // A snapshot keeps the blocks at the ends, and marks the holes that are filled.
            Action::Allocate { length, .. } if status.snapshots > 0 => 2 * length + 16384,
            Action::Write { length, .. } => length as u64 + 8192,
            Action::Allocate { length, .. } => length + 8192,
            Action::Create { target: ref bytes, .. }
            | Action::Xattr { value: Some(ref bytes), .. } => 4 * bytes.len() as u64,
            _ => 0,
        }
    }
}

pub struct Workload {
    rng: fastrand::Rng,
    /// About how large files get.
    file_bytes: u64,
    /// The longest write.
    write_bytes: u64,
    /// Whether it takes and deletes snapshots too. It keeps up to four.
    pub takes_snapshots: bool,
    /// The action to begin with, if it is not a random one.
    pub first: Option<Action>,
}

impl Workload {
    /// For writes to be atomic, `write_bytes` and two blocks more must fit in a zone's data.
    pub fn new(seed: u64, file_bytes: u64, write_bytes: u64) -> Workload {
        Workload {
            rng: fastrand::Rng::with_seed(seed),
            file_bytes,
            write_bytes,
            takes_snapshots: false,
            first: None,
        }
    }

    /// An action on inodes that the model has. Some are meant to be refused.
    pub fn action(&mut self, model: &Model) -> Action {
        if let Some(first) = self.first.take() {
            return first;
        }
        if self.takes_snapshots && self.rng.u8(..12) == 0 {
            let name = format!("s{}", self.rng.u8(..4));
            let exists = model.snapshots.iter().any(|(other, _)| *other == name);
            let deletes = exists != (self.rng.u8(..10) == 0);
            return match (deletes, self.rng.bool()) {
                (true, true) => Action::DeleteSnapshot(name),
                (true, false) => Action::HideSnapshot(name),
                (false, _) => Action::Snapshot(name),
            };
        }
        if self.takes_snapshots && self.rng.u8(..8) == 0 {
            return Action::Merge(self.rng.usize(2..8));
        }
        let (file, any) = (self.inode(model, Some(FileKind::File)), self.inode(model, None));
        let (directory, name) = self.entry(model);
        let (offset, length) = (self.amount(self.file_bytes), self.amount(self.write_bytes).max(1));
        let (seed, coin) = (self.rng.u64(..), self.rng.bool());
        match self.rng.u32(..200) {
            0..16 if model.nodes.len() < 40 => {
                use FileKind::*;
                let kind =
                    [Directory, Symlink, Fifo, File, File, File, File, File][self.rng.usize(..8)];
                let target =
                    if kind == Symlink { vec![b't'; self.rng.usize(1..4096)] } else { Vec::new() };
                Action::Create { directory, name, kind, target }
            }
            0..21 => Action::Remove { directory, name, as_directory: self.rng.u8(..5) == 0 },
            21..23 => Action::Link { ino: any, directory, name },
            23..31 => {
                use RenameMode::*;
                let mode = [Replace, NoReplace, Exchange][self.rng.usize(..3)];
                Action::Rename { from: (directory, name), to: self.entry(model), mode }
            }
            31..35 => Action::Truncate { ino: file, size: offset },
            35..43 => {
                let keep_size = self.rng.bool();
                let modes = [
                    Allocate::Reserve { keep_size },
                    Allocate::Zero { keep_size },
                    Allocate::PunchHole,
                ];
                Action::Allocate { ino: file, offset, length, mode: modes[self.rng.usize(..3)] }
            }
            43..45 => Action::Chmod { ino: any, permissions: self.rng.u32(..0o1000) },
            45..49 => {
                let value = coin.then(|| super::noise(seed, self.amount(6000) as usize));
                Action::Xattr { ino: any, name: vec![b'x', self.rng.u8(b'0'..b'2')], value }
            }
            49..51 => Action::Hold(any),
            51..54 => Action::Release(model.held.first().copied().unwrap_or(any)),
            54..70 => Action::Sync,
            70 => Action::Confirm,
            71 if coin => Action::Checkpoint,
            72..100 => {
                let offset = (model.nodes[&file].bytes.len() as u64).min(2 * self.file_bytes);
                Action::Write { ino: file, offset, seed, length: self.rng.usize(1..3000) }
            }
            _ => Action::Write { ino: file, offset, seed, length: length as usize },
        }
    }

    /// A number up to `most`, as often on a block boundary as not.
    fn amount(&mut self, most: u64) -> u64 {
        let amount = self.rng.u64(..=most);
        if self.rng.bool() { amount } else { amount / 4096 * 4096 }
    }

    /// An inode that is nearly always of the `wanted` kind.
    fn inode(&mut self, model: &Model, wanted: Option<FileKind>) -> Ino {
        let wanted = wanted.filter(|_| self.rng.u8(..50) > 0);
        let fitting =
            model.nodes.iter().filter(|(_, node)| wanted.is_none_or(|kind| kind == node.kind));
        self.rng.choice(fitting.map(|(&ino, _)| ino).collect::<Vec<_>>()).unwrap_or(Ino::ROOT)
    }

    /// A directory, and a name that it has as often as not.
    fn entry(&mut self, model: &Model) -> (Ino, Vec<u8>) {
        let directory = self.inode(model, Some(FileKind::Directory));
        let existing =
            self.rng.choice(model.nodes[&directory].entries.keys()).filter(|_| self.rng.bool());
        (directory, existing.cloned().unwrap_or_else(|| vec![0xff, self.rng.u8(b'a'..=b'z')]))
    }
}
