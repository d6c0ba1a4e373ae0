//! Volumes whose metadata is forged, with valid checksums. `ZONAL_FUZZ=FIRST..END` chooses the seeds.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;
use serde_json::Value;
use zonal::check::Permit;
use zonal::device::queue::Queue;
use zonal::device::sim::SimDevice;
use zonal::format::anchor::{self, Anchor, ZONES};
use zonal::format::checkpoint::{CheckpointRef, Decoder};
use zonal::format::journal::{self, JournalPage, PAYLOAD};
use zonal::format::op::{Op, ZoneState};
use zonal::format::page;
use zonal::format::summary::{self, ZoneLayout};
use zonal::meta::anchors::Anchors;
use zonal::meta::checkpoint::PendingCheckpoint;
use zonal::meta::recovery;
use zonal::units::{Block, ZoneId};
use zonal::volume::ScrubCursor;
use zonal::{Allocate, FileKind, Ino, NewInode, RenameMode, SetAttr, Volume};

use crate::common::{files, noise, sim};
use crate::{damage, forge, fsck};

fn number(rng: &mut Rng, old: u64) -> u64 {
    match rng.u8(..6) {
        0 => rng.u64(..4),
        1 => rng.u64(..130),
        2 => old.wrapping_add_signed(rng.i64(-2..3)),
        3 => (1u64 << rng.u32(..64)).wrapping_sub(rng.u64(..2)),
        4 => (u64::MAX >> [0, 1, 16, 32, 48, 56][rng.usize(..6)]) - rng.u64(..3),
        _ => rng.u64(..) >> rng.u32(..64),
    }
}

/// Changes one number, or the length of one list, anywhere within a value.
fn mutate_value(rng: &mut Rng, value: &mut Value) {
    match value {
        Value::Object(fields) => {
            let index = rng.usize(..fields.len());
            mutate_value(rng, fields.values_mut().nth(index).unwrap());
        }
        Value::Array(items) if items.is_empty() || rng.u8(..5) == 0 => {
            let length = [0, items.len() / 2, items.len() + 1, 300][rng.usize(..4)];
            items.resize(length, items.first().cloned().unwrap_or(0.into()));
        }
        Value::Array(items) => {
            let index = rng.usize(..items.len());
            mutate_value(rng, &mut items[index]);
        }
        other => *other = number(rng, other.as_u64().unwrap_or(0)).into(),
    }
}

fn mutate<T: serde::Serialize + serde::de::DeserializeOwned>(rng: &mut Rng, item: &mut T) {
    for _ in 0..8 {
        let mut value = serde_json::to_value(&*item).unwrap();
        mutate_value(rng, &mut value);
        if let Ok(changed) = serde_json::from_value(value) {
            return *item = changed;
        }
    }
}

fn mutate_operations(rng: &mut Rng, ops: &mut Vec<Op>) {
    for _ in 0..rng.usize(1..4) {
        // Kinds are chosen evenly, however common each is.
        let mut kinds: Vec<_> = ops.iter().map(std::mem::discriminant).collect();
        kinds.sort_by_cached_key(|kind| format!("{kind:?}"));
        kinds.dedup();
        let Some(kind) = rng.choice(kinds) else { return };
        let of_kind = (0..ops.len()).filter(|&n| std::mem::discriminant(&ops[n]) == kind);
        let (index, other) =
            (rng.choice(of_kind.collect::<Vec<_>>()).unwrap(), rng.usize(..ops.len()));
        match rng.u8(..10) {
            0 => drop(ops.remove(index)),
            1 => ops.swap(index, other),
            2 | 3 => {
                ops.insert(other, ops[index].clone());
                mutate(rng, &mut ops[other]);
            }
            _ => mutate(rng, &mut ops[index]),
        }
    }
}

fn mutate_bytes(rng: &mut Rng, bytes: &mut [u8]) {
    let used = bytes.iter().rposition(|&byte| byte != 0).map_or(64, |last| last + 1);
    for _ in 0..rng.usize(1..5) {
        let within = if rng.bool() { used } else { used.min(40) };
        bytes[rng.usize(..within)] = [0, 1, 251, 252, 253, 255, rng.u8(..)][rng.usize(..7)];
    }
}

fn forge_anchor(rng: &mut Rng, device: &SimDevice) {
    let mut anchor = damage::anchor(device);
    match rng.u8(..8) {
        0 => mutate(rng, &mut anchor.superblock),
        1 => mutate(rng, &mut anchor.superblock.members[0].geometry),
        2 => mutate(rng, &mut anchor.superblock.streams),
        3 => mutate(rng, &mut anchor.counters),
        4 => mutate(rng, &mut anchor.sequence),
        5 => {
            damage::wipe(device, &damage::checkpoint_blocks(device, &anchor.current));
            mutate(rng, &mut anchor.previous);
        }
        _ => mutate(rng, &mut anchor.current),
    }
    forge::anchors(device, &anchor);
}

