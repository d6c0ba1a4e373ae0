//! `zonal-lab analyze`: a trace's working set, skew and lifespans.

use std::collections::BTreeMap;

use anyhow::Result;
use indicatif::HumanBytes;
use serde::Serialize;
use zonal::units::BLOCK_BYTES;

use crate::output::{self, percent};
use crate::trace::{Omission, TraceArgs};
use crate::workload::Workload;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: TraceArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Analysis {
    format: String,
    seconds: f64,
    read_requests: u64,
    write_requests: u64,
    discard_requests: u64,
    /// Lines that gave no blocks to read, write or discard, by kind.
    left_out: BTreeMap<Omission, u64>,
    user_blocks: u64,
    working_set_blocks: u64,
    written_once_blocks: u64,
    volumes: Vec<Volume>,
    skew: Vec<Skew>,
    /// The exponent of the Zipf law that gives the top 20% of the blocks the same share.
    zipf_alpha: f64,
    /// Writes that are still live at the end are in no row.
    lifespans: Vec<Lifespans>,
}

#[derive(Clone, Serialize)]
struct Volume {
    name: String,
    user_blocks: u64,
    working_set_blocks: u64,
}

#[derive(Serialize)]
struct Skew {
    top_blocks: f64,
    writes: f64,
}

/// The writes that lived for less than `below_blocks` of later writes, and at least half that.
#[derive(Serialize)]
struct Lifespans {
    below_blocks: u64,
    writes: u64,
}

pub fn run(args: &Args) -> Result<()> {
    let (workload, summary, seconds) = Workload::read_timed(&args.trace)?;
    let unwritten = |name| Volume { name, user_blocks: 0, working_set_blocks: 0 };
    let mut volumes: Vec<_> = summary.volumes.into_iter().map(unwritten).collect();
    for (address, &count) in workload.addresses.iter().zip(&workload.frequencies) {
        let volume = &mut volumes[address.volume as usize];
        volume.user_blocks += count as u64;
        volume.working_set_blocks += 1;
    }
    volumes.retain(|volume| volume.user_blocks > 0);
    volumes.sort_by_key(|volume| std::cmp::Reverse(volume.user_blocks));

    let mut counts = workload.frequencies.clone();
    counts.sort_unstable_by(|a, b| b.total_cmp(a));
    let top = |share: f64| {
        let blocks = share * counts.len() as f64;
        let whole: f64 = counts[..blocks as usize].iter().sum();
        (whole + blocks.fract() * counts[blocks as usize]) / workload.writes as f64
    };
    let analysis = Analysis {
        format: summary.format.to_string(),
        seconds,
        read_requests: summary.counts.reads,
        write_requests: summary.counts.writes,
        discard_requests: summary.counts.discards,
        left_out: summary.counts.left_out,
        user_blocks: workload.writes,
        working_set_blocks: counts.len() as u64,
        written_once_blocks: counts.iter().filter(|&&count| count == 1.0).count() as u64,
        volumes,
        skew: [0.01, 0.05, 0.1, 0.2, 0.5]
            .map(|top_blocks| Skew { top_blocks, writes: top(top_blocks) })
            .into(),
        zipf_alpha: zipf_alpha(counts.len() as f64, top(0.2)),
        lifespans: lifespans(&workload)?,
    };
    if args.json { output::json(&analysis) } else { print(&analysis) }
}

fn zipf_alpha(blocks: f64, top_fifth: f64) -> f64 {
    // The sum of the first n weights, as an integral with its ends moved by a half.
    let sum = |n: f64, alpha: f64| (n + 0.5).powf(1.0 - alpha) - 0.5f64.powf(1.0 - alpha);
    crate::model::root(0.0, 4.1, |alpha| sum(0.2 * blocks, alpha) / sum(blocks, alpha) - top_fifth)
}

fn lifespans(workload: &Workload) -> Result<Vec<Lifespans>> {
    let mut written = vec![0u64; workload.addresses.len()];
    let (mut now, mut counts) = (0, [0; 64]);
    workload.play(|writes| {
        for write in writes {
            now += 1;
            match std::mem::replace(&mut written[write.id() as usize], now) {
                0 => {}
                then => counts[(now - then).ilog2() as usize] += 1,
            }
        }
        Ok(())
    })?;
    let rows = counts.into_iter().enumerate().filter(|&(_, writes)| writes > 0);
    Ok(rows.map(|(power, writes)| Lifespans { below_blocks: 2 << power, writes }).collect())
}

fn print(analysis: &Analysis) -> Result<()> {
    const VOLUMES_SHOWN: usize = 20;
    let Analysis { user_blocks, working_set_blocks, .. } = *analysis;
    let size = |blocks: u64| HumanBytes(blocks * BLOCK_BYTES).to_string();
    let of_writes = |writes: u64| writes as f64 / user_blocks as f64;
    output::line(format_args!(
        "format       {}\nrequests     {} writes, {} reads, {} discards in {:.1} s",
        analysis.format,
        analysis.write_requests,
        analysis.read_requests,
        analysis.discard_requests,
        analysis.seconds
    ))?;
    output::line(format_args!(
        "written      {user_blocks} blocks, {}, {:.1} times the working set",
        size(user_blocks),
        user_blocks as f64 / working_set_blocks as f64
    ))?;
    output::line(format_args!(
        "working set  {working_set_blocks} blocks, {}, of which {} are written once",
        size(working_set_blocks),
        percent(analysis.written_once_blocks as f64 / working_set_blocks as f64)
    ))?;
    output::line(format_args!(
        "skew         like Zipf with exponent {:.2}\n",
        analysis.zipf_alpha
    ))?;
    let skew = analysis.skew.iter().map(|skew| [percent(skew.top_blocks), percent(skew.writes)]);
    output::table(["hottest blocks", "their writes"], 0, skew)?;

    output::line("")?;
    let mut sum = 0;
    let bounds = analysis.lifespans.iter().map(|row| (size(row.below_blocks), row.writes));
    let rows = bounds.chain([("never dies".into(), working_set_blocks)]).map(|(bound, writes)| {
        sum += writes;
        let bar = "#".repeat((40.0 * of_writes(writes)).round() as usize);
        [bound, percent(of_writes(writes)), percent(of_writes(sum)), format!("{bar:<40}")]
    });
    output::table(["lifespan below", "writes", "so far", ""], 0, rows)?;

    if analysis.volumes.len() > 1 {
        output::line("")?;
        let rows = analysis.volumes.iter().take(VOLUMES_SHOWN).map(|volume| {
            [
                volume.name.escape_debug().to_string(),
                size(volume.user_blocks),
                size(volume.working_set_blocks),
            ]
        });
        output::table(["volume", "written", "working set"], 1, rows)?;
        if analysis.volumes.len() > VOLUMES_SHOWN {
            output::line(format_args!(
                "and {} more, which --json lists",
                analysis.volumes.len() - VOLUMES_SHOWN
            ))?;
        }
    }
    Ok(())
}
