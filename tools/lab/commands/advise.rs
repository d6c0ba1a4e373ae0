//! `zonal-lab model TRACE`: how much spare space a workload needs.

use anyhow::{Result, ensure};
use serde::Serialize;
use zonal::Options;

use crate::model::locality::{self, Model};
use crate::model::tiers::Tiers;
use crate::output;
use crate::sim::{self, Config, Job, Space};
use crate::trace::{Reading, TraceArgs};
use crate::workload::Workload;

const RESERVES: [u8; 9] = [5, 7, 10, 15, 20, 25, 30, 40, 50];
/// The working set is simulated as about this many zones.
const ZONES: usize = 512;
/// Smaller zones than this let GC find emptier victims than any real device has.
const FAIR_ZONE_BLOCKS: u32 = 64;
const TIERS: usize = 6;

#[derive(clap::Args)]
#[group(id = "advice")]
pub struct Args {
    #[command(flatten)]
    pub reading: Reading,
    /// The highest write amplification that the advice may lead to
    #[arg(long, value_name = "WA", default_value_t = 2.0)]
    target: f64,
}

/// The write amplification of a full volume.
#[derive(Serialize)]
struct Row {
    reserve_percent: u8,
    /// Theorem 2.
    one_stream: f64,
    /// Theorem 5.
    grouped: f64,
    simulated: f64,
}

pub fn run(trace: &TraceArgs, args: &Args, json: bool) -> Result<()> {
    ensure!(args.target >= 1.0, "write amplification is never below 1; raise --target");
    let workload = Workload::read(trace)?;
    let working_set = workload.addresses.len();
    ensure!(
        working_set >= ZONES,
        "the working set is only {working_set} blocks; give a trace with {ZONES} or more"
    );
    if workload.writes < 3 * working_set as u64 {
        eprintln!(
            "the trace writes its working set under 3 times, so GC may not settle; prefer a longer one"
        );
    }
    let zone_blocks = (working_set / ZONES) as u32;
    if zone_blocks < FAIR_ZONE_BLOCKS {
        eprintln!(
            "the working set is so small that the simulation is optimistic; prefer a larger one"
        );
    }
    let jobs = RESERVES.map(|reserve| {
        let space = Space::filled(1.0 - f64::from(reserve) / 100.0, working_set, zone_blocks);
        // Nothing is copied until the spare space has been written once, so that part is not counted.
        let config = Config {
            prefill: true,
            warmup: workload.writes / 3,
            ..Config::new(zone_blocks, space)
        };
        let Options { placement, victim, .. } = Options::default();
        Job::new(&placement, &victim, config)
    });
    let tiers = Tiers::fit(&workload.frequencies, TIERS).shares;
    let outcomes = sim::run_all(&workload, &jobs)?;
    let rows = RESERVES.into_iter().zip(outcomes).map(|(reserve_percent, outcome)| {
        let spare = f64::from(reserve_percent) / 100.0;
        let model = Model { zones: outcome.zones as f64, spare, active: 1.0, tiers: tiers.clone() };
        let split = locality::best_split(&tiers, model.spare_per_active());
        Row {
            reserve_percent,
            one_stream: 1.0 + locality::copies(model.limit(1.0).0),
            grouped: 1.0 + locality::grouped_copies(&tiers, model.spare_per_active(), &split),
            simulated: outcome.write_amplification,
        }
    });
    let rows: Vec<Row> = rows.collect();
    let advice =
        rows.iter().find(|row| row.simulated <= args.target).map(|row| row.reserve_percent);
    if json {
        return output::json(
            &serde_json::json!({"reserve_percent": advice, "tiers": tiers, "write_amplification": rows}),
        );
    }

    let cells = rows.iter().map(|row| {
        let [one, grouped, simulated] =
            [row.one_stream, row.grouped, row.simulated].map(|n| format!("{n:.2}"));
        [format!("{}%", row.reserve_percent), one, grouped, simulated]
    });
    let Options { placement, victim, .. } = Options::default();
    let simulated = format!("simulated, {placement} and {victim}");
    output::table(["reserve", "WA: model, one stream", "model, grouped", &simulated], 0, cells)?;
    let target = args.target;
    output::line(match advice {
        Some(reserve) => format!(
            "\nTo keep write amplification at or below {target} when the volume is full: mkfs-zonal --reserve {reserve}"
        ),
        None => format!(
            "\nNo reserve up to 50% keeps write amplification at or below {target}; raise --target."
        ),
    })
}
