//! Plays a workload against the mount's own policies on a simulated device.

mod job;
mod log;
mod policies;
mod tally;
mod zones;

use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use serde::Serialize;

use crate::workload::Workload;
use crate::{parallel, progress};
pub use job::{Config, Job, Space};
use log::Log;
pub use policies::placement_names;
pub use tally::Tally;

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub placement: String,
    pub victim: String,
    #[serde(flatten)]
    pub tally: Tally,
    pub write_amplification: f64,
    /// The victims' mean garbage proportion, if there were any.
    pub victim_garbage: Option<f64>,
    /// 1 when all zones are reset equally often, and 1/N when one of N takes every reset.
    pub wear_index: f64,
    pub zones: usize,
    /// User writes simulated in a second. It is left out of the JSON, which is then reproducible.
    #[serde(skip)]
    pub speed: f64,
}

/// Runs `jobs` on all cores, and gives their outcomes in order.
pub fn run_all(workload: &Workload, jobs: &[Job]) -> Result<Vec<Outcome>> {
    let bar = progress::bar("simulating", Some(workload.writes * jobs.len() as u64));
    parallel::map(jobs, |job| run(workload, job, &bar))
}

fn run(workload: &Workload, job: &Job, bar: &ProgressBar) -> Result<Outcome> {
    let config = &job.config;
    ensure!(
        config.warmup < workload.writes,
        "the warm-up takes all {} writes; lower --warmup",
        workload.writes
    );
    let (placement, victim) = policies::make(workload, job)?;
    if let Space::Zones(zones) = config.space {
        let streams = placement.classes().min(config.streams);
        let needed = config.zones_needed(workload.addresses.len(), streams);
        let data = needed - usize::from(streams) - config.free_zones;
        ensure!(
            zones >= needed,
            "the device has {zones} zones, but {} needs {needed} ({data} of data, {streams} open, {} free); lower --zone-size or --fill",
            job.placement,
            config.free_zones
        );
    }

    let started = Instant::now();
    let mut log = Log::new(config, &workload.addresses, placement, victim);
    if config.prefill {
        workload.ids_in_address_order().into_iter().for_each(|id| log.write(id));
        log.drain();
    }
    let (mut played, mut resets_before) = (0, Vec::new());
    workload.play(|writes| {
        let (warming, counted) =
            writes.split_at(config.warmup.saturating_sub(played).min(writes.len() as u64) as usize);
        log.write_all(warming);
        if played + warming.len() as u64 == config.warmup {
            (log.tally, resets_before) = (Tally::default(), log.resets());
        }
        log.write_all(counted);
        played += writes.len() as u64;
        bar.inc(writes.len() as u64);
        Ok(())
    })?;
    log.drain();

    let mut resets = log.resets();
    resets.iter_mut().zip(resets_before).for_each(|(resets, before)| *resets -= before);
    let Tally { user_blocks, gc_blocks, gc_count, .. } = log.tally;
    let collected = gc_count as f64 * f64::from(config.zone_blocks);
    Ok(Outcome {
        placement: job.placement.clone(),
        victim: job.victim.clone(),
        write_amplification: (user_blocks + gc_blocks) as f64 / user_blocks as f64,
        victim_garbage: (gc_count > 0).then(|| 1.0 - gc_blocks as f64 / collected),
        wear_index: zonal::policy::wear_index(resets.iter().copied()),
        zones: resets.len(),
        speed: played as f64 / started.elapsed().as_secs_f64(),
        tally: log.tally,
    })
}
