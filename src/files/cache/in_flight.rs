//! The ranges that helpers are reading ahead for one handle, so that it does not read them too.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct InFlight {
    blocks: Mutex<Vec<Range<u64>>>,
    ended: Condvar,
}

/// Keeps a range in flight until it is dropped.
pub struct Flight(Arc<InFlight>, Range<u64>);

impl InFlight {
    pub fn begin(self: &Arc<Self>, blocks: Range<u64>) -> Flight {
        self.blocks.lock().push(blocks.clone());
        Flight(self.clone(), blocks)
    }

    /// Waits until a block is not in flight, and returns whether it was.
    pub fn await_block(&self, block: u64) -> bool {
        let has_block = |all: &mut Vec<Range<u64>>| all.iter().any(|one| one.contains(&block));
        let mut blocks = self.blocks.lock();
        let was_in_flight = has_block(&mut blocks);
        self.ended.wait_while(&mut blocks, has_block);
        was_in_flight
    }

    pub fn await_all(&self) {
        self.ended.wait_while(&mut self.blocks.lock(), |all| !all.is_empty());
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut blocks = self.0.blocks.lock();
        let own = blocks.iter().position(|one| *one == self.1);
        blocks.remove(own.expect("a flight is listed until it is dropped"));
        self.0.ended.notify_all();
    }
}
