//! A checkpoint stays on the fast device while that has room, so that its files outlive the disk.

use std::sync::Arc;

use zonal::check::{self, Depth, Permit};
use zonal::device::sim::{Media, SimDevice};
use zonal::units::ZoneId;
use zonal::{Ino, Volume, XattrMode};

use crate::common::{MIB, sim};
use crate::pairs::{self, FAST_ZONES, put};

fn has_on_disk(volume: &Volume, state: &str) -> bool {
    volume.zones().iter().any(|zone| zone.state == state && zone.zone >= FAST_ZONES)
}

fn inspect(device: &Arc<SimDevice>) -> Volume {
    let mut options = sim::seeded(1);
    options.read_only = true;
    sim::open(&device.reopen(), &options)
}

/// Makes the journal pass through several zones and checkpoints.
fn churn(volume: &Volume, commits: u32) {
    for commit in 0..commits {
        volume.set_xattr(Ino::ROOT, b"user.x", &commit.to_le_bytes(), XattrMode::Any).unwrap();
        volume.sync().unwrap();
        assert!(!has_on_disk(volume, "journal") && !has_on_disk(volume, "checkpoint"));
    }
}

#[test]
fn unmounting_and_recovering_keep_the_checkpoint_on_a_fast_device_that_data_has_filled() {
    let mut device = pairs::pair(Media::Zoned);
    put(&sim::open(&device, &sim::seeded(1)), "filler", "short", 20 * MIB);
    for round in 0..12 {
        let volume = sim::open(&device, &sim::seeded(1));
        assert!(!has_on_disk(&volume, "checkpoint"), "at the start of round {round}");
        churn(&volume, 40 + 23 * round);
        if round % 2 == 0 {
            volume.close().unwrap();
            assert!(!has_on_disk(&volume, "checkpoint"), "at the end of round {round}");
        }
        device = device.power_cut(1);
    }
}

#[test]
fn a_repair_puts_the_checkpoint_on_the_fast_device_and_leaves_the_journal_its_room() {
    for (filler, commits) in [(0, 0), (8 * MIB, 4000), (20 * MIB, 0)] {
        let device = pairs::pair(Media::Zoned);
        let volume = sim::open(&device, &sim::seeded(1));
        let cold = put(&volume, "cold", "long", MIB);
        let damaged = volume.extents(cold).unwrap()[0].zone.unwrap();
        put(&volume, "filler", "short", filler);
        churn(&volume, commits);
        drop(volume);
        device.flip_bit(ZoneId(damaged).at(0), 0);
        let report = check::repair(device.attach(), Permit::Any, Depth::Data, &mut |_, _| {});
        assert_eq!(report.unwrap().damaged_files.len(), 1);
        // On a full fast device, the only free zones may hold older metadata, which a repair spares.
        assert!(filler > 8 * MIB || !has_on_disk(&inspect(&device), "checkpoint"));
        churn(&sim::open(&device, &sim::seeded(2)), 300);
    }
}

#[test]
fn a_checkpoint_that_spilled_returns_at_the_next_mount_once_there_is_room() {
    let device = sim::format(&sim::pair(sim::geometry(1024, 16), FAST_ZONES, Media::Zoned));
    let volume = sim::open(&device, &sim::seeded(1));
    put(&volume, "filler", "short", 8 * MIB);
    for file in 0..200 {
        let ino = sim::new_file(&volume, &file.to_string());
        volume.set_xattr(ino, b"user.x", &[1; 4000], XattrMode::Any).unwrap();
    }
    volume.checkpoint().unwrap();
    volume.unlink(Ino::ROOT, b"filler").unwrap();
    volume.close().unwrap();
    assert!(has_on_disk(&volume, "checkpoint"));
    assert!(!has_on_disk(&sim::open(&device, &sim::seeded(2)), "checkpoint"));
}
