//! Emulated zones on an image file or an ordinary block device.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::uio::pwritev;

use super::ruled::Storage;
use super::{Backend, Geometry};
use crate::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

/// The most buffers that one `pwritev` takes.
const IOV_MAX: usize = 1024;

nix::ioctl_write_ptr_bad!(discard_range, nix::request_code_none!(0x12, 119), [u64; 2]);

pub(super) struct FileStorage {
    file: File,
    geometry: Geometry,
}

impl FileStorage {
    /// Uses O_DIRECT where the file system allows it.
    pub fn new(file: File, geometry: Geometry) -> FileStorage {
        if let Err(error) = set_direct(&file, true) {
            log::info!("O_DIRECT is refused ({error}); using buffered I/O");
        }
        FileStorage { file, geometry }
    }

    /// Some file systems accept O_DIRECT and then refuse its transfers.
    fn direct_or_buffered(&self, mut transfer: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        match transfer() {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                log::info!("an O_DIRECT transfer is refused; using buffered I/O");
                set_direct(&self.file, false)?;
                transfer()
            }
            result => result,
        }
    }
}

impl Storage for FileStorage {
    const BACKEND: Backend = Backend::File;

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> io::Result<()> {
        let offset = self.geometry.byte_offset(at);
        self.direct_or_buffered(|| self.file.read_exact_at(Block::bytes_mut(blocks), offset))
    }

    fn write(&self, at: BlockAddr, parts: &[&[Block]]) -> io::Result<()> {
        self.direct_or_buffered(|| write_parts(&self.file, self.geometry.byte_offset(at), parts))
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn release(&self, zone: ZoneId) -> io::Result<()> {
        punch(&self.file, &self.geometry, zone)
    }
}

pub(super) fn set_direct(file: &File, direct: bool) -> io::Result<()> {
    let mut flags = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?);
    flags.set(OFlag::O_DIRECT, direct);
    fcntl(file, FcntlArg::F_SETFL(flags))?;
    Ok(())
}

/// Writes all of `parts` in order, in as few system calls as the kernel allows.
pub(super) fn write_parts(file: &File, mut offset: u64, parts: &[&[Block]]) -> io::Result<()> {
    let filled = parts.iter().filter(|part| !part.is_empty());
    let mut slices: Vec<_> = filled.map(|part| IoSlice::new(Block::bytes(part))).collect();
    let mut rest = slices.as_mut_slice();
    while !rest.is_empty() {
        match pwritev(file, &rest[..rest.len().min(IOV_MAX)], offset as libc::off_t) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => {
                offset += written as u64;
                IoSlice::advance_slices(&mut rest, written);
            }
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Frees the storage under a zone, where the file system or device can.
pub(super) fn punch(file: &File, geometry: &Geometry, zone: ZoneId) -> io::Result<()> {
    let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let offset = geometry.byte_offset(zone.at(0));
    let bytes = u64::from(geometry.zone_size) * BLOCK_BYTES;
    if !file.metadata()?.file_type().is_block_device() {
        return fallocate_if_supported(file, mode, offset, bytes);
    }
    // A hole in a block device must read as zeros, which many drives that can discard do not offer.
    // SAFETY: the kernel reads two u64s.
    match unsafe { discard_range(file.as_raw_fd(), &[offset, bytes]) } {
        Ok(_) | Err(Errno::EOPNOTSUPP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// Reserves storage for a range and extends the file over it, where the file system can.
pub(super) fn preallocate(file: &File, offset: u64, bytes: u64) -> io::Result<()> {
    fallocate_if_supported(file, FallocateFlags::empty(), offset, bytes)
}

fn fallocate_if_supported(
    file: &File,
    mode: FallocateFlags,
    offset: u64,
    bytes: u64,
) -> io::Result<()> {
    loop {
        match fallocate(file, mode, offset as libc::off_t, bytes as libc::off_t) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => return Ok(()),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
}
