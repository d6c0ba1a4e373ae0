//! Streams in memory, and complete descriptions of what a volume holds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use zonal::control::Host;
use zonal::control::replication::{Receipt, Receiver, send};
use zonal::device::sim::{Media, SimDevice};
use zonal::format::send_stream::{Decoder, Encoder, Record};
use zonal::{
    Allocate, Attr, FileKind, Ino, NewInode, RenameMode, Seek, SetAttr, Volume, XattrMode,
};

use crate::common::noise;
use crate::common::sim::{self, contents, new_file};

pub fn stream(volume: &Volume, name: &str, since: Option<&str>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut keep = |piece| {
        bytes.extend(piece);
        Ok(())
    };
    send(volume, name, since, &mut keep).unwrap();
    bytes
}

/// Passes a stream on in pieces that end within its records.
pub fn receive(host: &dyn Host, stream: &[u8]) -> zonal::Result<Receipt> {
    let mut receiver = Receiver::default();
    stream.chunks(10_007).try_for_each(|piece| receiver.push(host, piece))?;
    receiver.finish(host)
}

/// Takes a snapshot, and brings it to a replica.
#[track_caller]
pub fn replicate(source: &Volume, replica: &dyn Host, name: &str, since: Option<&str>) {
    let root = source.create_snapshot(name).unwrap().root;
    assert_eq!(receive(replica, &stream(source, name, since)).unwrap().name, name);
    assert_same(&Picture::of(replica.volume(), Ino::ROOT), &Picture::of(source, root));
}

pub fn records(mut stream: &[u8]) -> Vec<Record> {
    let mut decoder = Decoder::default();
    std::iter::from_fn(|| decoder.next(&mut stream).unwrap()).collect()
}

/// A stream whose checksums are right, whatever its records say.
pub fn forge(records: &[Record]) -> Vec<u8> {
    let mut encoder = Encoder::default();
    records.iter().for_each(|record| encoder.push(record));
    encoder.finish()
}

/// An empty volume with 64 zones of `zone_blocks`.
pub fn empty(zone_blocks: u32) -> (Arc<SimDevice>, Volume) {
    let device = sim::formatted(sim::geometry(64, zone_blocks), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(zone_blocks.into()));
    (device, volume)
}

/// All that a program can find out about an inode, but for the space that it has reserved.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub attr: Attr,
    pub bytes: Vec<u8>,
    pub data: Vec<Range<u64>>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// The inodes under a root, by their live numbers.
#[derive(Clone, PartialEq)]
pub struct Picture(pub BTreeMap<Ino, Seen>);

impl Picture {
    pub fn of(volume: &Volume, root: Ino) -> Picture {
        let (mut inodes, mut unread) = (BTreeMap::new(), vec![root]);
        while let Some(ino) = unread.pop() {
            let mut attr = volume.attr(ino).unwrap();
            (attr.ino, attr.allocated) = (ino.live(), 0);
            let (mut bytes, mut data, mut entries) = (Vec::new(), Vec::new(), BTreeMap::new());
            match attr.kind {
                FileKind::File => {
                    data = data_ranges(volume, ino);
                    bytes = read(volume, ino, attr.size, &data);
                }
                FileKind::Symlink => bytes = volume.read_link(ino).unwrap(),
                FileKind::Directory => {
                    for entry in volume.read_dir(ino, 0, usize::MAX).unwrap() {
                        unread.push(entry.attr.ino);
                        entries.insert(entry.name, entry.attr.ino.live());
                    }
                }
                _ => {}
            }
            let names = volume.xattr_names(ino).unwrap().into_iter();
            let xattrs = names.map(|name| (name.clone(), volume.xattr(ino, &name).unwrap()));
            inodes
                .insert(ino.live(), Seen { attr, bytes, data, entries, xattrs: xattrs.collect() });
        }
        Picture(inodes)
    }
}

fn data_ranges(volume: &Volume, ino: Ino) -> Vec<Range<u64>> {
    let after = |offset| {
        let start = volume.seek(ino, offset, Seek::Data).unwrap()?;
        Some(start..volume.seek(ino, start, Seek::Hole).unwrap()?)
    };
    std::iter::successors(after(0), |last| after(last.end)).collect()
}

/// A file's bytes. Of one that a forged stream has made huge, they are those outside its holes.
fn read(volume: &Volume, ino: Ino, size: u64, data: &[Range<u64>]) -> Vec<u8> {
    if size < 1 << 24 {
        return contents(volume, ino).unwrap();
    }
    let read = |range: &Range<u64>| {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        assert_eq!(volume.read(ino, range.start, &mut bytes).unwrap(), bytes.len());
        bytes
    };
    data.iter().flat_map(read).collect()
}

