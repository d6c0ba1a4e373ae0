//! The memory of the data cache: one mapping, handed out a block at a time. The kernel gives it
//! pages only as they are used.

use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{Advice, MmapOptions, MmapRaw};

use crate::units::{BLOCK_SIZE, Block};

/// This many frames get their pages in one call, which is quicker than a fault for each.
const POPULATED_FRAMES: usize = 64;

pub struct Frames {
    map: MmapRaw,
    taken: AtomicUsize,
}

/// The only way to one block of a [`Frames`].
pub struct Frame {
    block: NonNull<Block>,
}

// SAFETY: a frame owns its block, as a Box would.
unsafe impl Send for Frame {}

impl Frames {
    pub fn new(count: usize) -> io::Result<Frames> {
        let map = MmapOptions::new().len(count * BLOCK_SIZE).no_reserve_swap().map_anon()?;
        // None of this advice is needed for correctness.
        for advice in [Advice::DontFork, Advice::DontDump] {
            let _ = map.advise(advice);
        }
        Ok(Frames { map: map.into(), taken: 0.into() })
    }

    /// A frame that nobody has had before. It panics once all have been taken.
    ///
    /// # Safety
    ///
    /// The frame must not be read or written after `self` has been dropped.
    pub unsafe fn take(&self) -> Frame {
        let index = self.taken.fetch_add(1, Relaxed);
        assert!(index < self.map.len() / BLOCK_SIZE);
        if index.is_multiple_of(POPULATED_FRAMES) {
            let length = (POPULATED_FRAMES * BLOCK_SIZE).min(self.map.len() - index * BLOCK_SIZE);
            let _ = self.map.advise_range(Advice::PopulateWrite, index * BLOCK_SIZE, length);
        }
        let block = self.map.as_mut_ptr().cast::<Block>().wrapping_add(index);
        Frame { block: NonNull::new(block).expect("a mapping is not at address 0") }
    }
}

impl Deref for Frame {
    type Target = Block;

    fn deref(&self) -> &Block {
        // SAFETY: the block is mapped, aligned and this frame's alone: see `Frames::take`.
        unsafe { self.block.as_ref() }
    }
}

impl DerefMut for Frame {
    fn deref_mut(&mut self) -> &mut Block {
        // SAFETY: as above.
        unsafe { self.block.as_mut() }
    }
}
