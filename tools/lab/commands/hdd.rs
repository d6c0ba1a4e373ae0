//! `zonal-lab hdd`: measures a disk's write buffer, and simulates MIOS.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use zonal::cli::parse_size;
use zonal::device::mios::{Mode, Profile, Scheduler, SyncCredit};

use crate::hdd::devices::{Disk, Model, Ssd};
use crate::hdd::plot;
use crate::hdd::profiler::{self, Scratch};
use crate::hdd::sim::{Latency, Outcome, Simulation};
use crate::output::{self, size};
use crate::trace::{Op, Reads, TraceArgs};

/// The paper's 10 TB disk.
const PAPER: &str = "16M:8M:180:280:12000";
/// Thirty years, which keeps the virtual clock from overflowing.
const MAX_SECONDS: f64 = 1e9;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Measure a disk's write buffer, for the mount option bcw=
    Profile(ProfileArgs),
    /// Play a trace to a modelled SSD and disk, with MIOS off and in both modes
    Sim(SimArgs),
}

#[derive(clap::Args)]
pub struct ProfileArgs {
    /// A directory on the idle disk. Only a new scratch file is written, and nothing is left of it
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The size of that file, which is written six times
    #[arg(long, value_name = "N", default_value = "128M", value_parser = scratch_size)]
    size: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct SimArgs {
    #[command(flatten)]
    trace: TraceArgs,
    /// The disk to model, as `hdd profile` prints it
    #[arg(long, value_name = "PROFILE", default_value = PAPER)]
    bcw: Profile,
    /// By what share each latency varies either way
    #[arg(long, value_name = "SHARE", default_value = "0.2", value_parser = jitter)]
    jitter: f64,
    /// By what share the length of each of the disk's stages varies
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = jitter)]
    stage_jitter: f64,
    /// How long the SSD stops for its own GC after each 32M or so, in microseconds
    #[arg(long, value_name = "MICROS", default_value_t = 5000)]
    ssd_pause: u32,
    /// The SSD's queue is long above this. A mount uses 2M [default: where the SSD is as slow as the disk]
    #[arg(long, value_name = "N", value_parser = parse_size)]
    threshold: Option<u64>,
    /// Play the trace this many times as fast
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0)]
    speed: f64,
    /// Call fsync after every so many writes
    #[arg(long, value_name = "WRITES", value_parser = clap::value_parser!(u64).range(1..))]
    sync_every: Option<u64>,
    /// Steer even the writes that a mount keeps on the SSD because fsync is called often
    #[arg(long, requires = "sync_every")]
    steer_synced: bool,
    /// The same seed gives the same figures
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the latency and the SSD's traffic
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

fn scratch_size(text: &str) -> Result<u64, String> {
    let size = Some(parse_size(text)?).filter(|size| (1 << 20..=64 << 30).contains(size));
    size.ok_or("give a size from 1M to 64G".into())
}

fn jitter(text: &str) -> Result<f64, String> {
    if text.trim_end_matches('%').parse() == Ok(0.0) {
        Ok(0.0)
    } else {
        crate::values::proper_share(text)
    }
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Profile(args) => {
            profile(args).with_context(|| args.directory.display().to_string())
        }
        Command::Sim(args) => simulate(args),
    }
}

fn profile(args: &ProfileArgs) -> Result<()> {
    let found = profiler::measure(&mut Scratch::create(&args.directory, args.size)?, args.size)?;
    match found {
        Err(why) if args.json => output::json(&json!({ "found": false, "reason": why })),
        Err(why) => output::line(format!(
            "No buffer pattern was found: {why}.\nLeave the mount option bcw= out; MIOS then stays off."
        )),
        Ok(profile) if args.json => output::json(&json!({
            "found": true,
            "bcw": profile.to_string(),
            "fast_bytes": profile.fast_bytes,
            "mid_bytes": profile.mid_bytes,
            "fast_us": profile.fast.as_micros(),
            "mid_us": profile.mid.as_micros(),
            "slow_us": profile.slow.as_micros(),
        })),
        Ok(profile) => output::fields([
            (
                "Fast stage",
                format!("{} at {:?} for 64 KiB", size(profile.fast_bytes), profile.fast),
            ),
            ("Mid stages", format!("{} at {:?}", size(profile.mid_bytes), profile.mid)),
            ("Slow writes", format!("{:?}", profile.slow)),
            ("Mount option", format!("bcw={profile}")),
        ]),
    }
}

