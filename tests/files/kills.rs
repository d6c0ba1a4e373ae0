//! The plugin's operations, with the process killed or the power cut at every command of the device.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use zonal::control::Program;
use zonal::control::replication::{Receiver, send};
use zonal::device::sim::{Media, SimDevice};
use zonal::{Allocate, Embedding, File, Files, Ino, OpenMode, Options, Usage, Volume};

use crate::common::files::put;
use crate::common::hooked::Hooked;
use crate::common::{noise, sim};

type Contents = BTreeMap<String, Vec<u8>>;

/// What has been acknowledged.
#[derive(Clone, Default)]
struct Model {
    contents: Contents,
    /// How much of each file a power cut must leave, if it keeps the changes up to here.
    stored: BTreeMap<String, usize>,
}

impl Model {
    fn allows_after_power_cut(&self, found: &Contents) -> bool {
        let allowed = |(name, bytes): (&String, &Vec<u8>)| {
            self.contents[name].starts_with(bytes) && bytes.len() >= self.stored[name]
        };
        found.keys().eq(self.contents.keys()) && found.iter().all(allowed)
    }
}

fn embed(volume: Volume, folder: &Path) -> Files {
    let stage_directory = folder.into();
    let embedding =
        Embedding { data_cache_bytes: 600 << 10, stage_directory, stage_bytes: 64 << 10 };
    Files::embed(volume, &embedding).unwrap()
}

/// A device that calls `before` ahead of each read, write and flush.
fn hooked(device: &Arc<SimDevice>, before: impl Fn() + Send + Sync + 'static) -> Arc<Hooked> {
    let hooks = move |_| {
        before();
        Ok(())
    };
    Arc::new(Hooked { device: device.attach(), hooks: Arc::new(hooks) })
}

fn stage_in(folder: &Path) -> Option<PathBuf> {
    folder.read_dir().unwrap().next().map(|entry| entry.unwrap().path())
}

fn contents(volume: &Volume) -> Contents {
    let entries = volume.read_dir(Ino::ROOT, 0, 100).unwrap().into_iter();
    let read = |entry: zonal::DirEntry| {
        (String::from_utf8(entry.name).unwrap(), sim::contents(volume, entry.attr.ino).unwrap())
    };
    entries.map(read).collect()
}

fn reopened(device: &Arc<SimDevice>, read_only: bool) -> Contents {
    let mut options: Options = sim::seeded(2);
    options.read_only = read_only;
    contents(&sim::open(device, &options))
}

struct Workload {
    files: Files,
    handles: BTreeMap<String, File>,
    model: Model,
    rng: fastrand::Rng,
}

impl Workload {
    /// Makes one change, and checks a read of the file. Returns whether the change was a sync.
    fn step(&mut self) -> bool {
        let Workload { files, handles, model: Model { contents, stored }, rng } = self;
        let [name, other] = [(); 2].map(|()| format!("file-{}", rng.u8(..4)));
        let Some(bytes) = contents.get_mut(&name) else {
            files.open(&name, OpenMode::Truncate).unwrap();
            stored.insert(name.clone(), 0);
            contents.insert(name, Vec::new());
            return false;
        };
        let open = |is_draft| {
            let mut file = files.open(&name, OpenMode::Existing).unwrap();
            file.set_usage(Usage { caches_reads: true, caches_writes: true, is_draft });
            file
        };
        let file = handles.remove(&name).unwrap_or_else(|| open(false));
        let longest = if rng.u8(..10) == 0 { 50_000 } else { 6000 };
        let (data, offset) = (noise(rng.u64(..), rng.usize(1..longest)), rng.usize(..=bytes.len()));
        let choice = if bytes.len() > 300_000 { 0 } else { rng.u8(..40) };
        let mut has_synced = false;
        match choice {
            0 => {
                files.remove_file(&name).unwrap();
                contents.remove(&name);
                return false;
            }
            1 => {
                files.rename(&name, &other).unwrap();
                stored.insert(other.clone(), bytes.len());
                let bytes = contents.remove(&name).unwrap();
                contents.insert(other.clone(), bytes);
                handles.insert(other, file);
                return false;
            }
            2 | 3 => {
                let size = offset + data.len() / 8;
                file.set_len(size as u64).unwrap();
                bytes.resize(size, 0);
            }
            4 | 5 if offset < bytes.len() => {
                file.write_at(offset as u64, &data).unwrap();
                bytes.splice(offset..bytes.len().min(offset + data.len()), data);
            }
            4..=7 => {
                file.sync().unwrap();
                has_synced = true;
            }
            8 => {
                let draft = open(true);
                draft.append(&data).unwrap();
                draft.close().unwrap();
                bytes.extend(data);
            }
            9 => {
                file.close().unwrap();
                return false;
            }
            10 => file.allocate(0, 100_000, Allocate::Reserve { keep_size: true }).unwrap(),
            _ => {
                file.append(&data).unwrap();
                bytes.extend(data);
            }
        }
        if choice <= 8 {
            stored.insert(name.clone(), bytes.len());
        }
        if rng.u8(..4) == 0 {
            let (start, mut found) = (rng.usize(..=bytes.len()), vec![0; rng.usize(..100_000)]);
            let length = file.read_at(start as u64, &mut found).unwrap();
            assert!(found[..length] == bytes[start..bytes.len().min(start + found.len())]);
        }
        handles.insert(name, file);
        has_synced
    }
}

