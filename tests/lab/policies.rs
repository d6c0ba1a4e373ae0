//! Each policy against its paper's rules, on cases that are small enough to follow.

use zonal::policy::placement::{self, FileTraits, Placed, Placement, Run, Setup, Stored};
use zonal::policy::{Class, Stamp, ZoneView, victim, wear_index};
use zonal::units::{Clock, Ino, ZoneId};

const NOW: u64 = 1_000_000;
const LIVE: u64 = 100_000;
const RUN: Run = Run {
    now: Clock(NOW),
    ino: Ino(2),
    file: FileTraits { kind: 0, hint: 0, pin: None },
    start: 0,
    blocks: 1,
    live_blocks: LIVE,
};

fn policy(name: &str, classes: Option<u8>) -> Box<dyn Placement> {
    placement::by_name(
        name,
        &Setup { zone_blocks: 100, device_blocks: 2 * LIVE, streams: 8, classes },
    )
    .unwrap()
}

/// A zone of 100 blocks that was opened and sealed `age` ago.
fn zone(class: u8, live: u32, age: u64) -> ZoneView {
    let then = Clock(NOW - age);
    ZoneView {
        id: ZoneId(0),
        class: Class(class),
        blocks: 100,
        live,
        opened: then,
        sealed: then,
        last_death: then,
        update_estimate: 0.0,
        resets: 0,
        stability: None,
    }
}

fn overwrite(policy: &mut dyn Placement, age: u64, state: u32) -> Placed {
    policy.user_write(
        &RUN,
        Some(Stored { stamp: Stamp { written: Clock(NOW - age), state }, class: Class(0) }),
    )
}

fn copy(policy: &mut dyn Placement, age: u64, state: u32, from: u8) -> Placed {
    policy.gc_write(&RUN, Stamp { written: Clock(NOW - age), state }, &zone(from, 50, 10))
}

/// A SepBIT whose ℓ is 1000.
fn sepbit(name: &str, classes: Option<u8>) -> Box<dyn Placement> {
    let mut policy = policy(name, classes);
    for age in [500, 1500].repeat(8) {
        policy.collecting(&zone(1, 50, 77_777), Clock(NOW));
        policy.collecting(&zone(0, 50, age), Clock(NOW));
    }
    policy
}

#[test]
fn sepbit_and_its_variants_follow_algorithm_1() {
    // The classes of: a first write, overwrites at 999 and 1000, a copy from class 0, and copies by age.
    for (name, classes, expected) in [
        ("sepbit", None, [1, 0, 1, 2, 3, 4, 4, 5]),
        ("sepbit", Some(7), [1, 0, 1, 2, 3, 4, 5, 6]),
        ("sepbit-uw", None, [1, 0, 1, 2, 2, 2, 2, 2]),
        ("sepbit-gw", None, [0, 0, 0, 1, 1, 2, 2, 3]),
    ] {
        let policy = &mut *sepbit(name, classes);
        let mut placed = vec![
            policy.user_write(&RUN, None),
            overwrite(policy, 999, 0),
            overwrite(policy, 1000, 0),
            copy(policy, 10, 0, 0),
        ];
        placed.extend([3999, 4000, 15_999, 16_000].map(|age| copy(policy, age, 0, 1)));
        assert_eq!(
            placed.iter().map(|placed| placed.class.0).collect::<Vec<_>>(),
            expected,
            "{name}"
        );
    }
}

#[test]
fn sepbit_keeps_its_threshold_over_a_remount() {
    let mut remounted = policy("sepbit", None);
    assert_eq!(overwrite(&mut *remounted, 1000, 0).class, Class(0));
    remounted.load(&sepbit("sepbit", None).save());
    assert_eq!(overwrite(&mut *remounted, 1000, 0).class, Class(1));
}

