//! What the integration tests share.

pub mod commands;
pub mod files;
pub mod hooked;
pub mod ledger;
pub mod load;
pub mod model;
pub mod mount;
pub mod shell;
pub mod sim;
pub mod transfer;
pub mod workload;
pub mod writers;

use std::sync::mpsc;
use std::time::Duration;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Bytes that depend on the seed, and that neither repeat nor compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Runs a test that a fault in the volume could make hang, and fails it if it does.
pub fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = std::thread::spawn(move || {
        let _running = running;
        test();
    });
    let outcome = ended.recv_timeout(Duration::from_secs(600));
    assert_eq!(outcome, Err(mpsc::RecvTimeoutError::Disconnected), "the test hangs");
    thread.join().unwrap();
}
