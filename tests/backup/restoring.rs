//! `zonal restore`.

use zonal::device::Access;
use zonal::device::queue::Queue;
use zonal::meta::{members, recovery};
use zonal::{Ino, Options, Volume};

use crate::common::mount::Scratch;
use crate::common::shell::{exits, refused, sh};

#[test]
fn what_does_not_fit_is_refused_first_and_the_most_that_is_accepted_fits() {
    let scratch = Scratch::formatted("--size 16M");
    let volume = Volume::open(scratch.image(), &Options::default()).unwrap();
    let mut blocks = volume.space().available_bytes / 4096;
    drop(volume);
    sh(
        &scratch,
        "mkdir tree; for i in {1..100}; do echo $i > tree/$i; done; truncate -s 1T tree/hole",
    );
    sh(
        &scratch,
        &format!("head -c {} /dev/urandom > tree/large; ln tree/large tree/link", blocks * 4096),
    );
    refused(&scratch, "zonal restore tree volume.img", "not enough space");

    blocks -= 100;
    let attempt = |blocks: u64| {
        let script = format!(
            "truncate -s {} tree/large; zonal restore tree volume.img 2>&1 || :",
            blocks * 4096
        );
        sh(&scratch, &script)
    };
    while attempt(blocks).contains("not enough space") {
        blocks -= 1;
    }
    let status = scratch.status();
    assert!(status.capacity_bytes - status.used_bytes <= 3 * 4096, "{status:?}");
    sh(&scratch, "zonal backup volume.img out; diff -r -x hole tree out");
    scratch.fsck();
}

#[test]
fn replacing_takes_force_and_room_for_only_one_more_file() {
    let scratch = Scratch::formatted("--size 32M");
    let fifth = scratch.status().capacity_bytes / 5;
    let fill = format!("for f in a b c d/e; do head -c {fifth} /dev/urandom > tree/$f; done");
    let fill = format!("{fill}; truncate -s 1M tree/a");
    sh(
        &scratch,
        &format!("mkdir -p tree/d; {fill}; ln -s d tree/x; zonal restore tree volume.img"),
    );
    sh(&scratch, &format!("{fill}; rm tree/x; mkdir tree/x; echo f > tree/x/f"));
    refused(&scratch, "zonal restore tree volume.img", "/a: it exists");
    sh(
        &scratch,
        "zonal restore --force tree volume.img; zonal backup volume.img out; same tree out",
    );
    sh(&scratch, "mkdir other; : > other/d");
    refused(&scratch, "zonal restore --force other volume.img", "has a directory there");
    refused(&scratch, "zonal restore other volume.img --into a/b", "not a directory");
    refused(&scratch, "zonal restore other volume.img --into ../b", "without `..`");
    refused(&scratch, "zonal restore volume.img other", "DIR comes before DEVICE");
    scratch.fsck();
}

#[test]
fn the_image_is_left_out_of_a_tree_that_holds_it_and_the_policies_stay() {
    let scratch = Scratch::formatted("--size 16M");
    scratch.mount_with("placement=sepbit,victim=greedy").unmount();
    assert!(exits(&scratch, 0, "zonal restore . volume.img").contains("the volume itself"));
    let status = scratch.status();
    assert_eq!((&*status.placement, &*status.victim), ("sepbit", "greedy"));
}

/// The hint of each file in `db`, if the file exists.
fn hints<const N: usize>(scratch: &Scratch, names: [&str; N]) -> [Option<u8>; N] {
    let queue = Queue::new(members::open_device(&scratch.image(), Access::Read, None).unwrap());
    let recovered = recovery::recover(&queue, &recovery::read_anchors(&queue).unwrap()).unwrap();
    let namespace = recovered.metadata.namespace();
    let db = namespace.find(Ino::ROOT, b"db").unwrap().unwrap();
    let hint = |ino| namespace.inode(ino).unwrap().record.hint;
    names.map(|name| namespace.find(db, name.as_bytes()).unwrap().map(hint))
}

#[test]
fn a_database_in_the_form_of_a_zenfs_backup_opens_and_keeps_its_hints() {
    const HINTS: &str = "write_lifetime_hints.dat";
    let scratch = Scratch::formatted("--size 64M");
    sh(&scratch, "ldb --db=tree --create_if_missing put key value; ldb --db=tree compact");
    let table = sh(&scratch, "cd tree; printf %s *.sst");
    sh(
        &scratch,
        &format!(r"printf 'rocksdb/{table}\t4\nrocksdb/CURRENT\t0\ngone\t2\n' > tree/{HINTS}"),
    );
    assert!(sh(&scratch, "zonal restore tree volume.img --into db").contains("1 with hints"));
    assert_eq!(hints(&scratch, [&table, "CURRENT", HINTS]), [Some(4), Some(0), None]);

    sh(&scratch, "zonal restore --force --no-hints tree volume.img --into db");
    assert_eq!(hints(&scratch, [&table, HINTS]), [Some(0), Some(0)]);
    sh(
        &scratch,
        &format!("echo prose >> tree/{HINTS}; zonal restore -f tree volume.img --into db"),
    );
    let mount = scratch.mount();
    sh(&scratch, &format!("cmp tree/{HINTS} mnt/db/{HINTS}"));
    assert_eq!(sh(&scratch, "ldb --db=mnt/db get key"), "value\n");
    mount.unmount();
}
