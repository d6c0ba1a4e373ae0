//! What runs side by side on a drive, and what an fsync does not wait for. A command is held inside
//! the device while the work that must not need it is done.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::{Condvar, Mutex};
use zonal::device::queue::Queue;
use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Condition, Geometry, ZonedDevice};
use zonal::units::{Block, ZoneId};
use zonal::volume::Allocate;
use zonal::{Files, OpenMode, Options, Volume};

use crate::common::hooked::{Call, Hooked, Hooks, ZoneCommand};
use crate::common::{noise, sim};

/// How long a test waits before it takes a thread to be stuck.
const STUCK: Duration = Duration::from_secs(60);

/// Holds the threads that pass it while it is shut.
#[derive(Default)]
struct Gate {
    state: Mutex<GateState>,
    changed: Condvar,
}

#[derive(Default)]
struct GateState {
    shut: bool,
    /// The threads that have found it shut, and how many of the first of those may go on.
    held: usize,
    let_through: usize,
}

impl Gate {
    fn set_shut(&self, shut: bool) {
        self.state.lock().shut = shut;
        self.changed.notify_all();
    }

    fn let_through(&self, threads: usize) {
        self.state.lock().let_through += threads;
        self.changed.notify_all();
    }

    fn pass(&self) {
        let mut state = self.state.lock();
        state.held += usize::from(state.shut);
        let place = state.held;
        self.changed.notify_all();
        let waits = |state: &mut GateState| state.shut && place > state.let_through;
        let wait = self.changed.wait_while_for(&mut state, waits, STUCK);
        assert!(!wait.timed_out(), "the test waited for a command that was held");
    }

    fn await_held(&self, threads: usize) {
        let wait = self.changed.wait_while_for(&mut self.state.lock(), |s| s.held < threads, STUCK);
        assert!(!wait.timed_out(), "fewer than {threads} commands came");
    }
}

#[derive(Default)]
struct Gates {
    reads: Gate,
    writes: Gate,
    resets: Gate,
    finishes: Gate,
    flushes: Gate,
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
            Call::Read => self.reads.pass(),
            Call::Flush => self.flushes.pass(),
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

fn one_stream() -> Options {
    let mut options = Options::default();
    options.placement = "nosep".into();
    options
}

fn gated(device: &Arc<SimDevice>) -> (Arc<Gates>, Arc<Hooked>) {
    let gates = Arc::<Gates>::default();
    (gates.clone(), Arc::new(Hooked { device: device.clone(), hooks: gates }))
}

fn append_and_sync(volume: &Volume, name: &str, blocks: u64) {
    append_and_sync_to(volume, sim::new_file(volume, name), blocks);
}

fn append_and_sync_to(volume: &Volume, file: zonal::Ino, blocks: u64) {
    for block in 0..blocks {
        volume.write(file, block * 4096, &noise(block, 4096)).unwrap();
        volume.sync().unwrap();
    }
}

/// Makes `count` commits that write to no data zone.
fn commit(volume: &Volume, count: usize) {
    for _ in 0..count {
        sim::new_file(volume, "empty");
        volume.unlink(zonal::Ino::ROOT, b"empty").unwrap();
        volume.sync().unwrap();
    }
}

fn wait_until(happened: impl Fn() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < STUCK, "it never happened");
        thread::sleep(Duration::from_millis(1));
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
fn a_full_queue_holds_changes_back_until_it_has_room_and_not_until_it_is_empty() {
    let (gates, device) = gated(&SimDevice::new(limited(8, 8192, 4), Media::Zoned));
    let (queue, mut threads) = (Queue::new(device), Vec::new());
    queue.start_pool(&mut threads).unwrap();
    gates.writes.set_shut(true);
    for (zone, blocks) in [(0, 6144), (1, 256)] {
        queue.append(ZoneId(zone).at(0), Block::zeroed_vec(blocks).into());
        gates.writes.await_held(1 + zone as usize);
    }
    thread::scope(|scope| {
        let change = scope.spawn(|| queue.limit_backlog().unwrap());
        thread::sleep(Duration::from_millis(50));
        assert!(!change.is_finished());
        gates.writes.let_through(1);
    });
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
fn the_first_fsyncs_after_a_mount_wait_for_no_reset() {
    let (gates, hooked) = gated(&sim::formatted(limited(64, 512, 14), Media::Emulated));
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    gates.resets.set_shut(true);
    append_and_sync(&volume, "log", 2);
    gates.resets.await_held(1);
    gates.resets.set_shut(false);
}

#[test]
fn when_resets_fall_behind_the_writer_waits_and_fsync_does_not() {
    let (gates, hooked) = gated(&sim::formatted(limited(64, 128, 14), Media::Emulated));
    let volume = Volume::open_device(hooked, &one_stream()).unwrap();
    let file = sim::new_file(&volume, "file");
    gates.resets.set_shut(true);
    volume.sync().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| volume.write(file, 0, &vec![1; 7 * 128 * 4096]).unwrap());
        // The journal's next zone, and one for each of the three that the writer may open.
        gates.resets.await_held(4);
        commit(&volume, 40);
        assert!(volume.attr(file).unwrap().size <= 3 * 128 * 4096);
        gates.resets.set_shut(false);
    });
}

#[test]
fn a_log_record_is_not_held_back_by_a_large_write_to_its_zone() {
    let (gates, hooked) = gated(&sim::formatted(limited(64, 512, 14), Media::Zoned));
    let volume = Volume::open_device(hooked, &one_stream()).unwrap();
    let [file, log] = ["file", "log"].map(|name| sim::new_file(&volume, name));
    volume.sync().unwrap();
    gates.writes.set_shut(true);
    thread::scope(|scope| {
        scope.spawn(|| volume.write(file, 0, &vec![1; 256 * 4096]).unwrap());
        wait_until(|| volume.attr(file).unwrap().size > 0);
        volume.write(log, 0, &[2; 4096]).unwrap();
        gates.writes.set_shut(false);
    });
}

