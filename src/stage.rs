//! A *stage* is a mapped file, outside the volume, with a copy of the appends that the device lacks.
//! It outlives a killed process, as the page cache would, but not a restart of the machine.
//!
//! The file is a header and a ring of records. Invariant: the ring holds only whole records between
//! its tail and its head, because the head moves after a record's last byte has been copied.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Release;

use bytemuck::{Pod, Zeroable};
use memmap2::{Advice, MmapMut};

use crate::device::DeviceId;
use crate::units::Ino;

const MAGIC: [u8; 8] = *b"ZNLSTAGE";
const HEADER_BYTES: usize = 4096;
/// A reader refuses a larger ring.
pub const MAX_RING_BYTES: u64 = 1 << 30;

/// Only the volume and its stage know it, so no other file can pass for the stage.
pub type Secret = [u8; 16];

/// In the machine's byte order, like the records.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    secret: Secret,
    device: DeviceId,
    ring_bytes: u64,
    /// The bytes that have ever been released, and ever been added.
    tail: u64,
    head: u64,
}

/// Comes before the bytes of each append.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct RecordHeader {
    ino: u64,
    offset: u64,
    length: u64,
}

/// The writer's end.
pub struct Stage {
    path: PathBuf,
    map: MmapMut,
    header: Header,
}

impl Stage {
    /// Creates a stage in `directory`, for the volume on `device`.
    pub fn create(directory: &Path, ring_bytes: u64, device: DeviceId) -> io::Result<Stage> {
        let name = format!("zonal-stage-{}", uuid::Uuid::new_v4().simple());
        let path = std::path::absolute(directory.join(name))?;
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        let secret = uuid::Uuid::new_v4().into_bytes();
        let header = Header { magic: MAGIC, secret, device, ring_bytes, tail: 0, head: 0 };
        let map = map_with(&file, &header).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(Stage { path, map, header })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn secret(&self) -> Secret {
        self.header.secret
    }

    /// The position after the last record.
    pub fn head(&self) -> u64 {
        self.header.head
    }

    pub fn used_bytes(&self) -> u64 {
        self.header.head - self.header.tail
    }

    /// Adds a record, and returns whether there was room for it.
    pub fn push(&mut self, ino: Ino, offset: u64, data: &[u8]) -> bool {
        let record = RecordHeader { ino: ino.0, offset, length: data.len() as u64 };
        let needed = size_of::<RecordHeader>() as u64 + record.length;
        if self.used_bytes() + needed > self.header.ring_bytes {
            return false;
        }
        for part in [bytemuck::bytes_of(&record), data] {
            let ring = &mut self.map[HEADER_BYTES..];
            let start = (self.header.head % self.header.ring_bytes) as usize;
            let (before_wrap, after_wrap) = part.split_at(part.len().min(ring.len() - start));
            ring[start..][..before_wrap.len()].copy_from_slice(before_wrap);
            ring[..after_wrap.len()].copy_from_slice(after_wrap);
            self.header.head += part.len() as u64;
        }
        self.publish(std::mem::offset_of!(Header, head), self.header.head);
        true
    }

    /// Gives up the records before a position that [`Stage::head`] returned.
    pub fn release(&mut self, position: u64) {
        self.header.tail = self.header.tail.max(position);
        self.publish(std::mem::offset_of!(Header, tail), self.header.tail);
        // No new record may overwrite the old ones while the file still counts them.
        std::sync::atomic::fence(Release);
    }

    /// Changes a word of the file's header in one store, after all earlier stores.
    fn publish(&mut self, field_offset: usize, value: u64) {
        let word: &mut u64 = bytemuck::from_bytes_mut(&mut self.map[field_offset..][..8]);
        // SAFETY: the word is aligned, and borrowed exclusively for as long as the atomic lives.
        unsafe { AtomicU64::from_ptr(word) }.store(value, Release);
    }
}

fn map_with(file: &File, header: &Header) -> io::Result<MmapMut> {
    // With its storage reserved, a store to the mapping cannot fail on a full file system.
    nix::fcntl::posix_fallocate(file, 0, (HEADER_BYTES as u64 + header.ring_bytes) as i64)?;
    file.write_all_at(bytemuck::bytes_of(header), 0)?;
    // SAFETY: the file is new and private to this user, and Zonal changes it through this map alone.
    let map = unsafe { MmapMut::map_mut(file) }?;
    map.advise(Advice::DontFork)?;
    // One call now saves a page fault for each 4 KiB of appends. Linux before 5.14 refuses it.
    let _ = map.advise(Advice::PopulateWrite);
    Ok(map)
}

/// What a process has left in its stage.
pub struct StageContents {
    /// The device that the process had open.
    pub device: DeviceId,
    records: Vec<u8>,
}

impl StageContents {
    /// Reads the stage at `path`, which must have this secret.
    pub fn read(path: &Path, secret: Secret) -> io::Result<StageContents> {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidData, why);
        // Merely opening a FIFO or a device can have effects, so look first.
        if !fs::symlink_metadata(path)?.is_file() {
            return Err(invalid("it is not a regular file"));
        }
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let read_header = || {
            let mut header = Header::zeroed();
            file.read_exact_at(bytemuck::bytes_of_mut(&mut header), 0).map(|()| header)
        };
        let Header { magic, secret: found, device, ring_bytes, tail, head } = read_header()?;
        if magic != MAGIC || found != secret {
            return Err(invalid("it is not this volume's stage"));
        }
        let length = head.checked_sub(tail).filter(|&length| length <= ring_bytes);
        let length = length.filter(|_| (1..=MAX_RING_BYTES).contains(&ring_bytes));
        let mut records = vec![0; length.ok_or_else(|| invalid("its header is damaged"))? as usize];
        let start = tail % ring_bytes;
        let wrap = records.len().min((ring_bytes - start) as usize);
        file.read_exact_at(&mut records[..wrap], HEADER_BYTES as u64 + start)?;
        file.read_exact_at(&mut records[wrap..], HEADER_BYTES as u64)?;
        // The volume may be a copy of one that is still in use.
        if read_header()?.tail != tail {
            return Err(invalid("its process is still writing it"));
        }
        Ok(StageContents { device, records })
    }

