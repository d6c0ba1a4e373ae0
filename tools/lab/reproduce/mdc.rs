//! The MDC paper's results with exact update frequencies, by formula and by simulation.

use anyhow::Result;

use super::{Basis, Figure, Tolerance};
use crate::model::mdc;
use crate::sim::{self, Config, Job, Space};
use crate::synthetic::{Shape, Synthetic, Tier};

const ZONES: u32 = 2048;
const ZONE_BLOCKS: u32 = 512;
/// The fill factor, and the victims' emptiness under uniform updates.
const TABLE_1: [(f64, f64); 17] = [
    (0.975, 0.048),
    (0.95, 0.097),
    (0.9, 0.192),
    (0.85, 0.283),
    (0.8, 0.370),
    (0.75, 0.453),
    (0.7, 0.532),
    (0.65, 0.606),
    (0.6, 0.675),
    (0.55, 0.738),
    (0.5, 0.796),
    (0.45, 0.847),
    (0.4, 0.892),
    (0.35, 0.929),
    (0.3, 0.959),
    (0.25, 0.980),
    (0.2, 0.993),
];
const TABLE_2_FILL: f64 = 0.8;
/// m, where m% of the updates go to (100 - m)% of the data, and the cost.
const TABLE_2: [(u8, f64); 5] = [(90, 2.96), (80, 3.99), (70, 4.76), (60, 5.23), (50, 5.38)];

pub fn figures(quick: bool) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (fill, published) in TABLE_1 {
        let tolerance = Tolerance::Percent(if fill == TABLE_1[0].0 { 4.0 } else { 3.0 });
        let figure = |how, measured| {
            Figure::new(
                format!("E at F = {fill}, {how}"),
                Basis::Paper,
                published,
                measured,
                tolerance,
            )
        };
        figures.push(figure("formula", mdc::emptiness(fill)));
        if !quick || fill == 0.5 {
            let outcome = simulate(fill, Shape::Uniform, 2)?;
            figures.push(figure("simulated", outcome.victim_garbage.unwrap_or(0.0)));
        }
    }
    for (m, published) in TABLE_2 {
        let tiers =
            Tier { writes: f64::from(m) / 100.0, blocks: f64::from(100 - m) / 100.0 }.and_rest();
        let figure = |how, measured| {
            Figure::new(
                format!("cost at {m}:{}, {how}", 100 - m),
                Basis::Paper,
                published,
                measured,
                Tolerance::Percent(3.0),
            )
        };
        let split = mdc::best_split(TABLE_2_FILL, &tiers);
        figures.push(figure("formula", mdc::separated_cost(TABLE_2_FILL, &tiers, &split)));
        if !quick || m == 80 {
            // Cold data takes several passes to settle.
            let outcome = simulate(TABLE_2_FILL, Shape::Tiers(tiers), if quick { 2 } else { 6 })?;
            figures.push(figure("simulated", 2.0 * outcome.write_amplification));
        }
    }
    Ok(figures)
}

/// Writes the device `passes` times to warm up, and as often again to measure.
fn simulate(fill: f64, shape: Shape, passes: u64) -> Result<sim::Outcome> {
    let warmup = passes * u64::from(ZONES * ZONE_BLOCKS);
    let blocks = (fill * f64::from(ZONES * ZONE_BLOCKS)) as u32;
    let workload = Synthetic { blocks, writes: 2 * warmup, ..Synthetic::new(shape) }.workload()?;
    let device = Config::new(ZONE_BLOCKS, Space::Zones(ZONES as usize));
    let config = Config { warmup: u64::from(blocks) + warmup, offer_all: true, ..device };
    Ok(sim::run_all(&workload, &[Job::new("mdc-opt", "mdc", config)])?.remove(0))
}
