//! MultiQueue: Yang, Pandurangan, Choi and Balakrishnan, "AutoStream: Automatic Stream Management
//! for Multi-streamed SSDs". Each chunk of addresses is in one of several queues, and each queue
//! has a class. A write promotes its chunk to the queue for the logarithm of its write count. A
//! chunk that goes unwritten for as long as the hottest chunk's last interval is demoted by one
//! queue. All copies share the last class.
//!
//! As in the SepBIT authors' simulator, a write is placed after the promotion. Demotion therefore
//! changes no class, and decides only which chunk is forgotten when the table is full.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::requests::{Chunk, Requests, least};
use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Stamp, ZoneView};
use crate::units::{BLOCK_BYTES, Ino};

const CHUNK_BLOCKS: u64 = (1 << 20) / BLOCK_BYTES;

/// What is known of a chunk. Times count the writes to all chunks.
#[derive(Clone, Copy, Default)]
struct Entry {
    writes: u64,
    written: u64,
    expires: u64,
    queue: usize,
    /// Its key in the queue.
    arrival: u64,
}

pub struct MultiQueue {
    /// Every chunk here is in exactly one queue.
    chunks: FxHashMap<Chunk, Entry>,
    /// Coldest first. Each holds its chunks in order of arrival.
    queues: Vec<BTreeMap<u64, Chunk>>,
    arrivals: u64,
    now: u64,
    /// The hottest chunk's write count, and the time between its last two writes.
    most_writes: u64,
    lifetime: u64,
    requests: Requests,
}

impl MultiQueue {
    pub fn new(setup: &Setup) -> MultiQueue {
        MultiQueue {
            chunks: FxHashMap::default(),
            queues: vec![BTreeMap::new(); usize::from(setup.classes_or(6).max(2)) - 1],
            arrivals: 0,
            now: 0,
            most_writes: 0,
            lifetime: 0,
            requests: Requests::default(),
        }
    }

    fn queue_for(&self, writes: u64) -> usize {
        ((writes as f64).ln() as usize).min(self.queues.len() - 1)
    }

    fn promote(&mut self, chunk: Chunk) {
        self.now += 1;
        let entry = self.chunks.get(&chunk).copied().unwrap_or_default();
        let writes = entry.writes.saturating_add(1);
        if writes > self.most_writes {
            (self.most_writes, self.lifetime) = (writes, self.now - entry.written);
        }
        self.enqueue(chunk, self.queue_for(writes), Entry { writes, written: self.now, ..entry });
    }

    /// Moves the head of each queue down by one, if it has expired.
    fn demote(&mut self) {
        for queue in 1..self.queues.len() {
            let Some(&head) = self.queues[queue].values().next() else { continue };
            let entry = self.chunks[&head];
            if entry.expires < self.now {
                self.enqueue(head, queue - 1, entry);
            }
        }
    }

    /// Moves a chunk to the tail of a queue, with a new lifetime.
    fn enqueue(&mut self, chunk: Chunk, queue: usize, entry: Entry) {
        self.arrivals += 1;
        let entry =
            Entry { queue, arrival: self.arrivals, expires: self.now + self.lifetime, ..entry };
        if let Some(old) = self.chunks.insert(chunk, entry) {
            self.queues[old.queue].remove(&old.arrival);
        } else if self.chunks.len() > Chunk::MAX_TRACKED
            && let Some((_, coldest)) = self.queues.iter_mut().find_map(BTreeMap::pop_first)
        {
            self.chunks.remove(&coldest);
        }
        self.queues[queue].insert(entry.arrival, chunk);
    }
}

impl Placement for MultiQueue {
    fn classes(&self) -> u8 {
        self.queues.len() as u8 + 1
    }

    fn user_write(&mut self, run: &Run, _: Option<Stored>) -> Placed {
        for chunk in self.requests.new_chunks(run, CHUNK_BLOCKS) {
            self.promote(chunk);
            self.demote();
        }
        self.requests.push(run);
        let writes = self.chunks.get(&Chunk::of(run, CHUNK_BLOCKS)).map_or(1, |entry| entry.writes);
        Placed::class((self.queues.len() - 1 - self.queue_for(writes)) as u8)
    }

    fn gc_write(&mut self, _: &Run, _: Stamp, _: &ZoneView) -> Placed {
        Placed::class(self.queues.len() as u8)
    }

    /// Saves the counts of the most written chunks.
    fn save(&self) -> Vec<u8> {
        let chunks = self.chunks.iter().map(|(&chunk, entry)| (Reverse(entry.writes), chunk));
        let words = least(chunks, Chunk::MAX_SAVED)
            .into_iter()
            .flat_map(|(Reverse(writes), chunk)| [chunk.ino.0, chunk.index, writes]);
        super::saved::encode(&words.collect::<Vec<_>>())
    }

    fn load(&mut self, saved: &[u8]) {
        let words = super::saved::decode(saved);
        let (rows, []) = words.as_chunks() else { return };
        for &[ino, index, writes] in rows {
            let entry = Entry { writes, ..Entry::default() };
            self.enqueue(Chunk { ino: Ino(ino), index }, self.queue_for(writes), entry);
        }
    }
}
