//! The scheduler by itself, and on a volume.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use zonal::device::Tier;
use zonal::device::mios::{Mode, Profile, Queues, Scheduler, State, Step};
use zonal::device::sim::Media;
use zonal::volume::Compaction;
use zonal::{Ino, Options, Volume};

use crate::common::hooked::Call;
use crate::common::mount::wait_until;
use crate::common::{MIB, noise, sim};
use crate::pairs::{self, hdd, on_disk};

const WRITE: u64 = Profile::WRITE_BYTES;
const CALM: Queues = Queues { fast: 0, disk: 0 };
const BEHIND: Queues = Queues { fast: 1 << 20, disk: 0 };
const NOW: Duration = Duration::ZERO;

/// The fast stage takes 64 writes, and a mid one 32.
fn profile() -> Profile {
    "4M:2M:180:280:12000".parse().unwrap()
}

/// Offers writes until one is refused, and returns how many the disk took.
fn steer_all(mios: &mut Scheduler, queues: Queues) -> usize {
    let mut offer = || {
        let steered = mios.schedule(NOW, WRITE, queues) == Tier::Disk;
        steered.then(|| mios.wrote(NOW, WRITE, profile().mid))
    };
    std::iter::from_fn(&mut offer).count()
}

#[test]
fn only_mios_e_steers_while_the_ssd_keeps_up_and_only_in_the_fast_stage() {
    assert_eq!(steer_all(&mut Scheduler::new(Mode::D, profile(), WRITE), CALM), 0);
    let mut mios = Scheduler::new(Mode::E, profile(), WRITE);
    assert_eq!((steer_all(&mut mios, CALM), mios.step(NOW)), (64, Step::Flush));
    mios.wrote(NOW, WRITE, profile().slow);
    assert_eq!((steer_all(&mut mios, CALM), steer_all(&mut mios, BEHIND)), (0, 32));
    mios.flush_began();
    assert_eq!(steer_all(&mut mios, BEHIND), 0);
    mios.flush_ended();
    // What is queued counts against the stage.
    assert_eq!(steer_all(&mut mios, Queues { disk: 4 * WRITE, ..BEHIND }), 60);
}

#[test]
fn padding_takes_the_slow_write_and_recalibrates_after_an_early_one() {
    let mut mios = Scheduler::new(Mode::D, profile(), WRITE);
    assert_eq!(steer_all(&mut mios, BEHIND), 64);
    let pad_until_slow = |mios: &mut Scheduler| {
        for latency in [profile().mid, profile().mid, profile().slow] {
            assert_eq!((steer_all(mios, BEHIND), mios.step(NOW)), (0, Step::Pad(WRITE)));
            mios.wrote(NOW, WRITE, latency);
        }
        assert_eq!(mios.predict(WRITE), State::Mid);
    };
    pad_until_slow(&mut mios);
    assert_eq!(mios.schedule(NOW, WRITE, BEHIND), Tier::Disk);
    mios.wrote(NOW, WRITE, profile().slow);
    pad_until_slow(&mut mios);
    assert_eq!(steer_all(&mut mios, BEHIND), 32);
}

#[test]
fn padding_ends_though_the_disk_is_never_slow() {
    let mut mios = Scheduler::new(Mode::D, profile(), WRITE);
    let (steered, mut padding) = (steer_all(&mut mios, BEHIND) as u64 * WRITE, 0);
    while let Step::Pad(bytes) = mios.step(NOW) {
        mios.wrote(NOW, bytes, profile().fast);
        padding += bytes;
    }
    assert_eq!((padding, mios.step(NOW)), (steered / 4, Step::Flush));
    mios.flush_began();
    mios.flush_ended();
    assert_eq!(mios.step(NOW), Step::Rest(None));
}

#[test]
fn a_read_suspends_steering_and_padding() {
    let mut mios = Scheduler::new(Mode::E, profile(), WRITE);
    assert_eq!(mios.schedule(NOW, 32 * WRITE, BEHIND), Tier::Disk);
    mios.wrote(NOW, 32 * WRITE, profile().mid);
    assert!(matches!(mios.step(NOW), Step::Pad(_)));
    mios.read_began(NOW);
    assert_eq!((steer_all(&mut mios, BEHIND), mios.step(NOW)), (0, Step::Rest(None)));
    let later = Duration::from_secs(1);
    assert_eq!((mios.schedule(later, WRITE, BEHIND), mios.step(later)), (Tier::Fast, Step::Flush));
    mios.flush_began();
    mios.flush_ended();
    assert_eq!(mios.schedule(later, WRITE, BEHIND), Tier::Disk);
}

