//! What every backend must do. The guest runs these same cases on the kernel's devices.

use std::thread;

use fastrand::Rng;
use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Condition, Rule, ZonedDevice};
use zonal::units::{Block, ZoneId};

use crate::test_medium::{Device, TestMedium, broken, pattern, read};

macro_rules! cases {
    ($tested:expr, $($case:ident,)*) => {
        $(
            println!("  {}", stringify!($case));
            $case($tested);
        )*
    };
}

pub fn check(tested: &mut dyn TestMedium) {
    cases!(
        tested,
        appends_read_back_from_any_offset,
        an_append_takes_any_number_of_parts,
        a_write_off_the_pointer_or_over_the_capacity_changes_nothing,
        addresses_outside_the_zones_are_rejected,
        reset_finish_and_discard_work_from_every_condition,
        only_filling_finishing_or_resetting_frees_an_active_slot,
        the_open_limit_closes_another_zone,
        reopening_keeps_data_and_resume_finds_the_pointer,
        zones_are_written_and_read_from_many_threads,
        random_commands_agree_with_the_simulator,
    );
}

/// The first zone, which is conventional if any is, and one that is sequential if any is.
fn both_kinds(device: &Device) -> [ZoneId; 2] {
    [ZoneId(0), ZoneId(device.geometry().zones - 2)]
}

/// Zones from the device's end, but for the last, which may be short.
fn late_zones(device: &Device, count: u32) -> Vec<ZoneId> {
    (0..count).map(|n| ZoneId(device.geometry().zones - 2 - n)).collect()
}

fn state(device: &Device, zone: ZoneId) -> (Condition, u32) {
    let report = device.report().unwrap()[zone.index()];
    (report.condition, report.pointer)
}

fn appends_read_back_from_any_offset(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    for zone in both_kinds(&device) {
        let data = pattern(zone.0.into(), 9);
        device.append(zone.at(0), &[&data[..1]]).unwrap();
        device.append(zone.at(1), &[&data[1..4], &[], &data[4..]]).unwrap();
        assert_eq!(state(&device, zone), (Condition::Open, 9));
        assert!(read(&*device, zone.at(0), 9) == data);
        assert!(read(&*device, zone.at(3), 2) == data[3..5]);
        assert!(read(&*device, zone.at(7), 6)[..2] == data[7..], "a read may pass the pointer");
    }
}

fn an_append_takes_any_number_of_parts(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let capacity = device.geometry().zone_capacity;
    let data = pattern(1, capacity);
    // In reverse, so that no two parts are adjacent in memory.
    let parts: Vec<&[Block]> = data.chunks(1).rev().collect();
    for zone in both_kinds(&device) {
        device.append(zone.at(0), &[]).unwrap();
        assert_eq!(state(&device, zone), (Condition::Empty, 0));
        device.append(zone.at(0), &parts).unwrap();
        assert_eq!(state(&device, zone), (Condition::Full, capacity));
        assert!(read(&*device, zone.at(0), capacity).iter().eq(data.iter().rev()));
    }
}

fn a_write_off_the_pointer_or_over_the_capacity_changes_nothing(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let capacity = device.geometry().zone_capacity;
    let (data, other) = (pattern(2, capacity), pattern(3, capacity));
    for zone in both_kinds(&device) {
        let refused = |at, blocks: u32| {
            let before = device.report().unwrap();
            let rule = broken(device.append(zone.at(at), &[&other[..blocks as usize]]));
            assert_eq!(device.report().unwrap(), before);
            rule
        };
        assert_eq!(refused(1, 1), Some(Rule::OffPointer));
        device.append(zone.at(0), &[&data[..2]]).unwrap();
        assert_eq!(refused(1, 1), Some(Rule::OffPointer));
        assert_eq!(refused(3, 1), Some(Rule::OffPointer));
        assert_eq!(refused(2, capacity - 1), Some(Rule::OverCapacity));
        device.append(zone.at(2), &[&data[2..]]).unwrap();
        assert_eq!(refused(0, 1), Some(Rule::OffPointer));
        assert_eq!(refused(capacity, 1), Some(Rule::OverCapacity));
        assert!(read(&*device, zone.at(0), capacity) == data);
    }
}

