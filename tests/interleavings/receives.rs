//! A received snapshot that is adopted in the middle of another change.

use std::cell::Cell;
use std::sync::Arc;

use zonal::control::{Host, Program, Replaced};
use zonal::device::sim::{Media, SimDevice};
use zonal::{Error, Files, Ino, OpenMode, RenameMode, Volume};

use crate::common::files::{self, BLOCK};
use crate::common::sim;
use crate::common::transfer::Transfer;
use crate::{explore_seeds, join, spawn};

/// Makes one change on a source, and receives it on a replica while a `local` change is made there.
/// Returns the replica, and whether it has accepted the stream.
fn race(seed: u64, remote: fn(&Volume), local: fn(&Files)) -> (Arc<SimDevice>, Files, bool) {
    let [(_, source), (device, replica)] = [(); 2].map(|()| {
        let device = sim::formatted(sim::geometry(48, 16), Media::Zoned);
        let volume = sim::open(&device, &sim::seeded(seed));
        (device, volume)
    });
    files::put(&source, "/a/file", &[1; BLOCK]);
    files::put(&source, "/b/c/file", &[1; BLOCK]);
    source.create_snapshot("one").unwrap();
    remote(&source);
    source.create_snapshot("two").unwrap();
    Transfer::of(&source, None, "one", Arc::default()).receive(&replica).unwrap();
    let changes = Transfer::of(&source, Some("one"), "two", Arc::default());

    let host = Program { files: Files::new(replica), meter: Arc::default() };
    let thread = Cell::new(None);
    let received = changes.receive_pausing(host.volume(), &|adopt| {
        host.replacing(&Replaced::default(), &mut || {
            let replica = host.files.clone();
            thread.set(Some(spawn("change", move || local(&replica))));
            adopt()
        })
    });
    join(thread.take());
    assert!(matches!(received, Ok(()) | Err(Error::Refused(_))), "{received:?}");
    (device, host.files, received.is_ok())
}

#[test]
fn a_write_to_part_of_a_block_never_brings_back_the_bytes_from_before_a_receive() {
    explore_seeds(150, |seed| {
        let (_, replica, is_accepted) = race(
            seed,
            |source| _ = files::put(source, "/a/file", &[2; BLOCK]),
            |replica| _ = files::put(replica.volume(), "/a/file", &[3]),
        );
        let mut expected = [if is_accepted { 2 } else { 1 }; BLOCK];
        expected[0] = 3;
        assert!(files::get(replica.volume(), "/a/file").unwrap() == expected);
    });
}

#[test]
fn an_append_never_lands_in_the_middle_of_a_file_that_a_receive_has_made_longer() {
    explore_seeds(100, |seed| {
        let (_, replica, is_accepted) = race(
            seed,
            |source| _ = files::put(source, "/a/file", &[1; 2 * BLOCK]),
            |replica| {
                _ = replica.open("/a/file", OpenMode::Existing).unwrap().append(&[3]).unwrap()
            },
        );
        let expected = [vec![1; if is_accepted { 2 * BLOCK } else { BLOCK }], vec![3]].concat();
        assert!(files::get(replica.volume(), "/a/file").unwrap() == expected);
    });
}

#[test]
fn a_rename_and_a_receive_never_move_two_directories_into_each_other() {
    explore_seeds(150, |seed| {
        let (device, replica, _) = race(
            seed,
            |source| {
                let into = files::find(source, "/a").unwrap();
                source.rename((Ino::ROOT, b"b"), (into, b"b"), RenameMode::NoReplace).unwrap();
            },
            |replica| {
                let replica = replica.volume();
                let Ok(into) = files::find(replica, "/b/c") else { return };
                let moved = replica.rename((Ino::ROOT, b"a"), (into, b"a"), RenameMode::NoReplace);
                assert!(matches!(moved, Ok(()) | Err(Error::Invalid(_))), "{moved:?}");
            },
        );
        assert_eq!(files::walk(replica.volume()).len(), 5);
        replica.close().unwrap();
        sim::assert_clean(&device.reopen());
    });
}
