//! `zonal-lab gen`: writes a synthetic trace in the Alibaba format.

use std::io::{self, BufWriter, Write};

use anyhow::{Result, bail, ensure};
use zonal::units::BLOCK_BYTES;

use crate::hdd::load::{self, Write as Timed};
use crate::synthetic::{EIGHTY_TWENTY, NINETY_TEN, Shape, Synthetic, Tier};
use crate::values;

#[derive(clap::Args)]
pub struct Args {
    /// uniform, zipfALPHA (such as zipf0.99), hotcold, shift, inactive (hotcold with --active 0.1),
    /// or bursty (uniform, in timed bursts of larger writes, for `hdd sim`)
    kind: String,
    /// The working set, in 4 KiB blocks
    #[arg(long, value_name = "N", default_value_t = Synthetic::BLOCKS, value_parser = clap::value_parser!(u32).range(1..=1 << 30))]
    blocks: u32,
    /// How many times the working set to write, after writing it once in order
    #[arg(long, value_name = "N", default_value_t = Synthetic::PASSES)]
    passes: u32,
    /// The same seed gives the same trace
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Leave out the pass in order
    #[arg(long)]
    no_fill: bool,
    /// The share of the active blocks that is hot [default: 0.2, or 0.1 for shift]
    #[arg(long, value_name = "SHARE", value_parser = values::proper_share)]
    hot_blocks: Option<f64>,
    /// The share of the writes that goes to them [default: 0.8, or 0.9 for shift]
    #[arg(long, value_name = "SHARE", value_parser = values::proper_share)]
    hot_writes: Option<f64>,
    /// The share of the blocks that is ever overwritten [default: 1]
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    active: Option<f64>,
    /// Put the most written blocks side by side, where they are otherwise scattered
    #[arg(long)]
    clustered: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let kind = args.kind.to_lowercase();
    if kind == "bursty" {
        return bursty(args);
    }
    let hot = |usual: Tier| Tier {
        writes: args.hot_writes.unwrap_or(usual.writes),
        blocks: args.hot_blocks.unwrap_or(usual.blocks),
    };
    let alpha = kind.strip_prefix("zipf").map(|alpha| alpha.trim_start_matches(':').parse::<f64>());
    let shape = match (kind.as_str(), alpha) {
        ("uniform", _) => Shape::Uniform,
        ("hotcold" | "inactive", _) => Shape::Tiers(hot(EIGHTY_TWENTY).and_rest()),
        ("shift", _) => Shape::Shifting(hot(NINETY_TEN)),
        ("zipf", _) => Shape::Zipf(0.99),
        (_, Some(Ok(alpha))) if (0.0..=100.0).contains(&alpha) => Shape::Zipf(alpha),
        _ => bail!(
            "there is no kind {kind:?}; choose uniform, zipf0.99 or another exponent, hotcold, shift, inactive or bursty"
        ),
    };
    ensure!(
        args.hot_blocks.or(args.hot_writes).is_none()
            || matches!(shape, Shape::Tiers(_) | Shape::Shifting(_)),
        "{kind} has no hot blocks; leave out --hot-blocks and --hot-writes, or choose hotcold"
    );
    let synthetic = Synthetic {
        shape,
        blocks: args.blocks,
        active: args.active.unwrap_or(if kind == "inactive" { 0.1 } else { 1.0 }),
        clustered: args.clustered,
        fill: !args.no_fill,
        writes: u64::from(args.blocks) * u64::from(args.passes),
        seed: args.seed,
    };
    let mut out = BufWriter::with_capacity(256 << 10, io::stdout().lock());
    for (block, time) in synthetic.blocks().zip(1u64..) {
        writeln!(out, "0,W,{},{BLOCK_BYTES},{time}", block * BLOCK_BYTES)?;
    }
    Ok(out.flush()?)
}

fn bursty(args: &Args) -> Result<()> {
    ensure!(
        args.hot_blocks.or(args.hot_writes).or(args.active).is_none() && !args.clustered,
        "bursty writes all blocks alike; leave out --hot-blocks, --hot-writes, --active and --clustered"
    );
    let (set, mut out) = (u64::from(args.blocks), BufWriter::new(io::stdout().lock()));
    for Timed { seconds, block, blocks } in
        load::bursty(set, set * u64::from(args.passes), args.seed)
    {
        writeln!(out, "0,W,{},{},{:.0}", block * BLOCK_BYTES, blocks * BLOCK_BYTES, seconds * 1e6)?;
    }
    Ok(out.flush()?)
}
