//! The policy on its own, told of files as a volume would tell it.

use std::collections::VecDeque;

use zonal::policy::placement::{
    self, FileTraits, KindReport, MAX_SAVED_BYTES, NewFile, Placement, Run, Setup, Stored,
};
use zonal::policy::{Class, Contents, Stamp, ZoneView, victim};
use zonal::units::{BLOCK_BYTES, Clock, Ino, ZoneId};

const ZONE: u32 = 256;
const TURN: u64 = 256 * ZONE as u64;
const FILE_BLOCKS: u32 = 32;

fn policy(streams: u8) -> Box<dyn Placement> {
    let setup = Setup { zone_blocks: ZONE, device_blocks: TURN, streams, classes: None };
    placement::by_name("bit", &setup).unwrap()
}

/// A program that keeps its newest `keep` files. `{}` in the name becomes a serial number.
#[derive(Clone, Default)]
struct Writer {
    directory: u64,
    name: &'static str,
    thread: &'static str,
    hint: u8,
    preallocates: u64,
    keep: usize,
    files: VecDeque<(Run, Stored)>,
}

impl Writer {
    fn new(name: &'static str, keep: usize) -> Writer {
        Writer { directory: 1, name, keep, ..Writer::default() }
    }

    fn class(&self) -> Class {
        self.files.back().unwrap().1.class
    }
}

struct Volume {
    policy: Box<dyn Placement>,
    now: Clock,
    files: u64,
}

impl Volume {
    fn new() -> Volume {
        Volume { policy: policy(10), now: Clock(0), files: 1 }
    }

    fn remount(&mut self) {
        let saved = self.policy.save();
        assert!(saved.len() <= MAX_SAVED_BYTES);
        self.policy = policy(10);
        self.policy.load(&saved);
    }

    fn write_file(&mut self, writer: &mut Writer, name: &str) {
        self.files += 1;
        let (now, ino) = (self.now, Ino(self.files));
        let mut kind = self.policy.created(&NewFile {
            now,
            ino,
            directory: Ino(writer.directory),
            name: name.as_bytes(),
            thread: 0,
            thread_name: writer.thread.as_bytes(),
        });
        if writer.preallocates > 0 {
            kind = self.policy.preallocated(kind, writer.preallocates);
        }
        let file = FileTraits { kind, hint: writer.hint, pin: None };
        let run = Run { now, ino, file, start: 0, blocks: FILE_BLOCKS, live_blocks: 0 };
        let placed = self.policy.user_write(&run, None);
        let stamp = Stamp { written: now, state: placed.state };
        writer.files.push_back((run, Stored { stamp, class: placed.class }));
        self.now.0 += u64::from(FILE_BLOCKS);
        while writer.files.len() > writer.keep {
            let (run, stored) = writer.files.pop_front().unwrap();
            self.policy.deleted(&Run { now: self.now, ..run }, stored);
        }
    }

    fn play(&mut self, writers: &mut [Writer], turns: f64) {
        let end = self.now.0 + (turns * TURN as f64) as u64;
        while self.now.0 < end {
            for writer in &mut *writers {
                self.write_file(writer, &writer.name.replace("{}", &self.files.to_string()));
            }
        }
    }

    fn kind(&self, name: &str) -> KindReport {
        let kinds = self.policy.learned().unwrap().kinds;
        kinds.into_iter().find(|kind| kind.name == name).unwrap()
    }
}

fn brief_and_lasting() -> [Writer; 2] {
    [Writer::new("spool-{}.dat", 8), Writer::new("archive-{}.dat", 1024)]
}

