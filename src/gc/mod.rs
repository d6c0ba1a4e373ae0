//! Garbage collection: picks a victim zone and moves its live data out, a summary page at a time.
//!
//! The collector reads and verifies without the volume's lock, and then moves only the blocks that
//! are still where it read them. A copy keeps the checksum it was verified against, so damage
//! never gets a fresh one. When to collect, and who waits for it, is the volume's business.

mod batch;
mod lead;
mod read_ahead;
mod stability;

use std::sync::Arc;

pub use self::batch::Batch;
use self::batch::is_unchanged;
pub use self::lead::Lead;
use self::read_ahead::WINDOW;
pub use self::read_ahead::{READ_AHEAD_THREADS, ReadAhead};
use self::stability::Stability;
use crate::device::queue::Queue;
use crate::error::Result;
use crate::meta::lock::{StoreGuard, StoreLock};
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::policy::ZoneView;
use crate::policy::victim::{Victim, adaptive_cutoff};
use crate::units::Clock;
use crate::zones::budget::GC_FLOOR;
use crate::zones::frozen::FrozenZones;
use crate::zones::table::{Health, ZoneTable};

/// The most zones, after the victim, that are read ahead.
const MOST_RUNNERS_UP: usize = 4;

pub struct Collector {
    policy: Box<dyn Victim>,
    /// The zone being emptied, as it was when it was chosen, and the next page of its summary.
    current: Option<(ZoneView, u32)>,
    /// A second instance of the policy, which guesses the next victims without disturbing the first.
    forecaster: Box<dyn Victim>,
    runners_up: Vec<ZoneView>,
    read_ahead: Arc<ReadAhead>,
}

impl Collector {
    pub fn new(policy: Box<dyn Victim>, forecaster: Box<dyn Victim>) -> Collector {
        let (runners_up, read_ahead) = (Vec::new(), Arc::default());
        Collector { policy, current: None, forecaster, runners_up, read_ahead }
    }

    pub fn read_ahead(&self) -> Arc<ReadAhead> {
        self.read_ahead.clone()
    }

    /// Whether a victim has been begun and not finished.
    pub fn is_busy(&self) -> bool {
        self.current.is_some()
    }

    /// Makes a sealed zone the next victim, in place of the policy's choice.
    pub fn begin(&mut self, victim: ZoneView, store: &mut Store) {
        self.runners_up.clear();
        self.begin_unless_emptied(victim, store);
    }

    /// Victims are chosen without the lock, so one may have died since.
    fn begin_unless_emptied(&mut self, victim: ZoneView, store: &mut Store) {
        if is_unchanged(store.zones(), &victim) {
            store.collecting(&victim);
            self.current = Some((victim, 0));
        }
    }

    /// The same for a zone whose data is to change devices. Placement is not told of it, since it
    /// learns from victims how much garbage GC waits for.
    pub fn begin_move(&mut self, zone: ZoneView) {
        self.current = Some((zone, 0));
        self.runners_up.clear();
    }

    /// Reads the next batch of live data, or returns `None` if no zone has garbage to win.
    pub fn read_batch(&mut self, store: &StoreLock, queue: &Queue) -> Result<Option<Batch>> {
        let mut locked = store.lock();
        self.forget_if_emptied(locked.zones());
        let (victim, page) = loop {
            if let Some(current) = self.current {
                break current;
            }
            let Some(victim) = self.pick(locked) else { return Ok(None) };
            locked = store.lock();
            self.begin_unless_emptied(victim, &mut locked);
        };
        if page >= locked.zones().layout.pages() {
            let namespace = locked.namespace().freeze();
            drop(locked);
            return Batch::unlisted(&namespace, victim).map(Some);
        }
        let expected = self.forecast(&locked, victim, page);
        drop(locked);
        match self.read_ahead.take(&victim, page, expected) {
            Some(batch) => Ok(Some(batch)),
            None => Batch::read(store, queue, victim, page).map(Some),
        }
    }

    /// The pages that are likely to follow one: the rest of its zone's, and then the runners-up's.
    fn forecast(&self, store: &Store, victim: ZoneView, page: u32) -> Vec<(ZoneView, u32)> {
        if !self.read_ahead.has_threads() {
            return Vec::new();
        }
        let (zones, pages) = (store.zones(), store.zones().layout.pages());
        let later = self.runners_up.iter().filter(|zone| is_unchanged(zones, zone));
        let later = later.flat_map(|&zone| (0..pages).map(move |page| (zone, page)));
        (page + 1..pages).map(|page| (victim, page)).chain(later).take(WINDOW).collect()
    }

    /// Moves up to `most` blocks of the batch last read, if they are still live. Returns whether
    /// the batch is done.
    pub fn move_batch(
        &mut self,
        batch: &mut Batch,
        most: u64,
        store: &mut Transaction<'_>,
    ) -> Result<bool> {
        let done = batch.apply(most, store)?;
        if done {
            self.current = self.current.map(|(victim, page)| (victim, page.saturating_add(1)));
            self.forget_if_emptied(store.zones());
        }
        Ok(done)
    }

    fn forget_if_emptied(&mut self, zones: &ZoneTable) {
        self.current.take_if(|(victim, _)| !is_unchanged(zones, victim));
    }

    /// The policy's choice among zones that have garbage.
    pub fn choose(&mut self, views: &[ZoneView], now: Clock) -> Option<ZoneView> {
        Some(views[self.policy.pick(views, now, adaptive_cutoff(views))?])
    }

    fn find_runners_up(
        &mut self,
        mut views: Vec<ZoneView>,
        victim: ZoneView,
        count: usize,
        now: Clock,
    ) {
        let cutoff = adaptive_cutoff(&views);
        views.retain(|view| view.id != victim.id);
        let next = || Some(views.swap_remove(self.forecaster.pick(&views, now, cutoff)?));
        self.runners_up = std::iter::from_fn(next).take(count).collect();
    }

    /// Releases the lock before it goes through the zones.
    fn pick(&mut self, mut store: StoreGuard<'_>) -> Option<ZoneView> {
        let zones = store.zones();
        // A zone that lacks its summary takes memory and checkpoint room for as long as it stays.
        if let Some(id) = zones.stranded().find(|&id| zones[id].health == Health::Good) {
            return Some(zones.view(id));
        }
        let is_cornered = store.room().spare(0) + zones.dead_zones() as i64 <= GC_FLOOR;
        let (pages, now, zones) = (zones.layout.pages(), store.now(), FrozenZones::of(zones));
        let stability = Stability::learned(&mut store);
        drop(store);
        let mut views: Vec<_> =
            zones.collectable().filter(|zone| zone.live < zone.blocks).collect();
        if is_cornered {
            // A crash wastes the room that uncommitted copies took. With only the last spare zone
            // left to copy into, GC takes the victim that needs the least of it.
            return views.into_iter().min_by_key(|zone| zone.live);
        }
        if let Some(stability) = stability {
            stability.judge(&mut views, &zones);
        }
        let victim = self.choose(&views, now)?;
        if self.read_ahead.has_threads() {
            let count = WINDOW.div_ceil(pages as usize).min(MOST_RUNNERS_UP);
            self.find_runners_up(views, victim, count, now);
        }
        Some(victim)
    }
}
