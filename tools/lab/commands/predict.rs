//! `zonal-lab predict`: replays a recording on volumes of several sizes.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use zonal::cli::{parse_percent, parse_size};
use zonal::device::Geometry;
use zonal::policy::{placement, victim};
use zonal::units::BLOCK_BYTES;
use zonal::{FormatOptions, Options};

use super::sim::{choices, resolve};
use crate::files::{self, Outcome, ReadOptions, Script, Trial};
use crate::{output, parallel, plot, progress, values};

/// A recording that writes less than this many times a volume's size says little about its GC.
const FEW_TURNS: f64 = 3.0;

#[derive(clap::Args)]
pub struct Args {
    /// A recording or a RocksDB LOG, plain or compressed, or - for standard input
    #[arg(value_name = "FILE")]
    recording: PathBuf,
    /// The sizes of the devices to try
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_size, conflicts_with = "fill")]
    size: Vec<u64>,
    /// Try the devices of which the files take these shares at their peak
    #[arg(long, value_name = "F,...", value_delimiter = ',', value_parser = values::proper_share, default_value = "0.5,0.6,0.7,0.75,0.8,0.85")]
    fill: Vec<f64>,
    /// The size of a zone [default: what mkfs-zonal chooses for the smallest device]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    zone_size: Option<u64>,
    /// How much of a zone can be written [default: all]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    zone_capacity: Option<u64>,
    /// The most zones that may be active at once [default: no limit]
    #[arg(long, value_name = "N")]
    max_active: Option<u32>,
    /// The share of the data zones that is kept from users
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent, default_value_t = FormatOptions::default().reserve_percent)]
    reserve: u8,
    #[arg(long, value_name = "A,B", value_delimiter = ',', default_value = Options::default().placement, help = choices("Placement", placement::NAMES.to_vec()))]
    placement: Vec<String>,
    #[arg(long, value_name = "X,Y", value_delimiter = ',', default_value = Options::default().victim, help = choices("Victim", victim::NAMES.to_vec()))]
    victim: Vec<String>,
    #[command(flatten)]
    read: ReadOptions,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw write amplification against fill
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let is_placement = |name: &str| placement::NAMES.contains(&name);
    let placements = resolve(&args.placement, "placement", placement::NAMES.into(), is_placement)?;
    let is_victim = |name: &str| victim::by_name(name).is_some();
    let victims = resolve(&args.victim, "victim", victim::NAMES.into(), is_victim)?;
    args.plot.as_deref().map(plot::check_name).transpose()?;
    let mut format = FormatOptions::default();
    (format.zone_size, format.zone_capacity) = (args.zone_size, args.zone_capacity);
    format.max_active = args.max_active;
    // A mistake in these should not have to wait for a long recording to be read.
    format.emulated_geometry(0)?;

    let name = args.recording.display().to_string();
    let script = Script::read(&args.recording, &args.read).context(name.clone())?;
    ensure!(script.stored_bytes > 0, "{name}: it has no writes, so there is nothing to predict");
    let (written, peak) = (output::size(script.stored_bytes), output::size(script.peak_bytes));
    let summary = format!("{written} written, and {peak} in files at the peak");
    for note in [&summary].into_iter().chain(&script.notes) {
        eprintln!("{}", output::printable(&format!("{name}: {note}")));
    }

    let devices = devices(args, format, script.peak_bytes)?;
    let mut trials = Vec::new();
    for (placement, victim) in placements.iter().flat_map(|p| victims.iter().map(move |v| (p, v))) {
        trials.extend(devices.iter().map(|&(fill, geometry)| Trial {
            placement: placement.clone(),
            victim: victim.clone(),
            fill,
            geometry,
            reserve_percent: args.reserve,
        }));
    }
    let bytes = script.found_bytes.saturating_add(script.stored_bytes);
    let bar = progress::bar("replaying", Some(bytes.saturating_mul(trials.len() as u64)));
    let outcomes = parallel::map(&trials, |trial| files::replay(&script, trial, &bar));
    drop(bar);
    let outcomes = outcomes.context(name.clone())?;

    if args.json {
        output::json(&outcomes)?
    } else {
        print_table(&outcomes)?
    }
    warn(&outcomes);
    if let Some(path) = &args.plot {
        plot::save(path, &draw(args, &summary, &outcomes, devices.len()))?;
    }
    Ok(())
}

