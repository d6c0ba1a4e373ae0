//! Erases what marks a device as something else's. udev would otherwise go on unlocking it or
//! assembling it into an array, and a repair tool for the old format could write to it.

use std::io;
use std::ops::Range;

use super::Medium;
use crate::units::{BLOCK_BYTES, Block};

/// LUKS2's second header lies at a power of two up to 4 MiB. Other formats stay well below that.
const HEAD_BYTES: u64 = (4 << 20) + BLOCK_BYTES;
/// The last MiB has md's superblocks of versions 0.90 and 1.0, the backup GPT and ZFS's labels.
const TAIL_BYTES: u64 = 1 << 20;
const MD_MAGIC: u32 = 0xa92b_4efc;

/// Zeroes both ends of a medium, of which a volume is about to take the first `size` bytes. Beyond
/// those only md's superblock is erased, since it claims the whole device.
pub fn erase(medium: &Medium, size: u64) -> io::Result<()> {
    let end = medium.bytes() - medium.bytes() % BLOCK_BYTES;
    let head = 0..HEAD_BYTES.min(end);
    let tail = end.saturating_sub(TAIL_BYTES).max(head.end)..end;
    let blocks = |bytes: Range<u64>| bytes.step_by(BLOCK_BYTES as usize);
    for offset in blocks(head).chain(blocks(tail)).filter(|&at| medium.can_overwrite(at)) {
        // Blocks of zeros are left alone, which keeps a sparse image sparse.
        let is_marked =
            |block: Block| if offset < size { block != Block::ZERO } else { is_md(&block) };
        if medium.peek(offset).map_or(offset < size, is_marked) {
            medium.erase(offset)?;
        }
    }
    Ok(())
}

/// Version 0.90 has the byte order of the machine that wrote it.
fn is_md(block: &Block) -> bool {
    [MD_MAGIC.to_le_bytes(), MD_MAGIC.to_be_bytes()].iter().any(|magic| block.0.starts_with(magic))
}
