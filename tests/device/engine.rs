//! What runs side by side on a drive, and what an fsync does not wait for. A command is held inside
//! the device while the work that must not need it is done.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use parking_lot::{Condvar, Mutex};
use zonal::device::queue::Queue;
use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Condition, Geometry, ZonedDevice};
use zonal::units::{Block, ZoneId};
use zonal::{Options, Volume};

use crate::common::hooked::{Call, Hooked, Hooks, ZoneCommand};
use crate::common::{noise, sim};

/// How long a test waits before it takes a thread to be stuck.
const STUCK: Duration = Duration::from_secs(60);

/// Holds the threads that pass it while it is shut.
#[derive(Default)]
struct Gate {
    /// Whether it is shut, and how many threads it has held.
    state: Mutex<(bool, usize)>,
    changed: Condvar,
}

impl Gate {
    fn set_shut(&self, shut: bool) {
        self.state.lock().0 = shut;
        self.changed.notify_all();
    }

    fn pass(&self) {
        let mut state = self.state.lock();
        state.1 += usize::from(state.0);
        self.changed.notify_all();
        let wait = self.changed.wait_while_for(&mut state, |state| state.0, STUCK);
        assert!(!wait.timed_out(), "the test waited for a command that was held");
    }

    fn await_held(&self, threads: usize) {
        let wait = self.changed.wait_while_for(&mut self.state.lock(), |s| s.1 < threads, STUCK);
        assert!(!wait.timed_out(), "fewer than {threads} commands came");
    }
}

#[derive(Default)]
struct Gates {
    writes: Gate,
    resets: Gate,
    finishes: Gate,
    reads_ahead: AtomicU64,
    writes_by_the_pool: AtomicU64,
}

impl Hooks for Gates {
    fn before(&self, call: Call) -> io::Result<()> {
        match call {
            Call::Write(_) => {
                let by_the_pool = thread::current().name() == Some("zonal-io");
                self.writes_by_the_pool.fetch_add(by_the_pool.into(), Relaxed);
                self.writes.pass();
            }
            Call::Read if thread::current().name() == Some("zonal-gc-read") => {
                self.reads_ahead.fetch_add(1, Relaxed);
            }
            _ => {}
        }
        Ok(())
    }

    fn before_zone_command(&self, command: ZoneCommand) {
        if command == ZoneCommand::Reset { &self.resets } else { &self.finishes }.pass();
    }
}

fn limited(zones: u32, zone_size: u32, active: u32) -> Geometry {
    Geometry { max_open: active, max_active: active, ..sim::geometry(zones, zone_size) }
}

fn gated(device: &Arc<SimDevice>) -> (Arc<Gates>, Arc<Hooked>) {
    let gates = Arc::<Gates>::default();
    (gates.clone(), Arc::new(Hooked { device: device.clone(), hooks: gates }))
}

fn append_and_sync(volume: &Volume, name: &str, blocks: u64) {
    let file = sim::new_file(volume, name);
    for block in 0..blocks {
        volume.write(file, block * 4096, &noise(block, 4096)).unwrap();
        volume.sync().unwrap();
    }
}