#[test]
fn any_one_trait_tells_brief_files_from_lasting_ones() {
    let (brief, lasting) = (Writer::new("{}.dat", 8), Writer::new("{}.dat", 1024));
    let classes = |lasting| {
        let mut writers = [brief.clone(), lasting];
        Volume::new().play(&mut writers, 3.0);
        (writers[0].class(), writers[1].class())
    };
    for (what, lasting) in [
        ("directory", Writer { directory: 2, ..lasting.clone() }),
        ("extension", Writer { name: "{}.idx", ..lasting.clone() }),
        ("prefix", Writer { name: "base-{}.dat", ..lasting.clone() }),
        ("thread", Writer { thread: "merger", ..lasting.clone() }),
        ("hint", Writer { hint: 4, ..lasting.clone() }),
        ("preallocation", Writer { preallocates: 64, ..lasting.clone() }),
    ] {
        let (brief, lasting) = classes(lasting);
        assert!(brief < lasting, "{what}: {brief:?} and {lasting:?}");
    }
    let (brief, lasting) = classes(lasting);
    assert_eq!(brief, lasting, "nothing tells these apart");
}

#[test]
fn hints_are_believed_at_first_and_corrected_by_what_happens() {
    let [brief, lasting] = brief_and_lasting();
    let mut liars = [Writer { hint: 5, ..brief }, Writer { hint: 2, ..lasting }];
    let mut volume = Volume::new();
    volume.play(&mut liars, 0.005);
    assert!(liars[0].class() > liars[1].class());
    volume.play(&mut liars, 2.0);
    assert!(liars[0].class() < liars[1].class());
}

#[test]
fn the_report_gives_each_kinds_life() {
    let mut volume = Volume::new();
    let [brief, lasting] = brief_and_lasting();
    volume.play(&mut [brief, lasting, Writer::new("kept-{}.dat", usize::MAX)], 5.0);
    for (name, kept) in [("spool-#.dat", 8), ("archive-#.dat", 1024)] {
        let (kind, life) =
            (volume.kind(name), (3 * kept + 1) * u64::from(FILE_BLOCKS) * BLOCK_BYTES);
        assert!(kind.observed_life_bytes.unwrap().abs_diff(life) < life / 100, "{kind:?}");
        assert!((life / 2..life * 2).contains(&kind.predicted_life_bytes.unwrap()), "{kind:?}");
    }
    let kept = volume.kind("kept-#.dat");
    assert_eq!((kept.dead_bytes, kept.observed_life_bytes), (0, None));
    assert!(kept.predicted_life_bytes.unwrap() > 5 * TURN * BLOCK_BYTES);
}

#[test]
fn it_recovers_within_two_turns_when_two_kinds_swap_lives() {
    let (mut volume, mut writers) = (Volume::new(), brief_and_lasting());
    volume.play(&mut writers, 20.0);
    assert!(writers[0].class() < writers[1].class());
    (writers[0].keep, writers[1].keep) = (writers[1].keep, writers[0].keep);
    volume.play(&mut writers, 2.0);
    assert!(writers[0].class() > writers[1].class());
}

#[test]
fn lives_longer_than_any_mount_are_learned() {
    let (mut volume, mut writers) = (Volume::new(), brief_and_lasting());
    writers[1].keep = 3 * 1024;
    for _ in 0..60 {
        volume.play(&mut writers, 0.1);
        volume.remount();
    }
    let predicted = volume.kind("archive-#.dat").predicted_life_bytes.unwrap();
    assert!((2..4).contains(&(predicted / (TURN * BLOCK_BYTES))), "{predicted}");
    volume.play(&mut writers, 0.001);
    assert!(writers[0].class() < writers[1].class());
}

#[test]
fn a_new_directory_starts_from_what_files_like_its_own_did() {
    let mut volume = Volume::new();
    let mut writers = [Writer::new("{}.tmp", 8), Writer::new("{}.out", 1024)];
    for job in 0..400 {
        writers.iter_mut().for_each(|writer| writer.directory = job);
        volume.play(&mut writers, 0.01);
    }
    assert!(writers[0].class() < writers[1].class());
}