fn with_mios(mode: Mode, mut options: Options) -> Options {
    (options.mios, options.bcw) = (Some(mode), Some(profile()));
    options
}

#[test]
fn a_volume_steers_around_a_stalled_ssd_pads_within_bounds_comes_to_rest_and_reclaims_it() {
    let device = sim::format(&sim::pair(sim::geometry(256, 256), 128, Media::Zoned));
    let (gate, disk_calls) = (Arc::new(parking_lot::RwLock::new(())), Arc::new(AtomicU64::new(0)));
    let shared = (gate.clone(), disk_calls.clone());
    let volume =
        pairs::open_hooked(&device, &with_mios(Mode::D, Options::default()), move |tier, call| {
            match (tier, call) {
                (Tier::Fast, Call::Write(_)) => drop(shared.0.read()),
                (Tier::Disk, _) => drop(shared.1.fetch_add(1, SeqCst)),
                _ => {}
            }
            Ok(())
        });
    let (ino, bytes) = (pairs::pinned(&volume, "file", "short"), noise(2, 7 * MIB));
    wait_until("the disk has been padded", || {
        let stall = gate.write();
        volume.write(ino, 0, &bytes).unwrap();
        std::thread::sleep(Duration::from_millis(5));
        drop(stall);
        volume.confirm().unwrap();
        hdd(&volume).padding_bytes > 0
    });
    wait_until("the disk has come to rest", || {
        let before = disk_calls.load(SeqCst);
        volume.confirm().unwrap();
        std::thread::sleep(Duration::from_millis(300));
        disk_calls.load(SeqCst) == before
    });
    let (status, disk) = (volume.status(), hdd(&volume));
    assert!((1..=disk.steered_bytes).contains(&disk.live_bytes), "{disk:?}");
    assert!(disk.padding_bytes <= (disk.steered_bytes / 4).min(status.padding_bytes), "{disk:?}");

    // The zone that is open must be sealed before GC can have it.
    while volume.zones().iter().any(|zone| zone.state == "open" && zone.zone >= 128) {
        assert!(volume.pad(1));
    }
    let mut goal = Some(Compaction { min_garbage_percent: 0, sealed_by: None });
    while let Some(next) = goal {
        goal = volume.compact(next).unwrap().next;
    }
    assert!(
        volume
            .zones()
            .iter()
            .all(|zone| zone.zone < 128 || zone.state != "sealed" || zone.dead_bytes == 0)
    );
    pairs::assert_holds(&volume, ino, 7 * MIB);
    volume.close().unwrap();
    sim::assert_clean(&device);
}

#[test]
fn steered_writes_and_their_padding_can_be_cut_anywhere() {
    for media in [Media::Zoned, Media::Emulated] {
        let device = pairs::pair(media);
        // The mount has read the disk's anchors, but before MIOS began.
        let volume = sim::open(&device, &with_mios(Mode::E, sim::seeded(1)));
        device.record();
        let mut acknowledged = Vec::new();
        for file in 0..8 {
            let ino = pairs::put(&volume, &file.to_string(), "short", 100_000);
            assert!(on_disk(&volume, ino) > 0.9 && volume.pad(7));
            volume.confirm().unwrap();
            acknowledged.push(device.commands());
            assert!(volume.pad(5));
            volume.confirm().unwrap();
        }
        let mut recording = device.take_recording();
        for cut in (0..3).flat_map(|seed| recording.cuts(seed).collect::<Vec<_>>()) {
            sim::assert_clean(&cut.device);
            let after: Volume = sim::open(&cut.device, &sim::seeded(2));
            let files = after.read_dir(Ino::ROOT, 0, 100).unwrap();
            assert!(files.len() >= acknowledged.partition_point(|&at| at <= cut.command));
            files.iter().for_each(|file| pairs::assert_holds(&after, file.attr.ino, 100_000));
            assert!(after.pad(3) && after.close().is_ok());
            sim::assert_clean(&cut.device);
        }
    }
}
