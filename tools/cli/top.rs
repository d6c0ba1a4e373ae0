//! `zonal top`: what a mounted volume is doing.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use console::style;
use zonal::Status;
use zonal::cli::output::{self, percent, printable, size};
use zonal::control::Request;
use zonal::control::meter::{Activity, Histogram};
use zonal::volume::{Copied, ZoneInfo};

use crate::inspect::or_dash;
use crate::screen::{Event, Screen};
use crate::target::Target;
use crate::usage::share;
use crate::{recent, zone_map};

#[derive(clap::Args)]
pub struct Args {
    /// A mount point, or a mounted device
    #[arg(value_name = "DIR")]
    target: PathBuf,
    /// The time between updates
    #[arg(short = 'd', long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Stop after this many updates
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<usize>,
    /// Print a line for each update, as when the output is not a terminal
    #[arg(short, long)]
    batch: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.05 to 86400")
}

#[derive(Clone)]
struct Sample {
    at: Instant,
    status: Status,
    activity: Activity,
    zones: Vec<ZoneInfo>,
}

impl Sample {
    /// The mount is opened anew each time, so that watching it does not keep it busy.
    fn take(path: &Path, with_zones: bool) -> Result<Sample> {
        let target = Target::served(path)?;
        let activity: Option<Activity> = target.ask(&Request::Activity)?;
        Ok(Sample {
            activity: activity.context("the daemon keeps no figures; mount the volume again")?,
            status: target.ask(&Request::Status)?,
            at: Instant::now(),
            zones: if with_zones { target.ask(&Request::Zones)? } else { Vec::new() },
        })
    }

    fn next(&self, path: &Path) -> Result<Sample> {
        let next = Sample::take(path, !self.zones.is_empty())?;
        ensure!(
            next.status.pid == self.status.pid,
            "another process has it open now; run top again"
        );
        Ok(next)
    }
}

/// What happened between two samples.
struct Change<'a> {
    then: &'a Sample,
    now: &'a Sample,
}

impl Change<'_> {
    fn of(&self, counter: impl Fn(&Sample) -> u64) -> u64 {
        counter(self.now).saturating_sub(counter(self.then))
    }

    fn per_second(&self, amount: f64) -> f64 {
        amount / (self.now.at - self.then.at).as_secs_f64().max(1e-3)
    }

    /// Bytes a second: written, read, sent to the device, and copied by GC.
    fn throughput(&self) -> [f64; 4] {
        [
            self.of(|sample| sample.status.user_bytes),
            self.of(|sample| sample.activity.read_bytes),
            self.of(|sample| sample.status.device_bytes),
            self.of(|sample| sample.status.gc_bytes),
        ]
        .map(|bytes| self.per_second(bytes as f64))
    }

    fn write_amplification(&self) -> String {
        let user = self.of(|sample| sample.status.user_bytes);
        let device = self.of(|sample| sample.status.device_bytes);
        or_dash((user > 0).then(|| format!("{:.2}", share(device, user))))
    }

    /// The seconds that writers waited for GC in each second.
    fn stall(&self) -> f64 {
        self.per_second(self.now.status.gc_stall_seconds - self.then.status.gc_stall_seconds)
    }

    fn latencies(&self) -> impl Iterator<Item = Histogram> {
        let pairs = self.now.activity.latencies.iter().zip(&self.then.activity.latencies);
        pairs.map(|(now, then)| now.since(then))
    }
}

pub fn run(args: &Args) -> Result<()> {
    let plain = args.batch
        || !console::user_attended()
        || std::env::var_os("TERM").is_none_or(|terminal| terminal == "dumb");
    let first = Sample::take(&args.target, !plain)?;
    if plain { print_lines(args, first) } else { fill_screen(args, first) }
}

fn print_lines(args: &Args, mut then: Sample) -> Result<()> {
    const HEAD: &str = "WRITE_MIB/S READ_MIB/S DEVICE_MIB/S GC_MIB/S AMPLIFICATION GC_WAIT FSYNC/S P50_MS P99_MS FREE_ZONES MOST_COPIED_FILE MOST_COPIED_DIRECTORY";
    output::line(HEAD)?;
    for _ in 0..args.count.unwrap_or(usize::MAX) {
        std::thread::sleep(args.interval);
        let now = then.next(&args.target)?;
        let change = Change { then: &then, now: &now };
        let fsync = change.latencies().find(|latency| latency.operation == "fsync");
        let millis = |share| {
            let seconds = fsync.as_ref().and_then(|fsync| fsync.quantile(share));
            or_dash(seconds.map(|seconds| format!("{:.2}", seconds * 1e3)))
        };
        let rates = change.throughput().map(|rate| format!("{:.2}", rate / f64::from(1 << 20)));
        let cells = rates.into_iter().chain([
            change.write_amplification(),
            format!("{:.2}", change.stall()),
            format!("{:.1}", change.per_second(fsync.as_ref().map_or(0, Histogram::count) as f64)),
            millis(0.5),
            millis(0.99),
            now.status.free_zones.to_string(),
            first_path(&now.status.recent.copied_files),
            first_path(&now.status.recent.copied_directories),
        ]);
        let cells =
            cells.zip(HEAD.split(' ')).map(|(cell, head)| format!("{cell:>0$}", head.len()));
        output::line(cells.collect::<Vec<_>>().join(" "))?;
        then = now;
    }
    Ok(())
}

