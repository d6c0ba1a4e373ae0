//! The simulator loses all that a medium may lose, and nothing else.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use zonal::device::sim::{Fault, Media, SimDevice};
use zonal::device::{Condition, DeviceError, Geometry, Rule, ZonedDevice};
use zonal::units::{Block, ZoneId};

use crate::common::sim::MEDIA;
use crate::test_medium::{EMULATED, broken, pattern, read};

const A: ZoneId = ZoneId(2);
const B: ZoneId = ZoneId(5);

fn fresh(media: Media) -> Arc<SimDevice> {
    let device = SimDevice::new(EMULATED, media);
    [A, B].into_iter().for_each(|zone| device.reset(zone).unwrap());
    device
}

/// The distinct outcomes of many power cuts.
fn outcomes<T: Ord>(device: &SimDevice, look: impl Fn(&SimDevice) -> T) -> BTreeSet<T> {
    (0..1000).map(|seed| look(&device.power_cut(seed))).collect()
}

fn pointer(device: &SimDevice, zone: ZoneId) -> u32 {
    device.report().unwrap()[zone.index()].pointer
}

fn holds(device: &SimDevice, zone: ZoneId, data: &[Block]) -> bool {
    read(device, zone.at(0), data.len() as u32) == data
}

#[test]
fn a_write_may_be_lost_until_it_is_flushed_even_after_reopening() {
    for media in MEDIA {
        let (device, data) = (fresh(media), pattern(1, 3));
        device.append(A.at(0), &[&data]).unwrap();
        let reopened = device.reopen();
        assert!(holds(&reopened, A, &data));
        assert_eq!(outcomes(&reopened, |cut| holds(cut, A, &data)), [false, true].into());
        reopened.flush().unwrap();
        assert_eq!(outcomes(&reopened, |cut| holds(cut, A, &data)), [true].into());
        assert_eq!(outcomes(&device, |cut| holds(cut, A, &data)), [false, true].into());
    }
}

#[test]
fn each_zone_of_a_drive_keeps_its_own_prefix() {
    let (device, data) = (fresh(Media::Zoned), pattern(2, 2));
    device.append(A.at(0), &[&data]).unwrap();
    device.append(B.at(0), &[&data]).unwrap();
    let pointers = outcomes(&device, |cut| {
        [A, B].map(|zone| {
            let kept = pointer(cut, zone);
            assert!(holds(cut, zone, &data[..kept as usize]));
            kept
        })
    });
    assert_eq!(pointers, (0..3).flat_map(|a| (0..3).map(move |b| [a, b])).collect());
}

#[test]
fn a_drives_unflushed_finish_and_reset_may_or_may_not_have_happened() {
    let (device, old, new) = (fresh(Media::Zoned), pattern(3, 2), pattern(4, 1));
    device.append(A.at(0), &[&old]).unwrap();
    device.flush().unwrap();
    device.finish(A).unwrap();
    device.reset(A).unwrap();
    device.append(A.at(0), &[&new]).unwrap();
    let seen = outcomes(&device, |cut| (pointer(cut, A), holds(cut, A, &old), holds(cut, A, &new)));
    let full = EMULATED.zone_capacity;
    let possible = [(2, true, false), (full, true, false), (0, false, false), (1, false, true)];
    assert_eq!(seen, possible.into());
}

#[test]
fn a_file_keeps_any_subset_of_its_unflushed_sectors_over_stale_ones() {
    let (device, old, new) = (fresh(Media::Emulated), pattern(5, 2), pattern(6, 2));
    device.append(A.at(0), &[&old]).unwrap();
    device.flush().unwrap();
    device.reset(A).unwrap();
    device.append(A.at(0), &[&new]).unwrap();
    let masks = outcomes(&device, |cut| {
        assert_eq!(cut.report().unwrap()[A.index()].condition, Condition::Full);
        let found = read(cut, A.at(0), 2);
        (0..16).fold(0u16, |mask, n| {
            let [found, old, new] =
                [&found, &old, &new].map(|blocks| &Block::bytes(blocks)[n * 512..][..512]);
            assert!(found == old || found == new);
            mask | u16::from(found == new) << n
        })
    });
    assert!([0, 0x00FF, 0xFF00, 0xFFFF].iter().all(|whole| masks.contains(whole)));
    assert!(masks.iter().any(|mask| mask.count_zeros() == 1));
    assert!(masks.len() > 50);
}

