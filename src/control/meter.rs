//! What a daemon has served since it mounted, and how long that took.
//!
//! Timing a request costs two readings of the clock and two relaxed additions, and takes no lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

/// The requests that are timed.
#[derive(Clone, Copy)]
pub enum Operation {
    Read,
    Write,
    Fsync,
    Create,
    Unlink,
    Rename,
}

const NAMES: [&str; Operation::Rename as usize + 1] =
    ["read", "write", "fsync", "create", "unlink", "rename"];
/// Each bucket's bound is twice the one before, from this to 16.8 s. The last bucket has none.
const FIRST_BOUND_NANOS: u64 = 4_000;
const BUCKETS: usize = 24;

fn bucket(nanos: u64) -> usize {
    let steps = nanos.saturating_sub(1) / FIRST_BOUND_NANOS;
    ((u64::BITS - steps.leading_zeros()) as usize).min(BUCKETS - 1)
}

/// Aligned so that readers and writers do not share a cache line.
#[derive(Default)]
#[repr(align(64))]
struct Timings {
    nanos: AtomicU64,
    counts: [AtomicU64; BUCKETS],
}

#[derive(Default)]
pub struct Meter {
    timings: [Timings; NAMES.len()],
    read_bytes: AtomicU64,
}

/// Records the time since [`Meter::time`] when it is dropped.
pub struct Timer<'a>(&'a Meter, Operation, Instant);

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.0.record(self.1, self.2);
    }
}

impl Meter {
    pub fn time(&self, operation: Operation) -> Timer<'_> {
        Timer(self, operation, Instant::now())
    }

    /// Counts a request that was taken at `start` and ends now.
    pub fn record(&self, operation: Operation, start: Instant) {
        let (timings, nanos) =
            (&self.timings[operation as usize], start.elapsed().as_nanos() as u64);
        timings.nanos.fetch_add(nanos, Relaxed);
        timings.counts[bucket(nanos)].fetch_add(1, Relaxed);
    }

    pub fn count_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn activity(&self, writable: bool) -> Activity {
        let histogram = |(timings, name): (&Timings, &str)| Histogram {
            operation: name.into(),
            counts: timings.counts.iter().map(|count| count.load(Relaxed)).collect(),
            seconds: timings.nanos.load(Relaxed) as f64 / 1e9,
        };
        Activity {
            writable,
            read_bytes: self.read_bytes.load(Relaxed),
            latencies: self.timings.iter().zip(NAMES).map(histogram).collect(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activity {
    /// Whether the daemon opened the volume for writing.
    pub writable: bool,
    /// File data that the kernel did not have in its cache.
    pub read_bytes: u64,
    pub latencies: Vec<Histogram>,
}

/// The times from taking a request to having answered it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    pub operation: String,
    /// The requests in each bucket alone.
    pub counts: Vec<u64>,
    /// All their times, added up.
    pub seconds: f64,
}

impl Histogram {
    /// The longest time in a bucket, in seconds.
    pub fn bound(bucket: usize) -> Option<f64> {
        (bucket < BUCKETS - 1).then(|| (FIRST_BOUND_NANOS << bucket) as f64 / 1e9)
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The requests that `earlier` does not have.
    pub fn since(&self, earlier: &Histogram) -> Histogram {
        let counts = self.counts.iter().zip(&earlier.counts);
        Histogram {
            operation: self.operation.clone(),
            counts: counts.map(|(now, then)| now.saturating_sub(*then)).collect(),
            seconds: self.seconds - earlier.seconds,
        }
    }

    /// The time that this share of the requests stayed within, interpolated inside its bucket.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let (mut rank, mut lower) = (share * self.count() as f64, 0.0);
        for (bucket, &count) in self.counts.iter().enumerate() {
            let upper = Histogram::bound(bucket).unwrap_or(lower);
            if count > 0 && rank <= count as f64 {
                return Some(lower + (upper - lower) * rank / count as f64);
            }
            (rank, lower) = (rank - count as f64, upper);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_in_the_first_bucket_whose_bound_it_does_not_pass() {
        for index in 0..BUCKETS - 1 {
            let bound = (Histogram::bound(index).unwrap() * 1e9).round() as u64;
            assert_eq!((bucket(bound), bucket(bound + 1)), (index, index + 1));
        }
        assert_eq!((bucket(0), bucket(u64::MAX)), (0, BUCKETS - 1));
    }

    #[test]
    fn quantiles_are_of_the_requests_since_the_earlier_reading() {
        let of = |counts: &[u64]| Histogram {
            operation: String::new(),
            counts: counts.into(),
            seconds: 0.0,
        };
        let recent = of(&[50, 90, 0, 10]).since(&of(&[50, 0, 0, 0]));
        let micros = |share| (recent.quantile(share).unwrap() * 1e6).round();
        assert_eq!([micros(0.45), micros(0.95), micros(1.0)], [6.0, 24.0, 32.0]);
        assert_eq!(recent.since(&recent).quantile(0.5), None);
    }
}
