//! Gives GC the death rates that `bit` has learned for files.

use rustc_hash::FxHashMap;

use super::context::Context;
use super::predictor::Bit;
use super::survival::{self, Rates};
use crate::policy::Stamp;
use crate::policy::placement::{DeathRates, Outlook};
use crate::units::Clock;

/// Rates are looked up this far ahead, in turns: about as long as GC could put a zone off.
const LOOKAHEAD: f64 = 0.05;
/// What is left of the life of a file that is being merged into others, in turns.
const DOOMED_LIFE: f64 = 1.0 / 64.0;

struct Forecast {
    now: Clock,
    turn: f64,
    /// By packed context.
    rates: FxHashMap<u32, Rates>,
}

impl DeathRates for Forecast {
    fn of(&self, stamp: Stamp) -> Option<f64> {
        let rates = self.rates.get(&stamp.state)?;
        let age = self.now.since(stamp.written) as f64 / self.turn;
        Some(survival::rate_at(rates, age + LOOKAHEAD) / self.turn)
    }

    fn of_doomed(&self) -> f64 {
        (DOOMED_LIFE * self.turn).recip()
    }
}

/// It leaves out data that is overwritten, for which a zone's age is the better guide.
pub fn outlook(bit: &mut Bit, now: Clock) -> Option<Outlook> {
    let turns = bit.turns(now);
    let is_of_files = |key| matches!(Context::unpack(key), Context::New(new) if new.kind != 0);
    let rates: FxHashMap<_, _> = (bit.tables.iter_mut())
        .filter(|(key, table)| is_of_files(**key) && table.has_living() && table.dies_by_removal())
        .map(|(key, table)| (*key, *table.rates(turns)))
        .collect();
    if rates.is_empty() {
        return None;
    }
    let rates = Box::new(Forecast { now, turn: bit.turn, rates });
    Some(Outlook { now, rates, doomed: bit.lineage.doomed(turns).collect() })
}
