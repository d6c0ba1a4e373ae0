//! Checkpoint pages: a stream of operations, cut into striped pages that fill a list of zones.

use serde::{Deserialize, Serialize};

use super::op::Op;
use super::page::{self, Binding, STRIPE_PAGES};
use super::{item, le, put_le};
use crate::error::{Result, ensure_sound};
use crate::units::{Block, BlockAddr, Lsn, ZoneId};

const HEADER: usize = 4;
const PAYLOAD: usize = page::BODY - HEADER;
/// Stored as the offset of a page's first operation if none begins in that page.
const NO_START: usize = 0xffff;

/// Where a checkpoint lies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckpointRef {
    pub salt: u64,
    /// It holds the state that all commits before this position lead to.
    pub lsn: Lsn,
    /// Its length, parity included.
    pub blocks: u64,
    pub zones: Vec<ZoneId>,
}

impl CheckpointRef {
    pub fn binding(&self) -> Binding {
        Binding { magic: *b"ZNLC", salt: self.salt }
    }

    /// The address of the checkpoint's nth block, in zones of `capacity` blocks.
    pub fn address(&self, block: u64, capacity: u32) -> BlockAddr {
        let capacity = u64::from(capacity);
        self.zones[(block / capacity) as usize].at((block % capacity) as u32)
    }
}

/// The blocks that a checkpoint of `bytes` takes.
pub fn blocks_for(bytes: u64) -> u64 {
    page::striped_blocks(bytes.div_ceil(PAYLOAD as u64))
}

/// Cuts operations into pages. The caller seals them, since it knows their addresses.
#[derive(Default)]
pub struct Encoder {
    bytes: Vec<u8>,
    /// Where the first operation of each page of `bytes` begins.
    starts: Vec<usize>,
}

impl Encoder {
    pub fn push(&mut self, op: &Op) {
        let (page, offset) = (self.bytes.len() / PAYLOAD, self.bytes.len() % PAYLOAD);
        if self.starts.len() <= page {
            self.starts.resize(page, NO_START);
            self.starts.push(offset);
        }
        op.encode(&mut self.bytes);
    }

    /// Takes the pages of one full stripe or, at the `end`, of whatever is left.
    pub fn take_stripe(&mut self, end: bool) -> Option<Vec<Block>> {
        let length = self.bytes.len().min(STRIPE_PAGES * PAYLOAD);
        if length == 0 || (length < STRIPE_PAGES * PAYLOAD && !end) {
            return None;
        }
        let mut pages = Block::zeroed_vec(length.div_ceil(PAYLOAD));
        let mut starts = self.starts.drain(..pages.len().min(self.starts.len()));
        for (page, payload) in pages.iter_mut().zip(self.bytes[..length].chunks(PAYLOAD)) {
            let body = page::body_mut(page);
            put_le(&mut body[..2], payload.len() as u64);
            put_le(&mut body[2..HEADER], starts.next().unwrap_or(NO_START) as u64);
            body[HEADER..][..payload.len()].copy_from_slice(payload);
        }
        self.bytes.drain(..length);
        Some(pages)
    }
}

/// Joins pages into operations again.
#[derive(Default)]
pub struct Decoder {
    bytes: Vec<u8>,
    after_gap: bool,
}

impl Decoder {
    /// Takes the body of the next page, and passes on each operation that it completes.
    pub fn push(&mut self, body: &[u8], mut each: impl FnMut(Op) -> Result<()>) -> Result<()> {
        let (length, start) = (le(&body[..2]) as usize, le(&body[2..HEADER]) as usize);
        ensure_sound!(length <= PAYLOAD, "a checkpoint page claims to hold {length} bytes");
        let skip = if self.after_gap { start } else { 0 };
        let Some(payload) = body[HEADER..][..length].get(skip..) else { return Ok(()) };
        self.after_gap = false;
        self.bytes.extend_from_slice(payload);
        let mut rest = &self.bytes[..];
        while let Some(item) = item::split(&mut rest)? {
            Op::decode(item)?.map_or(Ok(()), &mut each)?;
        }
        self.bytes.drain(..self.bytes.len() - rest.len());
        Ok(())
    }

    /// Notes that a page is missing. Decoding goes on with the next operation that begins after it.
    pub fn skip_page(&mut self) {
        *self = Decoder { bytes: Vec::new(), after_gap: true };
    }

    pub fn finish(self) -> Result<()> {
        ensure_sound!(self.bytes.is_empty(), "the checkpoint ends within a record");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Ino;

    fn ops() -> Vec<Op> {
        let op =
            |i: u64| Op::Target { ino: Ino(i), target: vec![7; (i * 97 % 9000) as usize].into() };
        (0..200).map(op).collect()
    }

    fn decode_without(missing: Option<usize>) -> Vec<Op> {
        let (mut encoder, mut pages) = (Encoder::default(), Vec::new());
        for op in ops() {
            encoder.push(&op);
            pages.extend(encoder.take_stripe(false).into_iter().flatten());
        }
        pages.extend(std::iter::from_fn(|| encoder.take_stripe(true)).flatten());
        let (mut decoder, mut decoded) = (Decoder::default(), Vec::new());
        for (index, page) in pages.iter_mut().enumerate() {
            if Some(index) == missing {
                decoder.skip_page();
                continue;
            }
            let keep = |op| {
                decoded.push(op);
                Ok(())
            };
            decoder.push(page::body_mut(page), keep).unwrap();
        }
        decoder.finish().unwrap();
        decoded
    }

    #[test]
    fn operations_of_any_length_survive_being_cut_into_pages() {
        assert_eq!(decode_without(None), ops());
    }

    #[test]
    fn a_missing_page_costs_only_the_operations_that_touch_it() {
        let all = ops();
        for missing in [30, 31, 32, 33, 64, 90] {
            let decoded = decode_without(Some(missing));
            assert!(decoded.iter().all(|op| all.contains(op)));
            assert!((190..200).contains(&decoded.len()), "{} are left", decoded.len());
        }
    }
}