#[track_caller]
pub fn assert_same(found: &Picture, expected: &Picture) {
    assert_eq!(Vec::from_iter(found.0.keys()), Vec::from_iter(expected.0.keys()));
    for (found, expected) in found.0.values().zip(expected.0.values()) {
        let ino = expected.attr.ino;
        assert_eq!((found.attr, &found.data), (expected.attr, &expected.data));
        assert_eq!(found.entries, expected.entries, "inode {ino}");
        assert!(found == expected, "inode {ino} has other bytes or extended attributes");
    }
}

/// All that a refused stream must leave as it was.
#[derive(PartialEq)]
pub struct State {
    pub live: Picture,
    pub snapshots: Vec<(String, Picture)>,
    pub available_bytes: u64,
}

impl State {
    pub fn of(volume: &Volume) -> State {
        let roots = volume.snapshot_roots().into_iter();
        State {
            live: Picture::of(volume, Ino::ROOT),
            snapshots: roots.map(|(name, root)| (name, Picture::of(volume, root))).collect(),
            available_bytes: volume.space().available_bytes,
        }
    }
}

/// Requires a stream to be refused with `cause`, and to change nothing.
#[track_caller]
pub fn assert_refused(volume: &Volume, stream: &[u8], cause: &str) {
    let before = State::of(volume);
    let message = receive(volume, stream).expect_err(cause).to_string();
    assert!(message.contains(cause), "{message:?} does not say {cause:?}");
    assert!(State::of(volume) == before, "{message}: the volume has changed");
}

pub fn truncate(volume: &Volume, ino: Ino, size: u64) {
    let mut change = SetAttr::default();
    change.size = Some(size);
    volume.set_attr(ino, &change).unwrap();
}

/// A volume with the snapshots `one` and `two`. Their streams have every kind of record.
pub fn sample() -> Volume {
    let (_, volume) = empty(64);
    let make = |directory, name: &str, kind| {
        let mut new = NewInode::new(kind, 0o750);
        (new.target, new.rdev) = (b"somewhere", 7);
        volume.create(directory, name.as_bytes(), &new).unwrap().ino
    };
    let set = |ino, name: &[u8], value: &[u8]| {
        volume.set_xattr(ino, name, value, XattrMode::Any).unwrap();
    };
    let outer = make(Ino::ROOT, "outer", FileKind::Directory);
    let inner = make(outer, "inner", FileKind::Directory);
    let [file, short, gone] = ["file", "short", "gone"].map(|name| new_file(&volume, name));
    volume.write(file, 0, &noise(1, 14_000)).unwrap();
    volume.write(short, 4096, &noise(2, 5000)).unwrap();
    volume.write(gone, 0, b"soon").unwrap();
    volume.link(file, inner, b"link").unwrap();
    make(inner, "symlink", FileKind::Symlink);
    make(make(outer, "doomed", FileKind::Directory), "fifo", FileKind::Fifo);
    set(file, b"user.old", b"value");
    volume.create_snapshot("one").unwrap();

    volume.write(file, 4096, &noise(3, 100)).unwrap();
    volume.allocate(file, 8192, 4096, Allocate::PunchHole).unwrap();
    volume.remove_xattr(file, b"user.old").unwrap();
    volume.set_hint(file, 3).unwrap();
    truncate(&volume, short, 6000);
    volume.unlink(Ino::ROOT, b"gone").unwrap();
    volume.unlink(volume.lookup(outer, b"doomed").unwrap().ino, b"fifo").unwrap();
    volume.remove_dir(outer, b"doomed").unwrap();
    volume.rename((outer, b"inner"), (Ino::ROOT, b"inner"), RenameMode::Replace).unwrap();
    volume.rename((Ino::ROOT, b"outer"), (inner, b"outer"), RenameMode::Replace).unwrap();
    set(outer, b"user.zonal.lifetime", b"long");
    let new = make(outer, "new", FileKind::Directory);
    volume.write(make(new, "file", FileKind::File), 0, &noise(4, 4100)).unwrap();
    make(new, "symlink", FileKind::Symlink);
    make(new, "device", FileKind::CharDevice);
    volume.create_snapshot("two").unwrap();
    volume
}

/// A volume with another geometry than the sample's, which has received its snapshot `one`.
pub fn replica_of(sample: &Volume) -> (Arc<SimDevice>, Volume) {
    let (device, replica) = empty(32);
    receive(&replica, &stream(sample, "one", None)).unwrap();
    (device, replica)
}