fn simulate(args: &SimArgs) -> Result<()> {
    ensure!(
        (1e-6..=1e6).contains(&args.speed),
        "--speed is out of range; give 0.000001 to 1000000"
    );
    let SimArgs { bcw: disk, jitter, stage_jitter, seed, .. } = *args;
    let ssd_pause = Duration::from_micros(args.ssd_pause.into());
    let model = Model { disk, jitter, stage_jitter, ssd_pause, seed };
    // The scheduler is not told the model's parameters. It gets what profiling the model finds.
    let mut probed = Disk::new(Model { seed: seed.wrapping_add(1), ..model });
    let measured = profiler::measure(&mut probed, disk.fast_bytes + 14 * disk.mid_bytes)?;
    let measured = measured.map_err(|why| {
        anyhow!("the modelled disk shows no buffer pattern ({why}), so MIOS would stay off; lower the jitter")
    })?;
    let threshold = args.threshold.unwrap_or_else(|| Ssd::threshold(&measured));
    let mut simulations = [None, Some(Mode::D), Some(Mode::E)].map(|mode| {
        let scheduler = mode.map(|mode| Scheduler::new(mode, measured, threshold));
        Simulation::new(model, scheduler, (!args.steer_synced).then(|| SyncCredit::new(u64::MAX)))
    });

    let (mut start, mut now, mut writes) = (None, Duration::ZERO, 0u64);
    let summary = args.trace.read(|request| {
        let seconds = (request.seconds - *start.get_or_insert(request.seconds)) / args.speed;
        now = now.max(Duration::try_from_secs_f64(seconds.min(MAX_SECONDS)).unwrap_or_default());
        let op = if request.length == 0 { Op::Other } else { request.op };
        writes += u64::from(op == Op::Write);
        for simulation in &mut simulations {
            match op {
                Op::Read => simulation.read(now, &request),
                Op::Write => simulation.write(now, &request),
                Op::Discard | Op::Other => {}
            }
            if op == Op::Write && args.sync_every.is_some_and(|every| writes.is_multiple_of(every))
            {
                simulation.sync(now);
            }
        }
        Ok(())
    })?;
    let name = args.trace.name();
    summary.tell(&name, Reads::Simulated);
    ensure!(writes > 0, "{name}: it has no writes; give a trace with some");
    ensure!(
        now > Duration::ZERO,
        "{name}: its requests have no times; give a trace that has, as `gen bursty` makes"
    );
    eprintln!("{name}: {writes} writes in {now:.1?}; the modelled disk profiles as bcw={measured}");

    let outcomes = simulations.map(|simulation| simulation.finish(now));
    if args.json { output::json(&outcomes) } else { print(&outcomes) }?;
    let Some(path) = &args.plot else { return Ok(()) };
    std::fs::write(path, plot::lines(&format!("MIOS on {name}"), &outcomes))
        .with_context(|| format!("cannot write the plot to {}", path.display()))
}

fn print(outcomes: &[Outcome; 3]) -> Result<()> {
    let row = |name: &str, cell: &dyn Fn(&Outcome) -> String| {
        let [off, d, e] = outcomes.each_ref().map(cell);
        [name.to_owned(), off, d, e]
    };
    let share = |part: u64, whole: u64| match whole {
        0 => "-".into(),
        _ => format!("{:.2}%", 100.0 * part as f64 / whole as f64),
    };
    let mut rows = Vec::new();
    type Of = fn(&Outcome) -> &Latency;
    let kinds: [(_, Of); 3] =
        [("Write", |o| &o.writes), ("Read", |o| &o.reads), ("fsync", |o| &o.fsyncs)];
    for (kind, of) in kinds.into_iter().filter(|(_, of)| of(&outcomes[0]).count > 0) {
        rows.push(row(&format!("{kind}, mean µs"), &|o| format!("{:.0}", of(o).mean_us)));
        for (name, quantile) in [("median", 0.5), ("99%", 0.99), ("99.9%", 0.999)] {
            rows.push(row(&format!("{kind}, {name} µs"), &|o| {
                format!("{:.0}", of(o).quantile(quantile))
            }));
        }
    }
    rows.extend([
        row("Written to the SSD", &|o| size(o.ssd_bytes)),
        row("Steered to the disk", &|o| size(o.steered_bytes)),
        row("Padding", &|o| size(o.padding_bytes)),
        row("Slow writes of padding", &|o| o.slow_pads.to_string()),
        row("Flushes of the disk", &|o| o.hdd_flushes.to_string()),
        row("Predictions right", &|o| share(o.right_predictions, o.predictions)),
        row("Steered writes slow", &|o| share(o.slow_writes, o.steered_writes)),
    ]);
    output::table(["MODELLED", "SSD ALONE", "MIOS_D", "MIOS_E"], 1, rows)
}