#[test]
fn the_pool_writes_four_zones_at_once() {
    let (gates, device) = gated(&SimDevice::new(limited(8, 512, 4), Media::Zoned));
    let (queue, mut threads) = (Queue::new(device), Vec::new());
    queue.start_pool(&mut threads).unwrap();
    gates.writes.set_shut(true);
    (0..4).for_each(|zone| queue.append(ZoneId(zone).at(0), Block::zeroed_vec(256).into()));
    gates.writes.await_held(4);
    gates.writes.set_shut(false);
    queue.drain().unwrap();
    queue.stop_pool();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn chains_run_in_a_seeded_order_that_keeps_the_active_limit() {
    let order = |seed| {
        let device = SimDevice::new(limited(12, 16, 3), Media::Zoned);
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let log = sizes.clone();
        let hooks = Arc::new(move |call: Call| {
            log.lock().extend(if let Call::Write(bytes) = call { Some(bytes) } else { None });
            Ok(())
        });
        let queue = Queue::new(Arc::new(Hooked { device: device.clone(), hooks }));
        queue.shuffle(seed);
        for zone in 0..12 {
            queue.append(ZoneId(zone).at(0), Block::zeroed_vec(1 + zone as usize).into());
            queue.finish(ZoneId(zone));
        }
        queue.drain().unwrap();
        assert!(device.report().unwrap().iter().all(|zone| zone.condition == Condition::Full));
        sizes.lock().clone()
    };
    let orders: std::collections::BTreeSet<_> = (0..50).map(order).collect();
    assert!(orders.len() > 10 && order(7) == order(7));
}

#[test]
fn fsync_and_gc_go_on_while_a_checkpoint_waits_for_a_finish() {
    let device = sim::formatted(limited(48, 512, 4), Media::Zoned);
    let (gates, hooked) = gated(&device);
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    let file = sim::new_file(&volume, "file");
    let blocks = volume.space().available_bytes / 4096 * 9 / 10;
    volume.write(file, 0, &vec![1; blocks as usize * 4096]).unwrap();
    volume.sync().unwrap();
    gates.finishes.set_shut(true);
    thread::scope(|scope| {
        scope.spawn(|| volume.checkpoint().unwrap());
        gates.finishes.await_held(1);
        append_and_sync(&volume, "log", 20);
        let mut rng = fastrand::Rng::with_seed(1);
        while volume.status().gc_bytes == 0 {
            volume.write(file, rng.u64(..blocks - 16) * 4096, &[2; 16 * 4096]).unwrap();
        }
        gates.finishes.set_shut(false);
    });
    volume.close().unwrap();
    sim::assert_clean(&device);
}

#[test]
fn fsync_goes_on_while_resets_are_held() {
    let device = sim::formatted(limited(64, 512, 14), Media::Emulated);
    let (gates, hooked) = gated(&device);
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    let file = sim::new_file(&volume, "file");
    // The checkpoint waits for the resets that the first write queues for the next free zones.
    volume.write(file, 0, &[1; 4096]).unwrap();
    volume.checkpoint().unwrap();
    gates.resets.set_shut(true);
    volume.write(file, 4096, &vec![1; 600 * 4096]).unwrap();
    gates.resets.await_held(1);
    append_and_sync(&volume, "log", 20);
    gates.resets.set_shut(false);
    volume.close().unwrap();
    sim::assert_clean(&device);
}

#[test]
fn a_small_synced_append_is_handed_to_no_other_thread() {
    let (gates, hooked) = gated(&sim::formatted(limited(64, 1024, 0), Media::Emulated));
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    // The first sets up the zones, whose resets are the pool's work.
    append_and_sync(&volume, "log", 1);
    let before = gates.writes_by_the_pool.load(Relaxed);
    let log = volume.lookup(zonal::Ino::ROOT, b"log").unwrap().ino;
    for record in 0..200 {
        volume.write(log, 4096 + record * 1000, &[1; 1000]).unwrap();
        volume.sync().unwrap();
    }
    // A class that is new may open a zone, and its first write may then follow that zone's reset.
    assert!(gates.writes_by_the_pool.load(Relaxed) - before <= 4);
}

#[test]
fn writers_leave_little_for_the_next_fsync_once_a_program_syncs() {
    let device = sim::formatted(limited(64, 1024, 14), Media::Zoned);
    let volume = sim::open(&device, &Options::default());
    let file = sim::new_file(&volume, "file");
    volume.sync().unwrap();
    for piece in 0..8 {
        let before = device.counts().blocks_written;
        volume.write(file, piece * 64 * 4096, &[1; 64 * 4096]).unwrap();
        assert!(device.counts().blocks_written - before >= 64);
    }
}

#[test]
fn checkpoints_finish_zones_only_where_the_active_limit_forces_it() {
    for (active, finishes_each) in [(0, 0), (14, 0), (16, 0), (12, 3)] {
        let device = sim::formatted(limited(256, 512, active), Media::Zoned);
        let volume = sim::open(&device, &sim::seeded(1));
        let before = (device.counts().finishes, volume.status().finish_bytes);
        for round in 0..10 {
            append_and_sync(&volume, &round.to_string(), 3);
            volume.checkpoint().unwrap();
        }
        let finishes = device.counts().finishes - before.0;
        let zones_skipped = (volume.status().finish_bytes - before.1).div_ceil(512 * 4096);
        assert_eq!((finishes, zones_skipped), (10 * finishes_each, finishes), "{active} active");
        volume.close().unwrap();
        sim::assert_clean(&device);
    }
}

#[test]
fn gc_reads_ahead_and_moves_the_right_bytes() {
    let device = sim::formatted(limited(48, 512, 14), Media::Zoned);
    let (gates, hooked) = gated(&device);
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    let (file, mut rng) = (sim::new_file(&volume, "file"), fastrand::Rng::with_seed(1));
    let mut expected = noise(0, volume.space().available_bytes as usize / 10 * 9);
    volume.write(file, 0, &expected).unwrap();
    for round in 1..2000 {
        let (offset, data) =
            (rng.usize(..expected.len() / 4096 - 8) * 4096, noise(round, 8 * 4096));
        volume.write(file, offset as u64, &data).unwrap();
        expected[offset..][..data.len()].copy_from_slice(&data);
        if round % 100 == 0 {
            volume.sync().unwrap();
        }
    }
    assert!(gates.reads_ahead.load(Relaxed) > 0);
    assert!(sim::contents(&volume, file).unwrap() == expected);
}
