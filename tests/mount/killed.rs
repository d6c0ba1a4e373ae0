//! What survives when the daemon is killed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::common::mount::{Scratch, wait_until};
use crate::common::noise;
use crate::common::shell::sh;

const PAGES: u64 = 9000;
const RECORD: usize = 700;

fn page(number: u64, version: u64) -> Vec<u8> {
    [version.to_le_bytes().to_vec(), noise(number << 32 | version, 4088)].concat()
}

/// What each writer has had acknowledged. Each writes until the mount fails under it.
struct Acknowledged {
    versions: Vec<AtomicU64>,
    records: AtomicU64,
    generation: AtomicU64,
}

impl Acknowledged {
    fn overwrite(&self, root: &Path, seed: u64) -> io::Result<()> {
        let (file, mut rng) =
            (File::options().write(true).open(root.join("table"))?, fastrand::Rng::with_seed(seed));
        loop {
            let batch = std::collections::BTreeSet::from_iter((0..32).map(|_| rng.u64(..PAGES)));
            for &number in &batch {
                let version = self.versions[number as usize].load(Ordering::SeqCst) + 1;
                file.write_all_at(&page(number, version), number * 4096)?;
            }
            file.sync_data()?;
            for number in batch {
                self.versions[number as usize].fetch_add(1, Ordering::SeqCst);
            }
        }
    }

    fn append(&self, root: &Path) -> io::Result<()> {
        let file = File::options().write(true).open(root.join("log"))?;
        loop {
            let record = self.records.load(Ordering::SeqCst);
            file.write_all_at(&noise(record, RECORD), record * RECORD as u64)?;
            file.sync_data()?;
            self.records.fetch_add(1, Ordering::SeqCst);
            std::thread::sleep(Duration::from_millis(3));
        }
    }

    fn replace(&self, root: &Path) -> io::Result<()> {
        loop {
            let generation = self.generation.load(Ordering::SeqCst) + 1;
            let mut file = File::create(root.join("next"))?;
            file.write_all(&page(PAGES, generation))?;
            file.sync_all()?;
            fs::rename(root.join("next"), root.join("current"))?;
            File::open(root)?.sync_all()?;
            self.generation.store(generation, Ordering::SeqCst);
        }
    }

    /// Each thing must be as it was acknowledged, or as the one write in flight made it.
    fn verify(&self, root: &Path) {
        let is_current = |found: &[u8], number, acknowledged: &AtomicU64| {
            let version = acknowledged.load(Ordering::SeqCst);
            found == page(number, version) || found == page(number, version + 1)
        };
        let table = fs::read(root.join("table")).unwrap();
        assert_eq!(table.len() as u64, PAGES * 4096);
        for ((found, version), number) in table.chunks(4096).zip(&self.versions).zip(0..) {
            assert!(is_current(found, number, version), "page {number} is not version {version:?}");
        }
        let log = fs::read(root.join("log")).unwrap();
        for record in 0..self.records.load(Ordering::SeqCst) {
            assert!(
                log[record as usize * RECORD..][..RECORD] == noise(record, RECORD),
                "record {record}"
            );
        }
        assert!(is_current(&fs::read(root.join("current")).unwrap(), PAGES, &self.generation));
    }
}

#[test]
fn every_acknowledged_write_survives_twenty_kills_with_gc_running() {
    let (scratch, mut rng) = (Scratch::formatted("--size 64M"), fastrand::Rng::with_seed(20));
    let (mount, root) = (scratch.mount(), scratch.mount_point());
    fs::write(
        root.join("table"),
        (0..PAGES).flat_map(|number| page(number, 0)).collect::<Vec<_>>(),
    )
    .unwrap();
    fs::write(root.join("current"), page(PAGES, 0)).unwrap();
    fs::write(root.join("log"), "").unwrap();
    mount.unmount();
    let versions = (0..PAGES).map(|_| AtomicU64::new(0)).collect();
    let acknowledged = Acknowledged { versions, records: 0.into(), generation: 0.into() };
    for round in 0..20 {
        let mut mount = scratch.mount();
        acknowledged.verify(&root);
        let copied = scratch.status().gc_bytes;
        std::thread::scope(|scope| {
            let writers = [
                scope.spawn(|| acknowledged.overwrite(&root, round)),
                scope.spawn(|| acknowledged.append(&root)),
                scope.spawn(|| acknowledged.replace(&root)),
            ];
            let ended = || writers.iter().any(|writer| writer.is_finished());
            wait_until("GC copies", || ended() || scratch.status().gc_bytes > copied);
            std::thread::sleep(Duration::from_micros(rng.u64(..300_000)));
            let ended_early = ended();
            mount.signal(Signal::SIGKILL);
            let errors = writers.map(|writer| writer.join().unwrap());
            assert!(!ended_early, "a writer failed before the kill: {errors:?}");
        });
        drop(mount);
        scratch.fsck();
    }
    let mount = scratch.mount();
    acknowledged.verify(&root);
    assert!(acknowledged.records.into_inner() > 20 && acknowledged.generation.into_inner() > 20);
    mount.unmount();
}

