//! A failed write, flush or zone command is latched: nothing more is written, nothing is
//! acknowledged, what was written can still be read, and the next mount finds a prefix.

use zonal::device::sim::Fault;
use zonal::{Error, Volume};

use crate::common::{sim, without_hanging};
use crate::cuts::{check_crash, mount};
use crate::history::{History, home};
use crate::scenario::Scenario;

const FAULTS: [Fault; 4] =
    [Fault::FailWrite, Fault::NoSpace, Fault::FailFlush, Fault::FailZoneCommand];

#[test]
fn a_failed_command_stops_all_writing_and_loses_nothing_acknowledged() {
    without_hanging(|| {
        for (fault, nth) in FAULTS.into_iter().flat_map(|fault| (0..80).map(move |n| (fault, n))) {
            let scenario =
                if nth % 3 == 2 { Scenario::of(nth).paired() } else { Scenario::of(nth) };
            let context = format!("{fault:?} at command {nth}");
            let ((device, empty), mut options) = (scenario.format(), scenario.options(nth));
            options.seed = options.seed.filter(|_| scenario.writers == 1);
            let (volume, models) = mount(&device, &options, &empty).unwrap();
            let workload = |(model, seed)| (model, scenario.workload(seed, 1 << 20));
            let writers = models.into_iter().zip(nth..).map(workload).collect();
            device.inject(fault, nth..nth + 1);
            let history = History::record((&volume, &device), writers, 100_000, &|_, _| {});

            assert!(matches!(volume.sync(), Err(Error::Io(_))), "{context}");
            assert!(matches!(volume.unlink(home(0), b"any"), Err(Error::ReadOnly)), "{context}");
            assert!(volume.checkpoint().is_err() && volume.status().last_error.is_some());
            let commands = device.commands();
            let expected = history.at(commands);
            assert!(volume.close().is_err(), "{context}");
            expected.find_named(&volume).expect(&context);
            assert_eq!(device.commands(), commands, "{context}");
            for left in [device.reopen(), device.power_cut(nth)] {
                check_crash(&left, &scenario.options(!nth), &expected).expect(&context);
            }
        }
    });
}

#[test]
fn a_failed_command_in_recovery_or_unmounting_loses_nothing() {
    for scenario in
        [0, 1].map(Scenario::of).into_iter().flat_map(|scenario| [scenario, scenario.paired()])
    {
        let (crashed, empty) = scenario.format();
        let (volume, mut models) = mount(&crashed, &scenario.options(1), &empty).unwrap();
        let writer = (models.remove(0), scenario.workload(1, 1 << 20));
        let history = History::record((&volume, &crashed), vec![writer], 300, &|_, _| {});
        let expected = history.at(crashed.commands());
        for fault in FAULTS {
            for nth in 0.. {
                let device = crashed.power_cut(nth);
                device.inject(fault, nth..nth + 1);
                let outcome =
                    Volume::open_device(device.attach(), &scenario.options(2)).and_then(|after| {
                        sim::new_file(&after, "passing");
                        after.unlink(zonal::Ino::ROOT, b"passing")?;
                        after.close()
                    });
                assert_eq!(outcome.is_ok(), device.counts().faults == 0, "{fault:?} at {nth}");
                check_crash(&device.power_cut(nth), &scenario.options(3), &expected).unwrap();
                if outcome.is_ok() {
                    break;
                }
            }
        }
    }
}