#[test]
fn cbe_waits_for_files_that_are_about_to_die() {
    let (mut volume, mut writers) = (Volume::new(), [Writer::new("{}.dat", 1536)]);
    volume.play(&mut writers, 4.0);
    let (now, files) = (volume.now, &writers[0].files);
    let outlook = volume.policy.outlook(now).unwrap();
    let zone_of = |(_, file): &(Run, Stored)| {
        let mut contents = Contents::default();
        contents.add(file.stamp, ZONE / 2);
        let zone = ZoneView {
            id: ZoneId(0),
            class: file.class,
            blocks: ZONE,
            live: ZONE / 2,
            opened: file.stamp.written,
            sealed: file.stamp.written,
            last_death: now,
            update_estimate: 0.0,
            resets: 0,
            stability: None,
        };
        (zone, contents)
    };
    let (oldest, young) = (zone_of(&files[0]), zone_of(&files[1400]));
    let pick = |zones: [ZoneView; 2]| victim::by_name("cbe").unwrap().pick(&zones, now, 0.2);
    let judged = |(zone, contents): &(ZoneView, Contents), doomed| ZoneView {
        stability: outlook.stability(zone, contents, doomed),
        ..*zone
    };
    assert_eq!(pick([oldest.0, young.0]), Some(0), "by age alone");
    assert_eq!(pick([judged(&oldest, 0), judged(&young, 0)]), Some(1));
    assert_eq!(pick([judged(&young, FILE_BLOCKS), judged(&young, 0)]), Some(1));
}

#[test]
fn a_million_distinct_names_take_bounded_room_and_push_out_no_busy_kind() {
    let (mut volume, mut writers) = (Volume::new(), brief_and_lasting());
    let (mut rng, mut noise) = (fastrand::Rng::with_seed(1), Writer::new("", 100));
    for serial in 0..1_000_000 {
        let mut word = |length| (0..length).map(|_| rng.lowercase()).collect::<String>();
        let name = format!("{}.{}", word(12), word(serial % 4));
        noise.directory = serial as u64 / 50;
        volume.write_file(&mut noise, &name);
        if serial % 10 == 0 {
            volume.play(&mut writers, 0.0001);
        }
    }
    assert!(volume.policy.learned().unwrap().kinds.len() <= 100);
    volume.remount();
    volume.play(&mut writers, 0.001);
    assert!(writers[0].class() < writers[1].class());
}

#[test]
fn any_saved_bytes_and_any_stamp_give_a_valid_class() {
    let mut volume = Volume::new();
    volume.play(&mut brief_and_lasting(), 1.0);
    let (saved, mut rng) = (volume.policy.save(), fastrand::Rng::with_seed(2));
    for _ in 0..2000 {
        let mut damaged = saved[..rng.usize(1..=saved.len())].to_vec();
        for _ in 0..rng.usize(..4) {
            let at = rng.usize(..damaged.len());
            damaged[at] = rng.u8(..);
        }
        let mut policy = policy(if rng.bool() { 10 } else { rng.u8(1..12) });
        policy.load(&damaged);
        for step in 0..20 {
            let now = Clock(step * TURN / 8);
            let file = FileTraits { kind: rng.u32(..), hint: rng.u8(..), pin: None };
            let run =
                Run { now, ino: Ino(2), file, start: rng.u64(..3), blocks: 1, live_blocks: 0 };
            let stamp = Stamp { written: Clock(rng.u64(..3 * TURN)), state: rng.u32(..) };
            let class = Class(rng.u8(..));
            let victim = ZoneView {
                id: ZoneId(0),
                class,
                blocks: ZONE,
                live: rng.u32(..=ZONE),
                opened: Clock(0),
                sealed: stamp.written,
                last_death: now,
                update_estimate: 0.0,
                resets: 0,
                stability: None,
            };
            policy.collecting(&victim, now);
            let replaced = rng.bool().then_some(Stored { stamp, class });
            assert!(policy.user_write(&run, replaced).class.0 < policy.classes());
            assert!(policy.gc_write(&run, stamp, &victim).class.0 < policy.classes());
        }
        assert!(policy.learned().is_some() && policy.save().len() <= MAX_SAVED_BYTES);
    }
}
