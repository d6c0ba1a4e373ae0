//! The zone map on a terminal: a character for each zone, or for each run of zones on a large device.
//!
//! The characters say how live a zone is and the colours give its class, so the map still reads in a
//! pipe or under `NO_COLOR`.

use std::collections::BTreeMap;

use anyhow::Result;
use console::{Term, style};
use zonal::cli::output;
use zonal::volume::ZoneInfo;

use crate::palette::Paint;
use crate::usage;

const MARGIN: usize = 9;
const MOST_ROWS: usize = 16;
const LEGEND: &str = "0-9 tenths live, # all live, o open, . free, M metadata, X failed";
const ABOUT_CLASSES: &str = "a class (colour) is data expected to die at about the same time";

pub fn print(zones: &[ZoneInfo]) -> Result<()> {
    let width = Term::stdout().size_checked().map_or(80, |(_, columns)| columns.into());
    lines(zones, width, MOST_ROWS).into_iter().try_for_each(output::line)
}

/// At most `rows` lines of map that fit `width`, and up to five of legend.
pub fn lines(zones: &[ZoneInfo], width: usize, rows: usize) -> Vec<String> {
    let mut columns = 1 << width.saturating_sub(MARGIN).max(8).ilog2();
    if zones.len() <= 64 * rows {
        columns = columns.min(64);
    }
    let per_cell = zones.len().div_ceil(columns * rows.max(1)).max(1);
    let row = |row: &[ZoneInfo]| {
        let cells: Vec<_> = row.chunks(per_cell).map(cell).collect();
        let runs = cells.chunk_by(|a, b| a.1 == b.1);
        let runs = runs.map(|run| painted(run.iter().map(|cell| cell.0).collect(), run[0].1));
        format!("{:>7}  {}", row[0].zone, runs.collect::<String>())
    };
    let mut legend = vec![LEGEND.to_owned()];
    let classes = usage::by_class(zones);
    if !classes.is_empty() {
        legend.push(ABOUT_CLASSES.into());
    }
    if console::colors_enabled() && !classes.is_empty() {
        let swatch = |class| painted(format!(" {class} "), Paint::Class(class));
        legend.push(format!("class {}", classes.into_keys().map(swatch).collect::<String>()));
    }
    if per_cell > 1 {
        legend.push(format!("{per_cell} zones to a character"));
    }
    if let Some(first) = zones.iter().find(|zone| usage::is_on_disk(zone)) {
        legend.push(format!("the hard disk begins at zone {}", first.zone));
    }
    let legend = legend.into_iter().map(|line| format!("{:MARGIN$}{line}", ""));
    zones.chunks(columns * per_cell).map(row).chain(legend).collect()
}

fn painted(text: String, paint: Paint) -> String {
    match paint {
        Paint::Free => style(text).dim(),
        Paint::Failed => style(text).color256(231).on_color256(paint.xterm()).bold(),
        _ => style(text).color256(16).on_color256(paint.xterm()),
    }
    .to_string()
}

/// A run of zones shows a failure if it has one, and otherwise its commonest class.
fn cell(zones: &[ZoneInfo]) -> (char, Paint) {
    let mut counts = BTreeMap::<Paint, usize>::new();
    zones.iter().for_each(|zone| *counts.entry(Paint::of(zone)).or_default() += 1);
    let class = counts.range(..Paint::Metadata).max_by_key(|(_, count)| **count);
    match class {
        _ if counts.contains_key(&Paint::Failed) => ('X', Paint::Failed),
        Some((&class, _)) if zones.iter().any(|zone| zone.state == "sealed") => {
            let live: u64 = zones.iter().map(|zone| zone.live_bytes).sum();
            let capacity: u64 = zones.iter().map(|zone| zone.capacity_bytes).sum();
            (char::from_digit((10 * live / capacity.max(1)) as u32, 10).unwrap_or('#'), class)
        }
        Some((&class, _)) => ('o', class),
        None if counts.contains_key(&Paint::Metadata) => ('M', Paint::Metadata),
        None => ('.', Paint::Free),
    }
}
