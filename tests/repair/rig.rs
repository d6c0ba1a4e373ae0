//! Volumes to damage, and what must hold once they are repaired.

use std::collections::BTreeMap;
use std::sync::Arc;

use zonal::check::{self, Depth, Fate, Permit, Report};
use zonal::device::Geometry;
use zonal::device::queue::Queue;
use zonal::device::sim::{Media, SimDevice};
use zonal::format::anchor::{Anchor, Root};
use zonal::format::journal::JournalPage;
use zonal::meta::anchors::Anchors;
use zonal::units::{Block, BlockAddr};
use zonal::{Error, FileKind, Ino, NewInode, Volume};

use crate::common::model::Model;
use crate::common::workload::Workload;
use crate::common::{noise, sim};

pub const BLOCK: usize = 4096;

pub fn media(seed: u64) -> Media {
    if seed.is_multiple_of(2) { Media::Zoned } else { Media::Emulated }
}

/// A small device with few active zones or, for one seed in three, two devices.
pub fn formatted(seed: u64) -> Arc<SimDevice> {
    let geometry = Geometry { max_open: 6, max_active: 6, ..sim::geometry(128, 32) };
    match seed % 3 {
        2 => sim::format(&sim::pair(geometry, 20, media(seed))),
        _ => sim::formatted(geometry, media(seed)),
    }
}

/// Ends a volume cleanly, or as a crash would once everything is confirmed.
pub fn end(volume: Volume, device: &SimDevice, cleanly: bool) -> Arc<SimDevice> {
    if cleanly { volume.close() } else { volume.confirm() }.unwrap();
    volume.abandon();
    device.reopen()
}

/// A volume after random operations, and every state that it has been in, the present one last.
pub fn random_volume(seed: u64, actions: usize, cleanly: bool) -> (Arc<SimDevice>, Vec<Model>) {
    let device = formatted(seed);
    let volume = sim::open(&device, &sim::seeded(seed));
    let mut workload = Workload::new(seed, volume.space().capacity_bytes / 40, 40_000);
    let (mut model, mut history) = (Model::default(), Vec::new());
    for _ in 0..actions {
        workload.action(&model).run_on_both(&volume, &mut model);
        history.push(model.clone());
    }
    history.push(model.reopened());
    (end(volume, &device, cleanly), history)
}

/// Regular files by path.
pub type Files = BTreeMap<String, Vec<u8>>;

/// Writes a file, making the directories on its path.
pub fn put(volume: &Volume, path: &str, bytes: &[u8]) -> Ino {
    let (mut at, names): (_, Vec<_>) = (Ino::ROOT, path.split('/').skip(1).collect());
    for (depth, name) in (1..).zip(&names) {
        let kind = if depth == names.len() { FileKind::File } else { FileKind::Directory };
        let found = volume.lookup(at, name.as_bytes());
        let create = |_| volume.create(at, name.as_bytes(), &NewInode::new(kind, 0o755));
        at = found.or_else(create).unwrap().ino;
    }
    volume.write(at, 0, bytes).unwrap();
    at
}

/// Writes `count` files of up to three blocks, in ten directories.
pub fn put_files(volume: &Volume, count: u64) -> Files {
    let file =
        |n: u64| (format!("/dir{}/file{n}", n % 10), noise(n, 1 + n as usize * 997 % 12_000));
    let files: Files = (0..count).map(file).collect();
    for (path, bytes) in &files {
        put(volume, path, bytes);
    }
    files
}

pub fn find(volume: &Volume, path: &str) -> zonal::Result<Ino> {
    let mut names = path.split('/').skip(1);
    names.try_fold(Ino::ROOT, |at, name| Ok(volume.lookup(at, name.as_bytes())?.ino))
}

pub fn get(volume: &Volume, path: &str) -> zonal::Result<Vec<u8>> {
    sim::contents(volume, find(volume, path)?)
}

