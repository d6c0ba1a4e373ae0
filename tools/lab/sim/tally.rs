//! What a simulation counts.

use serde::Serialize;
use zonal::policy::ZoneView;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Tally {
    pub user_blocks: u64,
    pub gc_blocks: u64,
    /// Zones reset, whether or not they held anything to copy.
    pub gc_count: u64,
    /// Victims by garbage proportion, in tenths.
    pub victim_garbage_histogram: [u64; 10],
}

impl Tally {
    pub(super) fn count_victim(&mut self, victim: &ZoneView) {
        self.gc_blocks += u64::from(victim.live);
        self.gc_count += 1;
        let tenths = u64::from(victim.blocks - victim.live) * 10 / u64::from(victim.blocks);
        self.victim_garbage_histogram[tenths.min(9) as usize] += 1;
    }
}
