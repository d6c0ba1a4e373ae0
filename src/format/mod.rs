//! Every on-disk structure and its codec. `docs/format.md` specifies the same bytes in prose.
//!
//! Nothing here does I/O, and no decoder trusts its input.

pub mod anchor;
pub mod checkpoint;
pub mod geometry;
pub mod item;
pub mod journal;
pub mod op;
pub mod page;
pub mod send_stream;
pub mod summary;

use crate::units::{Block, Ino};

/// The format version that this build reads and writes.
pub const VERSION: u32 = 1;

/// Inode numbers and block numbers within a file stay below this, to fit a zone summary.
pub const NUMBER_LIMIT: u64 = 1 << 48;
pub const MAX_FILE_BYTES: u64 = (NUMBER_LIMIT - 1) * crate::units::BLOCK_BYTES;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_TARGET_BYTES: usize = 4095;
pub const MAX_XATTR_BYTES: usize = 64 << 10;

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The checksum of a file's block. It covers whose block it is, so that a stale pointer cannot
/// return another file's bytes.
pub fn data_checksum(ino: Ino, block: u64, data: &Block) -> u32 {
    let owner = [ino.0.to_le_bytes(), block.to_le_bytes()];
    crc32c(&data.0) ^ crc32c(owner.as_flattened())
}

/// The checksums of consecutive blocks of a file.
pub fn data_checksums(ino: Ino, start: u64, data: &[Block]) -> Vec<u32> {
    data.iter().zip(start..).map(|(data, block)| data_checksum(ino, block, data)).collect()
}

/// Reads a little-endian integer of up to 8 bytes.
fn le(bytes: &[u8]) -> u64 {
    let mut wide = [0; 8];
    wide[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(wide)
}

/// Writes the low bytes of `value`, little-endian, over all of `bytes`.
fn put_le(bytes: &mut [u8], value: u64) {
    bytes.copy_from_slice(&value.to_le_bytes()[..bytes.len()]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn equal_bytes_have_another_checksum_in_another_file_or_place() {
        let sum = |ino, block| data_checksum(Ino(ino), block, &Block::ZERO);
        assert_ne!(sum(2, 0), sum(3, 0));
        assert_ne!(sum(2, 0), sum(2, 1));
        assert_ne!(sum(2, 3), sum(3, 2));
    }
}
