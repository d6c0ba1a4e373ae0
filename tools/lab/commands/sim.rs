//! `zonal-lab sim`: compares policies on a trace.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use zonal::Options;
use zonal::policy::victim;
use zonal::units::BLOCK_BYTES;

use crate::sim::{self, Config, Job, Outcome, Space};
use crate::trace::TraceArgs;
use crate::workload::Workload;
use crate::{output, plot, values};

/// The window that `--victim all` gives GRA.
const SAMPLE_WINDOW: &str = "16";
/// The open zones that the default placement gets on a device with no room for all of its classes.
const FEW_STREAMS: u8 = 6;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: TraceArgs,
    #[arg(long, value_name = "A,B", value_delimiter = ',', help = placement_help())]
    placement: Vec<String>,
    #[arg(long, value_name = "X,Y", value_delimiter = ',', default_value = Options::default().victim, help = choices("Victim", victim::NAMES.to_vec()))]
    victim: Vec<String>,
    /// The data that a zone holds
    #[arg(long = "zone-size", value_name = "SIZE", default_value = "2M", value_parser = values::blocks)]
    zone_blocks: u32,
    /// Fix the device at working set / F, open zones included, and collect when free zones run low
    #[arg(long, value_name = "F", value_parser = values::proper_share, group = "space")]
    fill: Option<f64>,
    /// Like --fill, but give the number of zones
    #[arg(long, value_name = "N", group = "space", value_parser = clap::value_parser!(u32).range(1..=1 << 26))]
    zones: Option<u32>,
    /// Let the device grow, and collect when this share of it is garbage [default: 0.15]
    #[arg(long, value_name = "G", value_parser = values::proper_share, group = "space")]
    garbage_threshold: Option<f64>,
    /// First write the working set once in address order, uncounted
    #[arg(long)]
    prefill: bool,
    /// Leave the trace's first block writes out of the counts
    #[arg(long, value_name = "BLOCKS", default_value_t = 0)]
    warmup: u64,
    /// The number of classes, in policies that have a choice
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(Config::MAX_STREAMS)))]
    classes: Option<u8>,
    /// How many zones can be open at once; further classes share with their neighbours
    #[arg(long, value_name = "N", default_value_t = Config::MAX_STREAMS, value_parser = clap::value_parser!(u8).range(1..))]
    streams: u8,
    /// Hold back at most this many zones of writes in a sort buffer [default: 16 for mdc]
    #[arg(long, value_name = "ZONES")]
    sort_buffer: Option<u32>,
    /// How many zones of a fixed device GC keeps free
    #[arg(long, value_name = "N", default_value_t = Config::FREE_ZONES as u16, value_parser = clap::value_parser!(u16).range(1..))]
    free_zones: u16,
    /// Let GC choose any sealed zone, even one below the threshold or with no garbage
    #[arg(long)]
    offer_all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw the comparison
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

pub fn choices(kind: &str, names: Vec<&str>) -> String {
    format!("{kind} policies, or all: {}", names.join(", "))
}

fn placement_help() -> String {
    let default = Options::default().placement;
    format!("{} [default: {default}]", choices("Placement", sim::placement_names()))
}

/// Expands `all`, and refuses what is not `valid`.
pub fn resolve(
    given: &[String],
    kind: &str,
    known: Vec<&str>,
    valid: impl Fn(&str) -> bool,
) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for name in given.iter().map(|name| name.trim().to_lowercase()) {
        if name == "all" {
            names.extend(known.iter().map(|name| name.replace('D', SAMPLE_WINDOW)));
        } else {
            ensure!(
                valid(&name),
                "there is no {kind} policy {name:?}; choose from {}",
                known.join(", ")
            );
            names.push(name);
        }
    }
    Ok(names)
}

