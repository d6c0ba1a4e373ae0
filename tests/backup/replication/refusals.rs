//! Each bad stream is refused with its cause, and leaves the volume as it was.

use zonal::control::replication::{Receiver, send};
use zonal::format::send_stream::{Attributes, Encoder, Record};
use zonal::{FileKind, Ino, NewInode, SetAttr, Volume, XattrMode};

use super::support::*;
use crate::common::sim::{self, assert_clean, compact, new_file};
use crate::common::{MIB, noise};

#[test]
fn a_stream_that_is_cut_short_or_damaged_is_refused() {
    let source = sample();
    let ((device, replica), good) = (replica_of(&source), stream(&source, "two", Some("one")));
    let (all, flipped) = (records(&good), |at: usize| {
        let mut bytes = good.clone();
        bytes[at] ^= 0x10;
        bytes
    });
    assert_refused(&replica, b"", "empty");
    assert_refused(&replica, b"ssh: no route", "not a stream");
    assert_refused(&replica, &flipped(8), "version 17");
    assert_refused(&replica, &[&good[..], b"\n"].concat(), "more bytes follow");
    assert_refused(&replica, &good.repeat(2), "more bytes follow");
    let ends: Vec<_> = (0..=all.len()).map(|count| forge(&all[..count]).len()).collect();
    for (&start, &end) in ends.iter().zip(&ends[1..]) {
        for length in [start, start + 2, end - 1] {
            assert_refused(&replica, &good[..length], &format!("ends after {length} bytes"));
        }
        for at in [start, start + 2, start + 4, end - 1] {
            assert_refused(&replica, &flipped(at), &format!("damaged: its record at byte {start}"));
        }
        if end < good.len() {
            assert_refused(&replica, &[&good[..start], &good[end..]].concat(), "checksum");
            assert_refused(&replica, &[&good[..end], &good[start..]].concat(), "checksum");
        }
    }
    receive(&replica, &good).unwrap();
    assert_clean(&sim::end(replica, &device, true));
}

#[test]
fn optional_records_and_new_fields_are_skipped_and_other_records_are_refused() {
    let source = sample();
    let (_, replica) = replica_of(&source);
    let with_tag = |tag: u8| {
        let mut encoder = Encoder::default();
        for record in records(&stream(&source, "two", Some("one"))) {
            encoder.push(&(tag, "a new record"));
            encoder.push(&(record, "a new field"));
        }
        encoder.finish()
    };
    assert_refused(&replica, &with_tag(127), "needs a newer Zonal");
    receive(&replica, &with_tag(128)).unwrap();
    assert_same(&Picture::of(&replica, Ino::ROOT), &Picture::of(&source, Ino::ROOT));
}

#[test]
fn a_stream_for_another_parent_is_refused() {
    let source = sample();
    let (whole, increment) = (stream(&source, "two", None), stream(&source, "two", Some("one")));
    let (_, other) = empty(16);
    assert_refused(&other, &increment, "changes since one");
    other.create_snapshot("one").unwrap();
    assert_refused(&other, &increment, "changes since one");
    new_file(&other, "file");
    delete_all(&other);
    assert_refused(&other, &whole, "empty");

    let (_, replica) = replica_of(&source);
    assert_refused(&replica, &whole, "empty");
    receive(&replica, &increment).unwrap();
    assert_refused(&replica, &increment, "has a snapshot two already");
    source.create_snapshot("three").unwrap();
    assert_refused(&replica, &stream(&source, "three", Some("one")), "changed");
}

fn delete_all(volume: &Volume) {
    for (_, root) in volume.snapshot_roots() {
        volume.delete_snapshot(root).unwrap();
    }
}

