//! The scale of classes: which waits share a zone. All times are in turns.
//!
//! Each class in use keeps one zone half empty on average. But with too few classes, data is mixed
//! that GC would collect at different times. The scale weighs one against the other from the
//! traffic it sees, so a uniform workload gets one or two classes and a skewed one many.

use serde::{Deserialize, Serialize};

use crate::policy::Class;

/// Waits are sorted into levels, two to a doubling, and a class is a range of levels.
const LEVELS: usize = 28;
/// The wait at which the first level starts.
const SHORTEST: f64 = 1.0 / 512.0;
/// How often the ranges are chosen anew.
const PERIOD: f64 = 1.0 / 8.0;
/// Traffic loses half its weight in this time.
const HALF_LIFE: f64 = 1.0;
/// The traffic that each level is taken to have at least, as a share of the users' writes. It
/// keeps data far shorter- or longer-lived than any so far from landing among the rest.
const LEAST_TRAFFIC: f64 = 1.0 / 8192.0;
/// What a class costs, in zones.
const CLASS_COST: f64 = 0.5;
/// What new ranges must save, in zones. A change puts unlike data into the zones that are open.
const CHANGE_COST: f64 = 0.25;
/// Predictions are taken to be wrong by this factor.
const BLUR: f64 = 1.2;

fn wait_at(level: f64) -> f64 {
    SHORTEST * (level / 2.0).exp2()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scale {
    /// The class of each level. It starts at 0 and rises by at most one a level.
    classes: [u8; LEVELS],
    /// The data placed at each level in the time `span`, both faded alike.
    traffic: [f64; LEVELS],
    span: f64,
    planned: f64,
}

/// Neighbouring levels that share a class.
#[derive(Clone, Copy)]
struct Band {
    first: usize,
    /// Collecting the band after a wait of `t` costs `early / t` in copying, and `late * t` in
    /// garbage that waits to be collected. Both are measured as shares of the device.
    early: f64,
    late: f64,
}

impl Band {
    /// The cost at the best wait.
    fn cost(self) -> f64 {
        2.0 * (self.early * self.late).sqrt()
    }

    fn join(self, next: Band) -> Band {
        Band { first: self.first, early: self.early + next.early, late: self.late + next.late }
    }
}

impl Scale {
    /// An even scale, for use until there is traffic to go by.
    pub fn new(most: u8) -> Scale {
        let classes =
            std::array::from_fn(|level| (level * usize::from(most.min(5)) / LEVELS) as u8);
        Scale { classes, traffic: [0.0; LEVELS], span: 0.0, planned: 0.0 }
    }

    pub fn is_sane(&self, most: u8) -> bool {
        let mut numbers = self.traffic.iter().chain([&self.span, &self.planned]);
        self.classes.iter().all(|&class| class < most) && numbers.all(|x| (0.0..1e30).contains(x))
    }

    /// The class for data with that wait, of which `amount` turns' worth is being placed.
    pub fn place(&mut self, wait: f64, amount: f64) -> Class {
        let level = (((wait / SHORTEST).log2() * 2.0) as usize).min(LEVELS - 1);
        self.traffic[level] += amount;
        Class(self.classes[level])
    }

    /// The shortest wait that the class takes, if it is in use.
    pub fn least_wait(&self, class: Class) -> Option<f64> {
        let level = self.classes.iter().position(|&other| other == class.0)?;
        Some(if level == 0 { 0.0 } else { wait_at(level as f64) })
    }

    /// Chooses at most `most` ranges, if it is time to. `zone` is a zone's share of the device and
    /// `typical_victim_score` the score at which GC collects one.
    pub fn plan(&mut self, now: f64, most: u8, zone: f64, typical_victim_score: f64) {
        let elapsed = now - self.planned;
        if elapsed < PERIOD {
            return;
        }
        self.span += elapsed.min(HALF_LIFE);
        self.planned = now;
        let band = |level: usize| {
            // At the best wait the two costs are equal: this is the garbage that the level keeps.
            let wait = wait_at(level as f64 + 0.5);
            let garbage = (self.traffic[level] / self.span + LEAST_TRAFFIC)
                * wait.min(typical_victim_score / 2.0);
            Band { first: level, early: garbage * wait, late: garbage / wait }
        };
        let levels: Vec<Band> = (0..LEVELS).map(band).collect();
        let mut bands = levels.clone();
        while let Some((index, loss)) = cheapest_join(&bands)
            && (bands.len() > most.into() || loss < zone * CLASS_COST)
        {
            let next = bands.remove(index + 1);
            bands[index] = bands[index].join(next);
        }
        let present = levels.chunk_by(|a, b| self.classes[a.first] == self.classes[b.first]);
        let present: Vec<Band> =
            present.filter_map(|levels| levels.iter().copied().reduce(Band::join)).collect();
        if total_cost(&bands, zone) + zone * CHANGE_COST < total_cost(&present, zone) {
            for (class, band) in bands.iter().enumerate() {
                self.classes[band.first..].fill(class as u8);
            }
        }

        let keep = (-PERIOD / HALF_LIFE).exp2();
        self.traffic.iter_mut().chain([&mut self.span]).for_each(|amount| *amount *= keep);
    }
}

/// The apparent saving from keeping two bands apart, if their predicted waits differed only by the
/// error [`BLUR`].
fn saving_within_error(pair: &[Band]) -> f64 {
    let (a, b) = (pair[0].cost(), pair[1].cost());
    (a * a + b * b + a * b * (BLUR + BLUR.recip())).sqrt() - a - b
}

fn total_cost(bands: &[Band], zone: f64) -> f64 {
    let own = bands.iter().map(|band| band.cost() + zone * CLASS_COST);
    own.chain(bands.windows(2).map(saving_within_error)).sum()
}

/// The band that loses least by joining the next one, and that loss.
fn cheapest_join(bands: &[Band]) -> Option<(usize, f64)> {
    let apart = |pair: &[Band]| pair[0].cost() + pair[1].cost() + saving_within_error(pair);
    let loss = |pair: &[Band]| pair[0].join(pair[1]).cost() - apart(pair);
    bands.windows(2).map(loss).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
}