pub fn run(args: &Args) -> Result<()> {
    let known = sim::placement_names();
    let default = [Options::default().placement];
    let given = if args.placement.is_empty() { &default[..] } else { &args.placement };
    let placements = resolve(given, "placement", known.clone(), |name| known.contains(&name))?;
    let victims = resolve(&args.victim, "victim", victim::NAMES.to_vec(), |name| {
        victim::by_name(name).is_some()
    })?;
    args.plot.as_deref().map(plot::check_name).transpose()?;
    let workload = Workload::read(&args.trace)?;
    let space = match (args.fill, args.zones) {
        (Some(fill), _) => Space::filled(fill, workload.addresses.len(), args.zone_blocks),
        (_, Some(zones)) => Space::Zones(zones as usize),
        _ => Space::Threshold(args.garbage_threshold.unwrap_or(0.15)),
    };
    let mut config = Config {
        free_zones: args.free_zones.into(),
        offer_all: args.offer_all,
        prefill: args.prefill,
        warmup: args.warmup,
        classes: args.classes,
        streams: args.streams,
        sort_buffer: args.sort_buffer,
        ..Config::new(args.zone_blocks, space)
    };
    let [default] = &default;
    if args.placement.is_empty()
        && config.streams > FEW_STREAMS
        && !config.has_room_for(default, workload.addresses.len())
    {
        eprintln!("the device has few spare zones, so {default} runs with --streams {FEW_STREAMS}");
        config.streams = FEW_STREAMS;
    }
    let pairs = placements
        .iter()
        .flat_map(|placement| victims.iter().map(move |victim| (placement, victim)));
    let jobs: Vec<_> =
        pairs.map(|(placement, victim)| Job::new(placement, victim, config)).collect();
    let outcomes = sim::run_all(&workload, &jobs)?;

    if args.json {
        output::json(&outcomes)?
    } else {
        print_table(&outcomes)?
    }
    if outcomes.iter().all(|outcome| outcome.tally.gc_count == 0) {
        eprintln!("GC never ran; try --prefill, a higher --fill or a smaller --zone-size");
    }
    if let Some(path) = &args.plot {
        let name = args.trace.trace.file_name().unwrap_or_default().to_string_lossy();
        let title = format!(
            "Placement and victim policies on {}",
            if name == "-" { "a trace" } else { &name }
        );
        let svg = plot::bars(&title, &describe(&config, &workload), &outcomes, victims.len());
        plot::save(path, &svg)?;
    }
    Ok(())
}

fn describe(config: &Config, workload: &Workload) -> String {
    let size = HumanBytes(u64::from(config.zone_blocks) * BLOCK_BYTES);
    let prefilled = if config.prefill { ", pre-filled" } else { "" };
    match config.space {
        Space::Zones(zones) => {
            let fill =
                workload.addresses.len() as f64 / zones as f64 / f64::from(config.zone_blocks);
            format!("{zones} zones of {size}, {} full{prefilled}", output::percent(fill))
        }
        Space::Threshold(share) => {
            format!("Zones of {size}, collected at {} garbage{prefilled}", output::percent(share))
        }
    }
}

fn print_table(outcomes: &[Outcome]) -> Result<()> {
    let head = [
        "placement",
        "victim",
        "WA",
        "user blocks",
        "GC blocks",
        "GCs",
        "victim garbage",
        "0% to 100%",
        "wear index",
        "Mwrites/s",
    ];
    let rows = outcomes.iter().map(|outcome| {
        [
            outcome.placement.clone(),
            outcome.victim.clone(),
            format!("{:.3}", outcome.write_amplification),
            outcome.tally.user_blocks.to_string(),
            outcome.tally.gc_blocks.to_string(),
            outcome.tally.gc_count.to_string(),
            outcome.victim_garbage.map_or("-".into(), output::percent),
            sparkline(&outcome.tally.victim_garbage_histogram),
            format!("{:.3}", outcome.wear_index),
            format!("{:.1}", outcome.speed / 1e6),
        ]
    });
    output::table(head, 2, rows)
}

fn sparkline(counts: &[u64]) -> String {
    let most = counts.iter().copied().max().unwrap_or(0).max(1);
    let bars = ['.', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    counts.iter().map(|count| bars[(count * 8).div_ceil(most) as usize]).collect()
}
