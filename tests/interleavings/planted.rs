//! The explorer finds faults that were planted for it, and replays them.

use std::sync::Arc;

use zonal::device::sim::Media;
use zonal::sync::{Mutex, explore};

use crate::common::sim;
use crate::{join, spawn};

/// Two threads append to a file at the size that they read. Only the lock makes that atomic.
fn append_twice(locked: bool) {
    let device = sim::formatted(sim::geometry(40, 16), Media::Zoned);
    let volume = Arc::new(sim::open(&device, &sim::seeded(1)));
    let (file, lock) = (sim::new_file(&volume, "log"), Arc::new(Mutex::new(())));
    join([1, 2].map(|byte| {
        let (volume, lock) = (volume.clone(), lock.clone());
        spawn("appender", move || {
            let _guard = locked.then(|| lock.lock());
            volume.write(file, volume.attr(file).unwrap().size, &[byte]).unwrap();
        })
    }));
    assert!(volume.attr(file).unwrap().size == 2, "an append was lost");
}

#[test]
fn a_planted_race_is_caught_and_its_seed_replays_it() {
    let run = |seed| explore::run(seed, || append_twice(false));
    let outcomes: Vec<_> = (0..40).map(run).collect();
    let caught = outcomes.iter().filter_map(|outcome| outcome.failure.as_deref());
    assert!((1..40).contains(&caught.filter(|&failure| failure == "an append was lost").count()));
    assert_eq!((0..40).map(run).collect::<Vec<_>>(), outcomes);
}

#[test]
fn the_same_code_passes_once_it_takes_the_lock() {
    crate::explore_seeds(40, |_| append_twice(true));
}

#[test]
fn locks_taken_in_opposite_orders_are_reported_as_a_deadlock() {
    let test = || {
        let locks = Arc::new([Mutex::new(()), Mutex::new(())]);
        join([("left", 0), ("right", 1)].map(|(name, first)| {
            let locks = locks.clone();
            spawn(name, move || drop((locks[first].lock(), locks[1 - first].lock())))
        }));
    };
    let failure = (0..200).find_map(|seed| explore::run(seed, test).failure);
    assert_eq!(failure.as_deref(), Some("deadlock of test, left, right"));
}
