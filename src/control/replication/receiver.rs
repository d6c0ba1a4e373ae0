//! Reads a stream into a volume. What it brings stays hidden until all of it has been checked.

use serde::{Deserialize, Serialize};

use super::translation::{to_inode_record, to_snapshot};
use crate::control::host::{Host, Replaced, Work};
use crate::error::{Error, Result};
use crate::format::op::cost;
use crate::format::send_stream::{Begin, Decoder, Record};
use crate::units::{BLOCK_BYTES, Ino, blocks_for, bytes_in};
use crate::volume::{Change, Incoming, Volume, acl};
use crate::zones::budget::metadata_charge;

/// The most records for which room is asked at once.
const BATCH_RECORDS: usize = 256;

/// A snapshot that has been received.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub name: String,
    /// Whether it is the one that has made the volume unreadable for older releases.
    pub set_feature: bool,
}

/// One stream on its way into one volume. It ends with [`Receiver::finish`] or
/// [`Receiver::abandon`], or with an error, after which the volume is as it was.
#[derive(Default)]
pub struct Receiver {
    decoder: Decoder,
    /// The snapshot's name, and what has been stored of it.
    incoming: Option<(String, Incoming)>,
    /// The inode that the records are about, if the volume has it already.
    old_inode: Option<Ino>,
    replaced: Replaced,
    has_ended: bool,
    has_failed: bool,
}

impl Receiver {
    /// Takes the next bytes of the stream, however many or few.
    pub fn push(&mut self, host: &dyn Host, bytes: &[u8]) -> Result<()> {
        self.check_has_not_failed()?;
        self.store_all(host, bytes).inspect_err(|_| self.abandon(host))
    }

    /// Says that no more bytes come. In one commit, the files become the snapshot's.
    pub fn finish(mut self, host: &dyn Host) -> Result<Receipt> {
        self.check_has_not_failed()?;
        let Some((name, incoming)) = self.incoming.take_if(|_| self.has_ended) else {
            self.abandon(host);
            return Err(Error::Refused(match self.decoder.position() {
                0 => "the input is empty".into(),
                length => format!("the stream is cut short: it ends after {length} bytes"),
            }));
        };
        let pause = |adopt: Work<'_>| host.replacing(&self.replaced, adopt);
        let adopted = host.volume().adopt_received(incoming, &pause);
        host.space_changed();
        let set_feature = adopted.map_err(explain_lack_of_room)?.set_feature;
        Ok(Receipt { name, set_feature })
    }

    /// Frees what has been stored.
    pub fn abandon(&mut self, host: &dyn Host) {
        self.has_failed = true;
        let Some((name, incoming)) = self.incoming.take() else { return };
        if let Err(error) = host.volume().abandon_receive(incoming) {
            log::warn!("what was received of snapshot {name} stays until the next mount: {error}");
        }
        host.space_changed();
    }

    fn check_has_not_failed(&self) -> Result<()> {
        if self.has_failed { Err(Error::invalid("the stream has been refused")) } else { Ok(()) }
    }

    fn store_all(&mut self, host: &dyn Host, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.has_ended {
                return Err(Error::Refused(
                    "more bytes follow the end of the stream; receive one stream at a time".into(),
                ));
            }
            let mut batch = Vec::new();
            while batch.len() < BATCH_RECORDS
                && batch.last() != Some(&Record::End)
                && let Some(record) = self.decoder.next(&mut bytes)?
            {
                batch.push(record);
            }
            let stored = host.with_room(batch.iter().map(most_space).sum(), &mut || {
                batch.drain(..).try_for_each(|record| self.store(host.volume(), record))
            });
            stored.map_err(explain_lack_of_room)?;
        }
        Ok(())
    }

    fn store(&mut self, volume: &Volume, record: Record) -> Result<()> {
        let out_of_place =
            || Error::Refused("the stream is not valid: it must have one beginning".into());
        let Some((_, incoming)) = &mut self.incoming else {
            let Record::Begin(begin) = record else { return Err(out_of_place()) };
            self.incoming = Some((begin.snapshot.name.clone(), begin_receive(volume, begin)?));
            return Ok(());
        };
        let change = match record {
            Record::Begin(_) => return Err(out_of_place()),
            Record::End => {
                self.has_ended = true;
                return Ok(());
            }
            Record::Data { block, bytes } => return volume.receive_data(incoming, block, &bytes),
            Record::Inode(attributes) => Change::Inode(to_inode_record(attributes)),
            Record::Remove { ino } => Change::Removed(Ino(ino)),
            Record::Target(target) => Change::Target(target.into_vec()),
            Record::Xattr { name, value } => {
                Change::Xattr { name: name.into_vec(), value: value.map(|value| value.into_vec()) }
            }
            Record::Entry { name, ino } => {
                Change::Entry { name: name.into_vec(), ino: ino.map(Ino) }
            }
            Record::Hole { start, end } => Change::Hole(start..end),
        };
        self.old_inode = note(&mut self.replaced, volume, self.old_inode, &change);
        volume.receive_change(incoming, change)
    }
}

/// Notes what a change outdates in the host's caches. `old_inode` is the inode that the last change
/// was about, if the volume has it, and the result is the same for this change.
fn note(
    replaced: &mut Replaced,
    volume: &Volume,
    old_inode: Option<Ino>,
    change: &Change,
) -> Option<Ino> {
    let mut note_inode = |ino| {
        let old = volume.attr(ino).ok()?;
        replaced.inodes.insert(ino, (old.kind, old.size));
        Some(ino)
    };
    match (change, old_inode) {
        (Change::Inode(record), _) => return note_inode(record.ino),
        (&Change::Removed(ino), _) => return note_inode(ino),
        (Change::Entry { name, .. }, Some(directory)) if volume.lookup(directory, name).is_ok() => {
            replaced.entries.insert((directory, name.clone()));
        }
        (Change::Xattr { name, value: Some(_) }, _) => replaced.brings_acls |= acl::is_acl(name),
        _ => {}
    }
    old_inode
}

fn begin_receive(volume: &Volume, Begin { snapshot, parent, blocks }: Begin) -> Result<Incoming> {
    if volume.snapshot_root(&snapshot.name).is_ok() {
        return Err(Error::Refused(format!("it has a snapshot {} already", snapshot.name)));
    }
    let (needed, free) = (blocks.saturating_mul(BLOCK_BYTES), volume.free_bytes());
    if needed > free {
        return Err(Error::Refused(format!(
            "the stream is too large: it has {needed} bytes of data, and {free} are free; \
             delete a snapshot, or grow the volume"
        )));
    }
    let begun = volume.begin_receive(&to_snapshot(snapshot), parent.as_ref().map(|p| p.uuid));
    begun.map_err(|error| match (error, parent) {
        (Error::Refused(why), Some(parent)) => {
            Error::Refused(format!("cannot receive the changes since {}: {why}", parent.name))
        }
        (other, _) => other,
    })
}

fn explain_lack_of_room(error: Error) -> Error {
    match error {
        Error::NoSpace => Error::Refused(
            "the stream is too large for the volume's free space or its limit on memory".into(),
        ),
        other => other,
    }
}

/// An upper bound on the free space that storing a record takes.
fn most_space(record: &Record) -> u64 {
    let named_bytes = match record {
        Record::Data { bytes, .. } => return bytes_in(blocks_for(bytes.len() as u64)),
        Record::Target(name) | Record::Entry { name, .. } => name.len(),
        Record::Xattr { name, value } => name.len() + value.as_ref().map_or(0, |value| value.len()),
        _ => 0,
    };
    bytes_in(metadata_charge(cost::SNAPSHOT + named_bytes as u64))
}