/// The state of the stage when the device had completed some commands, during one step or after it.
struct Moment {
    command: u64,
    stage: Vec<u8>,
}

#[test]
fn a_kill_loses_nothing_and_a_power_cut_nothing_synced_at_any_point() {
    let mut needed_the_stage = 0;
    for seed in 0..4 {
        let folder = tempfile::tempdir().unwrap();
        let media = if seed % 2 == 0 { Media::Zoned } else { Media::Emulated };
        let device = sim::formatted(sim::geometry(48, 64), media);
        let moments = Arc::new(Mutex::new(Vec::new()));
        let note_moment = {
            let (device, folder, moments) =
                (device.clone(), folder.path().to_owned(), moments.clone());
            move || {
                let stage = stage_in(&folder).map(|path| fs::read(path).unwrap());
                moments
                    .lock()
                    .unwrap()
                    .extend(stage.map(|stage| Moment { command: device.commands(), stage }));
            }
        };
        let hooked = hooked(&device, note_moment.clone());
        let files = embed(Volume::open_device(hooked, &sim::seeded(seed)).unwrap(), folder.path());
        let (live_stage, aside) = (stage_in(folder.path()).unwrap(), tempfile::tempdir().unwrap());
        let rng = fastrand::Rng::with_seed(seed);
        let mut workload =
            Workload { files, handles: BTreeMap::new(), model: Model::default(), rng };
        let mut since_sync = vec![Model::default()];
        for step in 0..400 {
            moments.lock().unwrap().clear();
            device.record();
            let before = workload.model.clone();
            let has_synced = workload.step();
            since_sync.push(workload.model.clone());
            note_moment();
            let (mut recording, after) = (device.take_recording(), &workload.model);
            let moments = std::mem::take(&mut *moments.lock().unwrap());

            // The next opener looks for the stage under the live one's name.
            fs::rename(&live_stage, aside.path().join("live")).unwrap();
            for (index, Moment { command, stage }) in moments.iter().enumerate() {
                let context = format!("seed {seed}, step {step}, command {command}");
                let has_returned = index + 1 == moments.len();
                let models = if has_returned { [after, after] } else { [&before, after] };
                if has_returned && has_synced {
                    since_sync = vec![after.clone()];
                }
                fs::write(&live_stage, stage).unwrap();
                let killed = recording.reopen(*command);
                let (shown, taken_in) = (reopened(&killed, true), reopened(&killed, false));
                assert!(models.iter().any(|model| model.contents == taken_in), "{context}");
                assert!(shown == taken_in && !live_stage.exists(), "{context}");

                let left = reopened(&recording.power_cut(*command, step), false);
                assert!(
                    since_sync.iter().any(|model| model.allows_after_power_cut(&left)),
                    "{context}"
                );
                needed_the_stage += u32::from(left != taken_in);
            }
            fs::rename(aside.path().join("live"), &live_stage).unwrap();
        }
        workload.files.close().unwrap();
        assert_eq!(stage_in(folder.path()), None);
        sim::assert_clean(&device);
    }
    assert!(needed_the_stage > 500, "{needed_the_stage}");
}

/// The device of a process that was killed with "synced" on it and " and staged" in its stage.
fn killed_with_a_stage(folder: &Path) -> Arc<SimDevice> {
    let device = sim::formatted(sim::geometry(48, 64), Media::Zoned);
    let files = embed(sim::open(&device, &sim::seeded(1)), folder);
    let file = files.open("log", OpenMode::Create).unwrap();
    file.append(b"synced").and_then(|_| file.sync()).unwrap();
    file.append(b" and staged").unwrap();
    std::mem::forget((files, file));
    device.reopen()
}

#[test]
fn a_kill_while_the_stage_is_taken_in_leaves_the_work_to_the_next_opener() {
    let folder = tempfile::tempdir().unwrap();
    let device = killed_with_a_stage(folder.path());
    let path = stage_in(folder.path()).unwrap();
    let (stage, removed_at) = (fs::read(&path).unwrap(), Arc::new(Mutex::new(None)));
    let (watched, noted, sim) = (path.clone(), removed_at.clone(), device.clone());
    let hooked = hooked(&device, move || {
        if !watched.exists() {
            noted.lock().unwrap().get_or_insert(sim.commands());
        }
    });
    device.record();
    Volume::open_device(hooked, &sim::seeded(3)).unwrap();
    let (mut recording, removed_at) =
        (device.take_recording(), removed_at.lock().unwrap().unwrap());
    for command in recording.points() {
        if command < removed_at {
            fs::write(&path, &stage).unwrap();
        }
        assert_eq!(reopened(&recording.reopen(command), false)["log"], b"synced and staged");
    }
}

