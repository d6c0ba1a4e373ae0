//! Results of the SepBIT authors' simulator (github.com/fallfish/sepbit, commit 1e4b664) on
//! traces of `zonal-lab gen`, with zones of 512 blocks and a garbage threshold of 15%.

use anyhow::Result;

use super::{Basis, Figure, Tolerance};
use crate::sim::{self, Config, Job, Space};
use crate::synthetic::{Shape, Synthetic, Tier, standard_shapes};

const VICTIMS: [&str; 2] = ["greedy", "cost-benefit-sqrt"];
/// A trace, a placement, and the write amplification with each of [`VICTIMS`].
const RESULTS: &[(&str, &str, [f64; 2])] = &[
    ("zipf0.6", "nosep", [3.5508, 3.5526]),
    ("zipf0.6", "sepgc", [3.3900, 3.3228]),
    ("zipf0.6", "sepbit", [3.3147, 3.1745]),
    ("zipf0.6", "dac", [3.2181, 3.0533]),
    ("zipf0.6", "warcip", [3.3452, 3.2120]),
    ("zipf0.6", "fk", [3.0178, 3.0091]),
    ("zipf0.99", "nosep", [4.6037, 4.5991]),
    ("zipf0.99", "sepgc", [3.4712, 2.4808]),
    ("zipf0.99", "sepbit", [2.5172, 2.1321]),
    ("zipf0.99", "dac", [2.4082, 2.0014]),
    ("zipf0.99", "warcip", [3.1158, 2.3461]),
    ("zipf0.99", "fk", [2.3623, 2.0432]),
    ("zipf0.99", "sfs", [2.7718, 1.9520]),
    ("zipf0.99", "multilog", [2.7262, 2.1845]),
    ("zipf0.99", "fadac", [2.3134, 1.9079]),
    ("zipf0.99", "eti", [2.7768, 2.3053]),
    ("hotcold", "nosep", [3.5646, 3.5444]),
    ("hotcold", "sepgc", [3.4709, 3.0376]),
    ("hotcold", "sepbit", [3.3505, 2.8402]),
    ("hotcold", "dac", [3.4487, 2.8682]),
    ("hotcold", "warcip", [3.4219, 2.9109]),
    ("hotcold", "fk", [3.1673, 3.1002]),
    ("shift", "nosep", [3.9702, 3.8598]),
    ("shift", "sepgc", [3.5302, 2.5834]),
    ("shift", "sepbit", [3.3104, 2.3679]),
    ("shift", "dac", [3.4603, 2.5213]),
    ("shift", "warcip", [3.4997, 2.5277]),
    ("shift", "fk", [3.2509, 2.7999]),
    ("clustered", "multiqueue", [2.2729, 2.2459]),
    ("clustered", "sfr", [2.1996, 2.2226]),
];

/// `gen hotcold --hot-writes 0.98 --hot-blocks 0.05 --clustered --no-fill`. Where hot blocks are
/// scattered, all chunks are alike, and no check could tell MultiQueue or SFR from SepGC.
fn clustered() -> Synthetic {
    let shape = Shape::Tiers(Tier { writes: 0.98, blocks: 0.05 }.and_rest());
    Synthetic { clustered: true, fill: false, ..Synthetic::new(shape) }
}

pub fn figures(quick: bool) -> Result<Vec<Figure>> {
    let config = Config::new(512, Space::Threshold(0.15));
    let mut figures = Vec::new();
    let standard = standard_shapes().map(|(trace, shape)| (trace, Synthetic::new(shape)));
    let standard = standard.into_iter().take(if quick { 1 } else { usize::MAX });
    for (trace, synthetic) in standard.chain([("clustered", clustered())]) {
        let rows =
            RESULTS.iter().filter(|row| row.0 == trace).flat_map(|&(_, placement, results)| {
                let jobs = VICTIMS.map(|victim| Job::new(placement, victim, config));
                jobs.into_iter().zip(results).skip(quick.into())
            });
        let (jobs, expected): (Vec<_>, Vec<_>) = rows.unzip();
        let outcomes = sim::run_all(&synthetic.workload()?, &jobs)?;
        figures.extend(outcomes.iter().zip(expected).map(|(outcome, expected)| {
            // The SepBIT paper itself defines these five. The rest leave room for choice.
            let defined = ["nosep", "sepgc", "sepbit", "dac", "fk"].contains(&&*outcome.placement);
            let name = format!("{trace}, {}, {}", outcome.placement, outcome.victim);
            let tolerance = Tolerance::Percent(if defined { 2.0 } else { 5.0 });
            Figure::new(
                name,
                Basis::AuthorsSimulator,
                expected,
                outcome.write_amplification,
                tolerance,
            )
        }));
    }
    Ok(figures)
}