/// Changes one page of the journal, and mends the chain of checksums after it.
fn forge_journal(rng: &mut Rng, device: &SimDevice) {
    let root = damage::anchor(device).current;
    let (pages, Some(start)) = (damage::journal_blocks(device, &root), root.journal) else {
        return;
    };
    let Some(chosen) = rng.choice(0..pages.len()) else { return };
    let (at, binding) = (pages[chosen], journal::binding(start.epoch));
    let (old, mut payload) = (device.peek(at), Vec::new());
    let page = JournalPage::decode(start.epoch, at, &old).unwrap();
    if let Some(mut ops) = Op::decode_all(page.payload).ok().filter(|_| rng.u8(..4) > 0) {
        mutate_operations(rng, &mut ops);
        ops.iter().for_each(|op| op.encode(&mut payload));
        payload.truncate(PAYLOAD);
        let mut block = Block::ZERO;
        JournalPage { payload: &payload, ..page }.encode(start.epoch, at, &mut block);
        device.overwrite(at, &block);
    } else {
        forge::page(device, binding, at, |body| mutate_bytes(rng, body));
    }
    for pair in pages[chosen..].windows(2) {
        let previous = page::stored_checksum(&device.peek(pair[0])).to_le_bytes();
        forge::page(device, binding, pair[1], |body| body[16..20].copy_from_slice(&previous));
    }
}

fn forge_summary(rng: &mut Rng, device: &SimDevice) {
    let summarised = forge::operations(device).into_iter().filter_map(|op| match op {
        Op::Zone(zone) => match zone.state {
            ZoneState::Sealed { summary } => Some((zone.zone, summary?)),
            _ => None,
        },
        _ => None,
    });
    let Some((zone, salt)) = rng.choice(summarised.collect::<Vec<_>>()) else { return };
    let at = ZoneLayout::new(32).page_address(zone, 0);
    forge::page(device, summary::binding(salt), at, |body| mutate_bytes(rng, body));
    device.overwrite(at.plus(1), &device.peek(at));
}

fn forge_something(rng: &mut Rng, device: &SimDevice) {
    match rng.u8(..10) {
        0 | 1 => forge_anchor(rng, device),
        2 => forge_summary(rng, device),
        3 => {
            let root = damage::anchor(device).current;
            let at = rng.choice(damage::checkpoint_blocks(device, &root)).unwrap();
            forge::page(device, root.checkpoint.binding(), at, |body| mutate_bytes(rng, body));
        }
        4..7 if damage::anchor(device).current.journal.is_some() => forge_journal(rng, device),
        _ => forge::checkpoint(device, |ops| mutate_operations(rng, ops)),
    }
}

/// Uses all of a volume that opened. Any call may fail, and none may panic or hang.
fn exercise(volume: &Volume) {
    let _ = (volume.status(), volume.zones());
    let mut next = Some(ScrubCursor::default());
    while let Some(cursor) = next {
        next = volume.scrub_step(cursor).next;
    }
    let (mut buffer, data) = (vec![0; 64 << 10], noise(0, 64 << 10));
    for (name, root) in volume.snapshot_roots() {
        let _ = (volume.plan_rollback(&name), volume.for_each_change(None, root, |_| Ok(())));
        for entry in volume.read_dir(root, 0, usize::MAX).unwrap_or_default() {
            let _ = (volume.read(entry.attr.ino, 0, &mut buffer), volume.extents(entry.attr.ino));
        }
    }
    let inodes = files::walk(volume);
    let mut shrunk = SetAttr::default();
    shrunk.size = Some(5000);
    for (n, &(ino, _)) in inodes.values().enumerate() {
        let _ = (volume.read(ino, 0, &mut buffer), volume.read_link(ino), volume.extents(ino));
        let _ = (volume.xattr_names(ino), volume.write(ino, 100, &data[..5000]));
        let _ = match n % 4 {
            0 => volume.set_attr(ino, &shrunk).map(drop),
            1 => volume.allocate(ino, 3000, 20_000, Allocate::PunchHole),
            2 => volume.link(ino, Ino::ROOT, format!("link{n}").as_bytes()).map(drop),
            _ => Ok(()),
        };
    }
    for entry in volume.read_dir(Ino::ROOT, 0, 4).unwrap() {
        let _ = volume.rename((Ino::ROOT, &entry.name), (Ino::ROOT, b"old"), RenameMode::Replace);
    }
    if let Ok(file) = volume.create(Ino::ROOT, b"new", &NewInode::new(FileKind::File, 0o600)) {
        // Enough to fill the zones that are open, and now and then to make GC move every other.
        let writes = if inodes.len().is_multiple_of(4) { 250 } else { 8 };
        for n in 0..writes {
            let _ = volume.write(file.ino, n * 7 % 90 * 60_000, &data);
        }
    }
    let _ = volume.snapshots();
    volume
        .snapshot_roots()
        .into_iter()
        .rev()
        .for_each(|(_, root)| _ = volume.delete_snapshot(root));
    let _ = (volume.sync(), volume.close());
}

