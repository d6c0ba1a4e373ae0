//! How much of the journal may be unconfirmed.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use zonal::device::queue::Queue;
use zonal::device::sim::Media;
use zonal::device::{Access, ZonedDevice};
use zonal::format::op::Op;
use zonal::meta::anchors::Anchors;
use zonal::meta::journal::Journal;
use zonal::meta::members;
use zonal::{Ino, Volume, XattrMode};

use crate::allocator::measure;
use crate::common::hooked::{Call, Hooked};
use crate::common::mount::Scratch;
use crate::common::sim;

const VALUE_BYTES: usize = 64 << 10;

/// No other thread flushes here, so the writer is as if the committer's flush never returned.
#[test]
fn a_writer_waits_for_a_flush_before_the_unconfirmed_journal_grows_long() {
    let device = sim::formatted(sim::geometry(128, 512), Media::Zoned);
    let (unflushed, most) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let seen = most.clone();
    let hooks = Arc::new(move |call| {
        match call {
            Call::Write(bytes) => _ = seen.fetch_max(unflushed.fetch_add(bytes, Relaxed), Relaxed),
            Call::Flush => unflushed.store(0, Relaxed),
            Call::Read => {}
        }
        Ok(())
    });
    let hooked = Arc::new(Hooked { device: device.attach(), hooks });
    let volume = Volume::open_device(hooked, &sim::seeded(1)).unwrap();
    // The journal's limit grows with the metadata, so no checkpoint comes between.
    for number in 0..700 {
        let name = format!("user.{number}");
        volume.set_xattr(Ino::ROOT, name.as_bytes(), &[1; VALUE_BYTES], XattrMode::Any).unwrap();
    }
    assert!((8 << 20..17 << 20).contains(&most.load(Relaxed)), "{most:?}");
}

/// Appends commits that confirm nothing to an empty journal, as release 1 did in a stalled flush.
fn append_unconfirmed(device: Arc<dyn ZonedDevice>, commits: impl Iterator<Item = Op>) {
    let (capacity, queue) = (device.geometry().zone_capacity, Queue::new(device));
    let start = Anchors::read(&queue).unwrap().newest.current.journal.unwrap();
    let mut journal = Journal::new(start.epoch, start.lsn, start.at.zone, start.successor);
    for op in commits {
        journal.push(&op);
        let progress =
            |_| Op::Progress { now: Default::default(), next_ino: Ino(2), counters: vec![] };
        journal.seal(progress, 0, &queue, capacity, || unreachable!("the journal fits one zone"));
        queue.drain().unwrap();
    }
}

#[test]
fn a_journal_with_any_amount_unconfirmed_is_replayed_in_little_memory() {
    const COMMITS: usize = (260 << 20) / VALUE_BYTES;
    let scratch = Scratch::formatted("--size 16G --zone-size 512M");
    Volume::open(scratch.image(), &sim::seeded(1)).unwrap().abandon();
    let name = |commit: usize| format!("user.{}", commit % 16).into_bytes();
    let value = |commit: usize| commit.to_le_bytes().repeat(VALUE_BYTES / 8);
    let set = |n| Op::Xattr { ino: Ino::ROOT, name: name(n).into(), value: Some(value(n).into()) };
    let device = members::open_device(&scratch.image(), Access::Write, None).unwrap();
    append_unconfirmed(device, (0..COMMITS).map(set));

    let (volume, growth) = measure(|| Volume::open(scratch.image(), &sim::seeded(2)).unwrap());
    assert_eq!(volume.status().state, "ok");
    for commit in COMMITS - 16..COMMITS {
        assert!(volume.xattr(Ino::ROOT, &name(commit)).unwrap() == value(commit));
    }
    assert!(growth.peak < 80 << 20, "{growth:?}");
}