fn addresses_outside_the_zones_are_rejected(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let (geometry, mut two) = (device.geometry(), pattern(4, 2));
    for beyond in [ZoneId(geometry.zones), ZoneId(u32::MAX)] {
        let results = [
            device.read(beyond.at(0), &mut two),
            device.append(beyond.at(0), &[&two]),
            device.reset(beyond),
            device.finish(beyond),
            device.discard(beyond),
            device.resume(beyond.at(0)).map(drop),
        ];
        assert_eq!(results.map(broken), [Some(Rule::OutOfRange); 6]);
    }
    for offset in [geometry.zone_capacity - 1, u32::MAX] {
        assert_eq!(broken(device.read(ZoneId(0).at(offset), &mut two)), Some(Rule::OutOfRange));
    }
}

fn reset_finish_and_discard_work_from_every_condition(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let capacity = device.geometry().zone_capacity;
    for zone in both_kinds(&device) {
        let neighbour = ZoneId(zone.0 + 1).at(0);
        device.append(neighbour, &[&pattern(5, 1)]).unwrap();
        for (seed, blocks, finished) in [(6, 0, false), (7, 3, false), (8, 0, true), (9, 3, true)] {
            for empty in [ZonedDevice::reset, ZonedDevice::discard] {
                let data = pattern(seed, blocks);
                device.append(zone.at(0), &[&data]).unwrap();
                if finished {
                    device.finish(zone).unwrap();
                    device.finish(zone).unwrap();
                    assert_eq!(state(&device, zone), (Condition::Full, capacity));
                }
                assert!(read(&*device, zone.at(0), blocks) == data);
                empty(&*device, zone).unwrap();
                assert_eq!(state(&device, zone), (Condition::Empty, 0));
            }
        }
        assert!(read(&*device, neighbour, 1) == pattern(5, 1));
    }
}

fn only_filling_finishing_or_resetting_frees_an_active_slot(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let geometry = device.geometry();
    let one = pattern(10, 1);
    let start = |zone: ZoneId| broken(device.append(zone.at(0), &[&one]));
    if geometry.max_active == 0 {
        let beyond_the_open_limit = late_zones(&device, geometry.max_open + 4);
        return assert!(beyond_the_open_limit.into_iter().all(|zone| start(zone).is_none()));
    }
    let zones = late_zones(&device, geometry.max_active + 4);
    let (spare, active) = zones.split_at(4);
    assert!(active.iter().all(|&zone| start(zone).is_none()));
    assert_eq!(start(spare[0]), Some(Rule::TooManyActive));
    assert_eq!(broken(device.finish(spare[0])), Some(Rule::TooManyActive));

    device.finish(active[0]).unwrap();
    assert_eq!([start(spare[0]), start(spare[1])], [None, Some(Rule::TooManyActive)]);
    device.reset(active[1]).unwrap();
    assert_eq!([start(spare[1]), start(spare[2])], [None, Some(Rule::TooManyActive)]);
    device.append(active[2].at(1), &[&pattern(11, geometry.zone_capacity - 1)]).unwrap();
    assert_eq!([start(spare[2]), start(spare[3])], [None, Some(Rule::TooManyActive)]);
}

fn the_open_limit_closes_another_zone(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let geometry = device.geometry();
    let count = if geometry.max_active > 0 { geometry.max_active } else { geometry.max_open + 2 };
    let zones = late_zones(&device, count);
    for offset in 0..3 {
        for &zone in &zones {
            device.append(zone.at(offset), &[&pattern(12, 1)]).unwrap();
        }
        let open = zones.iter().filter(|&&zone| state(&device, zone).0 == Condition::Open);
        assert_eq!(open.count() as u32, geometry.max_open);
    }
}

