//! Volumes with the geometry of real drives cost by what is written, and not by the drive's size.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use zonal::device::Geometry;
use zonal::device::sim::{Media, SimDevice};
use zonal::units::BLOCK_BYTES;
use zonal::{FormatOptions, Ino, Volume};

use crate::common::sim::{assert_clean, new_file, open, seeded};

const MIB: u64 = 1 << 20;
const ZNS: Geometry = Geometry {
    zones: 4000,
    zone_size: 2048 * 256,
    zone_capacity: 1077 * 256,
    max_open: 14,
    max_active: 14,
};
const SMR: Geometry = Geometry {
    zones: 100_000,
    zone_size: 256 * 256,
    zone_capacity: 256 * 256,
    max_open: 128,
    max_active: 0,
};

thread_local! {
    /// A seeded volume has no threads, so this sees all that it and its device allocate.
    static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) };
}

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

// SAFETY: the system's allocator does all the work. The provided methods call these two.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(layout.size()));
        // SAFETY: the contract is the caller's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the contract is the caller's.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// One byte throughout, which the simulator stores in no space.
fn mebibyte(index: u64) -> Vec<u8> {
    vec![(index % 251) as u8 + 1; MIB as usize]
}

fn assert_readable(volume: &Volume, file: Ino, mebibytes: u64) {
    let mut found = mebibyte(0);
    for index in (0..mebibytes).rev().step_by(17) {
        assert_eq!(volume.read(file, index * MIB, &mut found).unwrap(), found.len());
        assert!(found == mebibyte(index));
    }
}

fn live_through_a_crash_on(geometry: Geometry) {
    let zone_bytes = u64::from(geometry.zone_capacity) * BLOCK_BYTES;
    let moved = |device: &SimDevice| {
        (device.counts().blocks_read + device.counts().blocks_written) * BLOCK_BYTES
    };
    let device = SimDevice::new(geometry, Media::Zoned);
    let mut format = FormatOptions::default();
    format.seed = Some(1);
    let status = Volume::format_device(device.clone(), &format).unwrap();
    assert!(status.capacity_bytes > status.raw_bytes / 100 * 85);
    let volume = open(&device, &seeded(1));
    assert!(moved(&device) < MIB, "mkfs and mount moved {} bytes", moved(&device));

    // More than a zone, so that one is opened, filled and sealed.
    let (large, log) = (new_file(&volume, "large"), new_file(&volume, "log"));
    let (mebibytes, before) = (zone_bytes / MIB + 40, (volume.zone_scans(), device.counts()));
    for index in 0..mebibytes {
        volume.write(large, index * MIB, &mebibyte(index)).unwrap();
        volume.write(log, index * 100, &[1; 100]).unwrap();
        volume.sync().unwrap();
    }
    assert_eq!((volume.zone_scans(), device.counts().reports), (before.0, before.1.reports));
    assert!(volume.zones().iter().any(|zone| zone.state == "sealed"));
    assert!(volume.zone_scans() > before.0, "listing the zones counts as a scan");

    let crashed = device.power_cut(1);
    let recovered = open(&crashed, &seeded(2));
    assert!(moved(&crashed) < zone_bytes / 8, "recovery moved {} bytes", moved(&crashed));
    assert_readable(&recovered, large, mebibytes);
    recovered.close().unwrap();
    assert_clean(&crashed);

    let largest = LARGEST_ALLOCATION.get() as u64;
    println!("the largest allocation was {largest} bytes");
    assert!(largest < 16 * MIB, "{largest} bytes were allocated at once");
}

#[test]
fn a_zns_drive_needs_no_buffer_of_a_zones_size_and_no_write_scans_its_zones() {
    live_through_a_crash_on(ZNS);
}

#[test]
fn an_smr_drive_needs_no_buffer_of_a_zones_size_and_no_write_scans_its_zones() {
    live_through_a_crash_on(SMR);
}
