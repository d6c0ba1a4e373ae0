//! Threads on one volume, run in orders that seeds choose. `ZONAL_SCHEDULES=7..8` replays one
//! seed, and a wider range explores more.

#![cfg(debug_assertions)]

#[path = "../common/mod.rs"]
pub mod common;

mod cleaning;
mod failures;
mod planted;
mod reads;
mod receives;
mod renames;
mod volume;

use zonal::sync::{self, JoinHandle, explore};

/// Runs `test` under each of the first `count` seeds, and requires it to pass.
fn explore_seeds(count: u64, test: fn(u64)) {
    let seeds = std::env::var("ZONAL_SCHEDULES").map_or(0..count, |range| {
        let (from, to) = range.split_once("..").expect("ZONAL_SCHEDULES is a range");
        from.parse().unwrap()..to.parse().unwrap()
    });
    for seed in seeds {
        if let Some(failure) = explore::run(seed, move || test(seed)).failure {
            panic!("{failure}\nreplay it with ZONAL_SCHEDULES={seed}..{}", seed + 1);
        }
    }
}

fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    sync::spawn(name, run).unwrap()
}

fn join(threads: impl IntoIterator<Item = JoinHandle<()>>) {
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}
