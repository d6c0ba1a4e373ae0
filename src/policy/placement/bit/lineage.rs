//! Expects a new file to live as long as the files that its thread is reading.
//!
//! This is SepBIT's rule, applied to files. A program that merges files into new ones and then
//! removes them has in effect overwritten them. In an LSM tree the longer-lived input of a
//! compaction is from the level that it writes to, so the estimate tells the levels apart.
//! All times are in turns.

use std::collections::VecDeque;

use crate::units::Ino;

/// Beyond this many threads, the one that has been quiet the longest is forgotten.
const MAX_THREADS: usize = 64;
/// The most files that are remembered for a thread.
const MAX_SOURCES: usize = 32;
/// A new file takes after the longest-lived of this many of the latest sources. With fewer it would
/// follow the upper level whenever that moves on to its next file, and with more any straggler.
const SOURCES_COMPARED: usize = 2;
/// The weight of a source's own age beside what it inherited, if it has outlived that and if not.
/// An early death says little, since the data may only have been moved on to another level.
const WEIGHT_OF_LONGER: f64 = 0.7;
const WEIGHT_OF_SHORTER: f64 = 0.3;
/// A thread that has begun no file for this long is no longer taken to be merging.
const ABANDONED_AFTER: f64 = 1.0 / 8.0;

/// A file that a thread has begun to read.
struct Source {
    ino: Ino,
    /// A moving average of its ancestors' lives and its own, if it dies now.
    life: f64,
}

#[derive(Default)]
struct Reader {
    thread: u32,
    /// What it has begun to read since it last removed a file, oldest first.
    sources: VecDeque<Source>,
    /// When it began the last of those.
    active: f64,
    /// Whether it has ever removed a file after reading others.
    merges: bool,
}

/// The threads that read files and make others, the most recently active last.
#[derive(Default)]
pub struct Lineage(Vec<Reader>);

impl Lineage {
    /// Notes that a thread has begun to read a file of that age, which had `inherited` a life.
    pub fn began_reading(
        &mut self,
        thread: u32,
        ino: Ino,
        age: f64,
        inherited: Option<f64>,
        now: f64,
    ) {
        let mut reader = match self.position(thread) {
            Some(index) => self.0.remove(index),
            None => Reader { thread, ..Reader::default() },
        };
        let weight = |mean| if age > mean { WEIGHT_OF_LONGER } else { WEIGHT_OF_SHORTER };
        let life = inherited.map_or(age, |mean| mean + (age - mean) * weight(mean));
        reader.sources.retain(|source| source.ino != ino);
        if reader.sources.len() == MAX_SOURCES {
            reader.sources.pop_front();
        }
        reader.sources.push_back(Source { ino, life });
        reader.active = now;
        if self.0.len() == MAX_THREADS {
            self.0.remove(0);
        }
        self.0.push(reader);
    }

    /// The life that a file inherits if the thread makes it now.
    pub fn inheritance(&self, thread: u32) -> Option<f64> {
        let latest = self.0[self.position(thread)?].sources.iter().rev().take(SOURCES_COMPARED);
        latest.map(|source| source.life).reduce(f64::max)
    }

    /// Removing a file ends a merge.
    pub fn removed_by(&mut self, thread: u32) {
        if let Some(index) = self.position(thread) {
            self.0[index].sources.clear();
            self.0[index].merges = true;
        }
    }

    /// The files that are being merged into others, and so are about to die.
    pub fn doomed(&self, now: f64) -> impl Iterator<Item = Ino> {
        let is_merging =
            move |reader: &&Reader| reader.merges && now - reader.active < ABANDONED_AFTER;
        self.0.iter().filter(is_merging).flat_map(|reader| &reader.sources).map(|source| source.ino)
    }

    fn position(&self, thread: u32) -> Option<usize> {
        self.0.iter().rposition(|reader| reader.thread == thread)
    }
}