fn reopening_keeps_data_and_resume_finds_the_pointer(tested: &mut dyn TestMedium) {
    let device = tested.open_empty();
    let (zones, capacity) = (both_kinds(&device), device.geometry().zone_capacity);
    let data = pattern(13, 8);
    for zone in zones {
        device.append(zone.at(0), &[&data[..5]]).unwrap();
    }
    device.flush().unwrap();
    drop(device);

    let device = tested.open();
    for zone in zones {
        assert!(read(&*device, zone.at(0), 5) == data[..5]);
        let pointer = if zone.0 < tested.pointerless_zones() {
            assert_eq!(state(&device, zone), (Condition::Full, capacity));
            assert_eq!(broken(device.resume(zone.at(capacity + 1))), Some(Rule::OverCapacity));
            3
        } else {
            assert_eq!(state(&device, zone), (Condition::Closed, 5));
            5
        };
        assert_eq!(device.resume(zone.at(3)).unwrap(), pointer);
        device.append(zone.at(pointer), &[&data[pointer as usize..]]).unwrap();
        assert!(read(&*device, zone.at(0), 8) == data);
    }
}

fn zones_are_written_and_read_from_many_threads(tested: &mut dyn TestMedium) {
    let device = &tested.open_empty();
    thread::scope(|scope| {
        for zone in late_zones(device, device.geometry().max_open.min(6)) {
            scope.spawn(move || {
                for round in 0..3 {
                    let data = pattern(u64::from(zone.0) * 3 + round, 32);
                    for (offset, part) in (0..).step_by(4).zip(data.chunks(4)) {
                        device.append(zone.at(offset), &[part]).unwrap();
                    }
                    device.flush().unwrap();
                    device.finish(zone).unwrap();
                    assert!(read(&**device, zone.at(0), 32) == data);
                    device.reset(zone).unwrap();
                }
            });
        }
    });
}

/// After each reopening the backend's report comes from its medium, and not from the rules.
fn random_commands_agree_with_the_simulator(tested: &mut dyn TestMedium) {
    let mut device = tested.open_empty();
    let geometry = device.geometry();
    let zones = late_zones(&device, geometry.max_active.max(geometry.max_open) + 3);
    let media =
        if zones[0].0 < tested.pointerless_zones() { Media::Emulated } else { Media::Zoned };
    let mut sim = SimDevice::new(geometry, media);
    zones.iter().for_each(|&zone| sim.reset(zone).unwrap());
    // How much of each zone has specified contents.
    let mut written = vec![0; geometry.zones as usize];
    let mut rng = Rng::with_seed(14);
    let mut rejected = 0;
    for step in 1..=600 {
        let zone = zones[rng.usize(..zones.len())];
        let pointer = sim.report().unwrap()[zone.index()].pointer;
        let both = |command: &dyn Fn(&dyn ZonedDevice) -> Option<Rule>| {
            let outcome = command(&*device);
            assert_eq!(outcome, command(&*sim), "step {step}");
            outcome
        };
        let outcome = match rng.u8(..20) {
            0 => both(&|device| broken(device.finish(zone))),
            kind @ 1..=3 => {
                written[zone.index()] = 0;
                both(&|device| {
                    broken(if kind == 1 { device.discard(zone) } else { device.reset(zone) })
                })
            }
            kind => {
                let at = zone.at(pointer + u32::from(kind == 4));
                let rest = geometry.zone_capacity - pointer;
                let data = pattern(step, if kind == 5 { rest.max(1) } else { rng.u32(1..6) });
                let outcome = both(&|device| broken(device.append(at, &[&data])));
                if outcome.is_none() {
                    written[zone.index()] = pointer + data.len() as u32;
                }
                outcome
            }
        };
        rejected += u32::from(outcome.is_some());
        if step % 150 == 0 {
            drop(device);
            (device, sim) = (tested.open(), sim.reopen());
            for &zone in &zones {
                let blocks = written[zone.index()];
                assert!(read(&*device, zone.at(0), blocks) == read(&*sim, zone.at(0), blocks));
            }
        }
        let (real, simulated) = (device.report().unwrap(), sim.report().unwrap());
        for zone in &zones {
            assert_eq!(real[zone.index()], simulated[zone.index()], "step {step}, zone {zone}");
        }
    }
    assert!((60..450).contains(&rejected), "{rejected} rejections do not test both outcomes");
}
