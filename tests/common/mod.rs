//! What the integration tests share.

pub mod commands;
pub mod hooked;
pub mod model;
pub mod mount;
pub mod shell;
pub mod sim;
pub mod workload;
pub mod writers;

/// Bytes that depend on the seed, and that neither repeat nor compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
