//! Translates between the stream's records and the volume's own types.

use crate::format::op::InodeRecord;
use crate::format::send_stream::{Attributes, Identity};
use crate::units::Ino;
use crate::volume::SnapshotIdentity;

pub fn to_attributes(record: InodeRecord) -> Attributes {
    let InodeRecord { mode, uid, gid, nlink, rdev, size, atime, mtime, ctime, hint, .. } = record;
    let (ino, parent) = (record.ino.0, record.parent.0);
    Attributes { ino, mode, uid, gid, nlink, rdev, size, parent, atime, mtime, ctime, hint }
}

/// The placement policy's kind of file is not sent, since it means nothing to another volume.
pub fn to_inode_record(sent: Attributes) -> InodeRecord {
    let Attributes { mode, uid, gid, nlink, rdev, size, atime, mtime, ctime, hint, .. } = sent;
    let (ino, parent, kind) = (Ino(sent.ino), Ino(sent.parent), 0);
    InodeRecord { ino, mode, uid, gid, nlink, rdev, size, parent, atime, mtime, ctime, kind, hint }
}

pub fn to_identity(SnapshotIdentity { name, uuid, created }: SnapshotIdentity) -> Identity {
    Identity { uuid, name, created: created.into() }
}

pub fn to_snapshot(Identity { uuid, name, created }: Identity) -> SnapshotIdentity {
    SnapshotIdentity { name, uuid, created: created.into() }
}
