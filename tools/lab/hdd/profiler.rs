//! Finds the stages of a disk's write buffer in the latencies of sequential writes.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use zonal::device::mios::Profile;
use zonal::units::{BLOCK_BYTES, Block};

const ROUNDS: usize = 5;
/// A slow write waits for a platter, which takes at least this long.
const LEAST_SLOW: Duration = Duration::from_millis(1);
/// A stage is regular if it is within this share of the median, and most must be.
const TOLERANCE: f64 = 0.1;
const REGULAR_SHARE: f64 = 0.8;

/// A disk to measure.
pub trait Probe {
    fn empty_buffer(&mut self) -> Result<()>;

    /// Writes [`Profile::WRITE_BYTES`].
    fn timed_write(&mut self, offset: u64) -> Result<Duration>;
}

/// A file without a name, so that nothing is left of it however the program ends.
pub struct Scratch {
    file: File,
    data: Vec<Block>,
}

impl Scratch {
    /// Creates the file in a directory, or under a name that is free, and writes all of it. The
    /// host's file system then has nothing to allocate while writes are timed.
    pub fn create(path: &Path, bytes: u64) -> Result<Scratch> {
        let file = match path.symlink_metadata() {
            Ok(_) if path.is_dir() => tempfile::tempfile_in(path),
            Ok(_) => bail!("it exists, and is not written to; give a directory on the disk"),
            Err(_) if path.starts_with("/dev") => bail!("no such directory; give one on the disk"),
            Err(_) => {
                let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
                file.and_then(|file| fs::remove_file(path).map(|()| file))
            }
        };
        let file = file.context("cannot create a scratch file; give a directory on the disk")?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT))
            .context("its file system lacks O_DIRECT; give a directory on one that has it")?;
        let mut data = Block::zeroed_vec((Profile::WRITE_BYTES / BLOCK_BYTES) as usize);
        fastrand::fill(Block::bytes_mut(&mut data));
        let mut scratch = Scratch { file, data };
        offsets(bytes).try_for_each(|offset| scratch.timed_write(offset).map(drop))?;
        Ok(scratch)
    }
}

impl Probe for Scratch {
    fn empty_buffer(&mut self) -> Result<()> {
        self.file.sync_all().context("cannot flush the scratch file")
    }

    fn timed_write(&mut self, offset: u64) -> Result<Duration> {
        let start = Instant::now();
        let written = self.file.write_all_at(Block::bytes(&self.data), offset);
        written.context("cannot write the scratch file; free some space, or lower --size")?;
        Ok(start.elapsed())
    }
}

fn offsets(bytes: u64) -> impl Iterator<Item = u64> {
    (0..bytes / Profile::WRITE_BYTES).map(|write| write * Profile::WRITE_BYTES)
}

/// Writes `bytes` several times over. Returns the profile, or why there is none.
pub fn measure(disk: &mut dyn Probe, bytes: u64) -> Result<Result<Profile, String>> {
    let round = |_| {
        disk.empty_buffer()?;
        offsets(bytes).map(|offset| disk.timed_write(offset)).collect()
    };
    Ok(analyse(&(0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?))
}

fn analyse(rounds: &[Vec<Duration>]) -> Result<Profile, String> {
    let usual = median(rounds.concat());
    let is_slow = |latency: &Duration| *latency >= LEAST_SLOW.max(usual * Profile::CONTRAST);
    let (mut fast, mut mid) = (Vec::new(), Vec::new());
    for round in rounds {
        let stages: Vec<_> = round.split(is_slow).collect();
        // The last is cut short by the file's end.
        let [first, middle @ .., _] = &stages[..] else {
            return Err(format!("writes took about {usual:.0?}, and a whole pass had no slow one"));
        };
        fast.push(*first);
        mid.extend(middle);
    }
    if mid.len() < 2 * rounds.len() {
        return Err(
            "slow writes were too few to show a period; a larger --size may show one".into()
        );
    }
    let (Some(fast_bytes), Some(mid_bytes)) = (regular_bytes(&fast), regular_bytes(&mid)) else {
        return Err("slow writes came at no regular interval".into());
    };
    let slow = median(rounds.iter().flatten().copied().filter(is_slow).collect());
    let (fast, mid) = (median(fast.concat()), median(mid.concat()));
    if fast.mul_f64(1.0 + TOLERANCE) > mid
        && fast_bytes as f64 <= mid_bytes as f64 * (1.0 + TOLERANCE)
    {
        return Err("writes after a flush were no better off than later ones".into());
    }
    let profile = Profile { fast_bytes, mid_bytes, fast, mid: mid.max(fast), slow };
    // What is printed must be what a mount accepts.
    profile.to_string().parse().map_err(|_| "its stages are too short or too alike to use".into())
}

/// The shortest of the regular stages, since a write that comes too late is the costly mistake.
fn regular_bytes(stages: &[&[Duration]]) -> Option<u64> {
    let lengths: Vec<_> = stages.iter().map(|stage| stage.len()).collect();
    let usual = median(lengths.clone()) as f64;
    let regular =
        lengths.iter().filter(|&&length| (length as f64 - usual).abs() <= usual * TOLERANCE);
    let enough = regular.clone().count() as f64 >= lengths.len() as f64 * REGULAR_SHARE;
    regular.min().filter(|_| enough).map(|&writes| writes as u64 * Profile::WRITE_BYTES)
}

fn median<T: Copy + Default + Ord>(mut values: Vec<T>) -> T {
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or_default()
}
