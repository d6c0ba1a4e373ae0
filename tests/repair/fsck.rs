//! Runs checks and repairs, and says what must hold afterwards.

use std::sync::Arc;

use zonal::check::{self, Depth, Fate, Permit, Report};
use zonal::device::sim::SimDevice;
use zonal::{FileKind, Volume};

use crate::common::files::{agrees, blocks, walk};
use crate::common::model::Model;
use crate::common::sim;

pub fn check(device: &SimDevice) -> Report {
    check::check_to(device.reopen().attach(), Depth::Data, &mut |_, _| {}).unwrap()
}

pub fn try_repair(device: &Arc<SimDevice>, permit: Permit) -> Report {
    check::repair(device.attach(), permit, Depth::Data, &mut |_, _| {}).unwrap()
}

/// Repairs a damaged volume, and requires a second run to find and write nothing.
#[track_caller]
pub fn repair(device: &Arc<SimDevice>, permit: Permit) -> Report {
    let report = try_repair(device, permit);
    assert!(report.problems.is_empty() && !report.repaired.is_empty(), "{report:#?}");
    assert_eq!(device.counts().rejected, 0);
    let again = device.reopen();
    let second = try_repair(&again, Permit::Any);
    assert!(second.problems.is_empty() && second.repaired.is_empty(), "{second:#?}");
    assert_eq!(again.counts().writes, 0);
    report
}

/// Requires -p to leave the volume alone.
#[track_caller]
pub fn assert_needs_consent(device: &SimDevice) {
    let copy = device.reopen();
    assert!(!try_repair(&copy, Permit::Lossless).problems.is_empty());
    assert_eq!((copy.counts().writes, copy.counts().resets), (0, 0));
}

/// A copy of the volume, which must take writes.
#[track_caller]
pub fn mount(device: &SimDevice) -> Volume {
    let volume = sim::open(&device.reopen(), &sim::seeded(99));
    assert_ne!(volume.status().state, "read-only", "{:?}", volume.status().last_error);
    volume
}

/// Requires each file that the report does not call suspect to read as in one of the `states`, or
/// as an error that the report lists. Returns how many files are whole and as in the last state.
#[track_caller]
pub fn assert_no_wrong_bytes(device: &SimDevice, report: &Report, states: &[Model]) -> usize {
    let (volume, mut whole) = (mount(device), std::collections::BTreeSet::new());
    for (path, (ino, _)) in walk(&volume).into_iter().filter(|(_, (_, k))| *k == FileKind::File) {
        let listed = report.damaged_files.iter().find(|file| file.inode == ino.0);
        if listed.is_some_and(|file| file.fate != Fate::Kept) {
            assert!(path.starts_with(b"/lost+found/"), "{}", path.escape_ascii());
            continue;
        }
        let found = blocks(&volume, ino);
        let matches =
            |model: &Model| model.nodes.get(&ino).is_some_and(|n| agrees(&found, &n.bytes));
        assert!(states.iter().any(matches), "inode {ino} has wrong bytes: {report:#?}");
        assert_eq!(found.contains(&None), listed.is_some(), "inode {ino}: {report:#?}");
        whole.extend((listed.is_none() && matches(&states[states.len() - 1])).then_some(ino));
    }
    whole.len()
}

/// Cuts the power at every point of a repair. Another repair must then give the same files.
#[track_caller]
pub fn assert_repair_survives_power_cuts(damaged: &SimDevice) {
    let state = |device: &SimDevice| {
        let volume = mount(device);
        let read = |(ino, kind)| (ino, (kind == FileKind::File).then(|| blocks(&volume, ino)));
        walk(&volume).into_iter().map(|(path, inode)| (path, read(inode))).collect::<Vec<_>>()
    };
    let device = damaged.reopen();
    device.record();
    repair(&device, Permit::Any);
    let (expected, mut recording) = (state(&device), device.take_recording());
    assert!(recording.points().count() > 4);
    for seed in 0..2 {
        for cut in recording.cuts(seed) {
            let report = try_repair(&cut.device, Permit::Any);
            assert!(report.problems.is_empty(), "cut at {}: {report:#?}", cut.command);
            assert!(state(&cut.device) == expected, "cut at {}: {report:#?}", cut.command);
        }
    }
}
