//! Damage to the medium: bad blocks, lost and misdirected writes, failed reads and failed zones.

use std::sync::Arc;

use fastrand::Rng;
use zonal::device::sim::{Fault, Media, SimDevice};
use zonal::format::summary::ZoneLayout;
use zonal::units::{Block, BlockAddr, ZoneId};
use zonal::{Error, Ino, Volume};

use crate::common::ledger::Ledger;
use crate::common::sim::{self, DEVICES, Devices, limited};
use crate::common::without_hanging;

const ZONES: u32 = 44;
const NONE: [u64; 0] = [];

/// A volume that is `percent` full, has been through GC, and has synced.
fn aged(devices: Devices, percent: u64) -> (Arc<SimDevice>, Volume, Ledger) {
    let device = devices.formatted(limited(ZONES, 16, 6));
    let volume = sim::open(&device, &sim::seeded(1));
    // Enough names for a checkpoint of several pages.
    (0..40).for_each(|file| _ = sim::new_file(&volume, &format!("{file:0>200}")));
    let blocks = volume.space().available_bytes / 4096 * percent / 100;
    let mut ledger = Ledger::new(&volume, "file", blocks);
    ledger.churn(&volume, (1, 600), &[]).unwrap();
    volume.sync().unwrap();
    assert!(volume.status().hdd.is_none_or(|hdd| (1..blocks * 4096).contains(&hdd.live_bytes)));
    (device, volume, ledger)
}

fn on_zoned_drives(test: fn(Devices)) {
    without_hanging(move || {
        [Devices::One, Devices::Two].into_iter().for_each(|on| test(on(Media::Zoned)))
    });
}

const HARMS: [fn(&SimDevice, BlockAddr); 4] = [
    |device, at| device.flip_bit(at, (at.zone.0 * 7919 + at.offset * 257) as usize % 32_768),
    |device, at| device.make_unreadable(at),
    |device, at| device.overwrite(at, &Block::ZERO),
    |device, at| device.overwrite(at, &device.peek(ZoneId((at.zone.0 + 1) % ZONES).at(at.offset))),
];

/// Mounts a volume that may be beyond mounting. What it serves must be right or an error, and may
/// be out of date only if it has been made read-only. Returns the blocks that were lost.
fn judge(device: &Arc<SimDevice>, ledger: &Ledger, oldest: &Ledger) -> Option<(Volume, Vec<u64>)> {
    let volume = match Volume::open_device(device.attach(), &sim::seeded(7)) {
        Err(Error::Damaged(_)) => return None,
        other => other.unwrap(),
    };
    let oldest = if volume.status().state == "read-only" { oldest } else { ledger };
    let lost = ledger.clone().roll_back(&volume, oldest);
    Some((volume, lost))
}

#[test]
fn one_bad_block_on_a_clean_volume_costs_at_most_that_block_of_data() {
    for devices in DEVICES {
        let (device, volume, ledger) = aged(devices, 60);
        volume.close().unwrap();
        for (index, at) in device.written_blocks().into_iter().enumerate() {
            let held = ledger.blocks_at(&volume, |other| other == at);
            let is_page = device.peek(at).0[4..7] == *b"ZNL";
            for harm in if is_page { &HARMS[..] } else { &HARMS[index % 4..][..1] } {
                let damaged = device.reopen();
                harm(&damaged, at);
                let after = sim::open(&damaged, &sim::seeded(2));
                assert_eq!((ledger.lost(&after), after.space().inodes), (held.clone(), 42), "{at}");
                after.unlink(Ino::ROOT, b"file").unwrap();
            }
        }
    }
}

