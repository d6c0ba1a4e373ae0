//! ETI, MultiQueue and SFR, which place a write by its address and not by the data it replaces.

use zonal::policy::placement::{self, FileTraits, MAX_SAVED_BYTES, Placement, Run, Setup};
use zonal::policy::{Class, Stamp, ZoneView};
use zonal::units::{Clock, Ino, ZoneId};

const NAMES: [&str; 3] = ["eti", "multiqueue", "sfr"];
const MIB: u64 = 256;

struct Device {
    policy: Box<dyn Placement>,
    now: Clock,
}

impl Device {
    fn new(name: &str) -> Device {
        let setup = Setup { zone_blocks: 100, device_blocks: 1 << 20, streams: 8, classes: None };
        Device { policy: placement::by_name(name, &setup).unwrap(), now: Clock(0) }
    }

    fn run(&self, file: u64, start: u64, blocks: u32) -> Run {
        let (now, ino) = (self.now, Ino(file));
        Run { now, ino, file: FileTraits::default(), start, blocks, live_blocks: 1000 }
    }

    /// The class of a write.
    fn write(&mut self, file: u64, start: u64, blocks: u32) -> u8 {
        let placed = self.policy.user_write(&self.run(file, start, blocks), None);
        self.now.0 += u64::from(blocks);
        placed.class.0
    }

    /// The classes of `times` writes of one block.
    fn rewrite(&mut self, file: u64, block: u64, times: usize) -> Vec<u8> {
        (0..times).map(|_| self.write(file, block, 1)).collect()
    }
}

#[test]
fn copies_have_the_last_class_to_themselves() {
    let then = Clock(0);
    let victim = ZoneView {
        id: ZoneId(0),
        class: Class(0),
        blocks: 100,
        live: 50,
        opened: then,
        sealed: then,
        last_death: then,
        update_estimate: 0.0,
        resets: 0,
        stability: None,
    };
    for (name, classes) in NAMES.into_iter().zip([3, 6, 6]) {
        let mut device = Device::new(name);
        assert_eq!(device.policy.classes(), classes, "{name}");
        assert_eq!(device.write(2, 0, 1), classes - 2, "{name}");
        let copy = device.policy.gc_write(&device.run(2, 0, 1), Stamp::default(), &victim);
        assert_eq!(copy.class.0, classes - 1, "{name}");
    }
}

#[test]
fn eti_finds_the_part_of_an_extent_that_is_written_four_times() {
    let mut device = Device::new("eti");
    assert_eq!([0; 2].map(|_| device.write(2, 100, 50)), [1, 1]);
    assert_eq!([0; 2].map(|_| device.write(2, 110, 10)), [1, 0]);
    assert_eq!([119, 109, 120].map(|block| device.write(2, block, 1)), [0, 1, 1]);
    assert_eq!(device.write(3, 115, 1), 1, "another file");
}

#[test]
fn eti_cools_an_extent_that_is_no_longer_written() {
    // The count stops at 15, and is halved every 4,096 requests.
    for (other_requests, class) in [(4096, 0), (2 * 4096, 1)] {
        let mut device = Device::new("eti");
        device.rewrite(2, 7, 100);
        device.rewrite(3, 0, other_requests);
        assert_eq!(device.write(2, 7, 1), class, "after {other_requests}");
    }
}

#[test]
fn a_full_eti_table_takes_new_extents_once_cold_ones_have_merged() {
    let mut device = Device::new("eti");
    (0..600).for_each(|extent| assert_eq!(device.write(2, 10 * extent, 1), 1));
    assert_eq!(device.rewrite(3, 7, 10), [1; 10]);
    assert_eq!(device.rewrite(3, 7, 4096).last(), Some(&0));
}

#[test]
fn autostream_moves_a_chunk_one_class_hotter_at_each_power_of_e() {
    for (name, chunk) in [("multiqueue", MIB), ("sfr", 2 * MIB)] {
        let mut device = Device::new(name);
        let classes = device.rewrite(2, 0, 200);
        let first_writes = [4, 3, 2, 1, 0].map(|class| classes.partition_point(|&c| c > class) + 1);
        assert_eq!(first_writes, [1, 3, 8, 21, 55], "{name}");
        assert_eq!([chunk, chunk - 1].map(|block| device.write(2, block, 1)), [4, 0], "{name}");
        assert_eq!(device.write(3, 0, 1), 4, "{name}, in another file");
    }
}

#[test]
fn a_request_counts_once_however_it_is_split_into_runs() {
    for name in NAMES {
        let (mut whole, mut split) = (Device::new(name), Device::new(name));
        for _ in 0..10 {
            let class = whole.write(2, 500, 600);
            assert!((500..1100).all(|block| split.write(2, block, 1) == class), "{name}");
        }
        let cold = Device::new(name).write(2, 1099, 1);
        assert!([whole, split].iter_mut().all(|device| device.write(2, 1099, 1) < cold), "{name}");
    }
}

#[test]
fn sfr_keeps_a_sequential_write_in_its_class() {
    let mut device = Device::new("sfr");
    device.rewrite(2, 2 * MIB - 1, 100);
    assert_eq!([2 * MIB, 2 * MIB + 2].map(|block| device.write(2, block, 1)), [0, 4]);
}

#[test]
fn sfr_halves_a_count_for_each_idle_period() {
    // 64 writes become 65, 33, 17, 9, 5 and 1.
    for (periods, class) in [(0, 0), (1, 1), (2, 2), (3, 2), (4, 3), (1000, 4)] {
        let mut device = Device::new("sfr");
        device.rewrite(2, 0, 64);
        device.now.0 += periods * 64 * MIB;
        assert_eq!(device.write(2, 0, 1), class, "after {periods}");
    }
}

#[test]
fn a_full_table_forgets_idle_chunks_and_a_checkpoint_keeps_the_hot_one() {
    for name in NAMES {
        let mut device = Device::new(name);
        let cold = device.rewrite(2, 0, 100)[0];
        // Less than one of SFR's decay periods passes, so only the table's limit makes it forget.
        for file in 10..300_000 {
            device.policy.user_write(&device.run(file, 0, 1), None);
            device.policy.user_write(&device.run(3, 0, 1), None);
            device.now.0 += u64::from(file % 100 == 0);
        }
        let (saved, mut remounted) = (device.policy.save(), Device::new(name));
        assert!(saved.len() <= MAX_SAVED_BYTES, "{name}");
        assert_eq!(device.write(2, 0, 1), cold, "{name}");
        remounted.policy.load(&saved);
        remounted.now = device.now;
        assert_eq!(remounted.write(3, 0, 1), 0, "{name}");
    }
}
