//! Writers, readers, syncs, GC and checkpoints at once, on a volume that is nearly full.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use zonal::device::Geometry;
use zonal::device::sim::{Media, SimDevice};
use zonal::sync::explore;
use zonal::volume::Compaction;
use zonal::{Ino, Volume};

use crate::common::{noise, sim};
use crate::{explore_seeds, join, spawn};

/// A file with one writer, in which each block says which version of it this is.
struct File {
    ino: Ino,
    /// For each block, the last version whose write has returned.
    versions: Vec<AtomicU64>,
}

impl File {
    fn content(&self, block: usize, version: u64) -> Vec<u8> {
        let seed = self.ino.0 << 48 | (block as u64) << 24 | version;
        [version.to_le_bytes().to_vec(), noise(seed, 4088)].concat()
    }

    fn overwrite(&self, volume: &Volume, block: usize) {
        let version = self.versions[block].load(Relaxed) + 1;
        volume.write(self.ino, block as u64 * 4096, &self.content(block, version)).unwrap();
        self.versions[block].store(version, Relaxed);
    }

    /// Requires a block to be whole, and no older than `oldest`.
    fn check(&self, volume: &Volume, block: usize, oldest: u64) {
        let mut bytes = vec![0; 4096];
        volume.read(self.ino, block as u64 * 4096, &mut bytes).unwrap();
        let version = u64::from_le_bytes(bytes[..8].try_into().unwrap());
        let possible = oldest..=self.versions[block].load(Relaxed) + 1;
        assert!(possible.contains(&version), "version {version} is not in {possible:?}");
        assert!(bytes == self.content(block, version), "block {block} has wrong bytes");
    }
}

struct SharedVolume {
    device: Arc<SimDevice>,
    volume: Volume,
    files: [File; 2],
}

impl SharedVolume {
    fn new(seed: u64, background_threads: bool) -> SharedVolume {
        let active = [4, 6, 0][seed as usize % 3];
        let geometry = Geometry { max_open: active, max_active: active, ..sim::geometry(48, 16) };
        let media = [Media::Zoned, Media::Emulated][seed as usize % 2];
        let device = match seed % 5 {
            4 => sim::format(&sim::pair(Geometry { zones: 64, ..geometry }, 28, media)),
            _ => sim::formatted(geometry, media),
        };
        let mut options = sim::seeded(seed);
        options.seed = options.seed.filter(|_| !background_threads);
        options.placement = ["bit", "sepbit", "mdc"][seed as usize / 3 % 3].into();
        options.discard = seed % 4 == 3;
        let volume = sim::open(&device, &options);
        let blocks = volume.space().available_bytes as usize / 4096 * 9 / 20;
        let files = ["a", "b"].map(|name| {
            let versions = (0..blocks).map(|_| AtomicU64::new(0)).collect();
            let file = File { ino: sim::new_file(&volume, name), versions };
            (0..blocks).for_each(|block| file.overwrite(&volume, block));
            file
        });
        SharedVolume { device, volume, files }
    }

    fn write(&self, file: usize, rng: &mut Rng) {
        let file = &self.files[file];
        file.overwrite(&self.volume, rng.usize(..file.versions.len()));
    }

    fn read(&self, rng: &mut Rng) {
        let file = &self.files[rng.usize(..2)];
        let block = rng.usize(..file.versions.len());
        file.check(&self.volume, block, file.versions[block].load(Relaxed));
    }

    /// Syncs, and requires a power cut to leave all that had been written before.
    fn sync_and_cut(&self, rng: &mut Rng) {
        let versions = |file: &File| file.versions.iter().map(|v| v.load(Relaxed)).collect();
        let synced: [Vec<u64>; 2] = self.files.each_ref().map(versions);
        self.volume.sync().unwrap();
        let survivor = sim::open(&self.device.power_cut(rng.u64(..)), &sim::seeded(0));
        for (file, synced) in self.files.iter().zip(synced) {
            (0..).zip(synced).for_each(|(block, oldest)| file.check(&survivor, block, oldest));
        }
    }
}

fn everything_at_once(seed: u64, background_threads: bool) {
    let shared = Arc::new(SharedVolume::new(seed, background_threads));
    let repeat = |name: &str, times: u64, step: fn(&SharedVolume, &mut Rng)| {
        let (shared, mut rng) = (shared.clone(), Rng::with_seed(seed << 16 | times));
        spawn(name, move || (0..times).for_each(|_| step(&shared, &mut rng)))
    };
    join([
        repeat("writer a", 150, |shared, rng| shared.write(0, rng)),
        repeat("writer b", 151, |shared, rng| shared.write(1, rng)),
        repeat("reader", 200, SharedVolume::read),
        repeat("sync", 20, |shared, _| shared.volume.sync().unwrap()),
        repeat("sync and cut", 3, SharedVolume::sync_and_cut),
        repeat("checkpoint", 4, |shared, _| shared.volume.checkpoint().unwrap()),
        repeat("gc", 5, |shared, _| {
            shared.volume.compact(Compaction { min_garbage_percent: 1, sealed_by: None }).unwrap();
        }),
    ]);
    shared.sync_and_cut(&mut Rng::with_seed(seed));
    assert!(shared.volume.status().gc_bytes > 0, "GC copied nothing");
    shared.volume.close().unwrap();
    sim::assert_clean(&shared.device);
}

#[test]
fn callers_that_do_all_the_work_lose_nothing_in_any_order() {
    explore_seeds(30, |seed| everything_at_once(seed, false));
}

/// These threads read the clock, so a seed may not replay exactly.
#[test]
fn nothing_is_lost_beside_the_background_threads() {
    explore_seeds(30, |seed| everything_at_once(seed, true));
}

#[test]
fn a_seed_replays_a_whole_workload_and_another_seed_differs() {
    let run = |schedule| explore::run(schedule, || everything_at_once(0, false));
    let first = run(1);
    assert_eq!((first.failure.as_deref(), &run(1)), (None, &first));
    assert_ne!(run(2).schedule, first.schedule);
}
