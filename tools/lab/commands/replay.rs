//! `zonal-lab replay`: writes a trace to a file on a real mount.
//!
//! The file is the working set in address order with the gaps closed, so it is as large as what
//! `sim` simulates, and a request stays one write.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use nix::sys::statvfs::statvfs;
use serde::Serialize;
use zonal::Status;
use zonal::control::Request;
use zonal::fuse::ioctl::Client;
use zonal::units::{BLOCK_BYTES, Block};
use zonal::volume::ZoneInfo;

use crate::sim::{self, Config, Job, Space};
use crate::trace::TraceArgs;
use crate::workload::Workload;
use crate::{output, progress};

/// FUSE's largest request.
const MAX_WRITE_BLOCKS: usize = 256;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: TraceArgs,
    /// A directory on the file system to measure
    dir: PathBuf,
    /// First write the working set once in address order, uncounted
    #[arg(long)]
    prefill: bool,
    /// Leave the trace's first block writes out of the counts
    #[arg(long, value_name = "BLOCKS", default_value_t = 0)]
    warmup: u64,
    /// Write through the page cache, which absorbs overwrites, instead of with O_DIRECT
    #[arg(long)]
    buffered: bool,
    /// Keep the file, under this name in DIR. It must not exist yet
    #[arg(long, value_name = "NAME")]
    keep: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    user_blocks: u64,
    seconds: f64,
    /// Only a Zonal mount gives these.
    #[serde(flatten)]
    mount: Option<Counts>,
}

#[derive(Serialize)]
struct Counts {
    placement: String,
    victim: String,
    gc_blocks: u64,
    /// As `sim` counts it.
    write_amplification: f64,
    /// With metadata.
    device_write_amplification: f64,
    /// If GC ran: the options that give `sim` this geometry, and the blocks that it then copies.
    sim_options: Option<String>,
    predicted_gc_blocks: Option<u64>,
}

pub fn run(args: &Args) -> Result<()> {
    let dir = &args.dir;
    ensure!(dir.is_dir(), "{dir:?} is not a directory; give one on the mount to measure");
    let workload = Workload::read(&args.trace)?;
    ensure!(
        args.warmup < workload.writes,
        "the warm-up takes all {} writes; lower --warmup",
        workload.writes
    );
    let working_set = workload.addresses.len() as u64;
    check_room(dir, working_set * BLOCK_BYTES)?;
    let mut places = vec![0; working_set as usize];
    for (id, place) in workload.ids_in_address_order().into_iter().zip(0..) {
        places[id as usize] = place;
    }

    let client = Client::open(dir).ok();
    let status = || {
        let status = client.as_ref().map(|client| client.ask::<Status>(&Request::Status));
        status
            .transpose()
            .context("cannot ask the mount for its counters; run as root or as its owner")
    };
    let (mut started, mut before) = (Instant::now(), status()?);
    let mut writer = Writer { file: create(args)?, start: 0, pending: Vec::new(), written: 0 };
    let prefill = if args.prefill { working_set } else { 0 };
    let bar = progress::bar("replaying", Some(prefill + workload.writes));
    bar.wrap_iter(0..prefill).try_for_each(|place| writer.push(place, true))?;
    workload.play(|writes| {
        bar.wrap_iter(writes.iter()).try_for_each(|write| {
            if writer.written == prefill + args.warmup {
                writer.sync()?;
                (started, before) = (Instant::now(), status()?);
            }
            writer.push(places[write.id() as usize], write.continues())
        })
    })?;
    writer.sync()?;
    drop(bar);

    let (user_blocks, seconds) = (workload.writes - args.warmup, started.elapsed().as_secs_f64());
    let mut report = Report { user_blocks, seconds, mount: None };
    if let (Some(client), Some(before), Some(after)) = (&client, before, status()?) {
        let gc_blocks = (after.gc_bytes - before.gc_bytes) / BLOCK_BYTES;
        let device_blocks = (after.device_bytes - before.device_bytes) / BLOCK_BYTES;
        let config =
            like_mount(args, &after, &client.ask::<Vec<ZoneInfo>>(&Request::Zones)?, working_set);
        let job = (gc_blocks > 0).then(|| Job::new(&after.placement, &after.victim, config));
        // A device too tight for `sim` is no reason to withhold what was measured.
        let outcomes = sim::run_all(&workload, job.as_slice()).unwrap_or_default();
        report.mount = Some(Counts {
            placement: after.placement,
            victim: after.victim,
            gc_blocks,
            write_amplification: 1.0 + gc_blocks as f64 / user_blocks as f64,
            device_write_amplification: device_blocks as f64 / user_blocks as f64,
            sim_options: job
                .zip(outcomes.first())
                .map(|(job, outcome)| options(&job, outcome.zones)),
            predicted_gc_blocks: outcomes.first().map(|outcome| outcome.tally.gc_blocks),
        });
    }
    if args.json { output::json(&report) } else { print(&report) }
}