#[test]
fn a_files_unflushed_discard_may_have_punched_any_block() {
    let (device, data) = (fresh(Media::Emulated), pattern(7, 2));
    device.append(A.at(0), &[&data]).unwrap();
    device.flush().unwrap();
    device.discard(A).unwrap();
    let punched = outcomes(&device, |cut| [0, 1].map(|n| cut.peek(A.at(n)) == Block::ZERO));
    assert_eq!(punched.len(), 4);
}

#[test]
fn a_flush_does_not_cover_a_write_made_while_it_runs() {
    // A late flusher would begin after the write and cover it, so the write comes ever later.
    let uncovered = [20, 200, 2000].into_iter().any(|delay| {
        let (device, data) = (fresh(Media::Zoned), pattern(8, 1));
        device.set_flush_time(Duration::from_millis(2 * delay));
        device.append(A.at(0), &[&data]).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| device.flush().unwrap());
            thread::sleep(Duration::from_millis(delay));
            device.append(B.at(0), &[&data]).unwrap();
            device.counts().flushes == 0
        }) && outcomes(&device, |cut| [A, B].map(|zone| pointer(cut, zone)))
            == [[1, 0], [1, 1]].into()
    });
    assert!(uncovered);
}

#[test]
fn a_recording_gives_the_cuts_that_the_live_device_would_have() {
    let contents = |device: &SimDevice| {
        (device.report().unwrap(), [A, B].map(|zone| read(device, zone.at(0), 20)))
    };
    for media in MEDIA {
        let device = fresh(media);
        device.append(B.at(0), &[&pattern(9, 3)]).unwrap();
        device.record();
        let mut live = vec![(device.commands(), device.power_cut(7), device.reopen())];
        for step in 0..12 {
            match step % 4 {
                3 => device.flush().unwrap(),
                _ => device.append(A.at(pointer(&device, A)), &[&pattern(step, 2)]).unwrap(),
            }
            live.push((device.commands(), device.power_cut(7), device.reopen()));
        }
        let mut recording = device.take_recording();
        assert_eq!(recording.cuts(7).count(), live.len());
        for (cut, (command, expected, _)) in recording.cuts(7).zip(&live) {
            assert!(cut.command == *command && contents(&cut.device) == contents(expected));
        }
        for (command, _, expected) in live.iter().rev() {
            assert!(contents(&recording.reopen(*command)) == contents(expected));
        }
    }
}

#[test]
fn faults_strike_the_chosen_commands_only() {
    let (device, data) = (fresh(Media::Zoned), pattern(10, 4));
    device.inject(Fault::FailRead, 1..3);
    let reads = [(); 4].map(|()| device.read(A.at(0), &mut pattern(0, 1)).is_ok());
    assert_eq!(reads, [true, false, false, true]);

    device.inject(Fault::NoSpace, 0..u64::MAX);
    let Err(DeviceError::Io(error)) = device.append(A.at(0), &[&data]) else { panic!() };
    assert_eq!((error.kind(), pointer(&device, A)), (ErrorKind::StorageFull, 0));
    device.heal();
    device.inject(Fault::FailWrite, 0..1);
    device.append(A.at(0), &[&data]).unwrap_err();
    device.inject(Fault::FailZoneCommand, 0..2);
    assert!(device.reset(A).is_err() && device.finish(A).is_err());
    assert_eq!(pointer(&device, A), 2);
    assert_eq!((device.counts().faults, device.counts().rejected), (6, 0));
}

