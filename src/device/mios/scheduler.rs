//! The Mixed IO Scheduler, which chooses a device for each write (the paper's Algorithm 3), and
//! Buffer-Controlled Writes, which keep the disk's state known (Algorithm 2).
//!
//! Invariants:
//! - A write is steered to the disk only if it and all that is queued there fit the present stage.
//! - Padding is paid for by steered writes, so it is at most a quarter of them, and ends with them.

use std::time::Duration;

use super::{Predictor, Profile, State};
use crate::device::Tier;

/// The padding that bridges a pause between writes, and that which brings a slow write on: the
/// paper's PF and PS.
const SHORT_PAD: u64 = 4 << 10;
const LONG_PAD: u64 = Profile::WRITE_BYTES;
/// The steered bytes that pay for one byte of padding.
const PAD_PRICE: u64 = 4;
/// The longest pause that is bridged, in short pads.
const MAX_BRIDGE: u32 = 16;
/// A disk that has stood idle for longer in a stage may have emptied some of its buffer. The stage
/// would end late, after much padding.
const MAX_STANDSTILL: Duration = Duration::from_millis(1);
/// The slow writes after which the disk is flushed, to start afresh.
const MAX_LOOPS: u32 = 16;
/// After this long without a write the disk is flushed, so the next burst finds an empty buffer.
const IDLE: Duration = Duration::from_millis(10);
/// How long a read keeps steered writes and padding away.
const READ_HOLD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// MIOS_D steers writes only while the SSD's queue is long. It is for latency.
    D,
    /// MIOS_E also steers them whenever the disk is fast. It is for the SSD's life.
    E,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::D => "d",
            Mode::E => "e",
        }
    }
}

/// The bytes that each device has yet to write.
#[derive(Clone, Copy, Debug)]
pub struct Queues {
    pub fast: u64,
    pub disk: u64,
}

/// What a disk with nothing queued should do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Write this many bytes of padding.
    Pad(u64),
    Flush,
    /// Nothing, until the next write is scheduled or this long has passed.
    Rest(Option<Duration>),
}

/// What is known of the writes since the last flush.
#[derive(Default)]
struct Sequence {
    bytes: u64,
    loops: u32,
    /// Whether a write has been steered to the disk, or would have been.
    wanted: bool,
    /// Whether the SSD's queue has been long during this stage.
    pressed: bool,
    /// The time between this stage's writes.
    standstill: Duration,
    /// Whether a read or an early slow write has left the buffer's state unknown.
    lost: bool,
}

pub struct Scheduler {
    pub mode: Mode,
    /// The SSD's queue is long above this many bytes: the paper's L.
    threshold: u64,
    predictor: Predictor,
    sequence: Sequence,
    flushes_running: u32,
    /// The padding that has been paid for.
    credit: u64,
    /// The short pads that may still follow the last steered write.
    bridge: u32,
    /// Whether the write under way is a long pad.
    provoking: bool,
    last_write: Duration,
    held_until: Duration,
}

impl Scheduler {
    /// For a disk that has just been flushed.
    pub fn new(mode: Mode, profile: Profile, threshold: u64) -> Scheduler {
        Scheduler {
            mode,
            threshold,
            predictor: Predictor::new(profile),
            sequence: Sequence::default(),
            flushes_running: 0,
            credit: 0,
            bridge: 0,
            provoking: false,
            last_write: Duration::ZERO,
            held_until: Duration::ZERO,
        }
    }

    pub fn predict(&self, bytes: u64) -> State {
        self.predictor.predict(bytes)
    }

