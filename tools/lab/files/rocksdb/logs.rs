//! The files that RocksDB appends to: write-ahead logs, the MANIFEST and the LOG itself. A LOG says
//! little about them, and they are small beside the tables.

use std::collections::VecDeque;

use super::directory::{Directory, File, Role};
use super::entry::number_after;
use super::settings::{SHORT, Settings};

/// About what a flush or a compaction adds to the MANIFEST, for each table that it makes.
const EDIT_BYTES: u64 = 128;
/// No database has this much in its write-ahead logs.
const MOST_WAL_BYTES: u64 = 1 << 40;

#[derive(Default)]
pub struct Logs {
    /// Whether the write-ahead logs are kept apart from the tables.
    pub has_wal_directory: bool,
    /// The oldest is first.
    wals: VecDeque<File>,
    last_wal_number: Option<u64>,
    wals_made: u64,
    manifest: Option<File>,
    info_log: Option<File>,
    /// The LOG's text that has been read, and not yet written.
    pub text_bytes: u64,
}

impl Logs {
    pub fn read(&mut self, message: &str, directory: &mut Directory, settings: &mut Settings) {
        if self.has_wal_directory {
            return;
        }
        if let Some(number) = number_after(message, "New memtable created with log file: #") {
            if self.wals.is_empty() {
                self.begin_wal(directory);
            }
            if self.last_wal_number.replace(number) != Some(number) {
                self.begin_wal(directory);
            }
        } else if let [Some(obsolete), Some(total), Some(count)] =
            ["Try to delete WAL files size", "prev total WAL file size", "number of live WAL files"]
                .map(|label| number_after(message, label).filter(|&n| n < MOST_WAL_BYTES))
        {
            self.retire_wals(obsolete, total, count, directory, settings.wal_preallocation());
        }
    }

    fn begin_wal(&mut self, directory: &mut Directory) {
        self.wals_made += 1;
        let name = format!("{:06}.log", self.wals_made);
        self.wals.push_back(directory.create(name, Role::Writer, Some(SHORT)));
    }

    /// Of `total` bytes in `count` logs, the oldest `obsolete` bytes are deleted. Only now does
    /// the LOG say how large the logs have grown.
    fn retire_wals(
        &mut self,
        obsolete: u64,
        total: u64,
        count: u64,
        directory: &mut Directory,
        step: u64,
    ) {
        let mut left = obsolete;
        while self.wals.len() > 1 && (left > 0 || self.wals.len() as u64 > count) {
            let mut wal = self.wals.pop_front().expect("there are two");
            let is_last = self.wals.len() == 1 || self.wals[0].size + wal.size > left;
            let share = if is_last { left } else { left.min(wal.size.max(step)) };
            let growth = share.saturating_sub(wal.size);
            directory.append(&mut wal, growth, step);
            left = left.saturating_sub(wal.size);
            directory.close(&wal);
            directory.remove(wal);
        }
        let had: u64 = self.wals.iter().map(|wal| wal.size).sum();
        let growth = total.saturating_sub(obsolete + had);
        if let Some(newest) = self.wals.back_mut().filter(|_| growth > 0) {
            directory.append(newest, growth, step);
        }
    }

    /// Records that a job has ended, having made this many tables.
    pub fn job_ended(&mut self, tables: u64, directory: &mut Directory, settings: &Settings) {
        let mut create = |name: &str| directory.create(name.into(), Role::Writer, None);
        let manifest = self.manifest.get_or_insert_with(|| create("MANIFEST-000001"));
        let info_log = self.info_log.get_or_insert_with(|| create("LOG"));
        directory.append(manifest, tables.max(1) * EDIT_BYTES, settings.manifest_preallocation());
        directory.sync(manifest);
        if !settings.has_log_directory {
            directory.append(info_log, std::mem::take(&mut self.text_bytes), 0);
        }
    }
}
