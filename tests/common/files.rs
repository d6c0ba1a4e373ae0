//! A volume's files by path, and block by block.

use std::collections::BTreeMap;

use zonal::units::BlockAddr;
use zonal::{Error, FileKind, Ino, NewInode, Volume};

use crate::common::{noise, sim};

pub const BLOCK: usize = 4096;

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
