//! Snapshots, backup, growth and tuning of a volume that RocksDB has open.

use crate::common::commands::StalledBackup;
use crate::common::load::{self, after_more_writes, take_snapshots, while_writing};
use crate::common::mount::{Scratch, command, wait_until};
use crate::common::shell::{exits, sh};
use crate::programs::{LIBRARY, uri};

#[test]
fn a_database_is_saved_and_its_volume_grown_while_it_is_written() {
    let scratch = Scratch::formatted("--size 24M --zone-size 512K");
    let mut ldb = load::rocksdb_writer(|| {
        let mut ldb = command("env");
        ldb.arg(format!("LD_PRELOAD={}", LIBRARY.display())).args(["stdbuf", "-oL", "ldb"]);
        ldb.args(["--db=/db", &format!("--fs_uri={}", uri(&scratch, ""))]);
        ldb
    });
    let writes = while_writing(&mut ldb, load::rocksdb_put, |count| {
        let before = after_more_writes(count);
        sh(&scratch, "zonal backup volume.img live");
        load::assert_rocksdb_holds(&scratch, "live/db", before);
        let killed = StalledBackup::start(&scratch, "killed");
        assert_eq!(scratch.status().snapshots, 1);
        drop(killed);
        wait_until("its snapshot has gone", || scratch.status().snapshots == 0);

        sh(&scratch, "zonal grow volume.img --size 32M; zonal tune volume.img -L db --reserve 8");
        let writes = take_snapshots(&scratch, [count]);
        sh(&scratch, "zonal backup volume.img first --snapshot s0");
        load::assert_rocksdb_holds(&scratch, "first/db", writes[0][0]);
        assert!(sh(&scratch, "zonal ls volume.img /db --snapshot s0").contains("CURRENT"));
        assert!(exits(&scratch, 1, "zonal snapshot rollback volume.img s0").contains("in use"));
        sh(&scratch, "zonal snapshot create volume.img t; zonal snapshot delete volume.img t");
        writes
    });
    let status = scratch.status();
    assert_eq!((status.zones, &*status.label, status.reserve_percent), (64, "db", 8));
    let mount = scratch.mount();
    for (number, &[writes]) in writes.iter().enumerate() {
        load::assert_rocksdb_holds(&scratch, &format!("mnt/.snapshots/s{number}/db"), writes);
    }
    mount.unmount();
    load::assert_snapshots_outlast_gc(&scratch);
}
