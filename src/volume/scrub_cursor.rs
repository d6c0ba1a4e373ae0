//! The position of a scrub, which its caller keeps between steps.

use serde::{Deserialize, Serialize};

use crate::units::{BlockAddr, Ino, Lsn};

/// Where the next step begins. `sequence` identifies the checkpoint and journal that are being
/// read. If a newer checkpoint has replaced them, the scrub moves on to the summaries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScrubCursor {
    #[default]
    Superblock,
    Checkpoint {
        sequence: u64,
        block: u64,
    },
    Journal {
        sequence: u64,
        lsn: Lsn,
        at: BlockAddr,
    },
    Summaries {
        zone: u32,
    },
    Files {
        ino: Ino,
        block: u64,
    },
    /// What snapshots keep, the newest layer first: blocks only ever move to older ones.
    Kept {
        layer: u32,
        ino: Ino,
        block: u64,
    },
}
