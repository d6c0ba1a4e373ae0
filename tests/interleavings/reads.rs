//! Reads that take no lock, and removals that take it many times, beside other work.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use zonal::device::sim::Media;
use zonal::volume::Compaction;
use zonal::{Allocate, Ino, SetAttr, Volume};

use crate::common::sim;
use crate::{explore_seeds, join, spawn};

fn collect_garbage(volume: &Volume) {
    volume.compact(Compaction { min_garbage_percent: 1, sealed_by: None }).unwrap();
}

/// Each version spans zones and ends in an inline block, so one write is several operations.
#[test]
fn a_read_sees_all_of_the_last_write_while_zones_are_reused() {
    const BYTES: usize = 9 * 4096 + 100;
    explore_seeds(40, |seed| {
        let device = sim::formatted(sim::geometry(48, 16), Media::Zoned);
        let mut options = sim::seeded(seed);
        options.placement = ["bit", "mdc"][seed as usize % 2].into();
        let volume = Arc::new(sim::open(&device, &options));
        let (file, written) = (sim::new_file(&volume, "file"), Arc::new(AtomicU8::new(1)));
        volume.write(file, 0, &[1; BYTES]).unwrap();
        let repeat = |name: &str, times: u8, step: fn(&Volume, Ino, &AtomicU8)| {
            let (volume, written) = (volume.clone(), written.clone());
            spawn(name, move || (0..times).for_each(|_| step(&volume, file, &written)))
        };
        let read = |volume: &Volume, file, written: &AtomicU8| {
            let (oldest, mut bytes) = (written.load(Relaxed), [0; BYTES]);
            assert_eq!(volume.read(file, 0, &mut bytes).unwrap(), BYTES);
            assert!(bytes[0] >= oldest, "a read went back to version {}", bytes[0]);
            assert!(bytes == [bytes[0]; BYTES], "a read saw part of a write");
        };
        join([
            repeat("writer", 100, |volume, file, written| {
                volume.write(file, 0, &[written.load(Relaxed) + 1; BYTES]).unwrap();
                written.fetch_add(1, Relaxed);
                volume.sync().unwrap();
            }),
            repeat("reader a", 200, read),
            repeat("reader b", 200, read),
            repeat("gc", 20, |volume, _, _| collect_garbage(volume)),
        ]);
        assert!(volume.status().zones_reclaimed > 10);
        volume.close().unwrap();
        sim::assert_clean(&device);
    });
}

#[test]
fn truncating_many_extents_is_atomic_beside_checkpoints_gc_and_power_cuts() {
    const EXTENTS: u64 = 4000;
    explore_seeds(30, |seed| {
        let device = sim::formatted(sim::geometry(128, 64), Media::Zoned);
        let volume = Arc::new(sim::open(&device, &sim::seeded(seed)));
        let file = sim::new_file(&volume, "file");
        for offset in (0..EXTENTS).map(|nth| nth * 8192) {
            if offset % (8 * 8192) == 0 {
                volume.write(file, offset, &[1; 4096]).unwrap();
            } else {
                volume
                    .allocate(file, offset, 4096, Allocate::Reserve { keep_size: false })
                    .unwrap();
            }
        }
        volume.sync().unwrap();
        let whole = volume.attr(file).unwrap();
        let [truncating, cutting, other] = [(); 3].map(|()| volume.clone());
        let (live_device, checkpointed) = (device.clone(), device.clone());
        join([
            spawn("truncate", move || {
                let mut change = SetAttr::default();
                change.size = Some(4096);
                assert_eq!(truncating.set_attr(file, &change).unwrap().allocated, 4096);
            }),
            spawn("cut", move || {
                for nth in 0..3 {
                    cutting.sync().unwrap();
                    let cut = live_device.power_cut(seed + nth);
                    sim::assert_clean(&cut);
                    let found = sim::open(&cut, &sim::seeded(0)).attr(file).unwrap();
                    let possible = [(whole.size, whole.allocated), (4096, 4096)];
                    assert!(possible.contains(&(found.size, found.allocated)), "{found:?}");
                }
            }),
            spawn("checkpoint and gc", move || {
                for _ in 0..2 {
                    other.checkpoint().unwrap();
                    sim::assert_clean(&checkpointed.power_cut(seed));
                    collect_garbage(&other);
                }
            }),
        ]);
        assert_eq!(volume.status().extents, 1);
        volume.close().unwrap();
        sim::assert_clean(&device);
    });
}