#[test]
fn bhb_dp_corrects_its_counts_by_lifespans_and_its_forerunner_does_not() {
    // Heats of: new data, two quick overwrites, a slow second one, and three ever older copies.
    for (name, expected) in
        [("bhb-dp", [5, 4, 3, 4, 4, 6, 7]), ("bhb-dp-pre", [5, 4, 3, 3, 4, 4, 4])]
    {
        let policy = &mut *policy(name, None);
        policy.collecting(&zone(2, 50, 1000), Clock(NOW));
        let new = policy.user_write(&RUN, None);
        let once = overwrite(policy, 10, new.state);
        let twice = overwrite(policy, 1000, once.state);
        let mut placed = vec![new, once, twice, overwrite(policy, 1001, once.state)];
        placed.extend([10, LIVE / 5, LIVE / 2].map(|age| copy(policy, age, twice.state, 2)));
        assert_eq!(
            placed.iter().map(|placed| placed.class.0 + 1).collect::<Vec<_>>(),
            expected,
            "{name}"
        );
    }
}

#[test]
fn mdc_moves_the_penultimate_update_halfway_to_now() {
    let policy = &mut *policy("mdc", None);
    let first = overwrite(policy, 2048, 0);
    assert_eq!(first.update_estimate, (NOW - 1024) as f64);
    assert_eq!(overwrite(policy, 512, first.state).update_estimate, (NOW - 768) as f64);
    assert_eq!(
        policy.user_write(&RUN, None).update_estimate,
        first.update_estimate,
        "new data is as old as the batch's oldest"
    );
    let victim = ZoneView { update_estimate: 1234.0, ..zone(0, 50, 10) };
    assert_eq!(policy.gc_write(&RUN, Stamp::default(), &victim).update_estimate, 1234.0);
}

#[test]
fn each_victim_policy_has_its_own_favourite() {
    let hot = ZoneView { update_estimate: (NOW - 10) as f64, ..zone(0, 20, 10) };
    let noted = ZoneView { update_estimate: 1.0, ..zone(0, 70, 10) };
    let zones =
        [hot, zone(0, 99, 90_000), zone(0, 90, 50_000), zone(0, 50, 2000), zone(0, 30, 500), noted];
    for (name, cutoff, expected) in [
        ("greedy", 0.15, 0),
        ("age", 0.15, 1),
        ("cost-benefit", 0.15, 2),
        ("cbe", 0.15, 3),
        ("cbe", 0.9, 2),
        ("cost-benefit-sqrt", 0.15, 4),
        ("mdc", 0.15, 5),
        ("gra:1", 0.15, 0),
    ] {
        assert_eq!(
            victim::by_name(name).unwrap().pick(&zones, Clock(NOW), cutoff),
            Some(expected),
            "{name}"
        );
    }
}

#[test]
fn gra_chooses_evenly_within_its_window_and_among_ties() {
    let zones = [90, 10, 50, 50, 70].map(|live| zone(0, live, 10));
    for (name, expected) in [("gra:2", [0, 2000, 1000, 1000, 0]), ("random", [800; 5])] {
        let (mut policy, mut counts) = (victim::by_name(name).unwrap(), [0u32; 5]);
        (0..4000).for_each(|_| counts[policy.pick(&zones, Clock(NOW), 0.0).unwrap()] += 1);
        let near = counts
            .iter()
            .zip(expected)
            .all(|(count, expected)| count.abs_diff(expected) <= expected / 10);
        assert!(near, "{name}: {counts:?}");
    }
}

#[test]
fn the_cutoff_is_the_garbage_proportion() {
    assert_eq!(victim::adaptive_cutoff(&[zone(0, 90, 1), zone(0, 60, 1)]), 0.25);
    assert_eq!(victim::adaptive_cutoff(&[]), 0.0);
}

#[test]
fn the_wear_index_runs_from_one_over_n_to_one() {
    assert_eq!([[8, 0, 0, 0], [3, 3, 3, 3], [0; 4]].map(wear_index), [0.25, 1.0, 1.0]);
}
