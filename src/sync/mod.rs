//! The locks and threads of a volume.
//!
//! In a release build they are `parking_lot`'s and the standard library's own. With debug
//! assertions they also obey `explore`, which runs a test's threads in an order chosen by a seed.
//!
//! Any other lock may be used for a short section that takes none of these.

#[cfg(debug_assertions)]
pub mod explore;
#[cfg(debug_assertions)]
mod explored;
pub mod work;

#[cfg(not(debug_assertions))]
pub use std::thread::{JoinHandle, sleep};

#[cfg(not(debug_assertions))]
pub use parking_lot::{Condvar, Mutex, RwLock};
pub use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

#[cfg(debug_assertions)]
pub use self::explored::{Condvar, JoinHandle, Mutex, RwLock, sleep, spawn, unlocked};

/// Releases a mutex while `work` runs.
#[cfg(not(debug_assertions))]
pub fn unlocked<T, R>(guard: &mut MutexGuard<T>, work: impl FnOnce() -> R) -> R {
    MutexGuard::unlocked(guard, work)
}

/// Starts a named thread.
#[cfg(not(debug_assertions))]
pub fn spawn<T: Send + 'static>(
    name: &str,
    run: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(run)
}
