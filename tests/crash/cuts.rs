//! Power cuts. A seed gives a volume a life of many mounts. Each mount is recorded from its first
//! command, recovery included, and cut at every point if it is short and at seeded points if it is
//! long. The next mount starts from a power cut, or a killed daemon, at one of those points.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use zonal::device::ZonedDevice;
use zonal::device::sim::{Media, SimDevice};
use zonal::volume::Reshape;
use zonal::{Error, Options, Volume, check};

use crate::common::model::{Model, Nodes, without_allocation};
use crate::common::transfer::Transfer;
use crate::common::workload::Action;
use crate::history::{Expected, History};
use crate::scenario::Scenario;

const MOUNTS: usize = 14;
/// A mount of more commands than this is cut at about this many of them.
const MOST_CUTS: u64 = 120;

/// How many cuts fell in each kind of situation.
pub type Tally = BTreeMap<&'static str, u64>;

/// Misbehaviour that the harness is meant to catch. An honest run has none.
pub trait Meddler: Sync {
    fn after_action(&self, _: &Volume, _: &SimDevice) {}
    fn after_cut(&self, _: &SimDevice) {}
}

struct Honest;

impl Meddler for Honest {}

/// Requires fsck to find the volume and all its data clean. Returns whether it has a torn tail.
fn fsck(device: &SimDevice) -> Result<bool, String> {
    let report =
        check::check(device.reopen().attach(), Some(&mut |_, _| {})).map_err(|e| e.to_string())?;
    if !report.problems.is_empty() || !report.damaged_files.is_empty() {
        return Err(format!("fsck found {:?} {:?}", report.problems, report.damaged_files));
    }
    Ok(report.notes.iter().any(|note| note.contains("torn tail")))
}

pub fn mount(
    device: &Arc<SimDevice>,
    options: &Options,
    expected: &Expected,
) -> Result<(Volume, Vec<Model>), String> {
    let volume = Volume::open_device(device.attach(), options);
    let volume = volume.map_err(|error| format!("it does not mount: {error}"))?;
    let status = volume.status();
    if status.state != "ok" {
        return Err(format!("it mounts {}: {:?}", status.state, status.last_error));
    }
    let models = expected.find(&volume)?;
    Ok((volume, models))
}

/// Checks what a crash left: fsck passes it as it is, and it mounts in an expected state.
/// Returns whether it had a torn tail.
pub fn check_crash(
    device: &Arc<SimDevice>,
    options: &Options,
    expected: &Expected,
) -> Result<bool, String> {
    let torn = fsck(device)?;
    mount(device, options, expected)?.0.abandon();
    Ok(torn)
}

/// Does now and then what the threads of a volume with a hard disk would.
fn use_the_disk(volume: &Volume, chance: u64) {
    match Rng::with_seed(chance).u32(..24) {
        blocks @ 1..4 => drop(volume.pad(blocks)),
        4..12 => drop(volume.balance().unwrap()),
        _ => {}
    }
}

/// Adds 8 zones, if the device has them.
fn grow_now_and_then(volume: &Volume, device: &SimDevice) {
    if Rng::with_seed(device.commands()).u32(..30) == 0 {
        let zones = Some(device.geometry().zones.min(volume.status().zones + 8));
        // With several writers, another may have grown it further since.
        let grown = volume.reshape_in_use(&Reshape { zones, ..Reshape::default() });
        assert!(matches!(grown, Ok(_) | Err(Error::Invalid(_))), "{grown:?}");
    }
}

/// The changes that a rollback has discarded, so that the next mount can receive them again.
struct Undone {
    /// The snapshots that it has left.
    snapshots: Vec<(String, Arc<Nodes>)>,
    transfer: Arc<Transfer>,
}

impl Undone {
    /// The changes up to the newest snapshot, unless that is the one named.
    fn by_rolling_back(volume: &Volume, model: &Model, name: &str) -> Option<Undone> {
        let (newest, files) = model.snapshots.last().filter(|(newest, _)| newest != name)?;
        let transfer = Transfer::of(volume, Some(name), newest, files.clone()).into();
        Some(Undone { snapshots: model.rolled_back(name).snapshots, transfer })
    }

    /// The action that receives them, if the rollback has survived.
    fn redo(self, found: &Model) -> Option<Action> {
        let files = without_allocation(&found.nodes);
        (found.snapshots == self.snapshots && files == *self.snapshots.last()?.1)
            .then_some(Action::Receive(self.transfer))
    }
}

