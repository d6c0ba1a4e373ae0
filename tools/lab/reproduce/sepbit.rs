//! The SepBIT paper's figures for Zipf workloads over 10 GiB.

use super::{Basis, Figure, Tolerance};
use crate::model::sepbit::Zipf;

const GIB: f64 = (1 << 18) as f64;
/// Table 1: the exponent, and the percentage of writes that goes to the top 20% of the blocks.
const TABLE_1: [(f64, f64); 6] =
    [(0.0, 20.0), (0.2, 27.6), (0.4, 38.1), (0.6, 52.4), (0.8, 71.1), (1.0, 89.5)];

pub fn figures() -> Vec<Figure> {
    let zipf = |alpha| Zipf::new(10 * GIB as usize, alpha);
    let (skewed, uniform) = (zipf(1.0), zipf(0.0));
    let table = TABLE_1
        .map(|(alpha, share)| (format!("top 20% at α = {alpha}"), share, zipf(alpha).top(0.2)));
    let probabilities = [
        (
            "u ≤ 0.25 GiB given v ≤ 4 GiB, α = 1",
            77.1,
            skewed.short_after_short(0.25 * GIB, 4.0 * GIB),
        ),
        ("u ≤ 1 GiB given v ≤ 4 GiB, α = 0", 9.5, uniform.short_after_short(GIB, 4.0 * GIB)),
        ("r ≤ 8 GiB given g = 2 GiB, α = 1", 41.2, skewed.short_residual(2.0 * GIB, 8.0 * GIB)),
        ("r ≤ 8 GiB given g = 32 GiB, α = 1", 14.9, skewed.short_residual(32.0 * GIB, 8.0 * GIB)),
    ];
    let rows = table
        .into_iter()
        .chain(probabilities.map(|(name, published, chance)| (name.into(), published, chance)));
    rows.map(|(name, published, share)| {
        Figure::new(name, Basis::Paper, published, 100.0 * share, Tolerance::Absolute(0.1))
    })
    .collect()
}