    pub fn emptied(self) -> StageContents {
        StageContents { records: Vec::new(), ..self }
    }

    /// Each append's file, offset and bytes, oldest first.
    pub fn appends(&self) -> impl Iterator<Item = (Ino, u64, &[u8])> {
        let mut rest = &self.records[..];
        std::iter::from_fn(move || {
            let (record, after) = rest.split_at_checked(size_of::<RecordHeader>())?;
            let RecordHeader { ino, offset, length } = bytemuck::pod_read_unaligned(record);
            let bytes;
            (bytes, rest) = after.split_at_checked(usize::try_from(length).ok()?)?;
            Some((Ino(ino), offset, bytes))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn the_file_holds_exactly_the_records_that_were_not_released_wherever_the_ring_wraps() {
        let scratch = tempfile::tempdir().unwrap();
        let mut stage = Stage::create(scratch.path(), 1000, DeviceId::default()).unwrap();
        let (mut rng, mut expected) = (fastrand::Rng::with_seed(1), VecDeque::new());
        for offset in 0..2000 {
            let data: Vec<u8> = (0..rng.usize(..300)).map(|_| rng.u8(..)).collect();
            while !stage.push(Ino(7), offset, &data) {
                let (end, _, _) = expected.pop_front().unwrap();
                stage.release(end);
            }
            expected.push_back((stage.head(), offset, data));
            let left = StageContents::read(stage.path(), stage.secret()).unwrap();
            let kept = expected.iter().map(|(_, offset, data)| (Ino(7), *offset, &data[..]));
            assert!(left.appends().eq(kept));
        }
        assert!(StageContents::read(stage.path(), [0; 16]).is_err());
    }
}