/// Runs a volume's life, and returns the first failure.
pub fn live(scenario: Scenario, seed: u64, meddler: &dyn Meddler) -> Result<Tally, String> {
    let (mut rng, mut tally) = (Rng::with_seed(!seed), Tally::new());
    let ((mut device, mut inherited), mut killed) = (scenario.format(), false);
    let mut undone: Option<Undone> = None;
    for round in 0..MOUNTS {
        let mut options = scenario.options(rng.u64(..));
        if scenario.writers > 1 {
            options.seed = None;
            device.set_flush_time(Duration::from_micros(100));
        }
        device.record();
        let (volume, models) =
            mount(&device, &options, &inherited).map_err(|why| format!("mount {round}: {why}"))?;
        let (recovered, before) = (device.commands(), volume.status());
        let workload = |model| (model, scenario.workload(rng.u64(..), before.capacity_bytes));
        let mut writers: Vec<_> = models.into_iter().map(workload).collect();
        let redo = undone.take().and_then(|undone| undone.redo(&writers[0].0));
        let receives = redo.is_some();
        (writers[0].1.takes_snapshots, writers[0].1.first) = (scenario.snapshots, redo);
        let actions = if round % 4 == 0 { 400 } else { rng.usize(..60) } / scenario.writers;
        let after = |volume: &Volume, device: &SimDevice| {
            if scenario.pair {
                use_the_disk(volume, device.commands());
            }
            if scenario.spare_zones > 0 {
                grow_now_and_then(volume, device);
            }
            meddler.after_action(volume, device);
        };
        let mut history = History::record((&volume, &device), writers, actions, &after);
        let status = volume.status();
        if status.state != "ok" || device.counts().rejected > 0 {
            return Err(format!("mount {round}: {:?}, {:?}", status.last_error, device.counts()));
        }
        let live_bytes: u64 = volume.zones().iter().map(|zone| zone.live_bytes).sum();
        let closed = rng.u8(..3) == 0;
        let (model, ending) = (history.last_model(), device.commands());
        let rolls_back = scenario.writers == 1 && !model.snapshots.is_empty() && rng.u8(..3) == 0;
        if rolls_back {
            let name = &model.snapshots[rng.usize(..model.snapshots.len())].0;
            undone = Undone::by_rolling_back(&volume, &model, name);
            volume
                .roll_back_to_snapshot(name)
                .map_err(|error| format!("mount {round}: rolling back: {error}"))?;
            history.rolled_back(&model.rolled_back(name), ending..device.commands());
        } else {
            if closed {
                volume.close().map_err(|error| format!("mount {round}: closing: {error}"))?;
                history.closed(&device);
            }
            volume.abandon();
        }

        let mut recording = device.take_recording();
        let (first, last) = recording.points().into_inner();
        let expected = |at| if at < recovered { inherited.clone() } else { history.at(at) };
        for point in first..=last {
            if rng.u64(..=last - first) >= MOST_CUTS {
                continue;
            }
            let cut = recording.power_cut(point, rng.u64(..));
            meddler.after_cut(&cut);
            let torn = check_crash(&cut, &scenario.options(rng.u64(..)), &expected(point))
                .map_err(|why| format!("mount {round}, cut at command {point}: {why}"))?;
            for (situation, holds) in [
                ("all", true),
                ("on a zoned drive", scenario.media == Media::Zoned),
                ("on emulated zones", scenario.media == Media::Emulated),
                ("with 6 active zones", scenario.geometry.max_active == 6),
                ("with the sort buffer", scenario.placement == "mdc"),
                ("with concurrent writers", scenario.writers > 1),
                ("in a mount where GC copied", status.gc_bytes > before.gc_bytes),
                ("during recovery", point < recovered),
                ("after a killed daemon", killed),
                ("that tore a commit", torn),
            ] {
                *tally.entry(situation).or_default() += u64::from(holds);
            }
            if scenario.snapshots {
                for (situation, holds) in [
                    ("in a mount that ended with several snapshots", status.snapshots > 1),
                    ("in a mount that ended with none", status.snapshots == 0),
                    (
                        "in a mount that ended full",
                        status.capacity_bytes < status.used_bytes + (64 << 10),
                    ),
                    ("during a rollback", rolls_back && point >= ending),
                    ("in a mount that received", receives),
                    ("in a mount that grew", status.zones > before.zones),
                ] {
                    *tally.entry(situation).or_default() += u64::from(holds);
                }
            }
            if let Some((now, before)) = status.hdd.as_ref().zip(before.hdd.as_ref()) {
                let mut note =
                    |situation, holds| *tally.entry(situation).or_default() += u64::from(holds);
                note(
                    "with data on both devices",
                    now.live_bytes > 0 && now.live_bytes < live_bytes,
                );
                note("in a mount that padded", now.padding_bytes > before.padding_bytes);
            }
        }

        let point = match rng.u8(..6) {
            0 => rng.u64(first..=recovered),
            1 => last,
            2..5 if rolls_back => last,
            _ => rng.u64(first.midpoint(last)..=last),
        };
        killed = rng.u8(..3) == 0;
        device = if killed { recording.reopen(point) } else { recording.power_cut(point, seed) };
        inherited = expected(point);
    }
    Ok(tally)
}

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is not a number"));
    std::env::var(name).map_or(default, parse)
}

