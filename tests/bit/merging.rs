//! Programs that read files to make others, as the compaction of an LSM tree does.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use zonal::device::sim::Media;
use zonal::{Files, OpenMode};

use crate::common::mount::{Scratch, wait_until};
use crate::common::sim;

const TABLE: &[u8] = &[7; 32 << 10];

/// The bytes that GC copies while the tables of four levels are replaced in turn, each level as
/// often as the others. All tables have like names and no hint.
fn copied(reads_inputs: bool) -> u64 {
    let device = sim::formatted(sim::geometry(128, 64), Media::Zoned);
    let files = Files::new(sim::open(&device, &sim::seeded(1)));
    let mut serial = 0;
    let mut write_table = || {
        serial += 1;
        let name = format!("{serial}.table");
        files.open(&name, OpenMode::CreateNew).unwrap().write_at(0, TABLE).unwrap();
        name
    };
    let mut levels: [Vec<_>; 4] =
        [8, 32, 128, 512].map(|n| (0..n).map(|_| write_table()).collect());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..8000 {
        let level = &mut levels[rng.usize(..4)];
        let input = level.remove(rng.usize(..level.len() / 4));
        if reads_inputs {
            files.open(&input, OpenMode::Existing).unwrap().read_at(0, &mut [0; 16]).unwrap();
        }
        level.push(write_table());
        files.remove_file(input).unwrap();
    }
    files.volume().status().gc_bytes
}

#[test]
fn what_a_thread_reads_tells_the_levels_of_a_tree_apart() {
    let (seen, unseen) = (copied(true), copied(false));
    assert!(seen < unseen / 3, "{seen} and {unseen}");
}

#[test]
fn a_mount_sees_which_cached_file_a_thread_merges() {
    let scratch = Scratch::formatted("--size 64M --zone-size 256K");
    let mount = scratch.mount();
    let write_table = |name: &str| {
        let mut file = File::create(mount.path(name)).unwrap();
        file.write_all(TABLE).and_then(|()| file.sync_all()).unwrap();
    };
    // The first page of each table leaves the cache soon after it is closed, and the rest stays.
    let merge = |input: &str, output: &str| {
        let file = File::open(mount.path(input)).unwrap();
        wait_until("the first page is dropped", || !is_cached(&file, 0));
        assert!(is_cached(&file, 4096));
        let mut bytes = vec![0; TABLE.len()];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!(bytes, TABLE);
        write_table(output);
        fs::remove_file(mount.path(input)).unwrap();
        let kinds = scratch.status().learned.unwrap().kinds;
        let kind = kinds.iter().find(|kind| kind.name == format!("*{output}")).unwrap();
        kind.predicted_life_bytes.unwrap() >> 20
    };
    write_table("1.table");
    for _ in 0..128 {
        fs::write(mount.path("filler"), [1; 1 << 20]).unwrap();
    }
    write_table("2.table");
    let (of_young, of_old) = (merge("2.table", ".young"), merge("1.table", ".old"));
    assert!(of_young < 8 && of_old > 64, "{of_young} and {of_old} MiB");

    let unsynced = File::open(mount.path("filler")).unwrap();
    assert!(is_cached(&unsynced, 0));
}

fn is_cached(file: &File, offset: u64) -> bool {
    let mut resident = 0;
    // SAFETY: nothing reads the mapping, and mincore writes one byte for its one page.
    unsafe {
        let page = memmap2::MmapOptions::new().offset(offset).len(4096).map(file).unwrap();
        assert_eq!(libc::mincore(page.as_ptr().cast_mut().cast(), 4096, &raw mut resident), 0);
    }
    resident & 1 == 1
}
