//! Measures how well a volume uses a drive that has several zones at work at once.
//! `tools/bench/busy-drive` runs it.

mod lsm;
mod model;
mod reads;
mod rig;
mod writes;

use anyhow::{Result, ensure};

type Case = fn() -> Result<()>;

const CASES: [(&str, Case); 5] = [
    ("classes", writes::classes),
    ("syncs", writes::syncs),
    ("overwrites", writes::overwrites),
    ("finishes", lsm::finishes),
    ("reads", reads::threads),
];

fn main() -> Result<()> {
    let (chosen, names): (Vec<_>, _) = (std::env::args().skip(1).collect(), CASES.map(|c| c.0));
    let known = chosen.iter().all(|name| names.contains(&name.as_str()));
    ensure!(known, "usage: busy-drive [CASE...], with cases from: {}", names.join(", "));
    let wanted = |name: &str| chosen.is_empty() || chosen.iter().any(|other| other == name);
    CASES.into_iter().filter(|(name, _)| wanted(name)).try_for_each(|(_, case)| case())
}
