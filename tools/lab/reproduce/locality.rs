//! The locality paper's model against the figures that the paper prints, and simulation against
//! that model. The paper gives its own simulations only as a plot.

use anyhow::Result;

use super::{Basis, Figure, Tolerance};
use crate::model::locality::{self, Model};
use crate::sim::{self, Config, Job, Space};
use crate::synthetic::{EIGHTY_TWENTY, Shape, Synthetic, Tier};

const ZONES: usize = 8192;
const ZONE_BLOCKS: u32 = 64;
const MILLIONS_WRITTEN: f64 = 5.0;
const WARMUP: u64 = 500_000;

fn model(tiers: Vec<Tier>) -> Model {
    Model { zones: ZONES as f64, spare: 0.1, active: 0.1, tiers }
}

pub fn figures(quick: bool) -> Result<Vec<Figure>> {
    let skewed = model(EIGHTY_TWENTY.and_rest());
    let even = model(Tier { writes: 0.8, blocks: 0.8 }.and_rest());
    let greedy = |model: &Model| MILLIONS_WRITTEN * locality::copies(model.limit(1.0).0);
    let split = locality::best_split(&skewed.tiers, skewed.spare_per_active());
    let grouped = MILLIONS_WRITTEN
        * locality::grouped_copies(&skewed.tiers, skewed.spare_per_active(), &split);
    let rows = [
        ("greedy, no skew, model", 1.063, greedy(&even), 0.001),
        ("greedy, skewed, model", 2.314, greedy(&skewed), 0.001),
        ("grouping, skewed, model", 0.53, grouped, 0.005),
        ("best share of spare space, hot", 0.432, split[0], 0.001),
        ("best share of spare space, cold", 0.568, split[1], 0.001),
    ];
    let figure = |(name, published, measured, most): (&str, _, _, _)| {
        Figure::new(name.into(), Basis::Paper, published, measured, Tolerance::Absolute(most))
    };
    let mut figures: Vec<_> = rows.map(figure).into();

    figures.extend(simulate("skewed", &skewed, Some(grouped), quick)?);
    if !quick {
        let tiers = [(0.4, 0.2), (0.3, 0.2), (0.2, 0.3), (0.1, 0.3)];
        let fine = model(tiers.map(|(writes, blocks)| Tier { writes, blocks }).into());
        figures.extend(simulate("fine-grained", &fine, None, quick)?);
    }
    Ok(figures)
}

/// A quick run writes a tenth as much, and scales its count up.
fn simulate(name: &str, model: &Model, grouped: Option<f64>, quick: bool) -> Result<Vec<Figure>> {
    let blocks = (model.zones * (1.0 - model.spare) * f64::from(ZONE_BLOCKS)) as u32;
    let writes = WARMUP + (MILLIONS_WRITTEN * if quick { 1e5 } else { 1e6 }) as u64;
    let shape = Shape::Tiers(model.tiers.clone());
    let workload =
        Synthetic { blocks, active: model.active, writes, ..Synthetic::new(shape) }.workload()?;
    let device = Config::new(ZONE_BLOCKS, Space::Zones(ZONES));
    let config = Config { warmup: u64::from(blocks) + WARMUP, free_zones: 1, ..device };

    let active = model.active_zones() as usize;
    let windows = match quick {
        true => vec![1, active / 2, ZONES],
        false => vec![1, active / 4, active / 2, active * 3 / 4, active, 2 * active, ZONES],
    };
    let gra = windows.into_iter().map(|window| {
        // Only a wide window reaches zones with no garbage, and the rest run faster without them.
        let job = Job::new(
            "nosep",
            &format!("gra:{window}"),
            Config { offer_all: window >= active, ..config },
        );
        (job, MILLIONS_WRITTEN * locality::copies(model.general(window as f64)))
    });
    // Theorem 5 takes Greedy to be oldest first. With zones this small, Greedy itself copies a tenth less.
    let grouping = grouped.map(|copies| (Job::new("grouping", "age", config), copies));
    let (jobs, predicted): (Vec<_>, Vec<_>) = gra.chain(grouping).unzip();
    let outcomes = sim::run_all(&workload, &jobs)?;
    let figures = outcomes.iter().zip(predicted).map(|(outcome, predicted)| {
        let name = format!("{name}, {}, {}", outcome.placement, outcome.victim);
        let copied = MILLIONS_WRITTEN * (outcome.write_amplification - 1.0);
        Figure::new(name, Basis::OwnModel, predicted, copied, Tolerance::Percent(7.0))
    });
    Ok(figures.collect())
}