#[test]
fn a_failed_or_dropped_flush_makes_nothing_durable() {
    for (fault, succeeds) in [(Fault::FailFlush, false), (Fault::DropFlush, true)] {
        let device = fresh(Media::Zoned);
        device.append(A.at(0), &[&pattern(11, 1)]).unwrap();
        device.inject(fault, 0..1);
        assert_eq!(device.flush().is_ok(), succeeds);
        assert_eq!(outcomes(&device, |cut| pointer(cut, A)), [0, 1].into());
    }
}

#[test]
fn lost_and_misdirected_writes_succeed_and_leave_their_place_unwritten() {
    for media in MEDIA {
        let (device, data) = (fresh(media), pattern(12, 2));
        let before = read(&*device, A.at(0), 4);
        device.append(B.at(0), &[&pattern(13, 2)]).unwrap();
        device.inject(Fault::LoseWrite, 0..1);
        device.inject(Fault::MisdirectWrite(B.at(0)), 1..2);
        device.append(A.at(0), &[&data]).unwrap();
        device.append(A.at(2), &[&data]).unwrap();
        assert_eq!(pointer(&device, A), 4);
        assert!(holds(&device, A, &before) && holds(&device, B, &data));
    }
}

#[test]
fn damage_outlasts_a_power_cut_and_spares_earlier_copies() {
    for media in MEDIA {
        let (device, mut data) = (fresh(media), pattern(14, 3));
        device.append(A.at(0), &[&data]).unwrap();
        let earlier = device.reopen();
        device.flip_bit(A.at(1), 8 * 100 + 3);
        device.make_unreadable(A.at(2));
        assert!(holds(&earlier, A, &data));
        assert_eq!(device.written_blocks(), [A.at(0), A.at(1), A.at(2)]);
        data[1].0[100] ^= 8;
        let damaged = |cut: &SimDevice| {
            holds(cut, A, &data[..2]) && cut.read(A.at(0), &mut pattern(0, 3)).is_err()
        };
        assert_eq!(outcomes(&device, damaged), [true].into());
        device.reset(A).unwrap();
        device.append(A.at(0), &[&data]).unwrap();
        assert!(holds(&device, A, &data), "writing mends an unreadable block");
    }
}

#[test]
fn failed_zones_refuse_commands_for_good() {
    for media in MEDIA {
        let (device, data) = (fresh(media), pattern(15, 1));
        device.append(A.at(0), &[&data]).unwrap();
        device.make_read_only(A);
        device.make_offline(B);
        for device in [device.power_cut(0), device.reopen(), device] {
            assert!(holds(&device, A, &data));
            assert_eq!(broken(device.read(B.at(0), &mut pattern(0, 1))), Some(Rule::Offline));
            for (zone, rule) in [(A, Rule::ReadOnly), (B, Rule::Offline)] {
                let append = device.append(zone.at(pointer(&device, zone)), &[&data]);
                let results = [append, device.reset(zone), device.finish(zone)];
                assert_eq!(results.map(broken), [Some(rule); 3]);
            }
            assert_eq!(device.counts().rejected, 7);
        }
    }
}

#[test]
fn a_drive_of_100_000_zones_of_256_mib_fits_in_memory() {
    let geometry =
        Geometry { zones: 100_000, zone_size: 65_536, zone_capacity: 65_536, ..EMULATED };
    for media in MEDIA {
        let (device, data) = (SimDevice::new(geometry, media), pattern(16, 2));
        let last = ZoneId(geometry.zones - 1);
        (0..geometry.zones).for_each(|zone| device.reset(ZoneId(zone)).unwrap());
        device.append(last.at(0), &[&data]).unwrap();
        device.finish(last).unwrap();
        device.flush().unwrap();
        assert!(holds(&device.power_cut(1), last, &data));
        assert_eq!((device.counts().blocks_written, device.written_blocks().len()), (2, 2));
    }
}