#[test]
fn one_bad_block_in_any_stripe_of_a_long_checkpoint_or_summary_loses_nothing() {
    let device = sim::formatted(limited(24, 9000, 6), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    (0..1000).for_each(|file| _ = sim::new_file(&volume, &format!("{file:0>250}")));
    let (ino, bytes) = (sim::new_file(&volume, "file"), vec![7; 20_000 * 4096]);
    volume.write(ino, 0, &bytes).unwrap();
    volume.close().unwrap();
    let mut harmed = Vec::new();
    for zone in volume.zones() {
        let first = match &*zone.state {
            "checkpoint" => 0,
            "sealed" => ZoneLayout::new(9000).data_blocks,
            _ => continue,
        };
        for at in [first + 2, first + 34].map(|offset| ZoneId(zone.zone).at(offset)) {
            assert_eq!(device.peek(at).0[4..7], *b"ZNL");
            device.make_unreadable(at);
        }
        harmed.push(zone.state);
    }
    assert!(harmed.iter().any(|state| state == "sealed") && harmed.len() > 1);
    let after = sim::open(&device.reopen(), &sim::seeded(2));
    assert!(sim::contents(&after, ino).unwrap() == bytes && after.space().inodes == 1002);
}

#[test]
fn many_bad_blocks_never_give_wrong_bytes() {
    without_hanging(|| {
        for devices in DEVICES {
            let (device, volume, mut ledger) = aged(devices, 80);
            volume.checkpoint().unwrap();
            let oldest = ledger.clone();
            ledger.churn(&volume, (2, 60), &[]).unwrap();
            volume.confirm().unwrap();
            // Damage that takes the journal's last page with it cannot be told from a torn write.
            let lsn = |at: &BlockAddr| device.peek(*at).0[8..16].iter().rev().copied().collect();
            let mut blocks = device.written_blocks();
            let pages = blocks.iter().filter(|&&at| device.peek(at).0[4..8] == *b"ZNLJ");
            let last = pages.copied().max_by_key::<Vec<u8>, _>(lsn).unwrap();
            blocks.retain(|&at| at != last);
            let mut written_to = 0;
            for seed in 0..150 {
                let (damaged, mut rng) = (device.power_cut(0), Rng::with_seed(seed));
                for _ in 0..rng.usize(2..60) {
                    HARMS[rng.usize(..4)](&damaged, blocks[rng.usize(..blocks.len())]);
                }
                let Some((after, lost)) = judge(&damaged, &ledger, &oldest) else { continue };
                let mut ledger = ledger.clone();
                match ledger.churn(&after, (seed, 200), &lost) {
                    Err(Error::ReadOnly) => continue,
                    other => other.unwrap(),
                }
                assert_eq!(ledger.lost(&after), lost, "seed {seed}");
                written_to += 1;
            }
            assert!(written_to > 30);
        }
    });
}

#[test]
fn a_lost_or_misdirected_write_never_gives_wrong_bytes() {
    without_hanging(|| {
        for devices in DEVICES {
            let (start, volume, oldest) = aged(devices, 60);
            volume.close().unwrap();
            let mut noticed = 0;
            for seed in 0..240 {
                let (device, mut ledger) = (start.reopen(), oldest.clone());
                let (volume, mut rng) = (sim::open(&device, &sim::seeded(2)), Rng::with_seed(seed));
                let astray = Fault::MisdirectWrite(ZoneId(rng.u32(..ZONES)).at(rng.u32(..16)));
                device
                    .inject([Fault::LoseWrite, astray][seed as usize % 2], seed / 2..seed / 2 + 1);
                while device.counts().faults == 0 {
                    ledger.churn(&volume, (rng.u64(..), 20), &[]).unwrap();
                    if rng.u8(..8) == 0 {
                        volume.checkpoint().unwrap();
                    }
                }
                ledger.write(&volume, 0).unwrap();
                volume.confirm().unwrap();
                let lost = ledger.lost(&volume);
                let after = judge(&device.power_cut(0), &ledger, &oldest);
                let writable = after.filter(|(after, _)| after.status().state != "read-only");
                noticed += u32::from(!lost.is_empty() || writable.is_none());
                assert!(writable.is_none_or(|(_, found)| found.iter().all(|b| lost.contains(b))));
            }
            assert!(noticed > 60, "only {noticed} faults did harm");
        }
    });
}

#[test]
fn gc_neither_launders_a_bad_block_nor_sticks_on_it() {
    without_hanging(|| {
        for (index, harm) in HARMS.into_iter().chain(HARMS).enumerate() {
            let (device, volume, mut ledger) = aged(DEVICES[index % 2 + index / 4 * 2], 100);
            let (zones, addresses) = (volume.zones(), ledger.addresses(&volume));
            let mut sealed = (0..).zip(addresses).filter(|(_, at)| {
                let zone = &zones[at.zone.index()];
                zone.state == "sealed" && zone.live_bytes > 4096
            });
            let (block, at) = sealed.next().unwrap();
            harm(&device, at);
            // A second zone loses its summary and the parity too, so nothing vouches for its data.
            let bare = sealed.find(|(_, other)| other.zone != at.zone).unwrap().1.zone;
            (14..16).for_each(|offset| device.flip_bit(bare.at(offset), 100 + offset as usize));
            ledger.churn(&volume, (2, 5000), &[block]).unwrap();
            for zone in [at.zone, bare].map(ZoneId::index) {
                assert!(volume.zones()[zone].resets > zones[zone].resets, "GC is stuck");
            }
            volume.sync().unwrap();
            let cut = device.power_cut(0);
            let after = sim::open(&cut, &sim::seeded(2));
            assert_eq!((ledger.lost(&volume), ledger.lost(&after)), (vec![block], vec![block]));
            assert_eq!(volume.status().state, "degraded");
            ledger.write(&after, block).unwrap();
            after.close().unwrap();
            sim::assert_clean(&cut);
        }
    });
}

#[test]
fn reads_that_fail_for_a_while_lose_nothing_to_gc() {
    on_zoned_drives(|devices| {
        let (start, volume, synced) = aged(devices, 100);
        volume.close().unwrap();
        for (first, length) in (0..6).flat_map(|first| (1..24).map(move |length| (first, length))) {
            let (device, mut ledger) = (start.reopen(), synced.clone());
            let volume = sim::open(&device, &sim::seeded(2));
            device.inject(Fault::FailRead, first..first + length);
            for seed in 0..30 {
                let outcome = ledger.churn(&volume, (seed, 3), &[]);
                assert!(matches!(outcome, Ok(()) | Err(Error::Io(_))), "{outcome:?}");
            }
            assert_eq!(device.counts().faults, length);
            assert_eq!(ledger.lost(&volume), NONE, "{length} reads from {first}");
        }
    });
}

#[test]
fn reads_that_fail_for_a_while_lose_nothing_to_recovery() {
    for devices in DEVICES {
        let (device, volume, mut ledger) = aged(devices, 30);
        volume.checkpoint().unwrap();
        // The last commit is unconfirmed, and seals a zone.
        (0..30).for_each(|block| ledger.write(&volume, block).unwrap());
        volume.sync().unwrap();
        let probe = device.power_cut(0);
        sim::open(&probe, &sim::seeded(2)).abandon();
        for first in 0..probe.counts().reads {
            for length in [1, 2, 3, 20, 1000] {
                let cut = device.power_cut(0);
                cut.inject(Fault::FailRead, first..first + length);
                drop(Volume::open_device(cut.attach(), &sim::seeded(2)));
                let after = sim::open(&cut.reopen(), &sim::seeded(3));
                assert_eq!(ledger.lost(&after), NONE, "{length} reads from {first}");
            }
        }
    }
}

#[test]
fn a_read_only_zone_loses_nothing_and_an_offline_one_only_what_it_held() {
    on_zoned_drives(|devices| {
        let (device, volume, mut ledger) = aged(devices, 60);
        volume.checkpoint().unwrap();
        let oldest = ledger.clone();
        ledger.churn(&volume, (2, 30), &[]).unwrap();
        volume.confirm().unwrap();
        for (zone, offline) in volume.zones().iter().flat_map(|zone| [(zone, false), (zone, true)])
        {
            let (id, cut, state) = (ZoneId(zone.zone), device.power_cut(0), &*zone.state);
            [SimDevice::make_read_only, SimDevice::make_offline][usize::from(offline)](&cut, id);
            let Some((after, lost)) = judge(&cut, &ledger, &oldest) else {
                assert!(offline && state == "checkpoint", "{zone:?}");
                continue;
            };
            if after.status().state == "read-only" {
                assert!(state == "anchor" && lost.is_empty() || offline && state == "journal");
                continue;
            }
            assert_eq!(lost, ledger.blocks_at(&volume, |at| offline && at.zone == id));
            let mut ledger = ledger.clone();
            lost.iter().for_each(|&block| ledger.write(&after, block).unwrap());
            ledger.churn(&after, (3, 600), &[]).unwrap();
            assert_eq!((ledger.lost(&after), &*after.status().state), (vec![], "degraded"));
            after.close().unwrap();
            // Reads of the offline zone count as rejected commands.
            let closed = if offline { cut.reopen() } else { cut };
            sim::assert_clean(&closed);
        }
    });
}

#[test]
fn a_zone_that_turns_read_only_in_use_loses_nothing_that_was_synced() {
    on_zoned_drives(|devices| {
        let (start, volume, synced) = aged(devices, 60);
        volume.close().unwrap();
        for zone in volume.zones().iter().filter(|zone| zone.state != "anchor") {
            let (device, mut ledger) = (start.reopen(), synced.clone());
            let volume = sim::open(&device, &sim::seeded(2));
            device.make_read_only(ZoneId(zone.zone));
            let mut synced = ledger.clone();
            for seed in 0..200 {
                if ledger.churn(&volume, (seed, 10), &[]).and_then(|()| volume.sync()).is_err() {
                    break;
                }
                synced = ledger.clone();
            }
            assert_eq!(ledger.lost(&volume), NONE);
            let after = sim::open(&device.power_cut(0), &sim::seeded(3));
            assert_eq!(ledger.roll_back(&after, &synced), NONE);
            ledger.churn(&after, (1, 600), &[]).unwrap();
        }
    });
}
