//! Writes the stream of a snapshot. The volume stays in use meanwhile.

use std::ops::Range;

use super::translation::{to_attributes, to_identity};
use crate::control::snapshots;
use crate::error::{Error, Result};
use crate::format::send_stream::{Begin, DATA_BLOCKS, Encoder, Record};
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Ino};
use crate::volume::{Change, Volume};

/// The stream is passed on in pieces of about this size.
const PIECE_BYTES: usize = 1 << 20;

/// Passes the stream of the snapshot `name` to `output`, in pieces. With `since`, it has only what
/// differs from that older snapshot. After an error the stream lacks its end, so nobody accepts it.
pub fn send(
    volume: &Volume,
    name: &str,
    since: Option<&str>,
    output: &mut dyn FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    let root = HeldRoot::of(volume, name)?;
    let parent = since.map(|name| HeldRoot::of(volume, name)).transpose()?;
    let writer = Writer { volume, root: root.ino, file: root.ino, encoder: Encoder::default() };
    writer.write(parent.as_ref().map(|parent| parent.ino), output).map_err(|error| match error {
        Error::NotFound => Error::Refused(format!("snapshot {name} was deleted while it was sent")),
        other => other,
    })
}

/// Keeps a snapshot's number from being given to another snapshot.
struct HeldRoot<'a> {
    volume: &'a Volume,
    ino: Ino,
}

impl<'a> HeldRoot<'a> {
    fn of(volume: &'a Volume, name: &str) -> Result<HeldRoot<'a>> {
        let ino = snapshots::root(volume, name)?;
        volume.hold(ino).map(|()| HeldRoot { volume, ino })
    }
}

impl Drop for HeldRoot<'_> {
    fn drop(&mut self) {
        self.volume.release(self.ino, 1);
    }
}

struct Writer<'a> {
    volume: &'a Volume,
    root: Ino,
    /// The inode that is being sent, by its number in the snapshot.
    file: Ino,
    encoder: Encoder,
}

impl Writer<'_> {
    fn write(
        mut self,
        parent: Option<Ino>,
        output: &mut dyn FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let (volume, root, mut blocks) = (self.volume, self.root, 0);
        volume.for_each_change(parent, root, |change| {
            blocks += if let Change::Data(range) = change { range.end - range.start } else { 0 };
            Ok(())
        })?;
        let identity = |root| volume.snapshot_identity(root).map(to_identity);
        let begin =
            Begin { snapshot: identity(root)?, parent: parent.map(identity).transpose()?, blocks };
        self.encoder.push(&Record::Begin(begin));
        volume.for_each_change(parent, root, |change| self.write_change(change, output))?;
        self.encoder.push(&Record::End);
        output(self.encoder.finish())
    }

    fn write_change(
        &mut self,
        change: Change,
        output: &mut dyn FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let record = match change {
            Change::Inode(record) => {
                self.file =
                    self.root.snapshot().map_or(record.ino, |id| record.ino.in_snapshot(id));
                Record::Inode(to_attributes(record))
            }
            Change::Removed(ino) => Record::Remove { ino: ino.0 },
            Change::Target(target) => Record::Target(target.into()),
            Change::Xattr { name, value } => {
                Record::Xattr { name: name.into(), value: value.map(Into::into) }
            }
            Change::Entry { name, ino } => {
                Record::Entry { name: name.into(), ino: ino.map(|ino| ino.0) }
            }
            Change::Hole(Range { start, end }) => Record::Hole { start, end },
            Change::Data(blocks) => return self.write_data(blocks, output),
        };
        self.push(&record, output)
    }

    fn write_data(
        &mut self,
        blocks: Range<u64>,
        output: &mut dyn FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        for first in blocks.clone().step_by(PIECE_BYTES / BLOCK_SIZE) {
            let length = ((blocks.end - first) * BLOCK_BYTES).min(PIECE_BYTES as u64);
            let read = self.volume.read_bytes(self.file, first * BLOCK_BYTES, length as usize)?;
            let parts = read.as_slice().chunks(DATA_BLOCKS * BLOCK_SIZE);
            for (bytes, block) in parts.zip((first..).step_by(DATA_BLOCKS)) {
                self.push(&Record::Data { block, bytes: bytes.to_vec().into() }, output)?;
            }
        }
        Ok(())
    }

    fn push(
        &mut self,
        record: &Record,
        output: &mut dyn FnMut(Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        self.encoder.push(record);
        if self.encoder.waiting() < PIECE_BYTES { Ok(()) } else { output(self.encoder.take()) }
    }
}
