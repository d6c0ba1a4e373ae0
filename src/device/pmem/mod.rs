//! Emulated zones on a mapped file, laid out exactly as the file backend lays them out.
//!
//! With MAP_SYNC a write is durable when it returns, and a flush has nothing to do. Without it, a
//! write is a plain copy and a flush is `msync`.
//!
//! A fault in a mapping is SIGBUS and not an error. So reads use `pread`, which turns a media
//! error into EIO, and a zone that may be a hole is allocated before it is stored to.

mod stream;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use parking_lot::RwLock;

use self::stream::Stream;
use super::ruled::Storage;
use super::rules::Zone;
use super::{Access, Backend, Geometry, file};
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Block, BlockAddr, ZoneId};

/// Plain MAP_SHARED would ignore MAP_SYNC where it cannot be honoured.
const SYNCHRONOUS: libc::c_int = libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC;

/// Whether stores to `file` can be made durable with no system call.
pub(super) fn is_synchronous(file: &File) -> bool {
    stream::available().next().is_some()
        && Mapping::new(file, BLOCK_BYTES, Access::Read, SYNCHRONOUS).is_ok()
}

fn flags_for(stream: Option<Stream>) -> libc::c_int {
    if stream.is_some() { SYNCHRONOUS } else { libc::MAP_SHARED }
}

pub(super) struct PmemStorage {
    file: File,
    geometry: Geometry,
    /// Replaced when the file grows.
    mapping: RwLock<Mapping>,
    /// None where durability needs `msync`.
    stream: Option<Stream>,
    /// For each zone, whether it is known to have storage.
    allocated: boxcar::Vec<AtomicBool>,
}

impl PmemStorage {
    pub fn new(file: File, geometry: Geometry, access: Access) -> io::Result<PmemStorage> {
        let stream = stream::available().next().filter(|_| is_synchronous(&file));
        if stream.is_none() {
            log::warn!(
                "MAP_SYNC is not available here, so backend=pmem commits with msync; \
                 for direct access put the image on a file system mounted with -o dax"
            );
        }
        let mapping = Mapping::new(&file, geometry.bytes(), access, flags_for(stream))?.into();
        // No later flush would cover what another program has left unflushed.
        file.sync_data()?;
        let metadata = file.metadata()?;
        let whole = metadata.blocks() * 512 >= metadata.len();
        let allocated = (0..geometry.zones).map(|_| AtomicBool::new(whole)).collect();
        Ok(PmemStorage { file, geometry, mapping, stream, allocated })
    }

    fn allocate(&self, zone: ZoneId) -> io::Result<()> {
        let allocated = &self.allocated[zone.index()];
        if !allocated.load(Ordering::Acquire) {
            let bytes = u64::from(self.geometry.zone_capacity) * BLOCK_BYTES;
            file::preallocate(&self.file, self.geometry.byte_offset(zone.at(0)), bytes)?;
            allocated.store(true, Ordering::Release);
        }
        Ok(())
    }
}

impl Storage for PmemStorage {
    const BACKEND: Backend = Backend::Pmem;

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> io::Result<()> {
        self.file.read_exact_at(Block::bytes_mut(blocks), self.geometry.byte_offset(at))
    }

    fn write(&self, at: BlockAddr, parts: &[&[Block]]) -> io::Result<()> {
        self.allocate(at.zone)?;
        let first = self.geometry.byte_offset(at) as usize / BLOCK_SIZE;
        let blocks: usize = parts.iter().map(|part| part.len()).sum();
        let mapping = self.mapping.read();
        assert!(first + blocks <= mapping.bytes / BLOCK_SIZE);
        let copy = self.stream.unwrap_or(copy_cached);
        // SAFETY: the range lies within the mapping, which is writable or the write would have
        // been refused. Nothing holds a reference into the mapping, so `parts` lie outside it.
        unsafe { copy(mapping.start.add(first), parts) };
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if self.stream.is_some() { Ok(()) } else { self.mapping.read().sync() }
    }

    /// `msync` works on the file, so that of the new mapping covers stores to the old one.
    fn grow(&self, had: u32, geometry: &Geometry) -> io::Result<Vec<Zone>> {
        let flags = flags_for(self.stream);
        *self.mapping.write() = Mapping::new(&self.file, geometry.bytes(), Access::Write, flags)?;
        for _ in self.allocated.count()..geometry.zones as usize {
            self.allocated.push(false.into());
        }
        Ok(Zone::emulated_from(had, geometry))
    }

    fn release(&self, zone: ZoneId) -> io::Result<()> {
        self.allocated[zone.index()].store(false, Ordering::Release);
        file::punch(&self.file, &self.geometry, zone)
    }
}

/// Has the contract of a [`Stream`], but leaves durability to `msync`.
unsafe fn copy_cached(mut to: *mut Block, parts: &[&[Block]]) {
    for part in parts {
        // SAFETY: the caller vouches for the range.
        unsafe {
            to.copy_from_nonoverlapping(part.as_ptr(), part.len());
            to = to.add(part.len());
        }
    }
}

struct Mapping {
    start: *mut Block,
    bytes: usize,
}

// SAFETY: a mapping belongs to no thread.
unsafe impl Send for Mapping {}
// SAFETY: it is only stored to, through raw pointers, and each zone has one writer at a time.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(file: &File, bytes: u64, access: Access, flags: libc::c_int) -> io::Result<Mapping> {
        let bytes = usize::try_from(bytes).map_err(|_| Errno::ENOMEM)?;
        let protection = match access {
            Access::Read => libc::PROT_READ,
            Access::Write => libc::PROT_READ | libc::PROT_WRITE,
        };
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start = unsafe { libc::mmap(anywhere, bytes, protection, flags, file.as_raw_fd(), 0) };
        let mapping = Mapping { start: Errno::result(start)?.cast(), bytes };
        // A forked child must not keep the device locked through its copy of the mapping.
        // SAFETY: the range is this mapping, and the advice changes nothing in this process.
        Errno::result(unsafe { libc::madvise(start, bytes, libc::MADV_DONTFORK) })?;
        Ok(mapping)
    }

    fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is this mapping.
        Errno::result(unsafe { libc::msync(self.start.cast(), self.bytes, libc::MS_SYNC) })?;
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and no pointer into it outlives a write.
        unsafe { libc::munmap(self.start.cast(), self.bytes) };
    }
}
