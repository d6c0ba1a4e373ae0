//! An allocator that measures each thread's memory. A seeded volume has no threads of its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static HELD: Cell<i64> = const { Cell::new(0) };
    static PEAK: Cell<i64> = const { Cell::new(0) };
}

struct Measuring;

#[global_allocator]
static ALLOCATOR: Measuring = Measuring;

/// The memory of an allocation, with glibc's header.
fn size(pointer: *mut u8) -> i64 {
    // SAFETY: the pointer is null, or came from malloc and has not been freed.
    unsafe { libc::malloc_usable_size(pointer.cast()) as i64 + 8 }
}

// SAFETY: each call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Measuring {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        let pointer = unsafe { System.alloc(layout) };
        HELD.set(HELD.get() + size(pointer));
        PEAK.set(PEAK.get().max(HELD.get()));
        pointer
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - size(pointer));
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The bytes that some work has added to its thread's memory.
#[derive(Debug)]
pub struct Growth {
    pub kept: u64,
    pub peak: u64,
}

pub fn measure<T>(work: impl FnOnce() -> T) -> (T, Growth) {
    let before = HELD.get();
    PEAK.set(before);
    let result = work();
    let since = |bytes: i64| (bytes - before).max(0) as u64;
    (result, Growth { kept: since(HELD.get()), peak: since(PEAK.get()) })
}
