//! A life table: how fast one group of data dies at each age, learned as it happens.
//!
//! The death rate at an age is the deaths at that age over the time that blocks spent at it.
//! Blocks that still live add time but no death, so data that never dies is learned too.
//! All times are in turns.

use serde::{Deserialize, Serialize};

use super::survival::{self, BINS, Evidence, Guess, Rates, bin_of, bounds};

/// How often the evidence is brought up to date.
const PERIOD: f64 = 1.0 / 64.0;

/// Living blocks that were written at about the same time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Cohort {
    first: f64,
    /// The mean birth, counted from `first`.
    delay: f32,
    blocks: u64,
}

impl Cohort {
    fn born(&self) -> f64 {
        self.first + f64::from(self.delay)
    }

    fn absorb(&mut self, born: f64, blocks: u64) {
        self.blocks = self.blocks.saturating_add(blocks);
        self.delay += ((born - self.born()) * blocks as f64 / self.blocks.max(1) as f64) as f32;
    }
}

/// What a table has seen since it was made.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub written: f64,
    pub dead: f64,
    /// How many of the dead blocks were overwritten, and not removed.
    pub overwritten: f64,
    /// The sum of the dead blocks' lifespans.
    pub lifespans: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LifeTable {
    pub guess: Guess,
    pub evidence: Evidence,
    pub totals: Totals,
    /// Oldest first. Their number grows with the logarithm of the oldest one's age.
    cohorts: Vec<Cohort>,
    updated: f64,
    /// When data of this group was last written, copied or removed.
    pub used: f64,
    /// The deaths since `updated`. They wait there until the survivors have been counted too.
    #[serde(skip)]
    recent: Evidence,
    /// What the evidence gives, once it has been asked for since `updated`.
    #[serde(skip)]
    rates: Option<Rates>,
    /// Answers of [`survival::wait`] since `updated`, for the start of each bin.
    #[serde(skip)]
    waits: [Option<f32>; BINS],
}

impl LifeTable {
    pub fn new(guess: Guess, now: f64) -> LifeTable {
        LifeTable {
            guess,
            evidence: Evidence::default(),
            totals: Totals::default(),
            cohorts: Vec::new(),
            updated: now,
            used: now,
            recent: Evidence::default(),
            rates: None,
            waits: [None; BINS],
        }
    }

    pub fn has_living(&self) -> bool {
        self.cohorts.iter().any(|cohort| cohort.blocks > 0)
    }

    /// Whether no more of the data has been overwritten than removed.
    pub fn dies_by_removal(&self) -> bool {
        2.0 * self.totals.overwritten <= self.totals.dead
    }

    pub fn rates(&mut self, now: f64) -> &Rates {
        if now - self.updated >= PERIOD {
            self.update(now);
        }
        self.rates.get_or_insert_with(|| self.evidence.rates(self.guess))
    }

    pub fn is_sane(&self) -> bool {
        let times = self.cohorts.iter().map(Cohort::born).chain([self.updated, self.used]);
        self.guess.is_sane() && self.evidence.is_sane() && times.into_iter().all(f64::is_finite)
    }

    pub fn born(&mut self, blocks: u32, now: f64) {
        self.tick(now);
        self.totals.written += f64::from(blocks);
        match self.cohorts.last_mut() {
            Some(cohort) if cohort.first >= self.updated => cohort.absorb(now, blocks.into()),
            _ => self.cohorts.push(Cohort { first: now, delay: 0.0, blocks: blocks.into() }),
        }
    }

    pub fn died(&mut self, blocks: u32, born: f64, now: f64) {
        self.tick(now);
        self.totals.dead += f64::from(blocks);
        self.totals.lifespans += f64::from(blocks) * (now - born);

        // A death is evidence only if the birth was seen, for only then are the survivors counted.
        let Some(own) = self.cohorts.iter().rposition(|cohort| cohort.first <= born) else {
            return;
        };
        // Extents that merged have one time for all their blocks, so look in the neighbours too.
        let mut unfound = u64::from(blocks);
        for index in [own, own + 1, own.wrapping_sub(1)] {
            if let Some(cohort) = self.cohorts.get_mut(index) {
                let found = unfound.min(cohort.blocks);
                cohort.blocks -= found;
                unfound -= found;
            }
        }
        let found = u64::from(blocks) - unfound;
        self.recent.add_exposure(found, self.updated - born, now - born);
        self.recent.add_deaths(found, now - born);
    }

    /// How long a zone of this data, now of that age, would wait for GC. See [`survival::wait`].
    pub fn wait(&mut self, age: f64, typical_victim_score: f64, now: f64) -> f64 {
        self.tick(now);
        let rates = self.rates.get_or_insert_with(|| self.evidence.rates(self.guess));
        let mut wait_at = |bin: usize| {
            let compute = || survival::wait(rates, bin, typical_victim_score) as f32;
            f64::from(*self.waits[bin].get_or_insert_with(compute))
        };
        let bin = bin_of(age);
        let (start, end) = bounds(bin);
        let wait = wait_at(bin);
        if age <= start || bin == BINS - 1 {
            return wait;
        }
        wait + (wait_at(bin + 1) - wait) * (age - start) / (end - start)
    }

    fn tick(&mut self, now: f64) {
        self.used = now;
        if now - self.updated >= PERIOD {
            self.update(now);
        }
    }

    /// Brings the evidence up to `now`.
    pub fn update(&mut self, now: f64) {
        let mut recent = std::mem::take(&mut self.recent);
        self.cohorts.retain(|cohort| cohort.blocks > 0);
        for cohort in &self.cohorts {
            recent.add_exposure(cohort.blocks, self.updated - cohort.born(), now - cohort.born());
        }
        self.evidence.renew(&recent, (now - self.updated).max(0.0));
        (self.updated, self.rates, self.waits) = (now, None, [None; BINS]);

        self.cohorts.dedup_by(|younger, older| {
            let alike = younger.born() - older.first <= (now - younger.born()) / 3.0;
            if alike {
                older.absorb(younger.born(), younger.blocks);
            }
            alike
        });
    }
}