#[test]
fn a_volume_that_changes_before_or_during_the_stream_refuses_it() {
    let source = sample();
    let increment = stream(&source, "two", Some("one"));
    let changes: [fn(&Volume, Ino); 6] = [
        |volume, file| volume.write(file, 0, b"x").unwrap(),
        |volume, file| truncate(volume, file, 0),
        |volume, file| _ = volume.set_attr(file, &SetAttr::default()).unwrap(),
        |volume, file| volume.set_xattr(file, b"user.new", b"", XattrMode::Any).unwrap(),
        |volume, _| volume.unlink(Ino::ROOT, b"gone").unwrap(),
        |volume, _| _ = new_file(volume, "mine"),
    ];
    for change in changes {
        let (device, replica) = replica_of(&source);
        let mut receiver = Receiver::default();
        receiver.push(&replica, &increment).unwrap();
        change(&replica, replica.lookup(Ino::ROOT, b"file").unwrap().ino);
        let changed = Picture::of(&replica, Ino::ROOT);
        assert!(receiver.finish(&replica).unwrap_err().to_string().contains("changed"));
        assert_same(&Picture::of(&replica, Ino::ROOT), &changed);
        assert_refused(&replica, &increment, "changed");

        replica.roll_back_to_snapshot("one").unwrap();
        receive(&sim::open(&device.reopen(), &sim::seeded(1)), &increment).unwrap();
    }
}

#[test]
fn reading_cleaning_and_local_snapshots_are_no_change() {
    let source = sample();
    let (device, replica) = replica_of(&source);
    State::of(&replica);
    compact(&replica, 0);
    replica.create_snapshot("local").unwrap();
    let device = sim::end(replica, &device, true);
    let mut options = sim::seeded(2);
    options.placement = "sepbit".into();
    let replica = sim::open(&device, &options);
    let before = State::of(&replica).snapshots;
    receive(&replica, &stream(&source, "two", Some("one"))).unwrap();
    assert_same(&Picture::of(&replica, Ino::ROOT), &Picture::of(&source, Ino::ROOT));
    assert!(State::of(&replica).snapshots[..2] == before);
    assert_clean(&sim::end(replica, &device, true));
}

#[test]
fn a_second_stream_at_the_same_time_does_no_harm() {
    let source = sample();
    let ((device, replica), increment) = (replica_of(&source), stream(&source, "two", Some("one")));
    let (mut first, (head, tail)) = (Receiver::default(), increment.split_at(9000));
    first.push(&replica, head).unwrap();
    receive(&replica, &increment).unwrap();
    first.push(&replica, tail).and_then(|()| first.finish(&replica)).unwrap_err();
    assert_clean(&sim::end(replica, &device, false));
    let replica = sim::open(&device.reopen(), &sim::seeded(1));
    assert_same(&Picture::of(&replica, Ino::ROOT), &Picture::of(&source, Ino::ROOT));
}

#[test]
fn a_stream_that_is_too_large_is_refused_even_if_it_claims_to_be_small() {
    let ((_, source), (device, replica)) = (empty(128), empty(16));
    source.write(new_file(&source, "large"), 0, &noise(1, 5 * MIB)).unwrap();
    source.create_snapshot("large").unwrap();
    let (mut all, commands) = (records(&stream(&source, "large", None)), device.commands());
    assert_refused(&replica, &forge(&all), "too large: it has 5242880 bytes");
    assert_eq!(device.commands(), commands);
    let Record::Begin(begin) = &mut all[0] else { panic!("no beginning") };
    begin.blocks = 0;
    assert_refused(&replica, &forge(&all), "too large");
    assert_clean(&sim::end(replica, &device, true));
}

