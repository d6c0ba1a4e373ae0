//! A model of the kernel's page cache on a mount. It decides when a program's writes reach the
//! volume, and which are overwritten or deleted before they do.
//!
//! A file's dirty pages are written back, in the order of their offsets, when the file is synced or
//! closed, when they have grown old, and when there are too many. Pages are whole, up to the end of
//! the file.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use zonal::recording::{Event, FileId, Span};
use zonal::units::{BLOCK_BYTES, blocks_for};

use super::ledger::{Ledger, touched};

/// Linux's default `dirty_expire_centisecs`.
const EXPIRY_MICROS: u64 = 30_000_000;
const ALL: Range<u64> = 0..u64::MAX;

struct Dirty {
    pages: RangeSet<u64>,
    /// The file's key in [`PageCache::by_age`].
    turn: u64,
}

pub struct PageCache {
    files: FxHashMap<FileId, Dirty>,
    /// The dirty files in the order in which they became so, with that time.
    by_age: BTreeMap<u64, (FileId, u64)>,
    turns: u64,
    pages: u64,
    most_pages: u64,
    /// What has been written back, and not yet taken.
    pub written: Vec<Span>,
}

impl PageCache {
    pub fn new(most_bytes: u64) -> PageCache {
        PageCache {
            files: FxHashMap::default(),
            by_age: BTreeMap::new(),
            turns: 0,
            pages: 0,
            most_pages: most_bytes / BLOCK_BYTES,
            written: Vec::new(),
        }
    }

    /// Follows an event that `ledger` has applied. What it writes back comes before the event.
    pub fn apply(&mut self, micros: u64, event: &Event, ledger: &Ledger) {
        match event {
            Event::Write(span) => self.dirty(span, micros),
            Event::Store(span) | Event::Flush(span) | Event::Punch(span) => {
                self.clean(span.file, touched(span), ledger.size(span.file));
            }
            Event::Sync(file) | Event::Close(file) => self.clean(*file, ALL, ledger.size(*file)),
            Event::SyncAll => self.write_back_all(ledger),
            Event::Truncate(file, size) => self.clean(*file, blocks_for(*size)..u64::MAX, 0),
            Event::Delete(file) => self.clean(*file, ALL, 0),
            _ => {}
        }
        while let Some((_, &(file, since))) = self.by_age.first_key_value()
            && (self.pages > self.most_pages || micros.saturating_sub(since) > EXPIRY_MICROS)
        {
            self.clean(file, ALL, ledger.size(file));
        }
    }

    pub fn write_back_all(&mut self, ledger: &Ledger) {
        while let Some((_, &(file, _))) = self.by_age.first_key_value() {
            self.clean(file, ALL, ledger.size(file));
        }
    }

    fn dirty(&mut self, span: &Span, micros: u64) {
        let pages = touched(span);
        if pages.is_empty() {
            return;
        }
        let dirty = self.files.entry(span.file).or_insert_with(|| {
            self.turns += 1;
            self.by_age.insert(self.turns, (span.file, micros));
            Dirty { pages: RangeSet::new(), turn: self.turns }
        });
        self.pages += dirty.pages.gaps(&pages).map(|gap| gap.end - gap.start).sum::<u64>();
        dirty.pages.insert(pages);
    }

    /// Makes a file's `pages` clean. What lies before `size` is written back, and the rest dropped.
    fn clean(&mut self, file: FileId, pages: Range<u64>, size: u64) {
        let Some(dirty) = self.files.get_mut(&file).filter(|_| !pages.is_empty()) else { return };
        for run in dirty.pages.overlapping(&pages) {
            let run = run.start.max(pages.start)..run.end.min(pages.end);
            self.pages -= run.end - run.start;
            let (offset, end) = (run.start * BLOCK_BYTES, size.min(run.end * BLOCK_BYTES));
            if offset < end {
                self.written.push(Span { file, offset, length: end - offset });
            }
        }
        if pages == ALL {
            dirty.pages.clear();
        } else {
            dirty.pages.remove(pages);
        }
        if dirty.pages.is_empty() {
            self.by_age.remove(&dirty.turn);
            self.files.remove(&file);
        }
    }
}
