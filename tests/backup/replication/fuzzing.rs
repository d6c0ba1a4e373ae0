//! Seeded fuzzing. A stream is either refused and changes nothing, or gives a volume that fsck finds clean.

use fastrand::Rng;
use zonal::Ino;
use zonal::format::item;
use zonal::format::send_stream::{Decoder, Encoder, Record};

use super::seeded::seeds;
use super::support::*;
use crate::common::sim::{self, assert_clean};

/// Overwrites, removes, inserts or repeats a few bytes.
fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..bytes.len());
    let run = at..bytes.len().min(at + rng.usize(1..9));
    match rng.u8(..8) {
        0 => bytes[at] ^= 1 << rng.u8(..8),
        1 => bytes[at] = bytes[at].wrapping_add(1),
        2 => bytes[at] = bytes[at].wrapping_sub(1),
        3 => bytes[at] = rng.u8(..16),
        4 => rng.fill(&mut bytes[run]),
        5 => drop(bytes.drain(run)),
        6 => drop(bytes.splice(at..at, bytes[run].to_vec())),
        // An integer of eight bytes, near a limit.
        _ => {
            let limit = 1u64.checked_shl([16, 31, 32, 47, 48, 60, 63, 64][rng.usize(..8)]);
            let number = limit.unwrap_or(0).wrapping_sub(rng.u64(..3));
            bytes.splice(at..=at, [253].into_iter().chain(number.to_le_bytes()));
        }
    }
}

#[test]
fn the_decoder_passes_on_no_record_that_was_not_sent() {
    let good = stream(&sample(), "two", Some("one"));
    // Most mutations would otherwise fall on data.
    let mut all = records(&good);
    all.retain(|record| !matches!(record, Record::Data { .. }));
    let good = forge(&all);
    for seed in seeds(200).flat_map(|seed| seed * 100..(seed + 1) * 100) {
        let (mut rng, mut bytes) = (Rng::with_seed(seed), good.clone());
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut bytes));
        let (mut decoder, mut found) = (Decoder::default(), Vec::new());
        let decoded = bytes.chunks(rng.usize(1..200)).try_for_each(|mut piece| {
            while let Some(record) = decoder.next(&mut piece)? {
                found.push(record);
            }
            Ok::<_, zonal::Error>(())
        });
        assert!(all.starts_with(&found), "seed {seed}");
        assert_eq!(found == all, bytes.starts_with(&good), "seed {seed}: {decoded:?}");
    }
}

/// Bytes that are encoded as they are.
struct Raw(Vec<u8>);

impl serde::Serialize for Raw {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeTuple;
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}

/// Changes the records and their order, and then gives them right checksums.
fn forge_at_random(rng: &mut Rng, records: &[Record]) -> Vec<u8> {
    let encode = |record| {
        let mut bytes = Vec::new();
        item::encode(record, &mut bytes);
        bytes.split_off(item::PREFIX)
    };
    let mut items: Vec<Vec<u8>> = records.iter().map(encode).collect();
    for _ in 0..rng.u8(1..3) {
        let (one, other) = (rng.usize(..items.len()), rng.usize(..items.len()));
        match rng.u8(..10) {
            0 => drop(items.remove(one)),
            1 => items.insert(one, items[other].clone()),
            2 => items.swap(one, other),
            _ if items[one].is_empty() => {}
            _ => {
                // The fields come first, and the numbers of an inode before its times.
                let fields = items[one].len().min([4, 16, 64][rng.usize(..3)]);
                let rest = items[one].split_off(fields);
                mutate(rng, &mut items[one]);
                items[one].extend(rest);
            }
        }
    }
    let mut encoder = Encoder::default();
    items.into_iter().for_each(|item| encoder.push(&Raw(item)));
    encoder.finish()
}

#[test]
fn a_stream_forged_at_random_never_harms_the_volume() {
    let source = sample();
    let targets = [(empty(32), None), (replica_of(&source), Some("one"))];
    for ((device, volume), since) in targets {
        let (all, before) = (records(&stream(&source, "two", since)), State::of(&volume));
        let (device, mut accepted) = (sim::end(volume, &device, true), 0);
        let seeds = seeds(600);
        for seed in seeds.clone() {
            println!("seed {seed}, since {since:?}");
            let device = device.reopen();
            let volume = sim::open(&device, &sim::seeded(1));
            if receive(&volume, &forge_at_random(&mut Rng::with_seed(seed), &all)).is_err() {
                assert!(State::of(&volume) == before);
                continue;
            }
            accepted += 1;
            let device = sim::end(volume, &device, seed % 2 == 0);
            assert_clean(&device);
            let volume = sim::open(&device, &sim::seeded(1));
            let State { live, mut snapshots, .. } = State::of(&volume);
            let (name, received) = snapshots.pop().unwrap();
            assert!(received == live && snapshots == before.snapshots);
            // What was accepted can be passed on, and used.
            let (_, next) = empty(16);
            receive(&next, &stream(&volume, &name, None)).unwrap();
            assert_same(&Picture::of(&next, Ino::ROOT), &live);
            sim::new_file(&volume, "one more");
        }
        println!("{accepted} of {} streams were accepted", seeds.end);
        assert!((seeds.end / 20..seeds.end / 2).contains(&accepted));
    }
}
