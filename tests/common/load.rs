//! Databases under a load whose every state is known: write number `n` puts `n` under the key
//! `n % KEYS`. None syncs, so only a snapshot of one moment has them whole.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::common::mount::{Scratch, command, run, wait_until};
use crate::common::shell::sh;
use crate::common::{KIB, noise};

const KEYS: u64 = 400;
const SNAPSHOTS: usize = 20;

/// The line that makes write number `n`. The program answers each with one line.
pub type Statement = fn(u64) -> String;

/// Creates a database with `ldb`, and returns the command that reads [`rocksdb_put`]s. Its tables are
/// so small that it always flushes and compacts.
pub fn rocksdb_writer(ldb: impl Fn() -> Command) -> Command {
    let options = ["--write_buffer_size=65536", "--file_size=65536", "--try_load_options=false"];
    run(ldb().args(["put", "0", "0", "--create_if_missing"]));
    let mut writer = ldb();
    writer.args(["query", "--compression_type=no"]).args(options);
    writer
}

pub fn rocksdb_put(n: u64) -> String {
    format!("put {} {n:0400}", n % KEYS)
}

pub fn sqlite_replace(n: u64) -> String {
    format!("REPLACE INTO latest VALUES({}, {n}, randomblob(400)); SELECT {n};", n % KEYS)
}

/// Runs `watch` while `program` writes. It is given the number of writes that have been acknowledged.
pub fn while_writing<T>(
    program: &mut Command,
    statement: Statement,
    watch: impl FnOnce(&dyn Fn() -> u64) -> T,
) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    /// How many statements wait for the program, so that it is never idle.
    const AHEAD: u64 = 16;
    let mut child = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (acknowledged, stopped) = (AtomicU64::new(0), AtomicBool::new(false));
    let result = std::thread::scope(|scope| {
        let feeder = scope.spawn(|| {
            let mut answers = BufReader::new(output).lines();
            for n in (0..).take_while(|_| !stopped.load(SeqCst)) {
                input.write_all((statement(n) + "\n").as_bytes()).unwrap();
                if let Some(due) = n.checked_sub(AHEAD) {
                    let answer = answers.next().unwrap().unwrap();
                    assert!(answer.ends_with(&due.to_string()), "write {due}: {answer}");
                    acknowledged.store(due + 1, SeqCst);
                }
            }
            drop(input);
            answers.count()
        });
        let _stop = Stop(&stopped);
        watch(&|| {
            assert!(!feeder.is_finished(), "the program has failed");
            acknowledged.load(SeqCst)
        })
    });
    assert!(child.wait().unwrap().success());
    result
}

/// Waits for more writes, and returns how many have been acknowledged by then.
pub fn after_more_writes(acknowledged: &dyn Fn() -> u64) -> u64 {
    let wanted = KEYS.max(acknowledged() + 10);
    wait_until("the program has written more", || acknowledged() >= wanted);
    acknowledged()
}

/// Takes the snapshots `s0`, `s1` and so on, and returns how many writes of each program came before
/// each.
pub fn take_snapshots<const N: usize>(
    scratch: &Scratch,
    programs: [&dyn Fn() -> u64; N],
) -> Vec<[u64; N]> {
    let take = |number| {
        let before = programs.map(after_more_writes);
        sh(scratch, &format!("zonal snapshot create volume.img s{number}"));
        before
    };
    (0..SNAPSHOTS).map(take).collect()
}

/// Requires values, one at the end of each line, to be those after some number of writes that is at
/// least `acknowledged`.
#[track_caller]
pub fn assert_one_moment(lines: &str, acknowledged: u64) {
    let value = |line: &str| line.rsplit(' ').next().unwrap().parse().unwrap();
    let mut values: Vec<u64> = lines.lines().map(value).collect();
    values.sort_unstable();
    let writes = values.last().unwrap() + 1;
    assert!(writes >= acknowledged, "it has {writes} writes of {acknowledged}");
    assert!(values.iter().copied().eq(writes - KEYS..writes), "{values:?}");
}

/// Requires the RocksDB database in a folder to pass its checks, and to hold one moment.
#[track_caller]
pub fn assert_rocksdb_holds(scratch: &Scratch, folder: &str, acknowledged: u64) {
    let ldb = |verb: &str| {
        let db = format!("--db={}", scratch.path(folder).display());
        run(command("ldb").args([&db, verb]))
    };
    assert_eq!(ldb("checkconsistency").trim(), "OK");
    assert_one_moment(&ldb("scan"), acknowledged);
}

/// Has GC reclaim five times as many zones as the volume has, and requires that to move the data of
/// its snapshots and to change none.
pub fn assert_snapshots_outlast_gc(scratch: &Scratch) {
    let places = "find mnt/.snapshots/s1 -type f -size +8k -exec zonal extents {} ';'";
    // The first line has the time of the volume's own root.
    let look = || (sh(scratch, "describe mnt/.snapshots | sed 1d"), sh(scratch, places));
    let mount = scratch.mount();
    let (status, (before, old_places)) = (scratch.status(), look());
    let (mut rng, data) = (fastrand::Rng::with_seed(1), noise(1, 128 * KIB));
    let pieces = (status.capacity_bytes - status.used_bytes) / 2 / data.len() as u64;
    let file = File::create(mount.path("churn")).unwrap();
    while scratch.status().zones_reclaimed < status.zones_reclaimed + 5 * u64::from(status.zones) {
        for _ in 0..pieces {
            file.write_all_at(&data, rng.u64(..pieces) * data.len() as u64).unwrap();
        }
        file.sync_data().unwrap();
    }
    drop(file);
    sh(scratch, "zonal gc mnt --min-garbage 0");
    mount.unmount();
    scratch.fsck();

    let mount = scratch.mount();
    let (after, new_places) = look();
    assert!(after == before, "a snapshot has changed");
    assert!(new_places != old_places, "GC has moved none of it");
    mount.unmount();
}
