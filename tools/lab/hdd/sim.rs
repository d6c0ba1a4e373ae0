//! Plays requests to the modelled devices on a virtual clock, through the mount's scheduler.
//!
//! Requests arrive at their own times, whatever became of earlier ones. Each device serves one at a
//! time, in order, and a write ends when its device has taken it.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashSet;
use serde::Serialize;
use zonal::device::Tier;
use zonal::device::mios::{Queues, Scheduler, State, Step, SyncCredit};
use zonal::units::BLOCK_BYTES;

use super::devices::{Disk, Model, SSD_FLUSH, Ssd};
use crate::trace::Request;

/// The most points that are kept of the SSD's traffic.
const POINTS: usize = 512;

enum Job {
    Write {
        arrived: Duration,
        bytes: u64,
    },
    Pad {
        bytes: u64,
    },
    Read {
        arrived: Duration,
        bytes: u64,
    },
    /// With the arrivals of the fsyncs that wait for it.
    Flush(Vec<Duration>),
}

/// Latencies, in microseconds.
#[derive(Default, Serialize)]
pub struct Latency {
    pub count: usize,
    pub mean_us: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    #[serde(skip)]
    sorted: Vec<f32>,
}

impl Latency {
    fn add(&mut self, time: Duration) {
        self.sorted.push(time.as_secs_f32() * 1e6);
    }

    fn finish(&mut self) {
        self.sorted.sort_unstable_by(f32::total_cmp);
        self.count = self.sorted.len();
        self.mean_us = self.sorted.iter().fold(0.0, |sum, &time| sum + f64::from(time))
            / self.count.max(1) as f64;
        [self.p50_us, self.p99_us, self.p999_us] = [0.5, 0.99, 0.999].map(|q| self.quantile(q));
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let rank = (self.sorted.len() as f64 * share).ceil() as usize;
        self.sorted.get(rank.saturating_sub(1)).map_or(0.0, |&time| time.into())
    }
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub mios: &'static str,
    pub writes: Latency,
    pub reads: Latency,
    pub fsyncs: Latency,
    pub ssd_bytes: u64,
    pub steered_bytes: u64,
    pub padding_bytes: u64,
    pub hdd_flushes: u64,
    pub steered_writes: u64,
    /// The steered writes that met the slow state.
    pub slow_writes: u64,
    /// The slow writes that padding took.
    pub slow_pads: u64,
    /// One for each write to the disk, padding included, held against the model's own state.
    pub predictions: u64,
    pub right_predictions: u64,
    /// Seconds, and the SSD's bytes by then.
    #[serde(skip)]
    pub traffic: Vec<(f64, u64)>,
}

pub struct Simulation {
    /// `None` for the SSD alone.
    scheduler: Option<Scheduler>,
    syncs: Option<SyncCredit>,
    ssd: Ssd,
    /// When each of the SSD's commands ends, and its bytes.
    ssd_queue: VecDeque<(Duration, u64)>,
    queues: Queues,
    disk: Disk,
    disk_queue: VecDeque<Job>,
    /// The job under way, and how long it takes.
    running: Option<(Job, Duration)>,
    /// When that job ends or, if there is none, the time up to which the disk has been idle.
    disk_clock: Duration,
    /// Whether the disk has user data that no flush, running or queued, covers.
    unflushed: bool,
    on_disk: FxHashSet<(u32, u64)>,
    writes_per_point: usize,
    outcome: Outcome,
}

impl Simulation {
    pub fn new(
        model: Model,
        scheduler: Option<Scheduler>,
        syncs: Option<SyncCredit>,
    ) -> Simulation {
        let mios = scheduler.as_ref().map_or("off", |scheduler| scheduler.mode.name());
        Simulation {
            scheduler,
            syncs,
            ssd: Ssd::new(model),
            ssd_queue: VecDeque::new(),
            queues: Queues { fast: 0, disk: 0 },
            disk: Disk::new(model),
            disk_queue: VecDeque::new(),
            running: None,
            disk_clock: Duration::ZERO,
            unflushed: false,
            on_disk: FxHashSet::default(),
            writes_per_point: 1,
            outcome: Outcome { mios, ..Outcome::default() },
        }
    }

    pub fn write(&mut self, now: Duration, request: &Request) {
        self.advance(now);
        let bytes = blocks(request).count() as u64 * BLOCK_BYTES;
        let synced = self.syncs.as_mut().is_some_and(|syncs| syncs.covers(bytes));
        let scheduler = self.scheduler.as_mut().filter(|_| !synced);
        if scheduler.map(|mios| mios.schedule(now, bytes, self.queues)) == Some(Tier::Disk) {
            self.on_disk.extend(blocks(request));
            (self.queues.disk, self.unflushed) = (self.queues.disk + bytes, true);
            self.disk_queue.push_back(Job::Write { arrived: now, bytes });
        } else {
            blocks(request).for_each(|block| _ = self.on_disk.remove(&block));
            let time = self.ssd.write(bytes);
            let latency = self.queue_on_ssd(now, bytes, time);
            self.outcome.writes.add(latency);
            self.outcome.ssd_bytes += bytes;
            self.note_traffic(now);
        }
    }

    /// A read goes to the disk if any of its blocks was last written there.
    pub fn read(&mut self, now: Duration, request: &Request) {
        self.advance(now);
        let bytes = request.length;
        match &mut self.scheduler {
            Some(mios) if blocks(request).any(|block| self.on_disk.contains(&block)) => {
                mios.read_began(now);
                self.disk_queue.push_back(Job::Read { arrived: now, bytes });
            }
            _ => {
                let time = self.ssd.read(bytes);
                let latency = self.queue_on_ssd(now, bytes, time);
                self.outcome.reads.add(latency);
            }
        }
    }

