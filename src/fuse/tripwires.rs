//! Lets the daemon see which thread begins to read a file that the kernel has cached.
//!
//! Placement expects a new file to live as long as the files that its thread is reading, but the
//! page cache hides those reads. So the first page of a newly written file is dropped from the
//! cache. Whoever reads the file from its start then *trips* a request for that one page.
//!
//! Only files that were synced before they were closed get a tripwire, as the tables of a database
//! are. It costs little beside their fsync, and other files cost nothing. A tripped file that stays
//! is armed again as further files are written, so a volume that is only read pays once at most.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};

use hashlink::LinkedHashSet;
use parking_lot::Mutex;

use super::background::in_background;
use super::page_cache::PageCache;
use crate::units::Ino;
use crate::volume::Volume;

/// A smaller file gets no tripwire, since its first page is much of it.
const LEAST_BYTES: u64 = 16 << 10;
/// The most files that are remembered as new, as synced and as armed. The oldest are forgotten.
const MAX_FILES: usize = 16 << 10;
/// A tripped file waits until this many others have been written. By then a merge has removed it.
const FILES_BEFORE_REARMING: u64 = 64;
/// The most tripped files that are armed again for each one that is written.
const REARMED_PER_FILE: usize = 8;
/// The most files that wait for their page to be dropped. Further ones go without a tripwire.
const MAX_WAITING: usize = 256;

#[derive(Default)]
struct Files {
    /// Created, and not synced or closed yet.
    new: LinkedHashSet<Ino>,
    /// Created and synced, and not closed yet.
    synced: LinkedHashSet<Ino>,
    armed: LinkedHashSet<Ino>,
    /// With the value of `written` when each was tripped, oldest first.
    tripped: VecDeque<(Ino, u64)>,
    /// How many new files have been armed.
    written: u64,
}

pub struct Tripwires {
    /// To the thread that drops pages. `None` where placement has no use for reads.
    dropper: Option<SyncSender<Ino>>,
    files: Mutex<Files>,
}

impl Tripwires {
    /// Starts the thread, which ends when the tripwires are dropped.
    pub fn new(volume: &Volume, cache: &Arc<PageCache>) -> Tripwires {
        let dropper = (volume.is_writable() && volume.learns_lifetimes()).then(|| {
            let ((dropper, files), cache) =
                (mpsc::sync_channel(MAX_WAITING), Arc::downgrade(cache));
            in_background("zonal-tripwire", move || {
                for (ino, cache) in files.iter().map_while(|ino| Some((ino, cache.upgrade()?))) {
                    cache.drop_first_page(ino);
                }
            });
            dropper
        });
        Tripwires { dropper, files: Mutex::default() }
    }

    pub fn created(&self, ino: Ino) {
        if self.dropper.is_some() {
            remember(&mut self.files.lock().new, ino);
        }
    }

    pub fn synced(&self, ino: Ino) {
        let mut files = self.files.lock();
        if files.new.remove(&ino) {
            remember(&mut files.synced, ino);
        }
    }

    /// Called when a file has no writers left.
    pub fn closed(&self, volume: &Volume, ino: Ino) {
        let Some(dropper) = &self.dropper else { return };
        let is_worthwhile =
            |ino| volume.attr(ino).is_ok_and(|file| file.nlink > 0 && file.size >= LEAST_BYTES);
        let was_synced = {
            let mut files = self.files.lock();
            files.new.remove(&ino);
            files.synced.remove(&ino)
        };
        if !was_synced || !is_worthwhile(ino) {
            return;
        }
        let due = self.files.lock().count_written();
        for ino in due.into_iter().filter(|&ino| is_worthwhile(ino)).chain([ino]) {
            remember(&mut self.files.lock().armed, ino);
            let _ = dropper.try_send(ino);
        }
    }

    /// Called for each read of the start of a file, be it tripped or not.
    pub fn start_read(&self, volume: &Volume, ino: Ino, thread: u32) {
        if self.dropper.is_none() {
            return;
        }
        volume.began_reading(ino, thread);
        let mut files = self.files.lock();
        if files.armed.remove(&ino) && files.tripped.len() < MAX_FILES {
            let written = files.written;
            files.tripped.push_back((ino, written));
        }
    }
}

impl Files {
    /// Counts a new file, and returns the tripped ones that are due to be armed again.
    fn count_written(&mut self) -> Vec<Ino> {
        self.written += 1;
        let is_due = |(_, at): &&(Ino, u64)| self.written - at >= FILES_BEFORE_REARMING;
        let due = self.tripped.iter().take(REARMED_PER_FILE).take_while(is_due).count();
        self.tripped.drain(..due).map(|(ino, _)| ino).collect()
    }
}

fn remember(files: &mut LinkedHashSet<Ino>, ino: Ino) {
    files.insert(ino);
    if files.len() > MAX_FILES {
        files.pop_front();
    }
}
