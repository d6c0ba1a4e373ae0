//! Replicas of volumes with random histories agree with the reference model, through power cuts too.

use std::sync::Arc;

use zonal::control::replication::Receiver;
use zonal::device::sim::SimDevice;
use zonal::{FileKind, Ino, NewInode, Volume};

use super::support::*;
use crate::common::model::Model;
use crate::common::sim::{self, DEVICES, assert_clean, compact, new_file};
use crate::common::workload::Workload;
use crate::common::{KIB, noise};

/// How many seeds to run. `ZONAL_SEEDS` makes a soak of a test.
pub fn seeds(default: u64) -> std::ops::Range<u64> {
    0..std::env::var("ZONAL_SEEDS").map_or(default, |seeds| seeds.parse().unwrap())
}

#[track_caller]
fn assert_agrees(picture: &Picture, model: &Model) {
    let model = model.reopened();
    assert_eq!(Vec::from_iter(picture.0.keys()), Vec::from_iter(model.nodes.keys()));
    for (seen, (ino, node)) in picture.0.values().zip(&model.nodes) {
        assert_eq!((seen.attr.kind, seen.attr.permissions), (node.kind, node.permissions));
        assert_eq!(seen.entries, node.entries, "inode {ino}");
        assert!(seen.bytes == node.bytes && seen.xattrs == node.xattrs, "inode {ino}");
    }
}

/// A volume under a random workload, with its model.
struct Source {
    volume: Volume,
    model: Model,
    workload: Workload,
}

impl Source {
    fn new(seed: u64) -> Source {
        let workload = Workload::new(seed, 60 * KIB as u64, 30 * KIB as u64);
        Source { volume: empty(128).1, model: Model::default(), workload }
    }

    fn work(&mut self, actions: usize) {
        for _ in 0..actions {
            self.workload.action(&self.model).run_on_both(&self.volume, &mut self.model);
        }
    }

    /// Takes a snapshot after one that is not sent, goes on working, and sends it.
    fn advance(&mut self, name: &str, since: Option<&str>) -> (Picture, Model, Vec<u8>) {
        self.work(40);
        self.volume.create_snapshot("skipped").unwrap();
        self.work(40);
        let (root, model) = (self.volume.create_snapshot(name).unwrap().root, self.model.clone());
        self.work(20);
        let with_skipped = stream(&self.volume, name, since);
        delete(&self.volume, "skipped");
        let bytes =
            if model.next % 2 == 0 { with_skipped } else { stream(&self.volume, name, since) };
        (Picture::of(&self.volume, root), model, bytes)
    }
}

fn delete(volume: &Volume, name: &str) {
    volume.delete_snapshot(volume.snapshot_root(name).unwrap()).unwrap();
}

fn replica_device(seed: u64) -> Arc<SimDevice> {
    DEVICES[seed as usize % DEVICES.len()].formatted(sim::limited(120, 28, 14))
}

#[test]
fn a_replica_and_its_own_replica_agree_with_the_model() {
    for seed in seeds(8) {
        println!("seed {seed}");
        let (mut source, mut device) = (Source::new(seed), replica_device(seed));
        let mut replica = sim::open(&device, &sim::seeded(seed));
        let (second_device, second) = empty(64);
        let mut kept: Vec<(String, Picture)> = Vec::new();
        for round in 0..8 {
            let name = format!("round {round}");
            let since = kept.last().map(|(name, _)| &name[..]);
            let (picture, model, bytes) = source.advance(&name, since);
            let mut receiver = Receiver::default();
            for piece in bytes.chunks(50_021) {
                receiver.push(&replica, piece).unwrap();
                compact(&replica, 1);
            }
            receiver.finish(&replica).unwrap();
            if round % 3 > 0 {
                device = sim::end(replica, &device, round % 3 == 1);
                replica = sim::open(&device, &sim::seeded(seed));
            }
            receive(&second, &stream(&replica, &name, since)).unwrap();
            kept.push((name, picture));
            if kept.len() > 2 {
                let (oldest, _) = kept.remove(0);
                [&source.volume, &replica, &second]
                    .iter()
                    .for_each(|volume| delete(volume, &oldest));
            }
            for State { live, snapshots, .. } in [&replica, &second].map(State::of) {
                assert_agrees(&live, &model);
                assert_same(&live, &kept[kept.len() - 1].1);
                assert!(snapshots == kept, "round {round}");
            }
        }
        assert!(replica.status().gc_bytes > 0);
        assert_clean(&sim::end(replica, &device, true));
        assert_clean(&sim::end(second, &second_device, false));
    }
}

