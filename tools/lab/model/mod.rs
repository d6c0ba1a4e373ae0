//! The papers' analytical models.

pub mod locality;
pub mod mdc;
pub mod sepbit;
pub mod tiers;
mod uniform;

/// Where `rising` crosses zero between `low` and `high`, or the nearer end if it does not.
pub fn root(mut low: f64, mut high: f64, rising: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..52 {
        let middle = (low + high) / 2.0;
        if rising(middle) < 0.0 { low = middle } else { high = middle }
    }
    (low + high) / 2.0
}
