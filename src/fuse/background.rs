//! Threads for work that waits for the kernel. A request thread must not do such work, because the
//! kernel may need that thread to answer a request first.

/// Runs `work` on a new thread, and returns whether one could be started. If not, a reply that
/// `work` owns is dropped, which answers EIO.
pub fn in_background(name: &str, work: impl FnOnce() + Send + 'static) -> bool {
    /// Such work makes a few system calls, and a daemon may have little address space.
    const STACK_BYTES: usize = 512 << 10;
    let started = std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(work);
    started.inspect_err(|error| log::error!("cannot start a thread: {error}")).is_ok()
}
