//! What a placement policy expects of the files that are stored, for GC to choose its victim by.
//!
//! Cost-Benefit takes an old zone for a stable one. That holds for overwritten data, but a file
//! often grows more likely to die as it ages, and copying it just before it does is a waste.

use crate::policy::{Contents, Stamp, ZoneView};
use crate::units::{Clock, Ino};

/// How fast stored data is dying. Rates are in deaths for each block and each block written.
pub trait DeathRates: Send {
    /// The rate of data with this stamp, if it belongs to files that die whole.
    fn of(&self, stamp: Stamp) -> Option<f64>;

    /// The rate of the files in [`Outlook::doomed`].
    fn of_doomed(&self) -> f64;
}

/// A copy of what a policy has learned, so that zones can be judged by it without the policy.
pub struct Outlook {
    pub now: Clock,
    pub rates: Box<dyn DeathRates>,
    /// The files that are about to die.
    pub doomed: Vec<Ino>,
}

impl Outlook {
    /// The zone's [`ZoneView::stability`], given how many of its blocks belong to doomed files.
    ///
    /// A zone whose data dies at a steady rate has an age of about its garbage over that rate. So
    /// this gives the age that matches the learned rate, and lets the real age speak for the blocks
    /// about which nothing has been learned.
    pub fn stability(&self, zone: &ZoneView, contents: &Contents, doomed: u32) -> Option<f32> {
        let (mut known, mut deaths) = (0.0, f64::from(doomed) * self.rates.of_doomed());
        for (stamp, blocks) in contents.parts() {
            if let Some(rate) = self.rates.of(stamp) {
                known += f64::from(blocks);
                deaths += f64::from(blocks) * rate;
            }
        }
        if deaths <= 0.0 {
            return None;
        }
        let (live, age) = (f64::from(zone.live), self.now.since(zone.sealed).max(1) as f64);
        deaths += (live - known).max(0.0) * zone.garbage() / age;
        Some((zone.garbage() * live.max(known) / deaths) as f32)
    }
}
