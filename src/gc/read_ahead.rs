//! Reads batches before GC asks for them, on threads of its own.
//!
//! It changes no decision: a batch that GC turns out not to want is dropped. A batch in which
//! anything was wrong is dropped too, so that GC gives data up only on the strength of its own read.

use std::collections::BTreeMap;

use super::batch::Batch;
use crate::device::queue::Queue;
use crate::meta::lock::StoreLock;
use crate::policy::ZoneView;
use crate::sync::{Condvar, Mutex};
use crate::units::ZoneId;

pub const READ_AHEAD_THREADS: usize = 4;
/// The most batches that are held, of about a megabyte each.
pub(super) const WINDOW: usize = 16;

/// A zone, which use of it this is, and a page of its summary.
type Key = (ZoneId, u32, u32);

fn key(victim: &ZoneView, page: u32) -> Key {
    (victim.id, victim.resets, page)
}

enum Slot {
    Reading,
    Read(Option<Batch>),
}

#[derive(Default)]
struct State {
    /// What GC is expected to ask for, in order.
    expected: Vec<(ZoneView, u32)>,
    slots: BTreeMap<Key, Slot>,
    threads: usize,
    stopped: bool,
}

impl State {
    /// The first page that nobody has begun, preferably of a zone that nobody is reading.
    fn next(&self) -> Option<(ZoneView, u32)> {
        let is_read = |zone: ZoneId| {
            self.slots.iter().any(|(key, slot)| key.0 == zone && matches!(slot, Slot::Reading))
        };
        let unbegun =
            self.expected.iter().filter(|(v, page)| !self.slots.contains_key(&key(v, *page)));
        unbegun.min_by_key(|(victim, _)| is_read(victim.id)).copied()
    }
}

#[derive(Default)]
pub struct ReadAhead {
    state: Mutex<State>,
    changed: Condvar,
}

impl ReadAhead {
    pub(super) fn has_threads(&self) -> bool {
        self.state.lock().threads > 0
    }

    /// Returns a page's batch if it has been read or is being read, and says what should follow it.
    pub(super) fn take(
        &self,
        victim: &ZoneView,
        page: u32,
        expected: Vec<(ZoneView, u32)>,
    ) -> Option<Batch> {
        let (mut state, wanted) = (self.state.lock(), key(victim, page));
        let is_expected = |slot: &Key| expected.iter().any(|(v, page)| key(v, *page) == *slot);
        state.slots.retain(|slot, _| *slot == wanted || is_expected(slot));
        state.expected = expected;
        self.changed.notify_all();
        let reading = |state: &mut State| matches!(state.slots.get(&wanted), Some(Slot::Reading));
        self.changed.wait_while(&mut state, reading);
        match state.slots.remove(&wanted)? {
            Slot::Read(batch) => batch,
            Slot::Reading => None,
        }
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
    }

    /// The life of one of its threads.
    pub fn run(&self, store: &StoreLock, queue: &Queue) {
        self.state.lock().threads += 1;
        while let Some((victim, page)) = self.begin_next() {
            let mut reading = Reading { owner: self, key: key(&victim, page), batch: None };
            let batch = Batch::read(store, queue, victim, page).ok();
            reading.batch = batch.filter(Batch::is_sound);
        }
    }

    fn begin_next(&self) -> Option<(ZoneView, u32)> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| !state.stopped && state.next().is_none());
        let (victim, page) = state.next().filter(|_| !state.stopped)?;
        state.slots.insert(key(&victim, page), Slot::Reading);
        Some((victim, page))
    }
}

/// Ends a read, also if it panics, since GC may be waiting for it.
struct Reading<'a> {
    owner: &'a ReadAhead,
    key: Key,
    batch: Option<Batch>,
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        if let Some(slot) = self.owner.state.lock().slots.get_mut(&self.key) {
            *slot = Slot::Read(self.batch.take());
        }
        self.owner.changed.notify_all();
    }
}
