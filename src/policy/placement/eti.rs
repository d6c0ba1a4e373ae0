//! ETI: Shafaei, Desnoyers and Fitzpatrick, "Write Amplification Reduction in Flash-Based SSDs
//! Through Extent-Based Temperature Identification". A small table divides all addresses into
//! extents, each with a count of its writes. A request splits the extents that it covers in part.
//! From time to time the counts are halved, and neighbours of one temperature merge.
//! Users' writes are hot or cold by that count, and all copies share the third class.

use std::collections::BTreeMap;

use super::requests::{Request, Requests};
use super::{Placed, Placement, Run, Stored};
use crate::policy::{Stamp, ZoneView};
use crate::units::Ino;

const MAX_EXTENTS: usize = 1024;
const REQUESTS_PER_DECAY: u32 = 4096;
/// A count has four bits.
const MAX_COUNT: u8 = 15;
const HOT_COUNT: u8 = 4;

const HOT: u8 = 0;
const COLD: u8 = 1;
const COPIES: u8 = 2;

/// A file and a block of it. The files follow each other in one address space.
type Address = (Ino, u64);
const FIRST: Address = (Ino(0), 0);

pub struct Eti {
    /// Each extent's count, by its start. It ends where the next starts, and one starts at `FIRST`.
    extents: BTreeMap<Address, u8>,
    requests: Requests,
    since_decay: u32,
}

impl Eti {
    pub fn new() -> Eti {
        Eti { extents: [(FIRST, 0)].into(), requests: Requests::default(), since_decay: 0 }
    }

    /// The count of the extent that holds `address`.
    fn count_at(&self, address: Address) -> u8 {
        *self.extents.range(..=address).next_back().expect("an extent starts at FIRST").1
    }

    /// Counts a write in each extent that it covers. A full table splits none, so there a write to
    /// a part of an extent is not counted.
    fn record(&mut self, Request { ino, blocks }: Request) {
        let (start, end) = ((ino, blocks.start), (ino, blocks.end));
        if self.extents.len() < MAX_EXTENTS {
            self.split(start);
            self.split(end);
        }
        let mut boundaries = self.extents.range_mut(start..=end).peekable();
        while let (Some((_, count)), Some(_)) = (boundaries.next(), boundaries.peek()) {
            *count = MAX_COUNT.min(*count + 1);
        }
    }

    /// Starts an extent at `address`, unless the count there is too high to change.
    fn split(&mut self, address: Address) {
        let count = self.count_at(address);
        if count < MAX_COUNT {
            self.extents.insert(address, count);
        }
    }

    /// Halves the counts. Cold neighbours merge, and so do hot ones whose counts are equal.
    fn decay(&mut self) {
        let mut previous = None;
        self.extents.retain(|_, count| {
            *count /= 2;
            let temperature = if *count < HOT_COUNT { 0 } else { *count };
            previous.replace(temperature) != Some(temperature)
        });
    }
}

impl Placement for Eti {
    fn classes(&self) -> u8 {
        COPIES + 1
    }

    fn user_write(&mut self, run: &Run, _: Option<Stored>) -> Placed {
        if let Some(complete) = self.requests.push(run) {
            self.record(complete);
            self.since_decay += 1;
            if self.since_decay == REQUESTS_PER_DECAY {
                self.decay();
                self.since_decay = 0;
            }
        }
        // This request enters the table only once its end is known, so it is added here.
        let count = self.count_at((run.ino, run.start)) + 1;
        Placed::class(if count >= HOT_COUNT { HOT } else { COLD })
    }

    fn gc_write(&mut self, _: &Run, _: Stamp, _: &ZoneView) -> Placed {
        Placed::class(COPIES)
    }

    fn save(&self) -> Vec<u8> {
        let words =
            self.extents.iter().flat_map(|(&(ino, start), &count)| [ino.0, start, count.into()]);
        super::saved::encode(&words.collect::<Vec<_>>())
    }

    fn load(&mut self, saved: &[u8]) {
        let words = super::saved::decode(saved);
        let (rows, []) = words.as_chunks() else { return };
        let extent = |&[ino, start, count]: &[u64; 3]| {
            (count <= MAX_COUNT.into()).then_some(((Ino(ino), start), count as u8))
        };
        let extents: Option<BTreeMap<_, _>> = rows.iter().map(extent).collect();
        // The request that fills the table may add two extents.
        if let Some(extents) = extents
            && extents.contains_key(&FIRST)
            && extents.len() <= MAX_EXTENTS + 1
        {
            self.extents = extents;
        }
    }
}
