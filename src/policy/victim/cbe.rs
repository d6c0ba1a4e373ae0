//! CBE: Cost-Benefit among the zones with more garbage than the cutoff, so that age alone cannot
//! make a nearly full zone the victim. If no zone has that much, the cutoff is dropped.
//! Where placement has learned how stable a zone is, that stands in for its age.

use super::cost_benefit::CostBenefit;
use super::{Victim, highest};
use crate::policy::ZoneView;
use crate::units::Clock;

pub struct Cbe;

impl Victim for Cbe {
    fn pick(&mut self, zones: &[ZoneView], now: Clock, cutoff: f64) -> Option<usize> {
        // This loop runs over every zone for every victim, so it avoids a division and a branch.
        let worthwhile = |zone: &ZoneView| {
            f64::from(zone.blocks) - f64::from(zone.live) > cutoff * f64::from(zone.blocks)
        };
        let score = |zone: &ZoneView| CostBenefit::Stability.score(zone, now);
        highest(zones, |zone| std::hint::select_unpredictable(worthwhile(zone), score(zone), -1.0))
            .filter(|&best| worthwhile(&zones[best]))
            .or_else(|| highest(zones, score))
    }

    fn uses_cutoff(&self) -> bool {
        true
    }
}
