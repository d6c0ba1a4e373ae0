//! Garbage collection: picks a victim zone and moves its live data out, a summary page at a time.
//!
//! The collector reads and verifies without the volume's lock, and then moves only the blocks that
//! are still where it read them. A copy keeps the checksum it was verified against, so damage
//! never gets a fresh one. When to collect, and who waits for it, is the volume's business.

mod batch;
mod read_ahead;

use std::sync::Arc;

pub use self::batch::Batch;
use self::batch::is_unchanged;
use self::read_ahead::WINDOW;
pub use self::read_ahead::{READ_AHEAD_THREADS, ReadAhead};
use crate::device::queue::Queue;
use crate::error::Result;
use crate::meta::lock::StoreLock;
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::policy::ZoneView;
use crate::policy::victim::{Victim, adaptive_cutoff};
use crate::units::Clock;
use crate::zones::table::{Health, Role, ZoneTable};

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
        store.collecting(&victim);
        self.current = Some((victim, 0));
        self.runners_up.clear();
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
        let Some((victim, page)) = self.current.or_else(|| Some((self.pick(&mut locked)?, 0)))
        else {
            return Ok(None);
        };
        self.current = Some((victim, page));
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

    fn pick(&mut self, store: &mut Store) -> Option<ZoneView> {
        let zones = store.zones();
        // A zone that lacks its summary takes memory and checkpoint room for as long as it stays.
        let stranded = zones.stranded().find(|&id| zones[id].health == Health::Good);
        let victim = match stranded {
            Some(id) => zones.view(id),
            None => {
                let worth_it = zones.iter().filter(|(_, zone)| {
                    (zone.role, zone.health) == (Role::Sealed, Health::Good)
                        && zone.live < zones.layout.data_blocks
                });
                let views: Vec<_> = worth_it.map(|(id, _)| zones.view(id)).collect();
                let victim = self.choose(&views, store.now())?;
                if self.read_ahead.has_threads() {
                    let count = WINDOW.div_ceil(zones.layout.pages() as usize).min(MOST_RUNNERS_UP);
                    self.find_runners_up(views, victim, count, store.now());
                }
                victim
            }
        };
        store.collecting(&victim);
        Some(victim)
    }
}
