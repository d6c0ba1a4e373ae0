//! A hard disk and an SSD that keep no data, and only say how long each command takes.

use std::time::Duration;

use fastrand::Rng;
use zonal::device::mios::{Profile, State};

use super::profiler::Probe;

/// The part of a 64 KiB write's latency that a write of any size has. It gives the paper's 35 and
/// 55 µs at 4 KiB.
const FIXED_SHARE: f64 = 0.14;
const SEEK: Duration = Duration::from_millis(8);

const SSD_COMMAND: Duration = Duration::from_micros(15);
const SSD_BYTES_PER_SECOND: f64 = 1.5e9;
pub const SSD_FLUSH: Duration = Duration::from_micros(200);
/// What the SSD takes, on average, between two pauses for its own garbage collection.
const SSD_BYTES_PER_PAUSE: u64 = 32 << 20;

/// Scales values at random, evenly within a share of themselves either way.
struct Jitter(Rng);

impl Jitter {
    fn factor(&mut self, share: f64) -> f64 {
        1.0 + share * (2.0 * self.0.f64() - 1.0)
    }
}

#[derive(Clone, Copy)]
pub struct Model {
    pub disk: Profile,
    /// By what share each latency varies, and the length of each of the disk's stages.
    pub jitter: f64,
    pub stage_jitter: f64,
    pub ssd_pause: Duration,
    pub seed: u64,
}

/// The paper's buffered-write model. What a pause, a flush and a read do is added here: the buffer
/// empties at the rate that mid stages sustain, and a read ends the stage early.
pub struct Disk {
    model: Model,
    jitter: Jitter,
    stage: State,
    /// What the stage takes, and has taken.
    limit: f64,
    written: f64,
    /// The bytes that have not reached the media.
    buffered: f64,
}

impl Disk {
    pub fn new(model: Model) -> Disk {
        let jitter = Jitter(Rng::with_seed(model.seed));
        let mut disk =
            Disk { model, jitter, stage: State::Fast, limit: 0.0, written: 0.0, buffered: 0.0 };
        disk.begin(State::Fast);
        disk
    }

    fn begin(&mut self, stage: State) {
        let Profile { fast_bytes, mid_bytes, .. } = self.model.disk;
        let limit = if stage == State::Fast { fast_bytes } else { mid_bytes };
        self.limit = limit as f64 * self.jitter.factor(self.model.stage_jitter);
        (self.stage, self.written) = (stage, 0.0);
    }

    fn media_bytes_per_second(&self) -> f64 {
        let Profile { mid_bytes, mid, slow, .. } = self.model.disk;
        let writes = (mid_bytes / Profile::WRITE_BYTES) as u32;
        mid_bytes as f64 / (mid * writes + slow).as_secs_f64()
    }

    fn jittered(&mut self, time: Duration) -> Duration {
        time.mul_f64(self.jitter.factor(self.model.jitter))
    }

    pub fn write(&mut self, bytes: u64) -> (Duration, State) {
        let profile = self.model.disk;
        self.written += bytes as f64;
        self.buffered = (self.buffered + bytes as f64).min(profile.fast_bytes as f64);
        if self.written > self.limit {
            self.begin(State::Mid);
            return (self.jittered(profile.slow), State::Slow);
        }
        let usual = if self.stage == State::Fast { profile.fast } else { profile.mid };
        let size = FIXED_SHARE + (1.0 - FIXED_SHARE) * bytes as f64 / Profile::WRITE_BYTES as f64;
        (self.jittered(usual.mul_f64(size)), self.stage)
    }

    pub fn pause(&mut self, time: Duration) {
        let drained = time.as_secs_f64() * self.media_bytes_per_second();
        self.written = (self.written - drained).max(0.0);
        self.buffered = (self.buffered - drained).max(0.0);
        if self.buffered == 0.0 && self.stage == State::Mid {
            self.begin(State::Fast);
        }
    }

    pub fn flush(&mut self) -> Duration {
        let transfer = Duration::from_secs_f64(self.buffered / self.media_bytes_per_second());
        self.buffered = 0.0;
        self.begin(State::Fast);
        self.jittered(self.model.disk.slow + transfer)
    }

    pub fn read(&mut self, bytes: u64) -> Duration {
        if self.buffered > 0.0 {
            self.written += (self.limit - self.written) * self.jitter.0.f64();
        }
        self.jittered(SEEK + Duration::from_secs_f64(bytes as f64 / self.media_bytes_per_second()))
    }
}

impl Probe for Disk {
    fn empty_buffer(&mut self) -> anyhow::Result<()> {
        self.flush();
        Ok(())
    }

    fn timed_write(&mut self, _offset: u64) -> anyhow::Result<Duration> {
        Ok(self.write(Profile::WRITE_BYTES).0)
    }
}

/// One command at a time, with pauses that depend only on the bytes written. The paper gives no
/// model of an SSD, so these figures are assumptions.
pub struct Ssd {
    model: Model,
    jitter: Jitter,
    until_pause: u64,
}

impl Ssd {
    pub fn new(model: Model) -> Ssd {
        Ssd { model, jitter: Jitter(Rng::with_seed(!model.seed)), until_pause: SSD_BYTES_PER_PAUSE }
    }

    /// The queue at which the SSD takes as long as the disk does in the mid state: the paper's L.
    pub fn threshold(disk: &Profile) -> u64 {
        let writes = disk.mid.div_duration_f64(Ssd::transfer(Profile::WRITE_BYTES));
        (writes as u64).saturating_sub(1) * Profile::WRITE_BYTES
    }

    fn transfer(bytes: u64) -> Duration {
        SSD_COMMAND + Duration::from_secs_f64(bytes as f64 / SSD_BYTES_PER_SECOND)
    }

    pub fn read(&mut self, bytes: u64) -> Duration {
        Ssd::transfer(bytes).mul_f64(self.jitter.factor(self.model.jitter))
    }

    pub fn write(&mut self, bytes: u64) -> Duration {
        let mut time = Ssd::transfer(bytes);
        while self.until_pause <= bytes {
            self.until_pause += (SSD_BYTES_PER_PAUSE as f64 * self.jitter.factor(0.5)) as u64;
            time += self.model.ssd_pause;
        }
        self.until_pause -= bytes;
        time.mul_f64(self.jitter.factor(self.model.jitter))
    }
}
