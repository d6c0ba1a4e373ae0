//! Victim policies, which choose the zone to collect.

mod age;
mod cbe;
mod cost_benefit;
mod gra;
mod greedy;
mod mdc;
mod names;

pub use self::mdc::Mdc;
pub use self::names::{NAMES, by_name};
use super::ZoneView;
use crate::units::Clock;

/// Chooses among sealed zones.
pub trait Victim: Send {
    /// The index in `zones` of the one to collect, or `None` if there are none. Every zone offered
    /// holds some garbage. `cutoff` is the garbage proportion below which a zone is poor value.
    fn pick(&mut self, zones: &[ZoneView], now: Clock, cutoff: f64) -> Option<usize>;

    /// Whether [`Victim::pick`] looks at its cutoff. If not, a caller need not work one out.
    fn uses_cutoff(&self) -> bool {
        false
    }
}

/// The cutoff for a device of fixed size, from the zones that are offered to [`Victim::pick`]. It
/// is their garbage proportion, since a constant would shut out most zones of a full device.
pub fn adaptive_cutoff(zones: &[ZoneView]) -> f64 {
    let blocks: u64 = zones.iter().map(|zone| u64::from(zone.blocks)).sum();
    let live: u64 = zones.iter().map(|zone| u64::from(zone.live)).sum();
    blocks.saturating_sub(live) as f64 / blocks.max(1) as f64
}

/// The index of the first zone with the highest score.
fn highest(zones: &[ZoneView], score: impl Fn(&ZoneView) -> f64) -> Option<usize> {
    let mut best = (0, score(zones.first()?));
    for (index, zone) in zones.iter().enumerate().skip(1) {
        let score = score(zone);
        if score > best.1 {
            best = (index, score);
        }
    }
    Some(best.0)
}
