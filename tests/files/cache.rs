//! The data cache, by the reads that reach the device.

use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::units::ZoneId;
use zonal::{Embedding, Error, File, Files, OpenMode, Usage};

use crate::common::{noise, sim};

const MIB: usize = 1 << 20;

struct Cached {
    device: Arc<SimDevice>,
    files: Files,
    _stage: tempfile::TempDir,
}

impl Cached {
    /// A cache of 16 MiB, on a volume of 256 MiB.
    fn new() -> Cached {
        let device = sim::formatted(sim::geometry(256, 256), Media::Zoned);
        let (stage, mut options) = (tempfile::tempdir().unwrap(), sim::seeded(1));
        options.cache_bytes = 1 << 20;
        let embedding = Embedding {
            data_cache_bytes: 16 << 20,
            stage_directory: stage.path().into(),
            ..Embedding::default()
        };
        let files = Files::embed(sim::open(&device, &options), &embedding).unwrap();
        Cached { device, files, _stage: stage }
    }

    fn table(&self, name: &str, bytes: &[u8], caches_writes: bool) -> File {
        let mut file = self.files.open(name, OpenMode::Create).unwrap();
        file.set_usage(Usage { caches_reads: true, caches_writes, is_draft: true });
        for chunk in bytes.chunks(300_000) {
            file.append(chunk).unwrap();
        }
        file.sync().unwrap();
        file
    }

    /// Reads 3,000 bytes at each offset, and returns how many reads the device got.
    fn device_reads(&self, file: &File, bytes: &[u8], offsets: impl Iterator<Item = usize>) -> u64 {
        let (before, mut found) = (self.device.counts().reads, [0; 3000]);
        for offset in offsets {
            let length = file.read_at(offset as u64, &mut found).unwrap();
            assert!(found[..length] == bytes[offset..bytes.len().min(offset + 3000)]);
        }
        self.device.counts().reads - before
    }
}

#[test]
fn neither_a_scan_nor_a_compaction_evicts_what_lookups_use() {
    let (cached, bytes) = (Cached::new(), noise(1, 40 * MIB));
    let table = cached.table("table", &bytes, false);
    let lookups = || {
        let mut rng = fastrand::Rng::with_seed(1);
        cached.device_reads(&table, &bytes, (0..400).map(move |_| rng.usize(..40 * MIB)))
    };
    let scan = || cached.device_reads(&table, &bytes, (0..40 * MIB).step_by(3000));
    // Some lookups find their blocks among those that the scan has left, and the rest fetch them.
    let scan_reads = scan();
    assert!((200..380).contains(&lookups()));
    scan();
    cached.device_reads(&table, &bytes, (0..40 * MIB).step_by(3000).rev());
    cached.table("output", &bytes, true);
    // A lookup that happens to follow another is taken for a scan.
    assert!(lookups() <= 8);
    assert!(scan_reads < 400, "a scan of 40 MiB took {scan_reads} reads");
}

#[test]
fn a_new_table_is_read_from_the_cache_and_a_removed_one_gives_its_room_back() {
    let (cached, bytes) = (Cached::new(), noise(1, 6 * MIB));
    let kept = cached.table("kept", &bytes, true);
    for _ in 0..4 {
        cached.table("passing", &bytes, true);
        cached.files.remove_file("passing").unwrap();
    }
    assert_eq!(cached.device_reads(&kept, &bytes, (0..6 * MIB - 3000).step_by(3000)), 0);
    kept.uncache(0..u64::MAX).unwrap();
    assert!(cached.device_reads(&kept, &bytes, [0].into_iter()) > 0);
    kept.prefetch(MIB as u64..3 * MIB as u64 / 2).unwrap();
    assert_eq!(cached.device_reads(&kept, &bytes, (MIB..3 * MIB / 2 - 3000).step_by(9000)), 0);
}

#[test]
fn damage_fails_only_the_reads_that_touch_it() {
    let (cached, bytes) = (Cached::new(), noise(1, MIB / 2));
    let table = cached.table("table", &bytes, false);
    let extent = cached.files.volume().extents(table.ino()).unwrap().remove(0);
    let first = ZoneId(extent.zone.unwrap()).at((extent.zone_offset.unwrap() / 4096) as u32);
    cached.device.flip_bit(first.plus(20), 1);
    for (block, expected) in bytes.chunks(4096).enumerate() {
        let mut found = [0; 4096];
        match table.read_at(block as u64 * 4096, &mut found) {
            Err(Error::Damaged(message)) => assert!(block == 20 && message.contains("/table")),
            read => assert!(block != 20 && read.is_ok() && found == expected),
        }
    }
}

#[test]
fn a_reader_never_sees_a_block_that_is_older_than_an_overwrite_that_has_returned() {
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
    let cached = Cached::new();
    let (table, written) = (cached.table("table", &[0; 8192], false), AtomicU8::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while let least @ ..=254 = written.load(SeqCst) {
                let mut found = [0];
                table.read_at(100, &mut found).unwrap();
                assert!(found[0] >= least);
            }
        });
        for version in 1..=255 {
            table.write_at(0, &[version; 4096]).unwrap();
            written.store(version, SeqCst);
            std::thread::yield_now();
        }
    });
}

#[test]
fn scans_and_batches_that_share_a_handle_with_the_helpers_read_the_right_bytes() {
    let (device, bytes) =
        (sim::formatted(sim::geometry(128, 256), Media::Zoned), noise(1, 24 * MIB));
    let stage = tempfile::tempdir().unwrap();
    let embedding = Embedding {
        data_cache_bytes: 8 << 20,
        stage_directory: stage.path().into(),
        ..Embedding::default()
    };
    let files = Files::embed(sim::open(&device, &zonal::Options::default()), &embedding).unwrap();
    let cached = Cached { device, files, _stage: stage };
    let table = cached.table("table", &bytes, false);
    let before = cached.device.counts().blocks_read;
    cached.device_reads(&table, &bytes, (0..24 * MIB).step_by(3000));
    let blocks_read = (cached.device.counts().blocks_read - before) as usize;
    assert!(blocks_read * 4096 < 25 * MIB, "a scan of 24 MiB read {blocks_read} blocks");

    std::thread::scope(|scope| {
        for first in [0, 100_000, 8 * MIB] {
            let (cached, table, bytes) = (&cached, &table, &bytes);
            scope.spawn(move || cached.device_reads(table, bytes, (first..24 * MIB).step_by(3000)));
        }
        for start in (0..20 * MIB).step_by(50_000) {
            let mut buffers = [[0; 5000]; 8];
            let spread = (start as u64..).step_by(300_000).zip(&mut buffers);
            let mut batch: Vec<_> =
                spread.map(|(offset, buffer)| zonal::ReadRequest::new(offset, buffer)).collect();
            table.read_batch(&mut batch);
            assert!(
                batch.iter().all(|read| read.result.is_ok()
                    && *read.buffer == bytes[read.offset as usize..][..5000])
            );
        }
    });
}
