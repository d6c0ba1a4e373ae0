//! The BHB-DP thesis's ranking. Its traces are private, so each step of the ranking is tried on
//! others, with its seven classes, its 15% threshold and CBE.

use anyhow::Result;

use super::{Basis, Figure, Tolerance};
use crate::sim::{self, Config, Job, Space};
use crate::synthetic::{Synthetic, standard_shapes};
use crate::trace::TraceArgs;
use crate::workload::Workload;

/// Table 4.3, worst first. Its "Normal" separates only user writes from copies, as SepGC does.
const TABLE: [(&str, f64); 7] = [
    ("sepgc", 2.008),
    ("warcip", 1.639),
    ("sepbit", 1.615),
    ("bhb-dp-pre", 1.493),
    ("bhb-dp", 1.309),
    ("fk", 1.206),
    ("zb-opt", 1.017),
];
/// Rows of [`TABLE`], the better first: each neighbouring pair, then BHB-DP against SepBIT.
const PAIRS: [(usize, usize); 7] = [(1, 0), (2, 1), (3, 2), (4, 3), (5, 4), (6, 5), (4, 2)];

pub fn figures(quick: bool, traces: &[TraceArgs]) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for trace in traces {
        figures.extend(rank(&trace.name(), &Workload::read(trace)?)?);
    }
    for (name, shape) in standard_shapes().into_iter().take(if quick { 1 } else { usize::MAX }) {
        figures.extend(rank(name, &Synthetic::new(shape).workload()?)?);
    }
    Ok(figures)
}

fn rank(trace: &str, workload: &Workload) -> Result<[Figure; PAIRS.len()]> {
    let config = Config { classes: Some(7), ..Config::new(512, Space::Threshold(0.15)) };
    let outcomes =
        sim::run_all(workload, &TABLE.map(|(placement, _)| Job::new(placement, "cbe", config)))?;
    Ok(PAIRS.map(|(better, worse)| {
        let [ours, theirs] = [better, worse].map(|row| outcomes[row].write_amplification);
        let name = format!(
            "{trace}, {} ({ours:.3}) against {} ({theirs:.3})",
            TABLE[better].0, TABLE[worse].0
        );
        Figure::new(
            name,
            Basis::OtherTraces,
            TABLE[better].1 / TABLE[worse].1,
            ours / theirs,
            Tolerance::BelowOne,
        )
    }))
}