#[test]
fn endless_records_stop_at_the_limit_on_memory() {
    type Numbered<'a> = &'a dyn Fn(u64) -> Record;
    let all = records(&stream(&sample(), "one", None));
    let Record::Inode(root) = all[1] else { panic!("the root is not first") };
    let endless: [(&[Record], Numbered<'_>); 4] = [
        (&[], &|n| Record::Inode(Attributes { ino: n + 2, ..root })),
        (&[], &|n| Record::Entry { name: n.to_string().into_bytes().into(), ino: Some(2) }),
        (&[], &|_| Record::Entry { name: b"same".to_vec().into(), ino: Some(2) }),
        (
            &[Record::Inode(Attributes {
                ino: 2,
                mode: 0o100_600,
                size: 1 << 50,
                nlink: 1,
                ..root
            })],
            &|n| Record::Hole { start: 2 * n, end: 2 * n + 1 },
        ),
    ];
    for (case, (first, record)) in endless.into_iter().enumerate() {
        let device = sim::formatted(sim::geometry(256, 256), sim::media(0));
        let mut options = sim::seeded(1);
        options.memory_bytes = Some(MIB as u64);
        let (replica, mut receiver) = (sim::open(&device, &options), Receiver::default());
        let (before, mut encoder) = (State::of(&replica), Encoder::default());
        all[..2].iter().chain(first).for_each(|record| encoder.push(record));
        let refused = (0..50_000).find(|&n| {
            encoder.push(&record(n));
            receiver.push(&replica, &encoder.take()).is_err()
        });
        assert!(refused.is_some() && State::of(&replica) == before, "case {case}");
    }
}

#[test]
fn a_damaged_file_or_a_deleted_snapshot_ends_the_sending_with_the_cause() {
    let (device, source) = empty(128);
    let file = source.create(Ino::ROOT, b"file", &NewInode::new(FileKind::File, 0o600)).unwrap();
    let data = noise(1, 3 * MIB);
    source.write(file.ino, 0, &data).unwrap();
    source.create_snapshot("one").unwrap();
    let failure = |name, since, each_piece: &dyn Fn()| {
        let mut bytes = Vec::new();
        let sent = send(&source, name, since, &mut |piece| {
            each_piece();
            bytes.extend(piece);
            Ok(())
        });
        assert!(!records(&bytes).contains(&Record::End));
        sent.unwrap_err().to_string()
    };
    source.create_snapshot("two").unwrap();
    assert!(failure("three", None, &|| ()).contains("no snapshot named \"three\""));
    assert!(failure("one", Some("two"), &|| ()).contains("older"));
    assert!(failure("two", None, &|| delete_all(&source)).contains("two was deleted"));

    source.create_snapshot("one").unwrap();
    let is_last = |at: &_| device.peek(*at).0 == data[data.len() - 4096..];
    device.flip_bit(device.written_blocks().into_iter().find(is_last).unwrap(), 0);
    assert!(failure("one", None, &|| ()).contains("/.snapshots/one/file"));
}

#[test]
fn data_that_is_lost_while_the_stream_arrives_is_not_adopted() {
    let ((_, source), (device, replica)) = (empty(128), empty(32));
    source.write(new_file(&source, "file"), 0, &noise(1, MIB)).unwrap();
    source.create_snapshot("one").unwrap();
    let (before, bytes) = (State::of(&replica), stream(&source, "one", None));
    // This leaves garbage in the first zone, so that GC finds the damage there.
    receive(&replica, &bytes[..70_000]).unwrap_err();
    let mut receiver = Receiver::default();
    receiver.push(&replica, &bytes).unwrap();
    replica.sync().unwrap();
    let is_first = |at: &_| device.peek(*at).0[..] == noise(1, 4096);
    device.written_blocks().into_iter().filter(is_first).for_each(|at| device.flip_bit(at, 0));
    compact(&replica, 1);
    assert!(receiver.finish(&replica).unwrap_err().to_string().contains("damaged"));
    assert!(State::of(&replica) == before && replica.status().damaged_files == 0);
    receive(&replica, &bytes).unwrap();
    assert_clean(&sim::end(replica, &device, true));
}

#[test]
fn a_replica_that_fills_up_refuses_a_stream_whole_and_takes_it_once_there_is_room() {
    let ((_, source), (device, replica)) = (empty(128), empty(16));
    let file = new_file(&source, "table");
    replicate(&source, &replica, "0", None);
    let (mut rng, mut refusals) = (fastrand::Rng::with_seed(1), 0);
    for round in 1..60 {
        // Names take more room once they are adopted, so a stream can fail at its very end.
        (0..rng.u32(..30)).for_each(|n| _ = new_file(&source, &format!("{round} {n}")));
        for _ in 0..rng.u32(..100) {
            source.write(file, rng.u64(..200) * 4096, &noise(round, 4096)).unwrap();
        }
        source.create_snapshot(&round.to_string()).unwrap();
        let bytes = stream(&source, &round.to_string(), Some(&(round - 1).to_string()));
        let mut available = replica.space().available_bytes;
        while let Err(error) = receive(&replica, &bytes) {
            assert!(error.to_string().contains("too large"), "{error}");
            assert_eq!(replica.space().available_bytes, available);
            replica.delete_snapshot(replica.snapshot_roots()[0].1).unwrap();
            (available, refusals) = (replica.space().available_bytes, refusals + 1);
        }
    }
    assert!(refusals > 20, "{refusals}");
    assert_same(&Picture::of(&replica, Ino::ROOT), &Picture::of(&source, Ino::ROOT));
    assert_clean(&sim::end(replica, &device, true));
}
