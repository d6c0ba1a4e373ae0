//! What a command can ask.

use serde::{Deserialize, Serialize};

use crate::volume::{Compaction, Growth, ScrubCursor};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Zones,
    /// The files with live data in one zone, or in each.
    Holders(Option<u32>),
    /// Live data by age and class.
    Cohorts,
    /// What the daemon has served, or null if there is no daemon.
    Activity,
    /// One step of a scrub.
    Scrub(ScrubCursor),
    /// All extents of the file that the request is made on. Only older commands ask this.
    Extents,
    /// Some of them, from this offset on. None are left when the answer is empty.
    ExtentsFrom(u64),
    /// One step of garbage collection.
    Compact(Compaction),
    /// The mount's options, as a remount needs them.
    Options,
    /// Changes `sync` and `dirsync`.
    SetSync(SyncOptions),
    /// Adds zones.
    Grow(Growth),
    /// Changes the settings that are given. The new label is the request's data.
    Tune {
        has_label: bool,
        reserve_percent: Option<u8>,
    },
    /// The snapshots that have names, the oldest first.
    Snapshots,
    /// The answer says whether older releases could read the volume until now.
    CreateSnapshot(String),
    /// The answer says whether they can read it again.
    DeleteSnapshot(String),
    /// The root directory of a snapshot.
    SnapshotRoot(String),
    /// Keeps this moment until the session ends or releases it. The answer is its root directory.
    KeepMoment,
    ReleaseMoment,
    /// A question of a [`Browser`](super::Browser), which is the request's data.
    Browse,
    /// One step of sending or receiving a snapshot.
    Replicate(TransferStep),
}

impl Request {
    /// Whether the answer may take long, or wait for the kernel to write pages back.
    pub fn is_slow(&self) -> bool {
        matches!(
            self,
            Request::Grow(_)
                | Request::Snapshots
                | Request::CreateSnapshot(_)
                | Request::DeleteSnapshot(_)
                | Request::KeepMoment
                | Request::ReleaseMoment
                | Request::Replicate(_)
                | Request::Tune { .. }
        )
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransferStep {
    /// Begins to send the snapshot whose name is the request's data. After a slash may come the name
    /// of its parent.
    Send,
    /// The next piece of that stream. None is left when the answer is empty.
    Pull,
    /// The request's data is the next piece of a stream to receive.
    Push,
    /// That stream has no more pieces. The answer is a receipt.
    Finish,
}

/// Which changes are durable by the time that their call returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SyncOptions {
    /// `sync`.
    pub all: bool,
    /// `dirsync`.
    pub names: bool,
}

/// The answer to [`Request::Options`].
#[derive(Debug, Serialize, Deserialize)]
pub struct CurrentOptions {
    /// As they were given when the daemon started.
    pub given: Vec<String>,
    pub sync: SyncOptions,
    /// Whether the kernel's `sync` flag must stay set, because the volume is nearly full.
    pub needs_sync_flag: bool,
}
