//! The victim policies by name.

use std::num::NonZeroUsize;

use super::{Mdc, Victim, age, cbe, cost_benefit, gra, greedy};

/// The names that [`by_name`] knows. `D` stands for a number from 1 up.
pub const NAMES: &[&str] =
    &["cbe", "cost-benefit", "cost-benefit-sqrt", "greedy", "mdc", "age", "random", "gra:D"];

/// Makes the policy of that name.
pub fn by_name(name: &str) -> Option<Box<dyn Victim>> {
    Some(match name {
        "cbe" => Box::new(cbe::Cbe),
        "cost-benefit" => Box::new(cost_benefit::CostBenefit::Age),
        "cost-benefit-sqrt" => Box::new(cost_benefit::CostBenefit::RootOfAge),
        "greedy" => Box::new(greedy::Greedy),
        "age" => Box::new(age::OldestFirst),
        "mdc" => Box::new(Mdc::Estimated),
        "random" => Box::new(gra::Gra::new(NonZeroUsize::MAX)),
        _ => Box::new(gra::Gra::new(name.strip_prefix("gra:")?.parse().ok()?)),
    })
}