    /// An fsync waits for the disk to flush all that was steered to it, and then for the SSD.
    pub fn sync(&mut self, now: Duration) {
        self.advance(now);
        self.syncs.iter_mut().for_each(SyncCredit::synced);
        if std::mem::take(&mut self.unflushed) {
            self.disk_queue.push_back(Job::Flush(Vec::new()));
        }
        let jobs = self.running.iter_mut().map(|(job, _)| job).chain(&mut self.disk_queue);
        match jobs.rev().find(|job| matches!(job, Job::Flush(_))) {
            Some(Job::Flush(waiting)) => waiting.push(now),
            _ => {
                let queued = self.queue_on_ssd(now, 0, Duration::ZERO);
                self.outcome.fsyncs.add(queued + SSD_FLUSH);
            }
        }
    }

    /// Runs until the disk has come to rest, which it must.
    pub fn finish(mut self, end: Duration) -> Outcome {
        self.advance(Duration::MAX / 4);
        let Outcome { writes, reads, fsyncs, traffic, ssd_bytes, .. } = &mut self.outcome;
        [writes, reads, fsyncs].into_iter().for_each(Latency::finish);
        traffic.push((end.as_secs_f64(), *ssd_bytes));
        self.outcome
    }

    /// Returns the latency of a command that takes `time` once its turn has come.
    fn queue_on_ssd(&mut self, now: Duration, bytes: u64, time: Duration) -> Duration {
        let end = self.ssd_queue.back().map_or(now, |&(end, _)| end) + time;
        self.ssd_queue.push_back((end, bytes));
        self.queues.fast += bytes;
        end - now
    }

    fn note_traffic(&mut self, now: Duration) {
        let Outcome { traffic, writes, ssd_bytes, .. } = &mut self.outcome;
        if writes.sorted.len() >= traffic.len() * self.writes_per_point {
            traffic.push((now.as_secs_f64(), *ssd_bytes));
        }
        if traffic.len() == POINTS {
            *traffic = traffic.iter().copied().step_by(2).collect();
            self.writes_per_point *= 2;
        }
    }

    /// Lets both devices work until `now`.
    fn advance(&mut self, now: Duration) {
        while let Some((_, bytes)) = self.ssd_queue.pop_front_if(|(end, _)| *end <= now) {
            self.queues.fast -= bytes;
        }
        let Some(mut mios) = self.scheduler.take() else { return };
        // The disk chooses its next job only once the requests of that instant have arrived.
        while self.disk_clock < now {
            if let Some((job, time)) = self.running.take() {
                self.end(job, time, &mut mios);
            }
            let job = match self.disk_queue.pop_front() {
                Some(job) => job,
                None => match mios.step(self.disk_clock) {
                    Step::Pad(bytes) => Job::Pad { bytes },
                    Step::Flush => Job::Flush(Vec::new()),
                    Step::Rest(time) => {
                        let rest = time.unwrap_or(Duration::MAX).min(now - self.disk_clock);
                        self.disk.pause(rest);
                        self.disk_clock += rest;
                        continue;
                    }
                },
            };
            let time = self.begin(&job, &mut mios);
            (self.running, self.disk_clock) = (Some((job, time)), self.disk_clock + time);
        }
        self.scheduler = Some(mios);
    }

    fn begin(&mut self, job: &Job, mios: &mut Scheduler) -> Duration {
        let outcome = &mut self.outcome;
        match *job {
            Job::Write { bytes, .. } | Job::Pad { bytes } => {
                let (time, state) = self.disk.write(bytes);
                outcome.predictions += 1;
                outcome.right_predictions += u64::from(mios.predict(bytes) == state);
                if let Job::Pad { .. } = job {
                    outcome.padding_bytes += bytes;
                    outcome.slow_pads += u64::from(state == State::Slow);
                    self.queues.disk += bytes;
                } else {
                    outcome.steered_bytes += bytes;
                    outcome.steered_writes += 1;
                    outcome.slow_writes += u64::from(state == State::Slow);
                }
                time
            }
            Job::Read { bytes, .. } => {
                mios.read_began(self.disk_clock);
                self.disk.read(bytes)
            }
            Job::Flush(_) => {
                outcome.hdd_flushes += 1;
                self.unflushed &= !self.disk_queue.is_empty();
                mios.flush_began();
                self.disk.flush()
            }
        }
    }

    fn end(&mut self, job: Job, time: Duration, mios: &mut Scheduler) {
        let (now, outcome) = (self.disk_clock, &mut self.outcome);
        if let Job::Write { bytes, .. } | Job::Pad { bytes } = job {
            self.queues.disk -= bytes;
            mios.wrote(now, bytes, time);
        }
        match job {
            Job::Write { arrived, .. } => outcome.writes.add(now - arrived),
            Job::Pad { .. } => {}
            Job::Read { arrived, .. } => outcome.reads.add(now - arrived),
            Job::Flush(waiting) => {
                mios.flush_ended();
                waiting
                    .into_iter()
                    .for_each(|arrived| outcome.fsyncs.add(now - arrived + SSD_FLUSH));
            }
        }
    }
}

fn blocks(request: &Request) -> impl Iterator<Item = (u32, u64)> + use<> {
    let Request { volume, offset, length, .. } = *request;
    (offset / BLOCK_BYTES..(offset + length).div_ceil(BLOCK_BYTES))
        .map(move |block| (volume, block))
}