#[test]
fn a_power_cut_leaves_the_old_files_or_the_new() {
    let mut cuts = 0;
    for seed in seeds(4) {
        println!("seed {seed}");
        let (mut source, device) = (Source::new(seed), replica_device(seed));
        let replica = sim::open(&device, &sim::seeded(seed));
        for (name, since) in [("one", None), ("two", Some("one"))] {
            let (_, model, bytes) = source.advance(name, since);
            let before = State::of(&replica);
            device.record();
            // The first attempt is given up, and in the second GC moves what has been stored.
            receive(&replica, &bytes[..bytes.len() / 2]).unwrap_err();
            let mut receiver = Receiver::default();
            for piece in bytes.chunks(bytes.len() / 3) {
                receiver.push(&replica, piece).unwrap();
                compact(&replica, 1);
            }
            if seed % 3 == 0 {
                replica.checkpoint().unwrap();
            }
            let undecided = device.commands();
            receiver.finish(&replica).unwrap();
            let after = State::of(&replica);
            assert_agrees(&after.live, &model);

            for cut in device.take_recording().cuts(seed) {
                assert_clean(&cut.device);
                let volume = sim::open(&cut.device, &sim::seeded(seed));
                let found = State::of(&volume);
                let is_old = found == before && cut.command < device.commands();
                let is_new = found == after && cut.command > undecided;
                assert!(is_old || is_new, "{name}, command {}", cut.command);
                if is_old && cut.command % 8 == 0 {
                    receive(&volume, &bytes).unwrap();
                    assert_same(&Picture::of(&volume, Ino::ROOT), &after.live);
                }
                cuts += 1;
            }
        }
    }
    println!("{cuts} cuts");
}

#[test]
fn a_file_that_had_no_name_in_the_parent_is_sent_whole() {
    let ((_, source), (device, replica)) = (empty(64), empty(32));
    let file = source.create_unnamed(Ino::ROOT, &NewInode::new(FileKind::File, 0o600)).unwrap().ino;
    source.write(file, 0, &noise(1, 9000)).unwrap();
    new_file(&source, "later");
    replicate(&source, &replica, "one", None);
    let before = State::of(&replica).snapshots;
    source.link(file, Ino::ROOT, b"named").unwrap();
    replicate(&source, &replica, "two", Some("one"));
    assert!(State::of(&replica).snapshots[..1] == before);
    assert_clean(&sim::end(replica, &device, true));
}

#[test]
fn the_replica_can_take_over_and_send_its_changes_back() {
    let (device, source) = empty(64);
    let (_, replica) = empty(32);
    let file = new_file(&source, "file");
    source.write(file, 0, &noise(1, 9000)).unwrap();
    replicate(&source, &replica, "one", None);
    // The source fails with changes that nobody else has, and both use the same inode number.
    source.write(new_file(&source, "unsent"), 0, &noise(2, 9000)).unwrap();
    replica.write(new_file(&replica, "new"), 0, &noise(3, 9000)).unwrap();
    replica.write(file, 100, b"changed").unwrap();

    source.roll_back_to_snapshot("one").unwrap();
    let device = device.reopen();
    let source = sim::open(&device, &sim::seeded(1));
    replicate(&replica, &source, "two", Some("one"));
    source.write(new_file(&source, "back"), 0, b"again").unwrap();
    replicate(&source, &replica, "three", Some("two"));
    assert_clean(&sim::end(source, &device, true));
}