/// Where a block of a file lies.
pub fn address(volume: &Volume, ino: Ino, block: u64) -> BlockAddr {
    let offset = block * BLOCK as u64;
    let extents = volume.extents(ino).unwrap();
    let extent = extents.iter().rfind(|extent| extent.offset <= offset).unwrap();
    let within = (extent.zone_offset.unwrap() + offset - extent.offset) / BLOCK as u64;
    zonal::units::ZoneId(extent.zone.unwrap()).at(within as u32)
}

pub fn anchor(device: &SimDevice) -> Anchor {
    Anchors::read(&Queue::new(device.reopen().attach())).unwrap().newest
}

pub fn checkpoint_blocks(device: &SimDevice, root: &Root) -> Vec<BlockAddr> {
    let capacity = anchor(device).superblock.geometry().zone_capacity;
    (0..root.checkpoint.blocks).map(|n| root.checkpoint.address(n, capacity)).collect()
}

/// The pages of a root's journal, in order.
pub fn journal_blocks(device: &SimDevice, root: &Root) -> Vec<BlockAddr> {
    let Some(start) = root.journal else { return Vec::new() };
    let position = |at| Some((JournalPage::decode(start.epoch, at, &device.peek(at))?.lsn, at));
    let pages: BTreeMap<_, _> = device.written_blocks().into_iter().filter_map(position).collect();
    pages.range(start.lsn..).map(|(_, &at)| at).collect()
}

pub fn wipe(device: &SimDevice, blocks: &[BlockAddr]) {
    blocks.iter().for_each(|&at| device.overwrite(at, &Block::ZERO));
}

/// Destroys the checkpoint before the current one, and its journal.
pub fn wipe_previous(device: &SimDevice) {
    let Anchor { current, previous, .. } = anchor(device);
    let (Some(previous), kept) = (previous, journal_blocks(device, &current)) else { return };
    let mut blocks = journal_blocks(device, &previous);
    blocks.retain(|at| !kept.contains(at));
    let binding = previous.checkpoint.binding();
    let pages = checkpoint_blocks(device, &previous).into_iter();
    blocks.extend(pages.filter(|&at| binding.open(at, &device.peek(at)).is_some()));
    wipe(device, &blocks);
}

pub fn check(device: &SimDevice) -> Report {
    check::check_to(device.reopen().attach(), Depth::Data, &mut |_, _| {}).unwrap()
}

pub fn try_repair(device: &Arc<SimDevice>, permit: Permit) -> Report {
    check::repair(device.attach(), permit, Depth::Data, &mut |_, _| {}).unwrap()
}

/// Repairs a damaged volume, and requires a second run to find and write nothing.
#[track_caller]
pub fn repair(device: &Arc<SimDevice>, permit: Permit) -> Report {
    let report = try_repair(device, permit);
    assert!(report.problems.is_empty() && !report.repaired.is_empty(), "{report:#?}");
    assert_eq!(device.counts().rejected, 0);
    let again = device.reopen();
    let second = try_repair(&again, Permit::Any);
    assert!(second.problems.is_empty() && second.repaired.is_empty(), "{second:#?}");
    assert_eq!(again.counts().writes, 0);
    report
}

/// Requires -p to leave the volume alone.
#[track_caller]
pub fn assert_needs_consent(device: &SimDevice) {
    let copy = device.reopen();
    assert!(!try_repair(&copy, Permit::Lossless).problems.is_empty());
    assert_eq!((copy.counts().writes, copy.counts().resets), (0, 0));
}

/// A copy of the volume, which must take writes.
#[track_caller]
pub fn mount(device: &SimDevice) -> Volume {
    let volume = sim::open(&device.reopen(), &sim::seeded(99));
    assert_ne!(volume.status().state, "read-only", "{:?}", volume.status().last_error);
    volume
}

