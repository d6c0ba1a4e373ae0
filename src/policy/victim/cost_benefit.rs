//! Cost-Benefit: the space won for each block copied, weighted by the time since the zone was sealed.

use super::{Victim, highest};
use crate::policy::ZoneView;
use crate::units::Clock;

pub enum CostBenefit {
    Age,
    /// As in the SepBIT authors' simulator.
    RootOfAge,
    /// The age, unless the zone has a [`ZoneView::stability`].
    Stability,
}

impl CostBenefit {
    pub fn score(&self, zone: &ZoneView, now: Clock) -> f64 {
        if zone.live == 0 {
            return f64::INFINITY;
        }
        let age = now.since(zone.sealed) as f64;
        let weight = match self {
            CostBenefit::Age => age,
            CostBenefit::RootOfAge => age.sqrt(),
            CostBenefit::Stability => zone.stability.map_or(age, f64::from),
        };
        f64::from(zone.blocks.saturating_sub(zone.live)) / f64::from(zone.live) * weight
    }
}

impl Victim for CostBenefit {
    fn pick(&mut self, zones: &[ZoneView], now: Clock, _: f64) -> Option<usize> {
        highest(zones, |zone| self.score(zone, now))
    }
}
