//! Being a daemon: leaving the terminal, taking signals, and dying of a panic.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail, ensure};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::logger;

pub enum Forked {
    /// The child is ready, or has reported its error and exited with this status.
    Parent(ExitCode),
    Child(Starting),
}

/// A daemon whose parent still waits for it, and whose errors still reach the terminal.
pub struct Starting {
    parent: PipeWriter,
    /// The descriptors that the caller passed on, with whatever locks and pipes they hold open.
    inherited: Vec<OwnedFd>,
}

/// Must be called while the process has one thread.
pub fn fork() -> Result<Forked> {
    let inherited = inherited_descriptors()?;
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: no other thread exists yet, so the child inherits no lock that is held.
    let ForkResult::Parent { child } = (unsafe { unistd::fork() })? else {
        unistd::setsid()?;
        return Ok(Forked::Child(Starting { parent: writer, inherited }));
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Parent(ExitCode::SUCCESS));
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, status @ 1..) => Ok(Forked::Parent(ExitCode::from(status as u8))),
        other => bail!("the daemon ended before the mount was ready ({other:?}); try --foreground"),
    }
}

/// Every descriptor of the process but the standard three and those that it opened itself.
fn inherited_descriptors() -> io::Result<Vec<OwnedFd>> {
    let entries = std::fs::read_dir("/proc/self/fd")?;
    let numbers = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let own = |number: RawFd| {
        // SAFETY: F_GETFD takes only integers. Rust opens everything with FD_CLOEXEC, so nothing in
        // this program owns an open descriptor that lacks it.
        unsafe { (libc::fcntl(number, libc::F_GETFD) == 0).then(|| OwnedFd::from_raw_fd(number)) }
    };
    Ok(numbers.filter(|&number| number > 2).filter_map(own).collect())
}

/// Under `ulimit -v`, an allocation that fails would end the daemon while it serves. So it refuses
/// to start with less than `needed` bytes, and does not spend them on 64 MiB of heap for each thread.
pub fn fit_address_space(needed: u64) -> Result<()> {
    let (limit, _) = getrlimit(Resource::RLIMIT_AS)?;
    ensure!(
        limit >= needed,
        "the daemon needs {} KiB of address space, and `ulimit -v` allows {}; raise that, or lower \
         threads= and cache=",
        needed >> 10,
        limit >> 10
    );
    #[cfg(target_env = "gnu")]
    if limit != libc::RLIM_INFINITY {
        // SAFETY: mallopt takes two integers.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
    Ok(())
}

impl Starting {
    /// Lets go of the terminal, and lets the parent return.
    pub fn detach(mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        std::env::set_current_dir("/")?;
        logger::detach();
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        // Until now one of them may have been the device, by a name such as /dev/fd/3.
        self.inherited.clear();
        self.parent.write_all(&[0])
    }
}

/// Blocks the signals that ask for an unmount, here and in every thread started later, and returns
/// them to be waited for.
pub fn block_stop_signals() -> nix::Result<SigSet> {
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals.thread_block().map(|()| signals)
}

/// A panic in any thread ends the process, so that callers get an error and not a hang.
pub fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
}

pub fn adjust_oom_score(pid: u32, score: i16) -> Result<()> {
    std::fs::write(format!("/proc/{pid}/oom_score_adj"), score.to_string()).map_err(|error| {
        anyhow!("cannot set oom_score_adj={score}: {error}; lowering it takes CAP_SYS_RESOURCE")
    })
}

/// Tells the kernel that freeing memory may depend on this process, so that it does not make the
/// process wait for its own dirty pages. Only root may say so, and the rest do without.
pub fn declare_io_flusher() {
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    // SAFETY: this option takes only integers.
    unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1usize, 0usize, 0usize, 0usize) };
}
