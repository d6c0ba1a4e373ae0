//! `zonal zones`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use zonal::cli::output::{self, printable, size};
use zonal::control::Request;
use zonal::volume::{Holder, ZoneInfo};

use crate::inspect::or_dash;
use crate::target::Target;
use crate::{usage, zone_map, zone_picture};

#[derive(clap::Args)]
pub struct Args {
    /// A mount point or a device
    target: PathBuf,
    /// Show only this zone
    #[arg(long, value_name = "N")]
    zone: Option<u32>,
    /// Show which files hold each zone's live data
    #[arg(long)]
    files: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print only the zone map
    #[arg(long, conflicts_with_all = ["zone", "files", "json", "svg"])]
    map: bool,
    /// Print the zone map as an SVG picture
    #[arg(long, conflicts_with_all = ["zone", "files", "json"])]
    svg: bool,
}

#[derive(Serialize)]
struct WithFiles {
    #[serde(flatten)]
    zone: ZoneInfo,
    files: Vec<Holder>,
}

pub fn run(args: &Args) -> Result<()> {
    let target = Target::open(&args.target)?;
    let mut zones: Vec<ZoneInfo> = target.ask(&Request::Zones)?;
    if let Some(only) = args.zone {
        let count = zones.len();
        zones.retain(|zone| zone.zone == only);
        ensure!(!zones.is_empty(), "there is no zone {only}; choose one below {count}");
    }
    let holders: Option<BTreeMap<u32, Vec<Holder>>> =
        args.files.then(|| target.ask(&Request::Holders(args.zone))).transpose()?;
    // A pager must not keep the mount busy.
    drop(target);
    match holders {
        Some(mut holders) => {
            let with_files = |zone: ZoneInfo| WithFiles {
                files: holders.remove(&zone.zone).unwrap_or_default(),
                zone,
            };
            let zones: Vec<_> = zones.into_iter().map(with_files).collect();
            if args.json { output::json(&zones) } else { print_files(&zones) }
        }
        None if args.json => output::json(&zones),
        None if args.svg => output::line(zone_picture::svg(&zones)),
        None if args.map => zone_map::print(&zones),
        None => {
            print_table(&zones)?;
            if args.zone.is_none() && console::user_attended() {
                output::line("")?;
                zone_map::print(&zones)?;
            }
            Ok(())
        }
    }
}

fn print_table(zones: &[ZoneInfo]) -> Result<()> {
    let row = |zone: &ZoneInfo| {
        [
            usage::zone_name(zone.zone, &zone.device),
            zone.state.clone(),
            or_dash(zone.class),
            or_dash(zone.age_bytes.map(size)),
            or_dash(zone.class.map(|_| size(zone.live_bytes))),
            or_dash(zone.class.map(|_| size(zone.dead_bytes))),
            zone.resets.to_string(),
        ]
    };
    let head = ["ZONE", "STATE", "CLASS", "AGE", "LIVE", "DEAD", "RESETS"];
    output::table(head, 2, zones.iter().map(row))
}

/// The name comes last and is not padded, because it may be of any length.
fn print_files(zones: &[WithFiles]) -> Result<()> {
    let width = if zones.iter().any(|zone| usage::is_on_disk(&zone.zone)) { 14 } else { 7 };
    let row = |zone: &str, state: &str, class: &str, live: &str, file: &str| {
        output::line(format!("{zone:width$} {state:9} {class:>5} {live:>11}  {file}"))
    };
    row("ZONE", "STATE", "CLASS", "LIVE", "FILE")?;
    for WithFiles { zone, files } in zones {
        for Holder { inode, path, live_bytes } in files {
            let name = path.as_deref().map_or(format!("(inode {inode}, unlinked)"), printable);
            let number = usage::zone_name(zone.zone, &zone.device);
            row(&number, &zone.state, &or_dash(zone.class), &size(*live_bytes), &name)?;
        }
    }
    Ok(())
}