#[test]
fn a_file_unlinked_while_open_is_reclaimed_after_a_kill() {
    let scratch = Scratch::formatted("--size 64M");
    let (mount, empty) = (scratch.mount(), scratch.status().used_bytes);
    let mut file = File::create(mount.path("doomed")).unwrap();
    fs::remove_file(mount.path("doomed")).unwrap();
    file.write_all(&noise(1, 8 << 20)).unwrap();
    file.sync_all().unwrap();
    mount.kill();
    assert_eq!(scratch.status().used_bytes, empty + (8 << 20));
    scratch.fsck();
    let mount = scratch.mount();
    assert_eq!((scratch.status().used_bytes, scratch.status().inodes), (empty, 1));
    mount.unmount();
}

#[test]
fn what_has_reached_the_daemon_is_committed_within_five_seconds_unasked() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    fs::write(mount.path("unsynced"), noise(1, 50_000)).unwrap();
    std::thread::sleep(Duration::from_secs(5));
    mount.kill();
    let mount = scratch.mount();
    assert!(fs::read(mount.path("unsynced")).unwrap() == noise(1, 50_000));
    mount.unmount();
}

#[test]
fn writes_with_o_dsync_are_durable_although_the_kernel_sends_no_fsync_for_them() {
    let scratch = Scratch::formatted("--size 128M");
    for (options, how, byte) in [
        ("rw", "libaio --direct=1 --rw=write", 65),
        ("nowriteback", "psync --rw=rw --rwmixread=0", 66),
    ] {
        let mount = scratch.mount_with(options);
        let job = format!("--name=j --filename=mnt/f --size=64k --sync=dsync --ioengine={how}");
        sh(
            &scratch,
            &format!("head -c 64k /dev/zero >mnt/f; sync mnt/f; fio {job} --buffer_pattern={byte}"),
        );
        mount.kill();
        let mount = scratch.mount();
        assert!(fs::read(mount.path("f")).unwrap() == [byte; 64 << 10], "{options}");
        mount.unmount();
    }
}

#[test]
fn fsyncs_from_more_programs_than_the_daemon_has_threads_are_each_durable() {
    const WRITERS: u64 = 24;
    let scratch = Scratch::formatted("--size 256M");
    let mount = scratch.mount_with("threads=2");
    let record = |writer: u64, index: u64| noise(writer << 32 | index, RECORD);
    let (root, acknowledged) = (mount.root(), [const { AtomicU64::new(0) }; WRITERS as usize]);
    let append = |writer: u64| -> io::Result<()> {
        let mut log = File::create(root.join(writer.to_string()))?;
        let records = &acknowledged[writer as usize];
        loop {
            log.write_all(&record(writer, records.load(Ordering::SeqCst)))?;
            log.sync_data()?;
            records.fetch_add(1, Ordering::SeqCst);
        }
    };
    std::thread::scope(|scope| {
        (0..WRITERS).for_each(|writer| drop(scope.spawn(move || append(writer))));
        let enough = |records: &AtomicU64| records.load(Ordering::SeqCst) >= 20;
        wait_until("every writer has had its turns", || acknowledged.iter().all(enough));
        mount.kill();
    });

    let mount = scratch.mount();
    for (writer, records) in (0..).zip(acknowledged) {
        let expected: Vec<_> =
            (0..records.into_inner()).flat_map(|index| record(writer, index)).collect();
        assert!(fs::read(mount.path(writer.to_string())).unwrap().starts_with(&expected));
    }
    mount.unmount();
}