#[test]
fn synced_appends_go_on_while_a_large_writer_waits_for_zones() {
    let device = sim::formatted(limited(40, 512, 14), Media::Zoned);
    let (gates, hooked) = gated(&device);
    let volume = Volume::open_device(hooked, &one_stream()).unwrap();
    let (file, bytes) = (sim::new_file(&volume, "file"), volume.space().available_bytes / 10 * 9);
    let (log, data) = (sim::new_file(&volume, "log"), vec![1; bytes as usize]);
    volume.write(file, 0, &data).unwrap();
    volume.sync().unwrap();
    gates.reads.set_shut(true);
    thread::scope(|scope| {
        // These reads keep the file's zones from being freed, so GC can do nothing for the writer.
        let offsets = (0..bytes).step_by(4 << 20);
        for offset in offsets.clone() {
            let volume = &volume;
            scope.spawn(move || volume.read(file, offset, &mut vec![0; 4 << 20]).unwrap());
        }
        gates.reads.await_held(offsets.count());
        volume.allocate(file, 0, bytes, Allocate::PunchHole).unwrap();
        let writer = scope.spawn(|| volume.write(file, 0, &data).unwrap());
        wait_until(|| volume.status().gc_stall_seconds > 0.0);
        volume.sync().unwrap();
        append_and_sync_to(&volume, log, 20);
        assert!(!writer.is_finished());
        gates.reads.set_shut(false);
    });
    volume.close().unwrap();
    sim::assert_clean(&device);
}

/// The journal's limit is 480 commits here, and a checkpoint is due at 360.
#[test]
fn a_checkpoint_has_its_first_finish_done_before_it_is_due() {
    let (gates, hooked) = gated(&sim::formatted(limited(48, 512, 4), Media::Zoned));
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    gates.finishes.set_shut(true);
    commit(&volume, 260);
    gates.finishes.await_held(1);
    gates.finishes.set_shut(false);
}

#[test]
fn a_full_journal_waits_for_one_checkpoint_and_not_for_the_next() {
    let (gates, hooked) = gated(&sim::formatted(limited(48, 512, 4), Media::Zoned));
    let volume = Volume::open_device(hooked, &Options::default()).unwrap();
    commit(&volume, 200);
    gates.finishes.set_shut(true);
    thread::scope(|scope| {
        scope.spawn(|| volume.checkpoint().unwrap());
        gates.finishes.await_held(1);
        commit(&volume, 250);
        let past_the_limit = scope.spawn(|| commit(&volume, 60));
        thread::sleep(Duration::from_millis(100));
        assert!(!past_the_limit.is_finished());
        gates.finishes.let_through(3);
        gates.finishes.await_held(4);
        past_the_limit.join().unwrap();
        gates.finishes.set_shut(false);
    });
}

#[test]
fn flushed_data_is_read_while_the_metadata_lock_is_held() {
    let volume = sim::open(&sim::formatted(limited(64, 64, 14), Media::Zoned), &Options::default());
    let (file, data) = (sim::new_file(&volume, "file"), noise(1, 100 * 4096));
    volume.write(file, 0, &data).unwrap();
    volume.sync().unwrap();
    let read_all = || {
        let mut buffer = vec![0; data.len()];
        volume.read(file, 0, &mut buffer).unwrap();
        assert!(buffer == data);
    };
    // A file's first read takes the lock.
    read_all();
    thread::scope(|scope| {
        let read = || {
            let reader = scope.spawn(read_all);
            wait_until(|| reader.is_finished());
        };
        volume.while_locked(read).unwrap();
    });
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
fn a_lone_fsync_holds_no_writer_back() {
    let (gates, hooked) = gated(&sim::formatted(limited(64, 1024, 14), Media::Zoned));
    let volume = Volume::open_device(hooked, &one_stream()).unwrap();
    let file = sim::new_file(&volume, "file");
    gates.flushes.set_shut(true);
    thread::scope(|scope| {
        scope.spawn(|| volume.sync().unwrap());
        gates.flushes.await_held(1);
        gates.writes.set_shut(true);
        volume.write(file, 0, &vec![1; 3 << 20]).unwrap();
        gates.writes.set_shut(false);
        gates.flushes.set_shut(false);
    });
}

#[test]
fn a_slow_drive_gets_long_writes_in_short_pieces_while_a_program_syncs() {
    let device = sim::formatted(limited(64, 1024, 14), Media::Zoned);
    let slowly = |call| {
        if let Call::Write(_) = call {
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    };
    let hooked = Arc::new(Hooked { device: device.clone(), hooks: Arc::new(slowly) });
    let files = Files::new(Volume::open_device(hooked, &one_stream()).unwrap());
    let file = files.open("file", OpenMode::Create).unwrap();
    let commands_for = |write: &dyn Fn(&[u8])| {
        files.sync().unwrap();
        let before = device.counts().writes;
        write(&noise(1, 1 << 20));
        device.counts().writes - before
    };
    let counts = [(); 8].map(|()| commands_for(&|data| file.write_at(0, data).unwrap()));
    // Of the eight pieces, one that is cut by a zone's end may join its neighbour.
    assert!(counts[7] >= 7, "{counts:?}");
    assert!(commands_for(&|data| files.volume().write(file.ino(), 0, data).unwrap()) < 7);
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
