//! The file system as a Rust API. This layer owns all threads and all waiting.
//!
//! Locks are taken in this order, and only the first four are ever held across I/O. Before
//! them all comes `snapshot_lock`, which is held while a snapshot is created or deleted.
//!
//! 1. a file's lock ([`Core::file_lock`]), which makes read-modify-write atomic, `move_lock` or
//!    `reshape_lock`. Only the end of a receive takes several: `move_lock`, and then all files' locks;
//! 2. the cleaner's `collector`, for one step of GC;
//! 3. `anchors`, for a whole checkpoint;
//! 4. the committer's turn, for one commit and its flush;
//! 5. `store`, all metadata;
//! 6. the views of files, and then the owners of a zone, which a read takes without `store`;
//! 7. `holds`, `superblock`, `root_damage`, the saved counters, GC's lead, and the locks inside GC's
//!    read-ahead, the tracer, the counters, the queue and the device.
//!
//! A caller that lacks room does the work that makes room, so progress never depends on the
//! background threads. They only do the same work sooner.

pub mod acl;
mod admission;
mod attributes;
mod background;
mod bell;
mod census;
mod cleaner;
mod committer;
mod compact;
mod durability;
mod extent_info;
mod grow;
mod health;
mod hold_counts;
mod holds;
mod identity;
mod lifetimes;
mod mapped;
mod memory;
mod mkfs;
mod names;
mod new_superblock;
mod open;
mod option_text;
mod options;
mod overflow;
mod read;
mod receive;
mod recent;
mod recent_reads;
mod rename;
mod reshape;
mod rollback;
mod salvage;
mod saved_counters;
mod scrub;
mod scrub_cursor;
mod snapshots;
mod space;
mod staged;
mod status;
mod target;
mod trace;
mod two_devices;
mod unshare;
mod write;
mod xattr;
mod zone_info;

use crate::format::summary::ZoneLayout;
use crate::sync::{JoinHandle, Mutex, RwLock};
use std::sync::{Arc, OnceLock};

pub use self::attributes::{Attr, SetAttr};
pub use self::census::{Cohort, Holder};
pub use self::compact::{Compaction, CompactionStep};
pub use self::extent_info::ExtentInfo;
pub use self::grow::Growth;
pub(crate) use self::memory::usable_memory;
pub use self::names::{DirEntry, NewInode};
pub use self::options::{FormatOptions, Options};
pub(crate) use self::overflow::FileEnd;
pub(crate) use self::read::Bytes;
pub use self::read::Seek;
pub use self::receive::Incoming;
pub use self::recent::{Copied, Recent};
pub use self::rename::RenameMode;
pub use self::reshape::{Reshape, Reshaped};
pub use self::rollback::Discarded;
pub use self::scrub::{ScrubReport, ScrubStep};
pub use self::scrub_cursor::ScrubCursor;
pub use self::snapshots::{NewSnapshot, Pause, SnapshotIdentity, SnapshotInfo};
pub use self::space::Space;
pub(crate) use self::staged::remove_stage;
pub use self::status::Status;
pub(crate) use self::trace::Use;
pub use self::two_devices::HddStatus;
pub use self::write::Allocate;
pub(crate) use self::write::WriteMode;
pub use self::xattr::XattrMode;
pub use self::zone_info::ZoneInfo;
use crate::device::queue::Queue;
use crate::format::anchor::Superblock;
use crate::meta::anchors::Anchors;
pub use crate::meta::changes::Change;
use crate::meta::lock::StoreLock;
use crate::recording::Tracer;
use crate::units::{Ino, SnapshotId};
use crate::zones::summaries::ChecksumCache;

/// An open volume. Any number of threads may share one.
///
/// Calls name inodes by number and entries by bytes. They check no permissions: on a mount the
/// kernel does that. A change is durable once [`Volume::sync`] returns, and within five seconds
/// otherwise. Dropping a volume closes it, but only [`Volume::close`] reports a failure to.
///
/// A panic in the middle of a change poisons the volume: changes, syncs and reads of files fail
/// with [`Error::Io`](crate::Error::Io) until it is opened again. A panic elsewhere does no harm.
pub struct Volume {
    core: Arc<Core>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    is_seeded: bool,
}

/// Files share this many locks.
const FILE_LOCKS: usize = 256;

/// What callers and the background threads share.
struct Core {
    /// A copy of the anchors' superblock, for callers that must not wait for a checkpoint.
    superblock: Mutex<Superblock>,
    /// Held while the volume is grown or tuned.
    reshape_lock: Mutex<()>,
    layout: ZoneLayout,
    queue: Arc<Queue>,
    checksums: ChecksumCache,
    file_locks: [RwLock<()>; FILE_LOCKS],
    /// Held by a rename from one directory to another, while it checks its ancestors.
    move_lock: Mutex<()>,
    /// It guards the highest number that a snapshot has had since the volume was opened.
    snapshot_lock: Mutex<Option<SnapshotId>>,
    cleaner: cleaner::Cleaner,
    anchors: Mutex<Anchors>,
    committer: Arc<committer::Committer>,
    store: Arc<StoreLock>,
    /// How often each inode is held. An inode that loses its last name stays while it is.
    holds: hold_counts::HoldCounts,
    recent_reads: recent_reads::RecentReads,
    memory_warning: memory::LimitWarning,
    checkpoint_bell: bell::Bell,
    device_threads: two_devices::DeviceThreads,
    tracer: OnceLock<Tracer>,
    /// Why the volume could not be opened for writing.
    read_only_reason: OnceLock<String>,
    /// Damage to the superblock, the checkpoint or the journal, by the step of a scrub that finds
    /// it. The next checkpoint repairs it.
    root_damage: Mutex<Vec<(ScrubCursor, String)>>,
}

impl Core {
    fn superblock(&self) -> Superblock {
        self.superblock.lock().clone()
    }

    fn file_lock(&self, ino: Ino) -> &RwLock<()> {
        &self.file_locks[ino.0 as usize % FILE_LOCKS]
    }

    /// Keeps out the changes that act on what they read in an earlier hold of the store's lock.
    fn exclude_long_changes(&self) -> impl Sized {
        (self.move_lock.lock(), self.file_locks.each_ref().map(RwLock::write))
    }

    fn stay_read_only(&self, reason: String) {
        log::error!("{reason}");
        self.read_only_reason.get_or_init(|| reason);
    }

    /// Logs a fault. The volume's `state` follows the damage that is recorded, and not the log.
    fn report(&self, fault: String) {
        log::error!("{fault}");
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("the volume was not closed cleanly: {error}");
        }
    }
}
