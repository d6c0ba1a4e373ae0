//! Death rates by age, and what they predict. All times are in turns.

use serde::{Deserialize, Serialize};

/// Ages are sorted into bins, each twice as wide as the one before.
pub const BINS: usize = 18;
/// Where the first bin ends.
const FIRST_AGE: f64 = 1.0 / 1024.0;
/// Where the last bin ends: a longer life is as good as endless.
pub const FOREVER: f64 = FIRST_AGE * (1 << (BINS - 1)) as f64;
/// Evidence about young ages loses half its weight in this time, and about old ages more slowly.
const HALF_LIFE: f64 = 0.25;
/// The share of a bin's death rate that is guessed for the next.
const CARRIED_ON: f64 = 0.9;

/// Deaths for each block and turn, by bin.
pub type Rates = [f32; BINS];

pub fn bin_of(age: f64) -> usize {
    let steps = (age / FIRST_AGE) as u64;
    ((u64::BITS - steps.leading_zeros()) as usize).min(BINS - 1)
}

/// The ages at which a bin starts and ends.
pub fn bounds(bin: usize) -> (f64, f64) {
    let end = FIRST_AGE * f64::from(1 << bin);
    (if bin == 0 { 0.0 } else { end / 2.0 }, end)
}

/// The life to expect at ages for which there is no evidence.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Guess {
    pub life: f64,
    /// How many blocks of evidence it counts as.
    weight: f32,
}

impl Guess {
    const MOST_WEIGHT: f64 = 48.0;
    /// Evidence fades by the turn, so a small volume never gathers much. There a guess weighs this
    /// share of a turn's blocks, or nothing would outweigh it.
    const SHARE_OF_TURN: f64 = 1.0 / 8192.0;

    pub fn new(life: f64, blocks_in_turn: f64) -> Guess {
        Guess { life, weight: (blocks_in_turn * Self::SHARE_OF_TURN).min(Self::MOST_WEIGHT) as f32 }
    }

    pub fn is_sane(self) -> bool {
        [self.life, self.weight.into()].iter().all(|x| *x > 0.0 && x.is_finite())
    }
}

/// What was seen at each age.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Evidence {
    deaths: [f32; BINS],
    /// Blocks, times the time that they spent in the bin.
    exposure: [f32; BINS],
}

impl Evidence {
    pub fn is_sane(&self) -> bool {
        self.deaths.iter().chain(&self.exposure).all(|x| (0.0..1e30).contains(x))
    }

    pub fn add_deaths(&mut self, blocks: u64, age: f64) {
        self.deaths[bin_of(age)] += blocks as f32;
    }

    /// Counts the time that `blocks` spent growing from one age to another.
    pub fn add_exposure(&mut self, blocks: u64, from: f64, to: f64) {
        for bin in bin_of(from)..=bin_of(to) {
            let (start, end) = bounds(bin);
            self.exposure[bin] += (blocks as f64 * (to.min(end) - from.max(start)).max(0.0)) as f32;
        }
    }

    /// Adds what was seen over the time `elapsed`, and fades what was there. Only the ages that
    /// have new evidence fade, so a kind of file that pauses is not forgotten.
    pub fn renew(&mut self, news: &Evidence, elapsed: f64) {
        for bin in (0..BINS).filter(|&bin| news.exposure[bin] + news.deaths[bin] > 0.0) {
            let keep = (-elapsed / HALF_LIFE.max(bounds(bin).0)).exp2() as f32;
            self.deaths[bin] = self.deaths[bin] * keep + news.deaths[bin];
            self.exposure[bin] = self.exposure[bin] * keep + news.exposure[bin];
        }
    }

    /// The death rate in each bin. Without evidence, data is taken to have its age plus the guessed
    /// life left, or to go on dying nearly as fast as it did in the bin before if that is faster. So
    /// the oldest data, whose age nothing has reached yet, does not pass for longer-lived than the rest.
    pub fn rates(&self, guess: Guess) -> Rates {
        let mut rate = 0.0;
        std::array::from_fn(|bin| {
            let (start, end) = bounds(bin);
            let guessed_rate = (guess.life + start).recip().max(rate * CARRIED_ON);
            let guessed_exposure = f64::from(guess.weight) * (end - start).min(guess.life + start);
            rate = (f64::from(self.deaths[bin]) + guessed_exposure * guessed_rate)
                / (f64::from(self.exposure[bin]) + guessed_exposure);
            rate as f32
        })
    }
}

/// The death rate at an age, between those of the two bins whose middles are nearest.
pub fn rate_at(rates: &Rates, age: f64) -> f64 {
    let position = ((age / FIRST_AGE).log2() + 0.5).clamp(0.0, (BINS - 1) as f64);
    let bin = (position as usize).min(BINS - 2);
    let (below, above) = (f64::from(rates[bin]), f64::from(rates[bin + 1]));
    below + (above - below) * (position - bin as f64)
}

/// The age by which half of the data has died.
pub fn median_life(evidence: &Evidence, guess: Guess) -> f64 {
    time_until(&evidence.rates(guess), 0, |odds, _| odds >= 1.0)
}

/// How long a zone that held only this data, now at the start of `bin`, would wait for GC: the time
/// until its Cost-Benefit score, the odds of garbage times the zone's age, reaches `typical_victim_score`.
///
/// This sorts data better than its mean life does. Data of which most dies at once and a little
/// lives for ever has a long mean life, yet its zone is ready to collect early.
pub fn wait(rates: &Rates, bin: usize, typical_victim_score: f64) -> f64 {
    time_until(rates, bin, |odds, time| odds * time >= typical_victim_score)
}

/// The time from the start of bin `from` until `reached` first returns true. It is given the odds
/// that a block has died by then, and the time.
fn time_until(rates: &Rates, from: usize, reached: impl Fn(f64, f64) -> bool) -> f64 {
    let (origin, mut hazard) = (bounds(from).0, 0.0);
    for (bin, &rate) in rates.iter().enumerate().skip(from) {
        let ((start, end), rate) = (bounds(bin), f64::from(rate));
        let reached = |age: f64| reached((hazard + rate * (age - start)).exp_m1(), age - origin);
        if reached(end) {
            let (mut early, mut late) = (start, end);
            for _ in 0..8 {
                let middle = early.midpoint(late);
                *(if reached(middle) { &mut late } else { &mut early }) = middle;
            }
            return late - origin;
        }
        hazard += rate * (end - start);
    }
    FOREVER
}
