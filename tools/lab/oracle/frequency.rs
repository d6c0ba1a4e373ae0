//! The oracles that know how often each block is written: MDC with exact frequencies, and the
//! locality paper's data grouping.

use zonal::policy::placement::{Placed, Placement, Run, Stored};
use zonal::policy::victim::Victim;
use zonal::policy::{Class, Stamp, ZoneView};
use zonal::units::Clock;

use crate::model::tiers::Tiers;

/// Gives each tier of frequency its own class, and notes the frequency itself.
pub struct KnownFrequencies {
    schedule: Vec<u32>,
    by_block: Vec<(Class, f32)>,
    classes: u8,
}

impl KnownFrequencies {
    pub fn new(schedule: Vec<u32>, frequencies: &[f64], tiers: &Tiers) -> KnownFrequencies {
        let by_block =
            frequencies.iter().map(|&often| (Class(tiers.of(often)), often as f32)).collect();
        KnownFrequencies { schedule, by_block, classes: tiers.shares.len() as u8 }
    }

    fn place(&self, id: u32) -> Placed {
        let (class, frequency) = self.by_block[id as usize];
        Placed { class, state: id, update_estimate: frequency.into(), life: None }
    }
}

impl Placement for KnownFrequencies {
    fn classes(&self) -> u8 {
        self.classes
    }

    fn user_write(&mut self, run: &Run, _: Option<Stored>) -> Placed {
        self.place(self.schedule[run.now.0 as usize])
    }

    fn gc_write(&mut self, _: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        self.place(stamp.state)
    }
}

/// Makes each class a region with its own share of the spare space: the victim comes from the
/// class whose garbage is furthest over its share.
pub struct Regions {
    pub spare_shares: Vec<f64>,
    /// Chooses within the region.
    pub victim: Box<dyn Victim>,
}

impl Victim for Regions {
    fn pick(&mut self, zones: &[ZoneView], now: Clock, cutoff: f64) -> Option<usize> {
        let mut garbage = vec![0.0; self.spare_shares.len()];
        for zone in zones {
            garbage[usize::from(zone.class.0)] += f64::from(zone.blocks - zone.live);
        }
        let excess = |class: usize| garbage[class] / self.spare_shares[class].max(1e-9);
        let fullest = (0..garbage.len()).max_by(|&a, &b| excess(a).total_cmp(&excess(b)))?;
        let members =
            zones.iter().enumerate().filter(|(_, zone)| usize::from(zone.class.0) == fullest);
        let (indices, region): (Vec<usize>, Vec<ZoneView>) = members.unzip();
        self.victim.pick(&region, now, cutoff).map(|chosen| indices[chosen])
    }

    fn uses_cutoff(&self) -> bool {
        self.victim.uses_cutoff()
    }
}
