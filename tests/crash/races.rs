//! Races, made certain: the rival's work is done inside the device command that it could overtake.

use std::sync::Arc;

use parking_lot::Mutex;
use zonal::device::sim::{Fault, Media, SimDevice};
use zonal::device::{Condition, ZoneReport, ZonedDevice};
use zonal::units::{Block, ZoneId};
use zonal::{SetAttr, Volume};

use crate::common::hooked::{Call, Hooked, Hooks};
use crate::common::ledger::Ledger;
use crate::common::sim::{self, limited};
use crate::common::without_hanging;

type Rival = Box<dyn FnOnce() + Send>;

/// A device that lets a rival run before one read or write. Like some drives, it also reports
/// junk as the write pointer of an offline zone.
struct Raced {
    device: Arc<SimDevice>,
    before_read: Mutex<Option<Rival>>,
    before_write: Mutex<Option<Rival>>,
}

fn overtake(rival: &Mutex<Option<Rival>>) {
    let rival = rival.lock().take();
    rival.into_iter().for_each(|rival| rival());
}

impl Hooks for Raced {
    fn before(&self, call: Call) -> std::io::Result<()> {
        match call {
            Call::Read => overtake(&self.before_read),
            Call::Write(_) => overtake(&self.before_write),
            Call::Flush => {}
        }
        Ok(())
    }

    fn amend(&self, report: &mut [ZoneReport]) {
        let offline = report.iter_mut().filter(|zone| zone.condition == Condition::Offline);
        offline.for_each(|zone| zone.pointer = u32::MAX);
    }
}

fn open(device: Arc<SimDevice>) -> (Arc<Raced>, Arc<Volume>) {
    let raced = Arc::new(Raced { device, before_read: None.into(), before_write: None.into() });
    let hooked = Hooked { device: raced.device.clone(), hooks: raced.clone() };
    let volume = Volume::open_device(Arc::new(hooked), &sim::seeded(1)).unwrap();
    (raced, volume.into())
}

fn formatted() -> Arc<SimDevice> {
    sim::formatted(limited(48, 16, 6), Media::Zoned)
}

#[test]
fn a_zone_is_not_reset_under_a_read() {
    without_hanging(|| {
        let (raced, volume) = open(formatted());
        let ledger = Ledger::new(&volume, "file", 28);
        volume.sync().unwrap();
        let old = sim::contents(&volume, ledger.ino).unwrap();
        let (mut overwritten, rival) = (ledger.clone(), volume.clone());
        *raced.before_read.lock() = Some(Box::new(move || {
            (0..2800).for_each(|write| overwritten.write(&rival, write % 28).unwrap());
        }));
        assert!(sim::contents(&volume, ledger.ino).unwrap() == old);
        assert!(volume.status().zones_reclaimed > 100);
    });
}

#[test]
fn a_relocation_does_not_bring_back_what_died_while_gc_read_it() {
    without_hanging(|| {
        let (raced, volume) = open(formatted());
        let (mut doomed, mut busy) = (Ledger::new(&volume, "a", 0), Ledger::new(&volume, "b", 0));
        for block in 0..volume.space().available_bytes / 8192 {
            doomed.write(&volume, block).unwrap();
            busy.write(&volume, block).unwrap();
        }
        let (rival, ino) = (volume.clone(), doomed.ino);
        // GC reads the victim's summary, looks up what is live, and then reads that.
        let truncate = move || {
            let mut change = SetAttr::default();
            change.size = Some(0);
            rival.set_attr(ino, &change).unwrap();
        };
        let device = raced.clone();
        let arm = move || *device.before_read.lock() = Some(Box::new(truncate));
        *raced.before_read.lock() = Some(Box::new(arm));
        busy.churn(&volume, (1, 1000), &[]).unwrap();
        volume.sync().unwrap();
        let after = sim::open(&raced.device.power_cut(0), &sim::seeded(2));
        assert_eq!((after.attr(ino).unwrap().allocated, busy.lost(&after)), (0, vec![]));
    });
}

#[test]
fn reads_and_writes_go_on_during_a_checkpoint_and_are_not_part_of_it() {
    without_hanging(|| {
        let (raced, volume) = open(formatted());
        let old = Ledger::new(&volume, "file", 20);
        volume.sync().unwrap();
        let (mut new, rival) = (old.clone(), volume.clone());
        *raced.before_write.lock() = Some(Box::new(move || {
            (0..20).for_each(|block| new.write(&rival, block).unwrap());
            assert_eq!(new.lost(&rival), [0; 0]);
        }));
        volume.checkpoint().unwrap();
        assert_eq!(volume.status().user_bytes, 40 * 4096);
        assert_eq!(old.lost(&sim::open(&raced.device.power_cut(0), &sim::seeded(2))), [0; 0]);
    });
}

#[test]
fn offline_zones_with_junk_pointers_are_left_alone() {
    let device = formatted();
    (10..14).for_each(|zone| device.make_offline(ZoneId(zone)));
    let (_, volume) = open(device.clone());
    let mut ledger = Ledger::filling(&volume, "file");
    ledger.churn(&volume, (1, 1000), &[]).unwrap();
    volume.sync().unwrap();
    let (_, after) = open(device.power_cut(0));
    assert_eq!((after.status().offline_zones, ledger.lost(&after)), (4, vec![]));
}

/// Each crash comes with a victim half moved, and wastes the copies that were not committed.
#[test]
fn gc_keeps_room_to_work_through_a_run_of_crashes_on_a_full_drive() {
    fn sync_before_each_read(raced: Arc<Raced>, volume: Arc<Volume>) {
        let again = raced.clone();
        *raced.before_read.lock() = Some(Box::new(move || {
            let _ = volume.sync();
            sync_before_each_read(again, volume);
        }));
    }
    without_hanging(|| {
        let mut device = sim::formatted(limited(64, 512, 4), Media::Zoned);
        let volume = sim::open(&device, &sim::seeded(0));
        let mut ledger = Ledger::filling(&volume, "file");
        ledger.churn(&volume, (0, 6000), &[]).unwrap();
        volume.close().unwrap();
        let synced = ledger.clone();
        for crash in 0..100 {
            let (raced, volume) = open(device.reopen());
            device = raced.device.clone();
            device.inject(Fault::FailFlush, 1..2);
            sync_before_each_read(raced.clone(), volume.clone());
            let error = ledger.churn(&volume, (crash, u64::MAX), &[]).unwrap_err();
            assert!(!matches!(error, zonal::Error::NoSpace), "after crash {crash}");
            raced.before_read.lock().take();
            // The worst cut: the last commit's copies have arrived, and its last page has not.
            for (zone, report) in volume.zones().iter().zip(device.report().unwrap()) {
                if zone.state == "journal" && report.condition == Condition::Open {
                    device.overwrite(ZoneId(zone.zone).at(report.pointer - 1), &Block::ZERO);
                }
            }
        }
        let volume = sim::open(&device.reopen(), &sim::seeded(2));
        assert_eq!(ledger.roll_back(&volume, &synced), [0; 0]);
        ledger.churn(&volume, (0, 1000), &[]).unwrap();
    });
}