/// `tools/soak` runs this with other settings.
#[test]
fn every_cut_leaves_a_prefix_with_all_that_was_acknowledged() {
    cut(Scenario::of, 15_000);
}

#[test]
fn every_cut_leaves_a_prefix_on_two_devices_too() {
    cut(|seed| Scenario::of(seed).paired(), 10_000);
}

#[test]
fn every_cut_leaves_a_prefix_with_its_snapshots() {
    cut(Scenario::with_snapshots, 3_000);
}

/// Each cut copies a device and drops the copy. If glibc gave that memory back to the kernel each
/// time, page faults would take nearly half of a run.
fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    for (option, bytes) in [
        (libc::M_TRIM_THRESHOLD, 1 << 30),
        (libc::M_MMAP_THRESHOLD, 32 << 20),
        (libc::M_TOP_PAD, 64 << 20),
    ] {
        // SAFETY: this only sets a threshold of the allocator, under the allocator's own lock.
        unsafe { libc::mallopt(option, bytes) };
    }
}

fn cut(scenario_of: fn(u64) -> Scenario, usual_cuts: u64) {
    keep_freed_memory();
    let (wanted, first_seed) = (setting("ZONAL_CUTS", usual_cuts), setting("ZONAL_SEED", 0));
    let (state, start) = (Mutex::new((first_seed, Tally::new(), Vec::new())), Instant::now());
    let cuts = |tally: &Tally| tally.get("all").copied().unwrap_or(0);
    let work = || {
        let mut locked = state.lock();
        while cuts(&locked.1) < wanted && locked.2.len() < 5 {
            let (seed, scenario) = (locked.0, scenario_of(locked.0));
            locked.0 += 1;
            drop(locked);
            let outcome = std::panic::catch_unwind(|| live(scenario, seed, &Honest));
            locked = state.lock();
            match outcome.unwrap_or(Err("it panicked".into())) {
                Ok(tally) => tally.iter().for_each(|(k, n)| *locked.1.entry(k).or_default() += n),
                Err(why) => {
                    eprintln!("{why}\n  {scenario:?}\n  replay it with: tools/soak 1 {seed}");
                    locked.2.push(seed);
                }
            }
            if seed % 20 == 19 {
                eprintln!("{} cuts after {:.0?}", cuts(&locked.1), start.elapsed());
            }
        }
    };
    std::thread::scope(|scope| {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..threads.min(wanted.div_ceil(2000) as usize) {
            scope.spawn(work);
        }
    });
    let (end_seed, tally, failed) = state.into_inner();
    eprintln!("seeds {first_seed}..{end_seed} in {:.0?}; cuts: {tally:#?}", start.elapsed());
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    assert!(wanted < 10_000 || tally.values().all(|&cuts| cuts >= wanted / 50), "too narrow");
}

#[test]
fn a_seed_gives_the_same_cuts_each_time() {
    #[derive(Default)]
    struct Trace(Mutex<Vec<u64>>);
    impl Meddler for Trace {
        fn after_action(&self, _: &Volume, device: &SimDevice) {
            self.0.lock().extend([device.commands(), device.counts().blocks_written]);
        }
        fn after_cut(&self, device: &SimDevice) {
            self.0.lock().push(device.written_blocks().len() as u64);
        }
    }
    let trace = |seed| {
        let trace = Trace::default();
        (live(Scenario::of(0), seed, &trace).unwrap(), trace.0.into_inner())
    };
    let first = trace(0);
    assert!(first == trace(0) && first != trace(1));
}