/// The device that `sim` needs to match a mount whose GC is running. The mount keeps zones for
/// metadata and for GC, so what counts is the zones that hold data, less other files' share.
fn like_mount(args: &Args, status: &Status, zones: &[ZoneInfo], working_set: u64) -> Config {
    let holding: Vec<_> =
        zones.iter().filter(|zone| matches!(&*zone.state, "open" | "sealed")).collect();
    let zone_blocks = holding.first().map_or(1, |zone| zone.capacity_bytes / BLOCK_BYTES);
    let live = holding.iter().map(|zone| zone.live_bytes / BLOCK_BYTES).sum::<u64>();
    let others = live.saturating_sub(working_set) / zone_blocks;
    let space = Space::Zones(holding.len() - others as usize + Config::FREE_ZONES);
    Config {
        prefill: args.prefill,
        warmup: args.warmup,
        streams: status.streams,
        ..Config::new(zone_blocks as u32, space)
    }
}

fn options(Job { placement, victim, config }: &Job, zones: usize) -> String {
    format!(
        "--placement {placement} --victim {victim} --zones {zones} --zone-size {}K --streams {} --warmup {}{}",
        u64::from(config.zone_blocks) * BLOCK_BYTES / 1024,
        config.streams,
        config.warmup,
        if config.prefill { " --prefill" } else { "" }
    )
}

fn print(Report { user_blocks, seconds, mount }: &Report) -> Result<()> {
    output::line(format_args!("written    {user_blocks} blocks in {seconds:.1} s"))?;
    let Some(counts) = mount else { return Ok(()) };
    output::line(format_args!(
        "copied     {} blocks: write amplification {:.3}, or {:.3} with metadata",
        counts.gc_blocks, counts.write_amplification, counts.device_write_amplification
    ))?;
    match (counts.predicted_gc_blocks, &counts.sim_options) {
        (Some(blocks), Some(options)) => {
            output::line(format_args!("predicted  {blocks} blocks, by sim {options}"))
        }
        _ => Ok(()),
    }
}

fn check_room(dir: &Path, needed: u64) -> Result<()> {
    let space = statvfs(dir)
        .with_context(|| format!("cannot ask {dir:?} for its free space; check the mount"))?;
    let available = space.blocks_available() * space.fragment_size();
    ensure!(
        needed <= available,
        "the working set is {}, but {dir:?} has {} free; use a larger volume, or one --volume of the trace",
        HumanBytes(needed),
        HumanBytes(available)
    );
    Ok(())
}

/// Unless it is to be kept, the file loses its name at once, so that no exit leaves it behind.
fn create(args: &Args) -> Result<File> {
    let scratch = format!(".zonal-lab-replay-{}", std::process::id());
    let path = args.dir.join(args.keep.as_deref().unwrap_or(scratch.as_ref()));
    let flags = if args.buffered { 0 } else { libc::O_DIRECT };
    let file = File::options().write(true).create_new(true).custom_flags(flags).open(&path).with_context(|| {
        format!("cannot create {path:?}; give a new name in a writable directory, and --buffered if it refuses O_DIRECT")
    })?;
    if args.keep.is_none() {
        std::fs::remove_file(&path)
            .with_context(|| format!("cannot unlink {path:?}; remove it by hand"))?;
    }
    Ok(file)
}

/// Gathers a request's blocks into one write. Each block begins with its place in the file and
/// the number of its write, both little-endian in 8 bytes, so a kept file can be checked.
struct Writer {
    file: File,
    start: u64,
    pending: Vec<Block>,
    written: u64,
}

impl Writer {
    const FAILED: &str = "a write to the mount failed; check its free space and its log";

    fn push(&mut self, place: u64, continues: bool) -> Result<()> {
        if !continues || self.pending.len() == MAX_WRITE_BLOCKS {
            self.flush()?;
        }
        if self.pending.is_empty() {
            self.start = place;
        }
        self.written += 1;
        let mut block = Block::ZERO;
        block.0[..16]
            .copy_from_slice([place.to_le_bytes(), self.written.to_le_bytes()].as_flattened());
        self.pending.push(block);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.file
            .write_all_at(Block::bytes(&self.pending), self.start * BLOCK_BYTES)
            .context(Self::FAILED)?;
        self.pending.clear();
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.file.sync_data().context(Self::FAILED)
    }
}