/// As one word, so that a script can split a line at blanks.
fn first_path(list: &[Copied]) -> String {
    or_dash(list.first().map(|copied| printable(&copied.path).replace(' ', r"\x20")))
}

fn fill_screen(args: &Args, mut now: Sample) -> Result<()> {
    let screen = Screen::take()?;
    let mut then = now.clone();
    let mut left = args.count.unwrap_or(usize::MAX);
    let mut due = Instant::now() + args.interval;
    loop {
        let lines = frame(&args.target, &Change { then: &then, now: &now }, screen.size());
        if left == 0 {
            drop(screen);
            return lines.into_iter().try_for_each(output::line);
        }
        screen.draw(&lines)?;
        match screen.wait(due)? {
            Event::Quit => return Ok(()),
            Event::Redraw => {}
            Event::Timeout => {
                let next = now.next(&args.target)?;
                then = std::mem::replace(&mut now, next);
                (left, due) = (left - 1, Instant::now() + args.interval);
            }
        }
    }
}

fn frame(path: &Path, change: &Change<'_>, (width, height): (usize, usize)) -> Vec<String> {
    let status = &change.now.status;
    let [written, read, device, copied] =
        change.throughput().map(|rate| format!("{}/s", size(rate as u64)));
    let state = match &status.last_error {
        Some(error) => style(printable(&format!("{}: {error}", status.state))).red().bold(),
        None => style(status.state.clone()).green(),
    };
    let name = printable(format!("{} {}", path.display(), status.label).trim_end());
    let row = |cells: [&str; 5]| {
        let [name, rate, mean, median, tail] = cells;
        format!("{name:9}{rate:>10}{mean:>11}{median:>11}{tail:>11}")
    };
    let most_copied = |list: &[Copied]| match list {
        [] => "none lately".into(),
        _ => recent::in_brief(list, &status.recent),
    };
    let mut lines = vec![
        format!("{}  {state}  (q quits)", style(name).bold()),
        format!(
            "Space    {} of {} ({}), {} of {} zones free",
            size(status.used_bytes),
            size(status.capacity_bytes),
            percent(share(status.used_bytes, status.capacity_bytes)),
            status.free_zones,
            status.zones
        ),
        format!("Users    write {written}, read {read}"),
        format!(
            "Device   write {device}; amplification {} now, {} since mkfs",
            change.write_amplification(),
            or_dash(status.write_amplification.map(|ratio| format!("{ratio:.2}")))
        ),
        format!(
            "GC       copy {copied}, {:.1} zones freed/s; writers wait {:.2} s/s",
            change.per_second(change.of(|sample| sample.status.zones_reclaimed) as f64),
            change.stall()
        ),
        format!("Copied   files: {}", most_copied(&status.recent.copied_files)),
        format!("most     directories: {}", most_copied(&status.recent.copied_directories)),
        String::new(),
        style(row(["REQUEST", "PER SECOND", "MEAN", "MEDIAN", "99%"])).bold().to_string(),
    ];
    lines.extend(change.latencies().map(|latency| {
        let count = latency.count() as f64;
        let mean = (count > 0.0).then(|| latency.seconds.max(0.0) / count);
        let [mean, median, tail] = [mean, latency.quantile(0.5), latency.quantile(0.99)]
            .map(|seconds| or_dash(seconds.map(|s| format!("{:.1?}", Duration::from_secs_f64(s)))));
        let rate = format!("{:.0}", change.per_second(count));
        row([&latency.operation, &rate, &mean, &median, &tail])
    }));
    lines.push(String::new());
    let rows =
        height.saturating_sub(lines.len() + 4 + usize::from(change.now.status.hdd.is_some()));
    lines.extend(zone_map::lines(&change.now.zones, width, rows));
    lines
}
