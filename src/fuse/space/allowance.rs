//! For how long writes may be cached before the next one has to ask the daemon.
//!
//! The kernel's limit on dirty pages is not enough. A thread is held to it only now and then, and only
//! for the file system that it happens to be writing, so one that takes turns between two can escape
//! it for good. The attributes of files that are open for writing therefore expire before the room
//! could be used up, and the next write waits for new ones.

use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

/// More than one thread can put into the page cache in a second.
const BYTES_PER_THREAD_SECOND: u64 = 4 << 30;
/// A file's count of blocks changes without the kernel asking, so its attributes never last longer.
pub const LONGEST: Duration = Duration::from_secs(1);

pub struct Allowance {
    pub end: Instant,
    /// The most that was dirty when it began, and the most that can be added until it ends.
    dirty_bytes: u64,
    allowed_bytes: u64,
    /// Whether there is none until all dirty pages have been stored.
    pub awaits_write_back: bool,
}

impl Allowance {
    pub fn none() -> Allowance {
        Allowance {
            end: Instant::now(),
            dirty_bytes: 0,
            allowed_bytes: 0,
            awaits_write_back: false,
        }
    }

    pub fn fits(&self, room: u64) -> bool {
        !self.awaits_write_back && self.dirty_bytes + self.allowed_bytes <= room
    }

    /// Replaces it by one that fits `room`, for this many running threads, or asks for a write-back.
    /// `machine_dirty_bytes` is called only if the allowances so far could have taken much of the room.
    pub fn renew(&mut self, room: u64, threads: u64, machine_dirty_bytes: impl FnOnce() -> u64) {
        let mut dirty_bytes = self.dirty_bytes + self.allowed_bytes;
        if dirty_bytes > room / 2 {
            dirty_bytes = dirty_bytes.min(machine_dirty_bytes());
        }
        let awaits_write_back = self.awaits_write_back || dirty_bytes > room / 8 * 7;
        let rate = threads.max(1) * BYTES_PER_THREAD_SECOND;
        // Half is left for requests that take space at once.
        let allowed_bytes = if awaits_write_back { 0 } else { (room - dirty_bytes) / 2 };
        let allowed_bytes = allowed_bytes.min(rate * LONGEST.as_secs());
        let length = Duration::from_secs_f64(allowed_bytes as f64 / rate as f64);
        *self = Allowance {
            end: Instant::now() + length,
            dirty_bytes,
            allowed_bytes,
            awaits_write_back,
        };
    }
}

/// What all file systems together have yet to store. The kernel tells no mount's own share.
pub fn machine_dirty_bytes() -> u64 {
    // A buffer that holds all of it saves system calls.
    let mut counts = String::with_capacity(16 << 10);
    if File::open("/proc/vmstat").and_then(|mut file| file.read_to_string(&mut counts)).is_err() {
        return u64::MAX;
    }
    let pages = |line: &str| match line.split_once(' ')? {
        ("nr_dirty" | "nr_writeback" | "nr_writeback_temp", pages) => pages.parse::<u64>().ok(),
        _ => None,
    };
    // SAFETY: sysconf takes an integer.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    counts.lines().filter_map(pages).sum::<u64>() * page_bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allowances_never_add_up_to_the_room_unless_the_machine_has_few_dirty_pages() {
        const ROOM: u64 = 100 << 20;
        let (mut allowance, mut allowed) = (Allowance::none(), 0);
        for _ in 0..100 {
            allowance.renew(ROOM, 1, || ROOM / 4);
            assert!(allowance.fits(ROOM) && allowance.allowed_bytes >= ROOM / 4);
        }
        allowance = Allowance::none();
        for _ in 0..100 {
            allowance.renew(ROOM, 1, || u64::MAX);
            allowed += allowance.allowed_bytes;
        }
        assert!(allowance.awaits_write_back && (ROOM / 2..ROOM).contains(&allowed));
    }
}