    /// Chooses the device for a user's write. The caller then queues it there.
    pub fn schedule(&mut self, now: Duration, bytes: u64, queues: Queues) -> Tier {
        let pressed = queues.fast > self.threshold;
        if !(pressed || self.mode == Mode::E) || now < self.held_until {
            return Tier::Fast;
        }
        self.sequence.wanted = true;
        self.sequence.pressed |= pressed;
        let suits = match self.predict(queues.disk + bytes) {
            State::Fast => true,
            State::Mid => pressed,
            State::Slow => false,
        };
        // A write is no better off in the longer of two queues.
        let shorter = queues.disk <= queues.fast.max(self.threshold);
        if !(suits && shorter) || self.is_stage_over() || self.flushes_running > 0 {
            return Tier::Fast;
        }
        self.credit = (self.credit + bytes / PAD_PRICE).min(self.predictor.profile.mid_bytes);
        self.bridge = MAX_BRIDGE;
        Tier::Disk
    }

    /// Whether the disk has been wanted since it was last flushed. If not, there is no step to take.
    pub fn is_active(&self) -> bool {
        self.sequence.wanted
    }

    /// What to do now that the disk's queue is empty.
    pub fn step(&mut self, now: Duration) -> Step {
        let Sequence { bytes, loops, wanted, pressed, standstill, .. } = self.sequence;
        let paused = standstill + now.saturating_sub(self.last_write) > MAX_STANDSTILL;
        let profile = self.predictor.profile;
        if !wanted || self.flushes_running > 0 || now < self.held_until {
            return Step::Rest(None);
        }
        if self.is_stage_over() {
            // Padding up to the slow write is the quicker way to go on, and also recalibrates. But
            // it leads to a mid stage, which is of use only while the SSD is behind.
            self.provoking = pressed && !paused && loops < MAX_LOOPS && self.spend(LONG_PAD, 0);
            return if self.provoking { Step::Pad(LONG_PAD) } else { Step::Flush };
        }
        // Bridging keeps the stage's end predictable, which matters only if it will be padded to.
        if self.bridge > 0 && pressed && !paused && self.spend(SHORT_PAD, 4 * LONG_PAD) {
            self.bridge -= 1;
            return Step::Pad(SHORT_PAD);
        }
        match (self.last_write + IDLE).saturating_sub(now) {
            _ if bytes < profile.fast_bytes / 16 => Step::Rest(None),
            Duration::ZERO => Step::Flush,
            left => Step::Rest(Some(left)),
        }
    }

    fn is_stage_over(&self) -> bool {
        self.sequence.lost || self.predict(LONG_PAD) == State::Slow
    }

    fn spend(&mut self, bytes: u64, keep: u64) -> bool {
        let affordable = self.credit >= bytes + keep;
        self.credit -= if affordable { bytes } else { 0 };
        affordable
    }

    /// Called for each write that the disk has completed, whoever asked for it.
    pub fn wrote(&mut self, now: Duration, bytes: u64, latency: Duration) {
        let foreseen = std::mem::take(&mut self.provoking) || self.predict(bytes) == State::Slow;
        if self.sequence.bytes > 0 {
            self.sequence.standstill += now.saturating_sub(self.last_write + latency);
        }
        (self.last_write, self.sequence.bytes) = (now, self.sequence.bytes + bytes);
        if self.predictor.record(bytes, latency) == State::Slow {
            // One that came early may have been a seek, and not the end of the stage.
            self.sequence.lost = !foreseen;
            self.sequence.loops += 1;
            if foreseen {
                (self.sequence.pressed, self.sequence.standstill) = (false, Duration::ZERO);
            }
        }
    }

    /// A read suspends steering and padding, and moves the head away.
    pub fn read_began(&mut self, now: Duration) {
        self.held_until = now + READ_HOLD;
        self.sequence.lost |= self.sequence.bytes > 0;
    }

    pub fn flush_began(&mut self) {
        self.flushes_running += 1;
        self.predictor = Predictor::new(self.predictor.profile);
        (self.sequence, self.bridge, self.provoking) = (Sequence::default(), 0, false);
    }

    pub fn flush_ended(&mut self) {
        self.flushes_running = self.flushes_running.saturating_sub(1);
    }
}
