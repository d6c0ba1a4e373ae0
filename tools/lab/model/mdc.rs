//! Sections 2 and 3 of Lomet and Luo, "Efficiently Reclaiming Space in a Log Structured Store".
//! Their cost counts reads as well as writes, so it is twice the write amplification.

use super::locality;
pub use super::uniform::emptiness;
use crate::synthetic::Tier;

/// Section 3.2: the cost of keeping `tiers` apart, each with its share in `split` of the slack.
pub fn separated_cost(fill: f64, tiers: &[Tier], split: &[f64]) -> f64 {
    2.0 * (1.0 + locality::grouped_copies(tiers, 1.0 / fill - 1.0, split))
}

pub fn best_split(fill: f64, tiers: &[Tier]) -> Vec<f64> {
    locality::best_split(tiers, 1.0 / fill - 1.0)
}
