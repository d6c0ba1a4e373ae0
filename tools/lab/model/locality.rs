//! Theorems 1 to 5 of Li et al., "Impact of Data Locality on Garbage Collection in SSDs: A General
//! Analytical Study". The paper's blocks and pages are our zones and blocks.
//!
//! Theorems 1 to 4 give C̄(d) / k, the share of a victim that is alive. [`copies`] turns that into
//! blocks copied for each block written.

use super::{root, uniform};
use crate::synthetic::Tier;

#[derive(Clone, Debug)]
pub struct Model {
    /// N.
    pub zones: f64,
    /// S, the share of the device that holds no live data.
    pub spare: f64,
    /// f_a, the share of the live data that is ever overwritten.
    pub active: f64,
    /// r and f, within the active data.
    pub tiers: Vec<Tier>,
}

pub fn copies(live: f64) -> f64 {
    live / (1.0 - live)
}

impl Model {
    /// N_a.
    pub fn active_zones(&self) -> f64 {
        self.zones * ((1.0 - self.spare) * self.active + self.spare) - 1.0
    }

    /// The spare space, as a multiple of the active data.
    pub fn spare_per_active(&self) -> f64 {
        self.spare / ((1.0 - self.spare) * self.active)
    }

    /// Theorem 1: GRA with any window, on a finite device.
    pub fn general(&self, window: f64) -> f64 {
        let active_zones = self.active_zones();
        let d = window.min(active_zones);
        let live = self.solve(|a| {
            let p = (a / (active_zones + 1.0)).min(1.0);
            (1.0 + p * d) / (1.0 - p).powf(active_zones - d) - 1.0
        });
        (d * live + (window - d)) / window
    }

    /// The limit for a large device that applies to `window`, and the number of its theorem.
    pub fn limit(&self, window: f64) -> (f64, u8) {
        let alpha = window / self.active_zones();
        match alpha {
            _ if window == 1.0 => (self.solve(f64::exp_m1), 2),
            1.0.. => (1.0 - self.zones * self.spare / window, 3),
            _ => (self.solve(|a| (1.0 + alpha * a) * ((1.0 - alpha) * a).exp() - 1.0), 4),
        }
    }

    /// Equations 5, 6 and 9 differ only in the divisor, as a function of A_i.
    fn solve(&self, divisor: impl Fn(f64) -> f64) -> f64 {
        let fill = 1.0 / (1.0 + self.spare_per_active());
        root(0.0, 1.0, |live| {
            let kept = |tier: &Tier| {
                let written = tier.writes * (1.0 - live);
                written / divisor(written / (fill * tier.blocks))
            };
            live - self.tiers.iter().map(kept).sum::<f64>()
        })
    }
}

/// Theorem 5: copies for each write when each tier has its own region, with its share in `split`
/// of the `spare` space. That is given as a multiple of the tiers' data.
pub fn grouped_copies(tiers: &[Tier], spare: f64, split: &[f64]) -> f64 {
    // Corollary 1's Lambert function solves the same equation as `emptiness`.
    let of_tier = |(tier, share): (&Tier, &f64)| {
        tier.writes * copies(1.0 - uniform::emptiness(tier.blocks / (tier.blocks + spare * share)))
    };
    tiers.iter().zip(split).map(of_tier).sum()
}

/// The split with the fewest [`grouped_copies`]: the one where more space would save as much in
/// any region as in any other.
pub fn best_split(tiers: &[Tier], spare: f64) -> Vec<f64> {
    // The logarithm of the derivative of -writes / E by the tier's spare space, where
    // 1 - E = exp(-E × size) and size is the region's over its data.
    let saving = |tier: &Tier, share: f64| {
        let size = 1.0 + spare * share / tier.blocks;
        let emptiness = uniform::emptiness(1.0 / size);
        let slope = emptiness * (1.0 - size * (1.0 - emptiness)).max(f64::MIN_POSITIVE);
        (tier.writes / tier.blocks / slope).ln() - emptiness * size
    };
    let split = |price: f64| {
        tiers.iter().map(move |tier| root(0.0, 1.0, |share| price - saving(tier, share)))
    };
    let price = root(-1e7, 100.0, |price| 1.0 - split(price).sum::<f64>());
    let total: f64 = split(price).sum();
    split(price).map(|share| share / total).collect()
}
