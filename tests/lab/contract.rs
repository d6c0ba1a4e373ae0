//! What the mount relies on in every policy, on volumes that any other policy has written.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use zonal::policy::placement::{self, FileTraits, MAX_SAVED_BYTES, Placement, Run, Setup, Stored};
use zonal::policy::{Class, Stamp, ZoneView, victim};
use zonal::units::{Clock, Ino, ZoneId};

fn clock() -> impl Strategy<Value = Clock> {
    prop_oneof![0..1000u64, 0..1u64 << 50].prop_map(Clock)
}

prop_compose! {
    fn zone()(class in prop_oneof![0..8u8, any::<u8>()], blocks in 1..1u32 << 20, live in 0.0..1.0, opened in clock(), sealed in clock(), update_estimate in prop_oneof![Just(0.0), 0.0..1e15]) -> ZoneView {
        let live = (f64::from(blocks) * live) as u32;
        ZoneView { id: ZoneId(0), class: Class(class), blocks, live, opened, sealed, last_death: sealed, update_estimate, resets: 0, stability: None }
    }
}

prop_compose! {
    fn event()(kind in 0..5u8, now in clock(), written in clock(), state in prop_oneof![0..8u32, any::<u32>(), Just(u32::MAX)], file: u32, ino in 2..5u64, start in prop_oneof![0..2048u64, 0..1u64 << 51], blocks in 1..4096u32, live_blocks in prop_oneof![Just(0), 0..1u64 << 40], zone in zone()) -> (u8, Run, Stamp, ZoneView) {
        let run = Run { now, ino: Ino(ino), file: FileTraits { kind: file, hint: 0, pin: None }, start, blocks, live_blocks };
        (kind, run, Stamp { written, state }, zone)
    }
}

fn play(name: &str, policy: &mut dyn Placement, events: &[(u8, Run, Stamp, ZoneView)]) {
    for &(kind, ref run, stamp, ref zone) in events {
        let stored = Stored { stamp, class: zone.class };
        let placed = match kind {
            0 => policy.user_write(run, None),
            1 => policy.user_write(run, Some(stored)),
            2 => policy.gc_write(run, stamp, zone),
            3 => {
                policy.collecting(zone, run.now);
                continue;
            }
            _ => {
                policy.deleted(run, stored);
                continue;
            }
        };
        assert!(
            placed.class.0 < policy.classes() && placed.update_estimate.is_finite(),
            "{name}: {placed:?}"
        );
    }
}

/// The same cases on every run. `tools/soak` overrides the seed and the number of cases.
fn fixed_cases() -> ProptestConfig {
    ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(fixed_cases())]

    #[test]
    fn any_history_and_any_saved_state_give_a_class_in_range(
        events in prop::collection::vec(event(), 100),
        classes: Option<u8>,
        streams in 1..16u8,
        zone_blocks in prop_oneof![1..8u32, 1..1u32 << 20],
        damage: (prop::sample::Index, u8),
    ) {
        let setup = Setup { zone_blocks, device_blocks: u64::from(zone_blocks) * 5000, streams, classes };
        let mut others = Vec::new();
        for name in placement::NAMES {
            let mut policy = placement::by_name(name, &setup).unwrap();
            policy.load(&others);
            play(name, &mut *policy, &events);
            let mut saved = policy.save();
            prop_assert!(saved.len() <= MAX_SAVED_BYTES, "{name}");
            if !saved.is_empty() {
                *damage.0.get_mut(&mut saved) = damage.1;
                others = saved;
            }
            policy.load(&others);
            play(name, &mut *policy, &events);
        }
    }

    #[test]
    fn what_was_saved_is_loaded(events in prop::collection::vec(event(), 100)) {
        let setup = Setup { zone_blocks: 64, device_blocks: 1 << 20, streams: 8, classes: None };
        for name in placement::NAMES.iter().filter(|name| **name != "bit") {
            let [mut before, mut after] = [(); 2].map(|()| placement::by_name(name, &setup).unwrap());
            play(name, &mut *before, &events);
            after.load(&before.save());
            prop_assert!(before.save() == after.save(), "{name}");
        }
    }

    #[test]
    fn a_victim_is_found_whenever_a_zone_is_offered(zones in prop::collection::vec(zone(), 0..12), now in clock(), cutoff in 0.0..1.0) {
        for name in victim::NAMES {
            let picked = victim::by_name(&name.replace('D', "3")).unwrap().pick(&zones, now, cutoff);
            prop_assert!(picked.map_or(zones.is_empty(), |index| index < zones.len()), "{name}");
        }
    }
}

/// The last write moves a centre from 0.1 to 0, and 0.1 - 0.1 * 3 / 3 is below 0 in floating point.
#[test]
fn warcip_loads_its_centres_after_one_has_fallen_to_zero() {
    let setup = Setup { zone_blocks: 64, device_blocks: 1 << 20, streams: 8, classes: None };
    let [mut before, mut after] = [(); 2].map(|()| placement::by_name("warcip", &setup).unwrap());
    let far_clusters = [100_000, 10_000, 1000, 100].map(|interval| (interval, 64));
    for (interval, blocks) in far_clusters.into_iter().chain([(0, 63), (1, 7), (0, 3)]) {
        let (now, file) = (Clock(interval), FileTraits::default());
        let run = Run { now, ino: Ino(2), file, start: 0, blocks, live_blocks: 1000 };
        before.user_write(&run, Some(Stored { stamp: Stamp::default(), class: Class(0) }));
    }
    after.load(&before.save());
    assert_eq!(after.save(), before.save());
}

#[test]
fn neighbouring_classes_share_streams_and_none_is_idle() {
    for (classes, streams) in
        (1..=32).flat_map(|classes| (1..=40).map(move |streams| (classes, streams)))
    {
        let mut used: Vec<u8> =
            (0..=u8::MAX).map(|class| Class(class).stream(classes, streams)).collect();
        used.dedup();
        assert!(
            used.into_iter().eq(0..classes.min(streams)),
            "{classes} classes, {streams} streams"
        );
    }
}
