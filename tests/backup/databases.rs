//! Snapshots of databases that are being written on a mount.

use crate::common::load::{self, rocksdb_put, sqlite_replace, take_snapshots, while_writing};
use crate::common::mount::{Scratch, command};
use crate::common::shell::{output_of, sh};

const JOURNALS: [&str; 2] = ["wal", "delete"];

#[test]
fn twenty_snapshots_of_rocksdb_and_sqlite_each_hold_one_moment_and_outlast_gc() {
    let scratch = Scratch::formatted("--size 80M --zone-size 1M");
    let mount = scratch.mount();
    let mut ldb = load::rocksdb_writer(|| {
        let mut ldb = command("stdbuf");
        ldb.args(["-oL", "ldb", &format!("--db={}", mount.path("rocksdb").display())]);
        ldb
    });
    let [mut wal, mut delete] = JOURNALS.map(|journal| {
        let schema = "CREATE TABLE latest(key PRIMARY KEY, number UNIQUE, filler)";
        sh(&scratch, &format!("sqlite3 mnt/{journal} 'PRAGMA journal_mode = {journal}; {schema}'"));
        let settings = "PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 100";
        let mut sqlite = command("stdbuf");
        sqlite.args(["-oL", "sqlite3", "-bail", "-cmd", ".output /dev/null", "-cmd", settings]);
        sqlite.args(["-cmd", ".output"]).arg(mount.path(journal));
        sqlite
    });
    let writes = while_writing(&mut ldb, rocksdb_put, |first| {
        while_writing(&mut wal, sqlite_replace, |second| {
            while_writing(&mut delete, sqlite_replace, |third| {
                take_snapshots(&scratch, [first, second, third])
            })
        })
    });
    for (number, [to_rocksdb, to_sqlite @ ..]) in writes.into_iter().enumerate() {
        let snapshot = format!("mnt/.snapshots/s{number}");
        load::assert_rocksdb_holds(&scratch, &format!("{snapshot}/rocksdb"), to_rocksdb);
        for (journal, writes) in JOURNALS.into_iter().zip(to_sqlite) {
            // SQLite has to write to recover, so it opens a copy.
            let query = "PRAGMA integrity_check; SELECT number FROM latest NOT INDEXED";
            let copy = format!("rm -f {journal}*; cp {snapshot}/{journal}* .");
            let output = output_of(&scratch, &format!("{copy}; sqlite3 {journal} '{query}'"));
            load::assert_one_moment(output.strip_prefix("ok\n").expect(&output), writes);
        }
    }
    mount.unmount();
    load::assert_snapshots_outlast_gc(&scratch);
}
