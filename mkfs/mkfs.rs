//! `mkfs-zonal`: makes an empty volume.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use zonal::cli::output::{self, size};
use zonal::cli::{self, parse_size};
use zonal::{FormatOptions, Volume};

/// Makes an empty Zonal volume on an image file, a block device or a DAX file.
///
/// Sizes are powers of 1024, such as 4096, 16M or 1.5G. A zoned drive sets its own geometry.
#[derive(Parser)]
#[command(name = "mkfs-zonal", version)]
struct Args {
    /// The device, or an image file, which is created if it is missing
    device: PathBuf,
    /// The size of the image file, or how much of the device to use
    #[arg(long, value_name = "N", value_parser = parse_size)]
    size: Option<u64>,
    /// The size of a zone [default: a power of two that gives 512 zones or more, up to 256M]
    #[arg(long, value_name = "N", value_parser = parse_size)]
    zone_size: Option<u64>,
    /// How much of a zone can be written [default: all]
    #[arg(long, value_name = "N", value_parser = parse_size)]
    zone_capacity: Option<u64>,
    /// The most zones that may be open at once [default: no limit]
    #[arg(long, value_name = "N")]
    max_open: Option<u32>,
    /// The most zones that may be active at once [default: no limit]
    #[arg(long, value_name = "N")]
    max_active: Option<u32>,
    /// The share of the data zones to keep from users; more means less copying when full
    #[arg(long, value_name = "PERCENT", value_parser = cli::parse_percent)]
    #[arg(default_value_t = FormatOptions::default().reserve_percent)]
    reserve: u8,
    /// A name for the volume
    #[arg(short = 'L', long, value_name = "TEXT")]
    label: Option<OsString>,
    /// The owner of the root directory [default: the caller]
    #[arg(long, value_name = "UID:GID", value_parser = owner)]
    root_owner: Option<(u32, u32)>,
    /// A hard disk for long-lived data, which makes one volume with DEVICE
    #[arg(long, value_name = "DEVICE")]
    hdd: Option<PathBuf>,
    /// The size of the disk's image file, or how much of it to use [default: all, or --size]
    #[arg(long, value_name = "N", value_parser = parse_size, requires = "hdd")]
    hdd_size: Option<u64>,
    /// Do not preallocate an image file
    #[arg(long)]
    sparse: bool,
    /// Overwrite whatever the device holds
    #[arg(short, long)]
    force: bool,
}

fn owner(text: &str) -> Result<(u32, u32), &'static str> {
    let parsed = text.split_once(':').and_then(|(uid, gid)| uid.parse().ok().zip(gid.parse().ok()));
    parsed
        .filter(|&(uid, gid)| uid != u32::MAX && gid != u32::MAX)
        .ok_or("give two numbers, such as 1000:1000")
}

fn main() -> ExitCode {
    cli::conclude("mkfs-zonal", 1, run(cli::arguments(2)))
}

fn run(args: Args) -> Result<ExitCode> {
    let mut options = FormatOptions::default();
    (options.size, options.sparse, options.force) = (args.size, args.sparse, args.force);
    (options.zone_size, options.zone_capacity) = (args.zone_size, args.zone_capacity);
    (options.max_open, options.max_active) = (args.max_open, args.max_active);
    (options.hdd, options.hdd_size) = (args.hdd, args.hdd_size);
    options.reserve_percent = args.reserve;
    options.label = args.label.unwrap_or_default().into_vec();
    options.root_owner = args.root_owner.unwrap_or(options.root_owner);

    let status = cli::when_free(&args.device, || Volume::format(&args.device, &options))
        .with_context(|| args.device.display().to_string())?;
    let limit = |zones: u32| if zones == 0 { "no limit".into() } else { zones.to_string() };
    let share = output::percent(status.capacity_bytes as f64 / status.raw_bytes as f64);
    let disk = status
        .hdd
        .map(|hdd| format!("{} ({}), with {} of the zones", hdd.path, hdd.backend, hdd.zones));
    output::fields([
        ("Device", format!("{} ({})", args.device.display(), status.backend)),
        ("Hard disk", disk.unwrap_or_default()),
        ("UUID", status.uuid),
        ("Label", status.label),
        ("Zones", format!("{} of {}", status.zones, size(status.zone_size))),
        ("Zone capacity", size(status.zone_capacity)),
        ("Open zones", limit(status.max_open)),
        ("Active zones", limit(status.max_active)),
        ("Write streams", status.streams.to_string()),
        ("Reserve", format!("{}%", status.reserve_percent)),
        (
            "Usable",
            format!("{} bytes ({}, {share})", status.capacity_bytes, size(status.capacity_bytes)),
        ),
    ])?;
    Ok(ExitCode::SUCCESS)
}
