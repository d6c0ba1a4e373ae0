//! An inode's attributes, as operations hold them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::units::Ino;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeRecord {
    pub ino: Ino,
    /// The file type and permissions, as in Linux's `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// 0 marks an orphan, which is deleted at the next mount.
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    /// A directory's parent. For anything else, the directory that it was last linked into.
    pub parent: Ino,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    /// The placement policy's kind for the file.
    pub kind: u32,
    /// The file's write-life hint.
    pub hint: u8,
}

impl InodeRecord {
    /// An empty inode with no links.
    pub fn new(ino: Ino, parent: Ino, mode: u32, (uid, gid): (u32, u32), now: Timestamp) -> Self {
        let (atime, mtime, ctime) = (now, now, now);
        let (nlink, rdev, size, kind, hint) = Default::default();
        InodeRecord {
            ino,
            mode,
            uid,
            gid,
            nlink,
            rdev,
            size,
            parent,
            atime,
            mtime,
            ctime,
            kind,
            hint,
        }
    }
}

/// Time since 1970. Packed, since a million inodes hold three each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

const NANOS: u32 = 1_000_000_000;

impl Timestamp {
    pub fn now() -> Timestamp {
        SystemTime::now().into()
    }

    pub fn is_valid(self) -> bool {
        self.nanos < NANOS
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Timestamp {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Timestamp {
            seconds: nanos.div_euclid(NANOS.into()) as i64,
            nanos: nanos.rem_euclid(NANOS.into()) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(Timestamp { seconds, nanos }: Timestamp) -> SystemTime {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        let fraction = Duration::from_nanos(nanos.min(NANOS - 1).into());
        second.and_then(|second| second.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
    }
}