/// The fill and the zones of each device. All have zones of one size.
fn devices(args: &Args, mut format: FormatOptions, peak: u64) -> Result<Vec<(f64, Geometry)>> {
    let for_fill = |fill: &f64| (peak as f64 / fill) as u64;
    let smallest = args.size.iter().copied().min().or(args.fill.iter().map(for_fill).min());
    let zone = format.emulated_geometry(smallest.unwrap_or(0))?;
    let [size, capacity] =
        [zone.zone_size, zone.zone_capacity].map(|blocks| u64::from(blocks) * BLOCK_BYTES);
    format.zone_size = Some(size);
    let of_size = |&bytes: &u64| {
        ensure!(bytes >= size, "a device of {bytes} bytes has not even one zone; raise --size");
        Ok((peak as f64 / (bytes / size * capacity) as f64, format.emulated_geometry(bytes)?))
    };
    let of_fill = |&fill: &f64| {
        let zones = (peak as f64 / fill / capacity as f64).round().max(1.0) as u64;
        Ok((fill, format.emulated_geometry(zones.saturating_mul(size))?))
    };
    match args.size.is_empty() {
        true => args.fill.iter().map(of_fill).collect(),
        false => args.size.iter().map(of_size).collect(),
    }
}

fn print_table(outcomes: &[Outcome]) -> Result<()> {
    let head = ["placement", "victim", "fill", "device", "zones", "WA", "copying", "other"];
    let rows = outcomes.iter().map(|outcome| {
        let share = |bytes: u64| match outcome.fits {
            true => format!("{:.3}", bytes as f64 / outcome.user_bytes as f64),
            false => "-".into(),
        };
        [
            outcome.placement.clone(),
            outcome.victim.clone(),
            output::percent(outcome.fill),
            output::size(outcome.raw_bytes),
            format!("{} of {}", outcome.zones, output::size(outcome.zone_size)),
            if outcome.fits { share(outcome.device_bytes) } else { "does not fit".into() },
            share(outcome.gc_bytes),
            share(outcome.metadata_bytes + outcome.padding_bytes),
        ]
    });
    output::table(head, 2, rows)
}

fn warn(outcomes: &[Outcome]) {
    let turns = |outcome: &Outcome| outcome.user_bytes as f64 / outcome.raw_bytes as f64;
    let fewest = outcomes.iter().filter(|outcome| outcome.fits).map(turns).reduce(f64::min);
    match fewest {
        Some(turns) if turns < FEW_TURNS => eprintln!(
            "the recording writes only {turns:.1} times the largest device's size, so a longer run \
             may copy more; record until it has written {FEW_TURNS} times that"
        ),
        Some(_) => {}
        None => eprintln!("the files fit on no device; try a larger one, or smaller zones"),
    }
}

fn draw(args: &Args, summary: &str, outcomes: &[Outcome], devices: usize) -> String {
    let name = args.recording.file_name().unwrap_or_default().to_string_lossy();
    let name = if name == "-" { "a recording" } else { &name };
    let subtitle = format!("{summary}, on zones of {}", output::size(outcomes[0].zone_size));
    let curve = |outcomes: &[Outcome]| plot::Curve {
        label: format!("{}, {}", outcomes[0].placement, outcomes[0].victim),
        points: outcomes
            .iter()
            .map(|outcome| (outcome.fill, outcome.write_amplification))
            .collect(),
    };
    let curves: Vec<_> = outcomes.chunks(devices).map(curve).collect();
    plot::curves(&format!("Predicted write amplification of {name}"), &subtitle, &curves)
}
