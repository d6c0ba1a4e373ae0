//! A medium behind a volatile cache, and what a power cut leaves of it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use fastrand::Rng;

use super::Media;
use super::image::{Change, Content, Image};
use crate::units::{BLOCK_SIZE, BlockAddr, ZoneId};

const SECTOR_SIZE: usize = 512;

/// One step in a device's history.
#[derive(Clone)]
pub(super) enum Command {
    /// A change that waits in the cache.
    Cached(ZoneId, Change),
    /// A change to the medium itself, which first writes back what its zone has in the cache.
    Direct(ZoneId, Change),
    /// The end of a flush, which makes durable the commands to these zones before the given index.
    Flush(Range<u32>, u64),
}

#[derive(Clone)]
pub(super) struct Cached {
    /// What reads return.
    pub visible: Image,
    durable: Image,
    /// The changes that lead from `durable` to `visible`, each with its command's index.
    unflushed: VecDeque<(u64, ZoneId, Change)>,
    /// How many commands have been applied.
    pub commands: u64,
}

impl Cached {
    pub fn new(image: Image) -> Cached {
        Cached { visible: image.clone(), durable: image, unflushed: VecDeque::new(), commands: 0 }
    }

    pub fn apply(&mut self, command: Command) {
        match command {
            Command::Cached(zone, change) => {
                self.visible.apply(zone, &change);
                self.unflushed.push_back((self.commands, zone, change));
            }
            Command::Direct(zone, change) => {
                self.visible.apply(zone, &change);
                self.unflushed.retain(|(_, other, _)| *other != zone);
                self.durable.adopt(zone, &self.visible);
            }
            Command::Flush(zones, began) => self.unflushed.retain(|(index, zone, change)| {
                let covered = *index < began && zones.contains(&zone.0);
                if covered {
                    self.durable.apply(*zone, change);
                }
                !covered
            }),
        }
        self.commands += 1;
    }

    /// The medium after a power cut. The same state and seed give the same result.
    pub fn survivor(&self, seed: u64) -> Image {
        // Neighbouring seeds and command counts must not choose alike.
        let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ self.commands);
        let mut image = self.lose_cache(&mut rng);
        if let Some([fast, _]) = self.visible.members {
            let disk = self.lose_cache(&mut rng);
            let changed = self.unflushed.iter().map(|&(_, zone, _)| zone);
            changed.filter(|zone| zone.0 >= fast.zones).for_each(|zone| image.adopt(zone, &disk));
        }
        image
    }

    fn lose_cache(&self, rng: &mut Rng) -> Image {
        match (rng.u8(..8), self.visible.media) {
            (0, _) => self.durable.clone(),
            (1, _) => self.visible.clone(),
            (_, Media::Zoned) => self.keep_prefixes(rng),
            (_, Media::Emulated) => self.keep_sectors(rng),
        }
    }

    /// Each zone keeps its own prefix of its changes, which may end inside a write.
    fn keep_prefixes(&self, rng: &mut Rng) -> Image {
        let mut by_zone: BTreeMap<ZoneId, Vec<&Change>> = BTreeMap::new();
        for (_, zone, change) in &self.unflushed {
            by_zone.entry(*zone).or_default().push(change);
        }
        let mut image = self.durable.clone();
        for (zone, changes) in by_zone {
            let kept = if rng.u8(..3) == 0 { changes.len() } else { rng.usize(..changes.len()) };
            changes[..kept].iter().for_each(|change| image.apply(zone, change));
            if let Some(Change::Write(offset, contents)) = changes.get(kept)
                && rng.bool()
            {
                let torn = contents[..rng.usize(..contents.len())].into();
                image.apply(zone, &Change::Write(*offset, torn));
            }
        }
        image
    }

    /// Any sector of any change may survive. Losses come by command, block or sector, and from
    /// rare to nearly total, because even odds for each sector would never leave a block whole.
    fn keep_sectors(&self, rng: &mut Rng) -> Image {
        let loss = [0.02, 0.15, 0.5, 0.85][rng.usize(..4)];
        let (by_command, tears) = [(true, false), (false, false), (false, true)][rng.usize(..3)];
        let mut image = self.durable.clone();
        for (_, zone, change) in &self.unflushed {
            let (offset, contents) = match change {
                Change::Write(offset, contents) => (*offset, contents.clone()),
                Change::Erase => {
                    (0, (0..image.extent(*zone)).map(|_| Content::Filled(0)).collect())
                }
                _ => continue,
            };
            let command_lost = rng.f32() < loss;
            for (at, content) in (offset..).map(|n| zone.at(n)).zip(contents.iter()) {
                let lost = if by_command { command_lost } else { rng.f32() < loss };
                if !lost {
                    image.put(at, std::slice::from_ref(content));
                } else if tears {
                    tear(&mut image, at, content, rng);
                }
            }
        }
        image
    }
}

/// Lays some sectors of `new` over a block: a prefix, all but one, or any subset.
fn tear(image: &mut Image, at: BlockAddr, new: &Content, rng: &mut Rng) {
    let sectors = BLOCK_SIZE / SECTOR_SIZE;
    let one = 1u8 << rng.usize(..sectors);
    let kept = [one - 1, !one, rng.u8(..)][rng.usize(..3)];
    let (mut block, new) = (image.content(at).block(), new.block());
    for sector in (0..sectors).filter(|sector| kept >> sector & 1 == 1) {
        let bytes = sector * SECTOR_SIZE..(sector + 1) * SECTOR_SIZE;
        block.0[bytes.clone()].copy_from_slice(&new.0[bytes]);
    }
    image.put(at, &[Content::of(&block)]);
}
