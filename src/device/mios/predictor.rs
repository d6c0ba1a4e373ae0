//! The write-state predictor: the paper's Algorithm 1.

use std::time::Duration;

use super::Profile;

/// How a disk takes a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The buffer has room.
    Fast,
    /// The buffer is nearly full.
    Mid,
    /// The write waits for the buffer to be written to the media.
    Slow,
}

/// Fast and mid latencies lie too close to be told apart under jitter, so only a slow write is
/// recognised by its latency. Fast follows a flush, and mid follows slow.
#[derive(Clone, Copy, Debug)]
pub struct Predictor {
    pub profile: Profile,
    /// `Fast` or `Mid`.
    stage: State,
    /// The bytes written in this stage: the paper's ADW.
    written: u64,
}

impl Predictor {
    /// For a disk that has just been flushed.
    pub fn new(profile: Profile) -> Predictor {
        Predictor { profile, stage: State::Fast, written: 0 }
    }

    /// The state that the last of the next `bytes` will meet.
    pub fn predict(&self, bytes: u64) -> State {
        let Profile { fast_bytes, mid_bytes, .. } = self.profile;
        let limit = if self.stage == State::Fast { fast_bytes } else { mid_bytes };
        if self.written + bytes <= limit { self.stage } else { State::Slow }
    }

    /// Records a write that has completed, and returns the state that it met.
    pub fn record(&mut self, bytes: u64, latency: Duration) -> State {
        if self.profile.is_slow(bytes, latency) {
            (self.stage, self.written) = (State::Mid, 0);
            return State::Slow;
        }
        self.written += bytes;
        self.stage
    }
}
