//! Garbage collection: picks a victim zone and moves its live data out, a summary page at a time.
//!
//! The collector reads and verifies without the volume's lock, and then moves only the blocks that
//! are still where it read them. A copy keeps the checksum it was verified against, so damage
//! never gets a fresh one. When to collect, and who waits for it, is the volume's business.

mod batch;

pub use self::batch::Batch;
use crate::device::queue::Queue;
use crate::error::Result;
use crate::meta::lock::StoreLock;
use crate::meta::store::Store;
use crate::meta::transaction::Transaction;
use crate::policy::ZoneView;
use crate::policy::victim::{Victim, adaptive_cutoff};
use crate::units::Clock;
use crate::zones::summaries::ZoneOwners;
use crate::zones::table::{Health, Role, ZoneTable};

pub struct Collector {
    policy: Box<dyn Victim>,
    /// The zone being emptied, as it was when it was chosen, and the next page of its summary.
    current: Option<(ZoneView, u32)>,
}

impl Collector {
    pub fn new(policy: Box<dyn Victim>) -> Collector {
        Collector { policy, current: None }
    }

    /// Whether a victim has been begun and not finished.
    pub fn is_busy(&self) -> bool {
        self.current.is_some()
    }

    /// Makes a sealed zone the next victim, in place of the policy's choice.
    pub fn begin(&mut self, victim: ZoneView, store: &mut Store) {
        store.collecting(&victim);
        self.current = Some((victim, 0));
    }

    /// The same for a zone whose data is to change devices. Placement is not told of it, since it
    /// learns from victims how much garbage GC waits for.
    pub fn begin_move(&mut self, zone: ZoneView) {
        self.current = Some((zone, 0));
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
            let (namespace, lease) = (locked.namespace().freeze(), locked.zones().lease(victim.id));
            drop(locked);
            return Batch::unlisted(&namespace, victim, lease).map(Some);
        }
        let (start, owners) = ZoneOwners::of_page(locked.zones(), victim.id, page);
        drop(locked);
        Batch::read(store, queue, victim, start, owners, page).map(Some)
    }

    /// Moves what is still live of the batch last read.
    pub fn move_batch(&mut self, batch: Batch, store: &mut Transaction<'_>) -> Result<()> {
        batch.apply(store)?;
        self.current = self.current.map(|(victim, page)| (victim, page.saturating_add(1)));
        self.forget_if_emptied(store.zones());
        Ok(())
    }

    fn forget_if_emptied(&mut self, zones: &ZoneTable) {
        self.current.take_if(|(victim, _)| {
            let zone = &zones[victim.id];
            zone.role != Role::Sealed || zone.resets != victim.resets
        });
    }

    /// The policy's choice among zones that have garbage.
    pub fn choose(&mut self, views: &[ZoneView], now: Clock) -> Option<ZoneView> {
        Some(views[self.policy.pick(views, now, adaptive_cutoff(views))?])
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
                self.choose(&views, store.now())?
            }
        };
        store.collecting(&victim);
        Some(victim)
    }
}
