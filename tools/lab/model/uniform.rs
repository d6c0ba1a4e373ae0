//! Uniform updates, on which the models of skewed updates build.

use super::root;

/// The victims' garbage proportion at a fill factor. It is equation 4 of Lomet and Luo.
pub fn emptiness(fill: f64) -> f64 {
    root(0.0, 1.0, |emptiness| emptiness + (-emptiness / fill).exp_m1())
}
