//! Buffers of blocks for the I/O path.
//!
//! Large buffers come from a pool on huge pages. The kernel then pins and maps one page for a
//! transfer instead of 256, and nothing is faulted in or zeroed for each request.
//!
//! The others are plain allocations, aligned within. A `Vec<Block>` is an aligned allocation, and
//! glibc before 2.38 cannot reuse those once they are freed, so a daemon would grow as it writes.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use nix::sys::mman::{MmapAdvise, madvise};
use parking_lot::Mutex;

use crate::units::{BLOCK_SIZE, Block};

/// The size of each pooled buffer, which is that of the largest FUSE request.
const POOLED_BLOCKS: usize = 256;
const MOST_POOLED: usize = 32;
const HUGE_PAGE_BYTES: usize = 2 << 20;

struct Pool {
    free: Vec<&'static mut [Block]>,
    made: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { free: Vec::new(), made: 0 });

impl Pool {
    /// A pooled buffer with its old contents, if one is free and `count` blocks justify using it.
    fn take(count: usize) -> Option<&'static mut [Block]> {
        if !(POOLED_BLOCKS / 4..=POOLED_BLOCKS).contains(&count) {
            return None;
        }
        let mut pool = POOL.lock();
        if pool.free.is_empty() && pool.made < MOST_POOLED {
            pool.free.extend(huge_page().chunks_mut(POOLED_BLOCKS));
            pool.made += pool.free.len();
        }
        pool.free.pop()
    }
}

/// Memory that is never freed. Where the kernel gives no huge pages, it is on ordinary ones.
fn huge_page() -> &'static mut [Block] {
    let bytes = vec![0u8; 2 * HUGE_PAGE_BYTES].leak();
    let start = bytes.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
    let page = &mut bytes[start..][..HUGE_PAGE_BYTES];
    let address = NonNull::from(&mut *page).cast();
    // SAFETY: the range is ours, and this advice leaves its contents as they are.
    let _ = unsafe { madvise(address, HUGE_PAGE_BYTES, MmapAdvise::MADV_HUGEPAGE) };
    bytemuck::cast_slice_mut(page)
}

pub struct Blocks {
    memory: Memory,
    count: usize,
}

enum Memory {
    Pooled(&'static mut [Block]),
    /// With the offset at which the first block begins.
    Heap(Vec<u8>, usize),
}

impl Blocks {
    pub fn zeroed(count: usize) -> Blocks {
        Blocks::holding(count, 0, &[])
    }

    /// Blocks that may hold another file's data. The caller overwrites every one.
    pub fn to_overwrite(count: usize) -> Blocks {
        match Pool::take(count) {
            Some(buffer) => Blocks { memory: Memory::Pooled(buffer), count },
            None => Blocks::on_heap(count, 0, &[]),
        }
    }

    /// `count` blocks with `data` at byte `offset`, and zeros around it.
    pub fn holding(count: usize, offset: usize, data: &[u8]) -> Blocks {
        assert!(offset + data.len() <= count * BLOCK_SIZE);
        let Some(buffer) = Pool::take(count) else { return Blocks::on_heap(count, offset, data) };
        let bytes = Block::bytes_mut(&mut buffer[..count]);
        bytes[..offset].fill(0);
        bytes[offset..][..data.len()].copy_from_slice(data);
        bytes[offset + data.len()..].fill(0);
        Blocks { memory: Memory::Pooled(buffer), count }
    }

    fn on_heap(count: usize, offset: usize, data: &[u8]) -> Blocks {
        let mut bytes = Vec::<u8>::with_capacity((count + 1) * BLOCK_SIZE);
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_SIZE;
        bytes.resize(start + offset, 0);
        bytes.extend_from_slice(data);
        bytes.resize(start + count * BLOCK_SIZE, 0);
        Blocks { memory: Memory::Heap(bytes, start), count }
    }

    pub fn truncate(&mut self, count: usize) {
        self.count = self.count.min(count);
    }
}

impl From<Vec<Block>> for Blocks {
    fn from(blocks: Vec<Block>) -> Blocks {
        Blocks::holding(blocks.len(), 0, Block::bytes(&blocks))
    }
}

impl Deref for Blocks {
    type Target = [Block];

    fn deref(&self) -> &[Block] {
        let all = match &self.memory {
            Memory::Pooled(buffer) => buffer,
            Memory::Heap(bytes, start) => bytemuck::cast_slice(&bytes[*start..]),
        };
        &all[..self.count]
    }
}

impl DerefMut for Blocks {
    fn deref_mut(&mut self) -> &mut [Block] {
        let all = match &mut self.memory {
            Memory::Pooled(buffer) => buffer,
            Memory::Heap(bytes, start) => bytemuck::cast_slice_mut(&mut bytes[*start..]),
        };
        &mut all[..self.count]
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        if let Memory::Pooled(buffer) = &mut self.memory {
            POOL.lock().free.push(std::mem::take(buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recycled_buffer_shows_nothing_of_its_last_use() {
        for count in [0, 1, 64, 256, 300] {
            drop(Blocks::holding(count, 0, &vec![7; count * BLOCK_SIZE]));
            assert!(Blocks::zeroed(count)[..] == vec![Block::ZERO; count]);
        }
        let blocks = Blocks::holding(100, BLOCK_SIZE - 1, &[1, 2]);
        assert_eq!(Block::bytes(&blocks)[BLOCK_SIZE - 2..][..4], [0, 1, 2, 0]);
    }

    #[test]
    fn more_buffers_than_the_pool_has_are_all_distinct() {
        let marks = 0..2 * MOST_POOLED as u8;
        let held: Vec<_> = marks.clone().map(|mark| Blocks::holding(64, 0, &[mark])).collect();
        assert!(held.iter().map(|blocks| blocks[0].0[0]).eq(marks));
        assert!(POOL.lock().made <= MOST_POOLED);
    }
}
