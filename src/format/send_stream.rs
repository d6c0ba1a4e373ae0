//! The stream that carries a snapshot to another volume: a header, and then checksummed records.
//!
//! The order of variants and fields is the format: new ones go last. No type here is shared with
//! the volume's own format but the timestamp, so the two can change independently.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::op::Timestamp;
use super::{crc32c, item, le};
use crate::error::{Error, Result};

const MAGIC: &[u8; 8] = b"ZNLSEND\n";
/// The version that this build reads and writes.
const VERSION: u32 = 1;
const HEADER_BYTES: usize = MAGIC.len() + size_of::<u32>();
/// A byte that checks an item's length, and that length.
const PREFIX_BYTES: usize = 1 + item::PREFIX;
const CHECKSUM_BYTES: usize = size_of::<u32>();
/// A first byte from here up marks a record that a reader may skip if it does not know it.
const FIRST_OPTIONAL: u8 = 128;
/// The blocks that a sender puts in one record.
pub const DATA_BLOCKS: usize = 16;

/// The records from `Target` to `Hole` are about the inode of the `Inode` before them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Begin(Begin),
    End,
    /// Creates an inode or sets its attributes. Blocks beyond its size go.
    Inode(Attributes),
    /// Removes an inode with its contents.
    Remove {
        ino: u64,
    },
    Target(ByteBuf),
    /// Sets or removes an extended attribute.
    Xattr {
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    /// Sets or removes a directory's entry.
    Entry {
        name: ByteBuf,
        ino: Option<u64>,
    },
    /// Replaces whole blocks. Zeros fill the last one.
    Data {
        block: u64,
        bytes: ByteBuf,
    },
    Hole {
        start: u64,
        end: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Begin {
    pub snapshot: Identity,
    /// The snapshot that the records change. Without one they fill an empty volume.
    pub parent: Option<Identity>,
    /// The blocks of all `Data` records, so that a stream which cannot fit is refused at once.
    pub blocks: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub uuid: [u8; 16],
    pub name: String,
    pub created: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub ino: u64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub nlink: u32,
    pub rdev: u32,
    pub size: u64,
    pub parent: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub hint: u8,
}

fn length_check(length: &[u8]) -> u8 {
    length.iter().fold(0xff, |check, byte| check ^ byte)
}

/// Each checksum covers the four bytes before its record, which are the previous checksum. So a
/// record that is missing, repeated or out of place is noticed too.
pub struct Encoder {
    bytes: Vec<u8>,
}

impl Default for Encoder {
    fn default() -> Encoder {
        Encoder { bytes: [&MAGIC[..], &VERSION.to_le_bytes()].concat() }
    }
}

impl Encoder {
    /// Appends a record. Only tests pass anything but a [`Record`].
    pub fn push(&mut self, record: &impl Serialize) {
        let (start, bytes) = (self.bytes.len(), &mut self.bytes);
        bytes.push(0);
        item::encode(record, bytes);
        bytes[start] = length_check(&bytes[start + 1..][..item::PREFIX]);
        bytes.extend(crc32c(&bytes[start - CHECKSUM_BYTES..]).to_le_bytes());
    }

    /// About how many bytes are waiting to be taken.
    pub fn waiting(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes so far, but for the last four.
    pub fn take(&mut self) -> Vec<u8> {
        let mut rest = Vec::with_capacity(self.bytes.capacity());
        rest.extend(self.bytes.drain(self.bytes.len() - CHECKSUM_BYTES..));
        std::mem::replace(&mut self.bytes, rest)
    }

    /// All bytes that have not been taken.
    pub fn finish(self) -> Vec<u8> {
        self.bytes
    }
}

/// Takes a stream in pieces of any size, and never holds more than one record. It must not be used
/// after an error.
#[derive(Default)]
pub struct Decoder {
    /// The header so far, or else the four bytes before the next record and the record so far.
    bytes: Vec<u8>,
    /// Where the next record begins, or 0 until the header has been read.
    offset: u64,
}

impl Decoder {
    /// The next record, or `None` once all of `input` has been taken.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<Record>> {
        const ITEM_START: usize = CHECKSUM_BYTES + PREFIX_BYTES;
        if self.offset == 0 && !self.read_header(input)? {
            return Ok(None);
        }
        while self.fill(ITEM_START, input) {
            let length = &self.bytes[CHECKSUM_BYTES + 1..ITEM_START];
            if self.bytes[CHECKSUM_BYTES] != length_check(length)
                || le(length) > item::MAX_BYTES as u64
            {
                return Err(self.damaged("has a wrong length"));
            }
            let end = ITEM_START + le(length) as usize;
            if !self.fill(end + CHECKSUM_BYTES, input) {
                break;
            }
            if le(&self.bytes[end..]) != u64::from(crc32c(&self.bytes[..end])) {
                return Err(self.damaged("fails its checksum"));
            }
            let record = match &self.bytes[ITEM_START..end] {
                [FIRST_OPTIONAL..=u8::MAX, ..] => None,
                item => Some(item::decode(item).map_err(|_| self.unknown())?),
            };
            self.offset += self.bytes.drain(..end).len() as u64;
            if record.is_some() {
                return Ok(record);
            }
        }
        Ok(None)
    }

    /// The bytes of the stream that have been taken.
    pub fn position(&self) -> u64 {
        self.offset.saturating_sub(CHECKSUM_BYTES as u64) + self.bytes.len() as u64
    }

    /// Takes bytes until it has `length`, and returns whether there were enough.
    fn fill(&mut self, length: usize, input: &mut &[u8]) -> bool {
        let wanted = length.saturating_sub(self.bytes.len());
        let (taken, rest) = input.split_at(wanted.min(input.len()));
        self.bytes.extend_from_slice(taken);
        *input = rest;
        self.bytes.len() >= length
    }

    fn read_header(&mut self, input: &mut &[u8]) -> Result<bool> {
        let is_whole = self.fill(HEADER_BYTES, input);
        if self.bytes.iter().zip(MAGIC).any(|(found, wanted)| found != wanted) {
            return Err(Error::Refused("the input is not a stream from `zonal send`".into()));
        }
        if is_whole {
            self.bytes.drain(..MAGIC.len());
            let version = le(&self.bytes);
            if version != u64::from(VERSION) {
                return Err(Error::Refused(format!(
                    "the stream has version {version}, and this program reads version {VERSION}; \
                     use a newer Zonal"
                )));
            }
            self.offset = HEADER_BYTES as u64;
        }
        Ok(is_whole)
    }

    fn damaged(&self, how: &str) -> Error {
        Error::Refused(format!("the stream is damaged: its record at byte {} {how}", self.offset))
    }

    fn unknown(&self) -> Error {
        let at = self.offset;
        Error::Refused(format!(
            "the stream's record at byte {at} is invalid, or needs a newer Zonal"
        ))
    }
}
