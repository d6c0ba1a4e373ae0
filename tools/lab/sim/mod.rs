//! Plays a workload against the mount's own policies on a simulated device.

mod log;
mod policies;
mod zones;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use serde::Serialize;
use zonal::policy::ZoneView;
use zonal::policy::placement::{Setup, by_name};

use crate::progress;
use crate::workload::Workload;
use log::Log;
pub use policies::placement_names;

/// When GC runs.
#[derive(Clone, Copy, Debug)]
pub enum Space {
    /// The device has this many zones, open ones included, and GC runs when few are free.
    Zones(usize),
    /// The device has no end, and GC runs when this share of it is garbage.
    Threshold(f64),
}

impl Space {
    /// The device that `working_set` blocks fill to the share `fill`.
    pub fn filled(fill: f64, working_set: usize, zone_blocks: u32) -> Space {
        Space::Zones((working_set as f64 / fill / f64::from(zone_blocks)).round() as usize)
    }

    fn zones(self) -> Option<usize> {
        match self {
            Space::Zones(zones) => Some(zones),
            Space::Threshold(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub zone_blocks: u32,
    pub space: Space,
    /// GC keeps this many zones of a fixed device free.
    pub free_zones: usize,
    /// Offers GC every sealed zone, however little garbage it has.
    pub offer_all: bool,
    pub prefill: bool,
    /// Writes of the workload that are not counted.
    pub warmup: u64,
    pub classes: Option<u8>,
    pub streams: u8,
    /// Limits a policy's sort buffer, in zones.
    pub sort_buffer: Option<u32>,
}

impl Config {
    pub const FREE_ZONES: usize = 2;
    pub const MAX_STREAMS: u8 = 32;

    pub fn new(zone_blocks: u32, space: Space) -> Config {
        Config {
            zone_blocks,
            space,
            free_zones: Config::FREE_ZONES,
            offer_all: false,
            prefill: false,
            warmup: 0,
            classes: None,
            streams: Config::MAX_STREAMS,
            sort_buffer: None,
        }
    }

    /// The least zones that hold `working_set` blocks with this many zones open.
    fn zones_needed(&self, working_set: usize, streams: u8) -> usize {
        working_set.div_ceil(self.zone_blocks as usize) + usize::from(streams) + self.free_zones
    }

    /// Whether the device has room for all the open zones of this policy of the mount's.
    pub fn has_room_for(&self, placement: &str, working_set: usize) -> bool {
        let policy = by_name(placement, &self.setup(working_set));
        let streams = policy.map_or(0, |policy| policy.classes().min(self.streams));
        self.space.zones().is_none_or(|zones| zones >= self.zones_needed(working_set, streams))
    }

    fn setup(&self, working_set: usize) -> Setup {
        let device_blocks = match self.space {
            Space::Zones(zones) => (zones as u64).saturating_mul(self.zone_blocks.into()),
            Space::Threshold(share) => (working_set as f64 / (1.0 - share)) as u64,
        };
        Setup {
            zone_blocks: self.zone_blocks,
            device_blocks,
            streams: self.streams,
            classes: self.classes,
        }
    }
}

/// One simulation to run.
#[derive(Clone, Debug)]
pub struct Job {
    pub placement: String,
    pub victim: String,
    pub config: Config,
}

impl Job {
    pub fn new(placement: &str, victim: &str, config: Config) -> Job {
        Job { placement: placement.into(), victim: victim.into(), config }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Tally {
    pub user_blocks: u64,
    pub gc_blocks: u64,
    /// Zones reset, whether or not they held anything to copy.
    pub gc_count: u64,
    /// Victims by garbage proportion, in tenths.
    pub victim_garbage_histogram: [u64; 10],
}

impl Tally {
    fn count_victim(&mut self, victim: &ZoneView) {
        self.gc_blocks += u64::from(victim.live);
        self.gc_count += 1;
        let tenths = u64::from(victim.blocks - victim.live) * 10 / u64::from(victim.blocks);
        self.victim_garbage_histogram[tenths.min(9) as usize] += 1;
    }
}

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
    let next = AtomicUsize::new(0);
    let work = || {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(job) = jobs.get(index) else { return done };
            let outcome = run(workload, job, &bar);
            if outcome.is_err() {
                next.store(jobs.len(), Ordering::Relaxed);
            }
            done.push((index, outcome));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut done: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores.min(jobs.len())).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("a simulation panicked"))
            .collect()
    });
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, outcome)| outcome).collect()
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