/// Returns whether the forged volume was refused, and whether it was then repaired.
fn try_seed(seed: u64, sound: &SimDevice) -> (bool, bool) {
    let (mut rng, device) = (Rng::with_seed(seed), sound.reopen());
    forge_something(&mut rng, &device);
    let opened = Volume::open_device(device.reopen().attach(), &sim::seeded(seed));
    opened.iter().for_each(exercise);
    let device: Arc<SimDevice> = device.reopen();
    let repaired = zonal::check::repair(
        device.attach(),
        Permit::Any,
        zonal::check::Depth::Data,
        &mut |_, _| {},
    );
    let Some(report) = repaired.ok().filter(|report| !report.repaired.is_empty()) else {
        return (opened.is_err(), false);
    };
    assert!(report.problems.is_empty() && fsck::check(&device).problems.is_empty(), "{report:#?}");
    exercise(&sim::open(&device.reopen(), &sim::seeded(seed)));
    (opened.is_err(), true)
}

#[test]
fn forged_volumes_are_refused_or_usable_and_repair_leaves_them_clean() {
    let seeds = std::env::var("ZONAL_FUZZ").unwrap_or("0..1500".into());
    let (first, end) = seeds.split_once("..").expect("ZONAL_FUZZ is FIRST..END");
    let seeds = first.parse().unwrap()..end.parse::<u64>().unwrap();
    let plain = (0..6).map(|seed| damage::random_volume(seed, 500, seed < 2).0);
    let with_snapshots = (6..9).map(|seed| damage::volume_with_snapshots(seed, 300, seed == 6).0);
    let volumes: Vec<_> = plain.chain(with_snapshots).collect();
    let (mut refused, mut repaired, mut failed) = (0, 0, Vec::new());
    for seed in seeds.clone() {
        match catch_unwind(AssertUnwindSafe(|| try_seed(seed, &volumes[seed as usize % 9]))) {
            Ok(outcome) => {
                refused += u64::from(outcome.0);
                repaired += u64::from(outcome.1);
            }
            Err(_) => failed.push(seed),
        }
    }
    let count = seeds.end - seeds.start;
    println!("{count} forged volumes: {refused} refused, {repaired} repaired");
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    let balanced = count / 10..count * 9 / 10;
    assert!(count < 100 || (balanced.contains(&refused) && repaired > refused / 2));
}

#[test]
fn a_checkpoint_that_outgrows_its_zones_is_an_error() {
    let device = damage::formatted(0);
    let queue = Queue::new(device.attach());
    let mut metadata = recovery::recover(&queue, &Anchors::read(&queue).unwrap()).unwrap().metadata;
    for name in 0..3 {
        let (name, value) = (vec![name].into(), Some(vec![7; 60_000].into()));
        metadata.apply(&Op::Xattr { ino: Ino::ROOT, name, value }).unwrap();
    }
    let one_zone = CheckpointRef { zones: vec![ZoneId(100)], ..CheckpointRef::default() };
    let written = PendingCheckpoint::of(&metadata, one_zone).write(&queue);
    assert!(matches!(written, Err(zonal::Error::Damaged(_))));
}

#[test]
fn decoders_take_any_bytes_behind_a_valid_checksum() {
    let (device, _) = damage::random_volume(0, 300, false);
    let (root, at) = (damage::anchor(&device).current, ZoneId(9).at(3));
    let anchor_bytes = page::body_mut(&mut device.peek(ZONES[0].at(0))).to_vec();
    let samples =
        [damage::checkpoint_blocks(&device, &root), damage::journal_blocks(&device, &root)];
    let (mut rng, mut decoded) = (Rng::with_seed(0), [0; 4]);
    for _ in 0..20_000 {
        let kind = rng.usize(..2);
        let mut block = device.peek(*rng.choice(&samples[kind]).unwrap());
        mutate_bytes(&mut rng, page::body_mut(&mut block));
        let body = page::body_mut(&mut block);
        decoded[0] += u32::from(Decoder::default().push(body, |_| Ok(())).is_ok());
        journal::binding(1).seal(at, &mut block);
        let page = JournalPage::decode(1, at, &block);
        decoded[1] += u32::from(page.is_some_and(|page| Op::decode_all(page.payload).is_ok()));
        summary::binding(1).seal(at, &mut block);
        decoded[2] += u32::from(summary::decode(1, at, &block).is_some());

        // An anchor has a second checksum, over the length that its first four bytes give.
        let body = page::body_mut(&mut block);
        body.copy_from_slice(&anchor_bytes);
        mutate_bytes(&mut rng, body);
        let length = u32::from_le_bytes(body[..4].try_into().unwrap()) as usize;
        let checksum = crc_fast::crc32_iscsi(&body[16..][..length.min(page::BODY - 16)]);
        body[12..16].copy_from_slice(&checksum.to_le_bytes());
        let read = |offset| {
            page::Binding { magic: anchor::MAGIC, salt: 0 }.seal(ZONES[0].at(offset), &mut block);
            Ok(block)
        };
        decoded[3] += u32::from(Anchor::decode(ZONES[0], read).is_ok());
    }
    assert!(decoded.iter().all(|&count| count > 500), "too few got through: {decoded:?}");
}
