//! BHB-DP: Algorithm 3-1 of Luo, "ZNS SSD based Write Amplification Optimization for Cloud Block
//! Storage Systems". Heat runs from 1, the hottest, to N. It depends only on a block's copies less
//! its overwrites, so that difference is the state.

use std::collections::VecDeque;

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::Clock;

// The thesis gives no values for these three. R1 and R2 are shares of the live data.
/// M: a class's lifespan is the mean over this many of its zones.
const ZONES_AVERAGED: usize = 16;
/// R1: data that is copied at this age loses its history.
const REFRESH_AGE: f64 = 0.1;
/// R2: data that is copied at this age goes straight to the coldest class.
const COLDEST_AGE: f64 = 0.4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Variant {
    Full,
    /// BHB-DP_pre: write counts alone, with no use of lifespans.
    CountsOnly,
}

/// The lifespans of a class's latest victims, from sealing to collection.
#[derive(Clone, Default)]
struct Lifespans {
    latest: VecDeque<f64>,
    mean: Option<f64>,
}

impl Lifespans {
    fn push(&mut self, lifespan: f64) {
        if self.latest.len() == ZONES_AVERAGED {
            self.latest.pop_front();
        }
        self.latest.push_back(lifespan);
        self.mean = Some(self.latest.iter().sum::<f64>() / self.latest.len() as f64);
    }
}

pub struct BhbDp {
    variant: Variant,
    /// N.
    coldest: i32,
    /// C, the heat of new data.
    default: i32,
    lifespans: Vec<Lifespans>,
}

impl BhbDp {
    pub fn new(variant: Variant, setup: &Setup) -> BhbDp {
        let classes = setup.classes_or(7);
        let coldest = i32::from(classes);
        let lifespans = vec![Lifespans::default(); classes.into()];
        BhbDp { variant, coldest, default: (coldest - 2).max(1), lifespans }
    }

    fn place(&self, balance: i32, lifespan: f64) -> Placed {
        let mut heat = balance.saturating_add(self.default).clamp(1, self.coldest);
        let outlived = self.lifespans[heat as usize - 1].mean.is_some_and(|mean| lifespan > mean);
        if self.variant == Variant::Full && heat < self.default && outlived {
            heat += 1;
        }
        Placed { class: Class(heat as u8 - 1), state: balance as u32, ..Placed::default() }
    }
}

impl Placement for BhbDp {
    fn classes(&self) -> u8 {
        self.coldest as u8
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let Some(Stored { stamp, .. }) = replaced else { return self.place(0, 0.0) };
        self.place((stamp.state as i32).saturating_sub(1), run.now.since(stamp.written) as f64)
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        let (age, live) = (run.now.since(stamp.written) as f64, run.live_blocks as f64);
        let balance = match self.variant {
            Variant::Full if age > COLDEST_AGE * live => self.coldest - self.default,
            Variant::Full if age > REFRESH_AGE * live => 1,
            _ => (stamp.state as i32).saturating_add(1),
        };
        self.place(balance, age)
    }

    fn collecting(&mut self, victim: &ZoneView, now: Clock) {
        if let Some(lifespans) = self.lifespans.get_mut(usize::from(victim.class.0)) {
            lifespans.push(now.since(victim.sealed) as f64);
        }
    }

    fn save(&self) -> Vec<u8> {
        let classes = self.lifespans.iter().zip(0u8..);
        let pairs = classes.flat_map(|(lifespans, class)| {
            lifespans.latest.iter().map(move |&lifespan| [class.into(), lifespan])
        });
        super::saved::encode_reals(pairs.flatten())
    }

    fn load(&mut self, saved: &[u8]) {
        for &[class, lifespan] in super::saved::decode_reals(saved).as_chunks().0 {
            if let Some(lifespans) = self.lifespans.get_mut(class as usize) {
                lifespans.push(lifespan);
            }
        }
    }
}