/// A file's blocks, with `None` for those that read as an error.
pub fn blocks(volume: &Volume, ino: Ino) -> Vec<Option<Vec<u8>>> {
    let read = |offset| {
        let mut block = vec![0; BLOCK];
        match volume.read(ino, offset, &mut block) {
            Ok(length) => Some(block[..length].to_vec()),
            Err(Error::Damaged(_)) => None,
            Err(other) => panic!("{other}"),
        }
    };
    (0..volume.attr(ino).unwrap().size).step_by(BLOCK).map(read).collect()
}

/// Whether all that can be read of a file is these bytes.
pub fn agrees(blocks: &[Option<Vec<u8>>], bytes: &[u8]) -> bool {
    let same =
        |(found, wanted): (&Option<Vec<u8>>, &[u8])| found.as_ref().is_none_or(|b| b == wanted);
    blocks.len() == bytes.len().div_ceil(BLOCK) && blocks.iter().zip(bytes.chunks(BLOCK)).all(same)
}

/// Every inode that a path leads to, by path.
pub fn walk(volume: &Volume) -> BTreeMap<Vec<u8>, (Ino, FileKind)> {
    let (mut found, mut to_visit) = (BTreeMap::new(), vec![(Vec::new(), Ino::ROOT)]);
    while let Some((path, directory)) = to_visit.pop() {
        for entry in volume.read_dir(directory, 0, usize::MAX).unwrap() {
            let path = [&path, &b"/"[..], &entry.name].concat();
            if entry.attr.kind == FileKind::Directory {
                to_visit.push((path.clone(), entry.attr.ino));
            }
            found.insert(path, (entry.attr.ino, entry.attr.kind));
        }
    }
    found
}

/// Requires each file that the report does not call suspect to read as in one of the `states`, or
/// as an error that the report lists. Returns how many files are whole and as in the last state.
#[track_caller]
pub fn assert_no_wrong_bytes(device: &SimDevice, report: &Report, states: &[Model]) -> usize {
    let (volume, mut whole) = (mount(device), std::collections::BTreeSet::new());
    for (path, (ino, _)) in walk(&volume).into_iter().filter(|(_, (_, k))| *k == FileKind::File) {
        let listed = report.damaged_files.iter().find(|file| file.inode == ino.0);
        if listed.is_some_and(|file| file.fate != Fate::Kept) {
            assert!(path.starts_with(b"/lost+found/"), "{}", path.escape_ascii());
            continue;
        }
        let found = blocks(&volume, ino);
        let matches =
            |model: &Model| model.nodes.get(&ino).is_some_and(|n| agrees(&found, &n.bytes));
        assert!(states.iter().any(matches), "inode {ino} has wrong bytes: {report:#?}");
        assert_eq!(found.contains(&None), listed.is_some(), "inode {ino}: {report:#?}");
        whole.extend((listed.is_none() && matches(&states[states.len() - 1])).then_some(ino));
    }
    whole.len()
}

/// Cuts the power at every point of a repair. Another repair must then give the same files.
#[track_caller]
pub fn assert_repair_survives_power_cuts(damaged: &SimDevice) {
    let state = |device: &SimDevice| {
        let volume = mount(device);
        let read = |(ino, kind)| (ino, (kind == FileKind::File).then(|| blocks(&volume, ino)));
        walk(&volume).into_iter().map(|(path, inode)| (path, read(inode))).collect::<Vec<_>>()
    };
    let device = damaged.reopen();
    device.record();
    repair(&device, Permit::Any);
    let (expected, mut recording) = (state(&device), device.take_recording());
    assert!(recording.points().count() > 4);
    for seed in 0..2 {
        for cut in recording.cuts(seed) {
            let report = try_repair(&cut.device, Permit::Any);
            assert!(report.problems.is_empty(), "cut at {}: {report:#?}", cut.command);
            assert!(state(&cut.device) == expected, "cut at {}: {report:#?}", cut.command);
        }
    }
}
