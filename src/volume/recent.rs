//! What a volume has done lately, and whose data GC copied for it.

use serde::{Deserialize, Serialize};

use super::Volume;
use super::census::text;
use crate::counters::{Counter, Period, Tally, Totals};
use crate::meta::namespace::Namespace;
use crate::units::Ino;

/// How many files are named, and how many directories.
const NAMED: usize = 10;

/// The counters of a volume's status over its recent past: about the last half of the device's size that
/// users have written, or the last day in which they wrote, if that is less.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Recent {
    pub user_bytes: u64,
    pub gc_bytes: u64,
    pub metadata_bytes: u64,
    pub padding_bytes: u64,
    pub device_bytes: u64,
    pub flushes: u64,
    pub gc_stall_seconds: f64,
    pub checksum_errors: u64,
    pub io_errors: u64,
    /// Of the files that still have a name, those that GC copied most, in that order.
    pub copied_files: Vec<Copied>,
    /// The same for the files that are directly in each directory, or were until their removal.
    pub copied_directories: Vec<Copied>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Copied {
    pub inode: u64,
    /// One of its paths from the volume's root.
    pub path: String,
    pub gc_bytes: u64,
}

impl Volume {
    pub(super) fn recent(&self, totals: Totals) -> Recent {
        let Period { counters, files, directories, .. } = self.core.queue.counters.recent();
        let before = Totals::from_saved(&counters);
        let count = |counter: Counter| totals[counter].saturating_sub(before[counter]);
        let named = |tally: Tally| match tally == Tally::default() {
            true => Vec::new(),
            false => most_copied(&self.core.store.frozen_namespace(), tally),
        };
        Recent {
            user_bytes: count(Counter::UserBytes),
            gc_bytes: count(Counter::GcBytes),
            metadata_bytes: count(Counter::MetadataBytes),
            padding_bytes: count(Counter::PaddingBytes),
            device_bytes: count(Counter::DeviceBytes),
            flushes: count(Counter::Flushes),
            gc_stall_seconds: count(Counter::GcStallMicros) as f64 / 1e6,
            checksum_errors: count(Counter::ChecksumErrors),
            io_errors: count(Counter::IoErrors),
            copied_files: named(files),
            copied_directories: named(directories),
        }
    }
}

fn most_copied(namespace: &Namespace<'_>, tally: Tally) -> Vec<Copied> {
    let has_name = |ino| namespace.inode(ino).is_ok_and(|inode| inode.record.nlink > 0);
    let copied = |(ino, gc_bytes): (Ino, u64)| {
        let path = text(namespace.path(ino).as_os_str().as_encoded_bytes());
        Copied { inode: ino.0, path, gc_bytes }
    };
    Vec::from(tally).into_iter().filter(|&(ino, _)| has_name(ino)).take(NAMED).map(copied).collect()
}
