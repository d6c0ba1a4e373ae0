//! MDC: Lomet and Luo, "Efficiently Reclaiming Space in a Log Structured Store". It collects the
//! zone whose cost is declining the most slowly, since that one gains the least from waiting.

use super::{Victim, highest};
use crate::policy::ZoneView;
use crate::units::Clock;

/// Differs in how it knows a zone's update frequency.
pub enum Mdc {
    /// From u_p2 in the zone's update estimate. Where placement left none, the zone's opening
    /// stands in.
    Estimated,
    /// The update estimate is the frequency itself, which only an oracle knows.
    Exact,
}

impl Victim for Mdc {
    fn pick(&mut self, zones: &[ZoneView], now: Clock, _: f64) -> Option<usize> {
        // The inverse of section 4.2's decline, (1 - E) / E² × frequency.
        highest(zones, |zone| {
            let interval = match self {
                Mdc::Exact => 1.0 / zone.update_estimate.max(f64::MIN_POSITIVE),
                Mdc::Estimated if zone.update_estimate > 0.0 => {
                    (now.0 as f64 - zone.update_estimate).max(1.0)
                }
                Mdc::Estimated => now.since(zone.opened).max(1) as f64,
            };
            let garbage = zone.garbage();
            garbage * garbage / (1.0 - garbage) * interval
        })
    }
}
