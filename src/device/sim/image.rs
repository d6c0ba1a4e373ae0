//! What a simulated medium holds, and the commands that change it.
//!
//! Zones and blocks are shared between copies until one of them is changed, so a copy costs time
//! by the number of zones in use.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Media;
use crate::device::rules::{Rules, Zone};
use crate::device::{Geometry, ZoneReport};
use crate::units::{BLOCK_SIZE, Block, BlockAddr, ZoneId};

/// What a zoned medium returns past the write pointer. null_blk does the same.
const UNWRITTEN: u8 = 0xFF;

/// The content of one block.
#[derive(Clone)]
pub(super) enum Content {
    /// One byte throughout, which takes no memory.
    Filled(u8),
    /// Not a [`Block`], whose alignment would double the allocation.
    Bytes(Arc<[u8; BLOCK_SIZE]>),
    Unreadable,
}

impl Content {
    pub fn of(block: &Block) -> Content {
        if block.0[1..] == block.0[..BLOCK_SIZE - 1] {
            Content::Filled(block.0[0])
        } else {
            Content::Bytes(Arc::new(block.0))
        }
    }

    /// Copies the content out, or returns false if it is unreadable.
    pub fn copy_to(&self, block: &mut Block) -> bool {
        match self {
            Content::Filled(byte) => block.0.fill(*byte),
            Content::Bytes(bytes) => block.0.copy_from_slice(&bytes[..]),
            Content::Unreadable => return false,
        }
        true
    }

    /// The content, with zeros in place of an unreadable block.
    pub fn block(&self) -> Block {
        let mut block = Block::ZERO;
        self.copy_to(&mut block);
        block
    }
}

/// A change to one zone.
#[derive(Clone)]
pub(super) enum Change {
    /// Blocks written at an offset, which moves the pointer past them.
    Write(u32, Arc<[Content]>),
    /// Blocks replaced at an offset behind the device's back.
    Damage(u32, Arc<[Content]>),
    /// A zoned medium's reset, or a hole punched in an emulated one.
    Erase,
    Finish,
    /// The zone becomes read-only or offline for good.
    Fail(ZoneReport),
}

#[derive(Clone, Default)]
struct ZoneImage {
    blocks: Vec<Content>,
    pointer: u32,
    failed: Option<ZoneReport>,
}

#[derive(Clone)]
pub(super) struct Image {
    pub geometry: Geometry,
    pub media: Media,
    /// The two devices that the zones are divided between, if they are.
    pub members: Option<[Geometry; 2]>,
    zones: BTreeMap<ZoneId, Arc<ZoneImage>>,
}

impl Image {
    pub fn new(geometry: Geometry, media: Media) -> Image {
        Image { geometry, media, members: None, zones: BTreeMap::new() }
    }

    pub fn divided(self, members: [Geometry; 2]) -> Image {
        Image { members: Some(members), ..self }
    }

    fn unwritten(&self) -> &'static Content {
        match self.media {
            Media::Zoned => &Content::Filled(UNWRITTEN),
            Media::Emulated => &Content::Filled(0),
        }
    }

    pub fn content(&self, at: BlockAddr) -> &Content {
        let stored = self.zones.get(&at.zone).and_then(|zone| zone.blocks.get(at.offset as usize));
        stored.unwrap_or(self.unwritten())
    }

    /// The offset past the last block that the zone stores.
    pub fn extent(&self, zone: ZoneId) -> u32 {
        self.zones.get(&zone).map_or(0, |zone| zone.blocks.len() as u32)
    }

    /// Every block that has been written and not erased.
    pub fn addresses(&self) -> impl Iterator<Item = BlockAddr> {
        self.zones.keys().flat_map(|&zone| (0..self.extent(zone)).map(move |n| zone.at(n)))
    }

    pub fn put(&mut self, at: BlockAddr, contents: &[Content]) {
        let unwritten = self.unwritten();
        let blocks = &mut self.zone_mut(at.zone).blocks;
        let range = at.offset as usize..at.offset as usize + contents.len();
        if blocks.len() < range.end {
            blocks.resize(range.end, unwritten.clone());
        }
        blocks[range].clone_from_slice(contents);
    }

    pub fn apply(&mut self, id: ZoneId, change: &Change) {
        match change {
            Change::Write(offset, contents) => {
                self.put(id.at(*offset), contents);
                self.zone_mut(id).pointer = offset + contents.len() as u32;
            }
            Change::Damage(offset, contents) => self.put(id.at(*offset), contents),
            Change::Erase => drop(self.zones.remove(&id)),
            Change::Finish => self.zone_mut(id).pointer = self.geometry.zone_capacity,
            Change::Fail(report) => self.zone_mut(id).failed = Some(*report),
        }
    }

    /// Takes one zone's state from another image.
    pub fn adopt(&mut self, id: ZoneId, from: &Image) {
        match from.zones.get(&id) {
            Some(zone) => self.zones.insert(id, zone.clone()),
            None => self.zones.remove(&id),
        };
    }

    /// The zones as a program finds them on opening the device.
    pub fn rules(&self) -> Rules {
        let capacity = self.geometry.zone_capacity;
        let untouched = match self.media {
            Media::Zoned => Zone { report: ZoneReport::written(0, capacity), keeps_pointer: true },
            Media::Emulated => Zone::emulated(capacity),
        };
        let mut zones = vec![untouched; self.geometry.zones as usize];
        for (id, image) in &self.zones {
            let zone = &mut zones[id.index()];
            if let Some(failed) = image.failed {
                zone.report = failed;
            } else if zone.keeps_pointer {
                zone.report = ZoneReport::written(image.pointer, capacity);
            }
        }
        Rules::new(&self.geometry, zones)
    }

    fn zone_mut(&mut self, id: ZoneId) -> &mut ZoneImage {
        Arc::make_mut(self.zones.entry(id).or_default())
    }
}
