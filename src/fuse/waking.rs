//! Shortens the time from a program's request until a thread of the daemon runs.
//!
//! - Where a core is idle, waking it takes longer than most requests do, and on a virtual machine
//!   several times longer. So while requests follow one another, a thread *lingers* after its reply.
//! - Where no core is idle, a thread would wait for another's time slice to end. So it asks for
//!   short slices, which the scheduler runs sooner.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

/// How long a thread looks out for the next request.
const WINDOW: Duration = Duration::from_micros(200);
/// Well under the scheduler's own slice, and long enough for most requests.
const SLICE: Duration = Duration::from_micros(300);
/// How long one look at the machine's load is trusted.
const LOAD_PERIOD: Duration = Duration::from_millis(5);

/// Lets this thread, and those that it starts, run ahead of threads with longer time slices. Their
/// share of the CPU stays the same. Linux ignores the request before 6.12.
pub fn ask_for_short_slices() {
    let size = size_of::<libc::sched_attr>() as u32;
    // SAFETY: all zeros are a valid `sched_attr`, and each call touches at most `size` bytes of it.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) == 0 {
            attributes.sched_runtime = SLICE.as_nanos() as u64;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

pub struct Linger {
    /// The connection to the kernel. Without it no thread lingers.
    device: Option<OwnedFd>,
    start: Instant,
    /// When the latest reply was sent, in nanoseconds from `start`.
    replied: AtomicU64,
    /// When the load was last looked at, and whether there was a core to spare.
    load: Mutex<(Duration, bool)>,
    loadavg: Option<File>,
    cores: usize,
}

/// Lingers when it is dropped, which must be after the reply and with no lock held.
pub struct AfterReply<'a> {
    linger: &'a Linger,
    follows_closely: bool,
}

impl Linger {
    pub fn new(device: Option<OwnedFd>) -> Linger {
        Linger {
            device,
            start: Instant::now(),
            replied: AtomicU64::new(0),
            load: Mutex::default(),
            loadavg: File::open("/proc/loadavg").ok(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }

    /// Called as a request is taken. The thread lingers only if the request closely follows
    /// another.
    pub fn after_reply(&self) -> AfterReply<'_> {
        let replied = Duration::from_nanos(self.replied.load(Relaxed));
        AfterReply { linger: self, follows_closely: self.start.elapsed() < replied + WINDOW }
    }

    fn has_spare_core(&self, now: Duration) -> bool {
        let Some(mut load) = self.load.try_lock() else { return false };
        if now >= load.0 + LOAD_PERIOD {
            let mut text = [0; 128];
            let length = self.loadavg.as_ref().and_then(|file| file.read_at(&mut text, 0).ok());
            *load =
                (now, length.is_some_and(|length| each_has_a_core(&text[..length], self.cores)));
        }
        load.1
    }
}

/// Whether all threads that can run have a core, going by /proc/loadavg. The program that has just
/// had its reply needs a core as well as this thread.
fn each_has_a_core(loadavg: &[u8], cores: usize) -> bool {
    let runnable = || str::from_utf8(loadavg).ok()?.split([' ', '/']).nth(3)?.parse::<usize>().ok();
    runnable().is_some_and(|threads| threads.max(2) <= cores)
}

impl Drop for AfterReply<'_> {
    fn drop(&mut self) {
        let Linger { device, start, replied, .. } = self.linger;
        let now = start.elapsed();
        replied.store(now.as_nanos() as u64, Relaxed);
        let worthwhile = |_: &_| self.follows_closely && self.linger.has_spare_core(now);
        let Some(device) = device.as_ref().filter(worthwhile) else { return };
        let mut requests = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        while poll(&mut requests, PollTimeout::ZERO) == Ok(0) && start.elapsed() < now + WINDOW {
            std::thread::yield_now();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_lingers_only_on_a_core_that_nobody_wants() {
        let spare = |running: u32, cores| {
            each_has_a_core(format!("7.01 0.50 0.25 {running}/312 4242\n").as_bytes(), cores)
        };
        assert!(spare(1, 2) && spare(2, 2) && spare(16, 16));
        assert!(!spare(1, 1) && !spare(3, 2) && !each_has_a_core(b"", 8));
    }
}
