//! The parameters of a disk's write buffer.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::units::parse_size;

/// After a flush, sequential writes are fast for a while. Then one is slow, and from there on each
/// stage of mid writes ends in another slow one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    /// What the fast stage takes: the paper's Wf.
    pub fast_bytes: u64,
    /// What each mid stage takes: Wm.
    pub mid_bytes: u64,
    /// The latencies of a write of [`Profile::WRITE_BYTES`]: Lf, Lm and Ls.
    pub fast: Duration,
    pub mid: Duration,
    pub slow: Duration,
}

impl Profile {
    pub const WRITE_BYTES: u64 = 64 << 10;
    /// A stage must be worth steering writes to, and no drive has a larger buffer.
    pub const STAGE_BYTES: std::ops::RangeInclusive<u64> = 4 * Self::WRITE_BYTES..=1 << 30;
    /// A slow write must take this many mid ones, or the two could not be told apart.
    pub const CONTRAST: u32 = 8;

    /// Whether a write took so much longer than a mid one of its size that it waited for the media.
    pub fn is_slow(&self, bytes: u64, latency: Duration) -> bool {
        let size = bytes.max(Self::WRITE_BYTES) as f64 / Self::WRITE_BYTES as f64;
        latency > self.mid.mul_f64(size) + self.slow / 3
    }
}

/// As the mount option `bcw=` has it: `WF:WM:LF:LM:LS`, two sizes and three times in microseconds.
impl FromStr for Profile {
    type Err = String;

    fn from_str(text: &str) -> Result<Profile, String> {
        let size = |text| parse_size(text).ok().filter(|size| Self::STAGE_BYTES.contains(size));
        let time = |text: &str| {
            text.parse().ok().filter(|t| (1..=10_000_000).contains(t)).map(Duration::from_micros)
        };
        let parse = || {
            let [wf, wm, lf, lm, ls] = text.split(':').collect::<Vec<_>>().try_into().ok()?;
            let (fast_bytes, mid_bytes) = (size(wf)?, size(wm)?);
            let (fast, mid, slow) = (time(lf)?, time(lm)?, time(ls)?);
            let ordered = fast <= mid && mid * Self::CONTRAST <= slow;
            ordered.then_some(Profile { fast_bytes, mid_bytes, fast, mid, slow })
        };
        parse().ok_or_else(|| {
            format!(
                "{text:?} is not a disk's profile; give what `zonal-lab hdd profile` prints, such \
                 as 16M:8M:180:280:12000"
            )
        })
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [fast, mid, slow] = [self.fast, self.mid, self.slow].map(|time| time.as_micros());
        write!(f, "{}K:{}K:{fast}:{mid}:{slow}", self.fast_bytes >> 10, self.mid_bytes >> 10)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_is_read_as_it_is_printed_and_an_impossible_one_is_refused() {
        let profile: Profile = "16M:8M:180:280:12000".parse().unwrap();
        assert_eq!((profile.mid_bytes, profile.slow), (8 << 20, Duration::from_millis(12)));
        assert_eq!(profile.to_string().parse(), Ok(profile));
        for text in ["", "16M:8M", "0:8M:1:2:99", "16M:8M:280:180:12000", "16M:8M:180:280:300"] {
            assert!(text.parse::<Profile>().is_err(), "{text}");
        }
    }
}
