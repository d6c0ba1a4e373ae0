//! SFR (sequentiality, frequency and recency): Yang, Pandurangan, Choi and Balakrishnan,
//! "AutoStream: Automatic Stream Management for Multi-streamed SSDs". A write that starts where
//! the last one ended stays in its class. Any other takes the class for the logarithm of its
//! chunk's write count, which halves for each period in which the chunk is not written.
//! All copies share the last class.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use super::requests::{Chunk, Requests, least};
use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Stamp, ZoneView};
use crate::units::{BLOCK_BYTES, Clock, Ino};

const CHUNK_BLOCKS: u64 = (2 << 20) / BLOCK_BYTES;
const DECAY_PERIOD_BLOCKS: u64 = (64 << 20) / BLOCK_BYTES;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    written: Clock,
    writes: u64,
}

pub struct Sfr {
    chunks: FxHashMap<Chunk, Entry>,
    /// The last class for users' writes. The first is the hottest.
    coldest: u8,
    previous_class: u8,
    requests: Requests,
}

impl Sfr {
    pub fn new(setup: &Setup) -> Sfr {
        let coldest = setup.classes_or(6).max(2) - 2;
        let (chunks, requests) = Default::default();
        Sfr { chunks, coldest, previous_class: coldest, requests }
    }

    fn count_write(&mut self, chunk: Chunk, now: Clock) {
        let entry = self.chunks.entry(chunk).or_default();
        let halvings = (now.since(entry.written) / DECAY_PERIOD_BLOCKS).min(u64::BITS.into());
        let writes = entry.writes.unbounded_shr(halvings as u32).saturating_add(1);
        *entry = Entry { written: now, writes };
    }

    /// The `count` chunks that were written last.
    fn most_recent(&self, count: usize) -> impl Iterator<Item = (Chunk, Entry)> + use<> {
        let chunks = self.chunks.iter().map(|(&chunk, &entry)| (Reverse(entry), chunk));
        least(chunks, count).into_iter().map(|(Reverse(entry), chunk)| (chunk, entry))
    }
}

impl Placement for Sfr {
    fn classes(&self) -> u8 {
        self.coldest + 2
    }

    fn user_write(&mut self, run: &Run, _: Option<Stored>) -> Placed {
        if self.chunks.len() >= Chunk::MAX_TRACKED {
            self.chunks = self.most_recent(Chunk::MAX_TRACKED / 2).collect();
        }
        for chunk in self.requests.new_chunks(run, CHUNK_BLOCKS) {
            self.count_write(chunk, run.now);
        }
        if !self.requests.continues(run) {
            let entry = self.chunks.get(&Chunk::of(run, CHUNK_BLOCKS));
            let level = entry.map_or(0, |entry| (entry.writes as f64).ln() as u8);
            self.previous_class = self.coldest.saturating_sub(level);
        }
        self.requests.push(run);
        Placed::class(self.previous_class)
    }

    fn gc_write(&mut self, _: &Run, _: Stamp, _: &ZoneView) -> Placed {
        Placed::class(self.coldest + 1)
    }

    fn save(&self) -> Vec<u8> {
        let words = self
            .most_recent(Chunk::MAX_SAVED)
            .flat_map(|(chunk, entry)| [chunk.ino.0, chunk.index, entry.written.0, entry.writes]);
        super::saved::encode(&words.collect::<Vec<_>>())
    }

    fn load(&mut self, saved: &[u8]) {
        let words = super::saved::decode(saved);
        let (rows, []) = words.as_chunks() else { return };
        let row = |&[ino, index, written, writes]: &[u64; 4]| {
            (Chunk { ino: Ino(ino), index }, Entry { written: Clock(written), writes })
        };
        self.chunks = rows.iter().map(row).collect();
    }
}