#[test]
fn a_stage_is_not_taken_in_once_the_volume_has_been_written_without_it() {
    let folder = tempfile::tempdir().unwrap();
    let device = killed_with_a_stage(folder.path());
    let path = stage_in(folder.path()).unwrap();
    let stage = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    assert_eq!(reopened(&device, false)["log"], b"synced");
    fs::write(&path, stage).unwrap();
    assert_eq!(reopened(&device.reopen(), false)["log"], b"synced");
}

#[test]
fn a_full_volume_still_gets_a_stage_and_takes_it_in() {
    let folder = tempfile::tempdir().unwrap();
    let device = sim::formatted(sim::geometry(48, 64), Media::Zoned);
    let mut expected: Vec<u8> = Vec::new();
    let mut killed = device;
    for round in 0..2 {
        let files = embed(sim::open(&killed, &sim::seeded(round)), folder.path());
        let file = files.open("log", OpenMode::Create).unwrap();
        for data in [noise(round, 5000), vec![1]] {
            while file.append(&data).is_ok() {
                expected.extend(&data);
            }
            // The refused append may have been stored in part.
            expected.extend(&data[..file.attr().unwrap().size as usize - expected.len()]);
        }
        std::mem::forget((files, file));
        killed = killed.reopen();
    }
    assert!(reopened(&killed, false)["log"] == expected);
}

#[test]
fn a_repair_that_gives_nothing_up_keeps_the_stage() {
    use zonal::check::{self, Depth, Permit};
    let folder = tempfile::tempdir().unwrap();
    let device = killed_with_a_stage(folder.path());
    let anchors =
        zonal::meta::anchors::Anchors::read(&zonal::device::queue::Queue::new(device.attach()));
    device.flip_bit(anchors.unwrap().newest.current.checkpoint.zones[0].at(0), 1000);
    let report =
        check::repair(device.attach(), Permit::Lossless, Depth::Metadata, &mut |_, _| {}).unwrap();
    assert!(report.problems.is_empty() && !report.repaired.is_empty(), "{report:?}");
    assert_eq!(reopened(&device.reopen(), false)["log"], b"synced and staged");
}

#[test]
fn bytes_that_a_draft_has_cut_off_do_not_come_back_under_later_appends() {
    let folder = tempfile::tempdir().unwrap();
    let device = killed_with_a_stage(folder.path());
    let files = embed(sim::open(&device, &sim::seeded(2)), folder.path());
    let [mut draft, file] = [(); 2].map(|()| files.open("log", OpenMode::Existing).unwrap());
    draft.set_usage(Usage { is_draft: true, ..Usage::default() });
    draft.set_len(0).unwrap();
    file.append(b"new").unwrap();
    std::mem::forget((files, draft, file));
    assert_eq!(reopened(&device.reopen(), false)["log"], b"new");
}

#[test]
fn outliving_the_process_takes_no_flush() {
    let folder = tempfile::tempdir().unwrap();
    let device = sim::formatted(sim::geometry(48, 64), Media::Zoned);
    let files = embed(sim::open(&device, &sim::seeded(1)), folder.path());
    let (flushes, data) = (device.counts().flushes, noise(1, 200_000));
    let file = files.open("new", OpenMode::Create).unwrap();
    for record in data.chunks(1000) {
        file.append(record).unwrap();
    }
    files.rename("new", "log").unwrap();
    assert_eq!(device.counts().flushes, flushes);
    std::mem::forget((files, file));
    assert!(reopened(&device.reopen(), false)["log"] == data);
}

#[test]
fn the_appends_of_a_removed_file_do_not_continue_a_received_one_that_has_its_number() {
    let folder = tempfile::tempdir().unwrap();
    let [source, device] = [(); 2].map(|()| sim::formatted(sim::geometry(48, 64), Media::Zoned));
    let files = embed(sim::open(&device, &sim::seeded(1)), folder.path());
    let removed = files.open("removed", OpenMode::Create).unwrap();
    removed.append(b"these bytes were removed").unwrap();
    let number = removed.ino();
    drop(removed);
    files.remove_file("removed").unwrap();

    let source = sim::open(&source, &sim::seeded(1));
    let sent = ["a", "b"].map(|name| put(&source, &format!("/{name}"), b"sent"));
    assert!(sent.contains(&number));
    source.create_snapshot("first").unwrap();
    let (host, mut receiver) = (Program { files, meter: Arc::default() }, Receiver::default());
    send(&source, "first", None, &mut |piece| receiver.push(&host, &piece)).unwrap();
    receiver.finish(&host).unwrap();
    std::mem::forget(host);
    assert_eq!(reopened(&device.reopen(), false), contents(&source));
}
