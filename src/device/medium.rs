//! Opening and locking a path, and choosing the backend for it.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::file::{self, FileStorage};
use super::pmem::{self, PmemStorage};
use super::ruled::Ruled;
use super::rules::Rules;
use super::zbd::Drive;
use super::{Access, Backend, Geometry, OpenError, ZonedDevice, blank, host, image, sysfs};
use crate::units::{BLOCK_BYTES, Block};

enum Kind {
    Image,
    BlockDevice,
    Zoned(Drive),
}

impl Kind {
    fn backend(&self, file: &File, asked: Option<Backend>) -> Result<Backend, OpenError> {
        let (suitable, medium): (&[Backend], _) = match self {
            Kind::Image if pmem::is_synchronous(file) => {
                (&[Backend::Pmem, Backend::File], "a DAX file")
            }
            Kind::Image => (&[Backend::File, Backend::Pmem], "an image file"),
            Kind::BlockDevice => (&[Backend::File], "a block device without zones"),
            Kind::Zoned(_) => (&[Backend::Zbd], "a zoned device"),
        };
        match asked.unwrap_or(suitable[0]) {
            backend if suitable.contains(&backend) => Ok(backend),
            backend => Err(OpenError::WrongBackend { asked: backend.name(), medium }),
        }
    }
}

/// An opened and locked image file, block device or DAX file, whose geometry may be unknown yet.
pub struct Medium {
    file: File,
    access: Access,
    kind: Kind,
    backend: Backend,
    bytes: u64,
}

impl Medium {
    /// Opens `path` without waiting for anything. `backend` overrides detection.
    pub fn open(
        path: &Path,
        access: Access,
        backend: Option<Backend>,
    ) -> Result<Medium, OpenError> {
        // Merely opening a FIFO or a character device can have effects, so look first.
        let exclusive = if is_block_device(&fs::metadata(path)?)? { libc::O_EXCL } else { 0 };
        let file = OpenOptions::new()
            .read(true)
            .write(access == Access::Write)
            .custom_flags(exclusive | libc::O_NONBLOCK | libc::O_NOCTTY)
            .open(path)?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::empty())).map_err(io::Error::from)?;
        Medium::new(file, access, backend)
    }

    /// Opens `path` to read its superblock, even if it is a block device that someone is using.
    pub fn open_to_identify(path: &Path) -> Result<Medium, OpenError> {
        is_block_device(&fs::metadata(path)?)?;
        Medium::new(File::open(path)?, Access::Read, None)
    }

    /// Creates an empty image file that only its owner can read.
    pub fn create(path: &Path) -> Result<Medium, OpenError> {
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        // The volume's promises are void if a power cut can take the image's name.
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        if let Ok(directory) = File::open(parent.unwrap_or(Path::new("."))) {
            directory.sync_all()?;
        }
        Medium::new(file, Access::Write, None)
    }

    fn new(mut file: File, access: Access, asked: Option<Backend>) -> Result<Medium, OpenError> {
        let metadata = file.metadata()?;
        let locked = match access {
            Access::Write if metadata.is_file() => file.try_lock(),
            _ => file.try_lock_shared(),
        };
        let bytes = file.seek(SeekFrom::End(0))?;
        let kind = if is_block_device(&metadata)? {
            // O_EXCL already keeps other users out. The lock only shows who has the device, and it
            // is shared because udev puts off every event of a disk that is locked exclusively.
            check_block_device(&file, access)?;
            file::set_direct(&file, true)?;
            Drive::probe(&file, bytes, access)?.map_or(Kind::BlockDevice, Kind::Zoned)
        } else {
            locked.map_err(io::Error::from)?;
            if let Some(device) = sysfs::loop_device_over(&metadata) {
                return Err(OpenError::LoopAttached(device));
            }
            Kind::Image
        };
        let backend = kind.backend(&file, asked)?;
        Ok(Medium { file, access, kind, backend, bytes })
    }

    /// Sets an image file's length, and reserves its storage unless `sparse`. A failure leaves the
    /// old length.
    pub fn resize(&mut self, bytes: u64, sparse: bool) -> io::Result<()> {
        if !self.is_image() {
            return Err(io::Error::other("only an image file can be resized"));
        }
        image::resize(&self.file, bytes, sparse).map(|()| self.bytes = bytes)
    }

    /// Empties an image file on btrfs and has it overwritten in place from then on. Its preallocated
    /// space would otherwise serve only once, and a full host would fail the volume.
    pub fn stop_copy_on_write(&mut self) -> io::Result<()> {
        self.resize(0, true)?;
        if let Err(error) = host::stop_copy_on_write(&self.file) {
            log::warn!("the image stays copy-on-write ({error}); keep free space on its btrfs");
        }
        Ok(())
    }

    pub fn is_copy_on_write(&self) -> bool {
        self.is_image() && host::is_copy_on_write(&self.file)
    }

    /// Whether this is a file inside a mounted Zonal volume.
    pub fn is_inside_a_volume(&self) -> bool {
        self.is_image() && host::is_zonal(&self.file)
    }

    pub fn is_image(&self) -> bool {
        matches!(self.kind, Kind::Image)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The geometry of a real zoned device.
    pub fn geometry(&self) -> Option<Geometry> {
        match &self.kind {
            Kind::Zoned(drive) => Some(drive.geometry),
            Kind::Image | Kind::BlockDevice => None,
        }
    }

    /// Reads the block at an aligned offset. Past the end, the error is `UnexpectedEof`.
    pub fn peek(&self, byte_offset: u64) -> io::Result<Block> {
        if byte_offset.saturating_add(BLOCK_BYTES) > self.bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut block = Block::ZERO;
        self.file.read_exact_at(&mut block.0, byte_offset)?;
        Ok(block)
    }

    /// Whether the block at an offset can be written in place, as all but a sequential zone's can.
    pub fn can_overwrite(&self, byte_offset: u64) -> bool {
        match &self.kind {
            Kind::Zoned(drive) => drive.is_conventional(byte_offset),
            Kind::Image | Kind::BlockDevice => true,
        }
    }

    /// Zeroes the block at an aligned offset, where it can be overwritten.
    pub fn erase(&self, byte_offset: u64) -> io::Result<()> {
        self.file.write_all_at(Block::bytes(&Block::zeroed_vec(1)), byte_offset)
    }

    /// Whether the medium holds no data, recognised or not. A large block device is sampled.
    pub fn is_blank(&self) -> io::Result<bool> {
        match &self.kind {
            Kind::Image => blank::image(&self.file, self.bytes),
            Kind::BlockDevice => blank::device(&self.file, 0..self.bytes),
            Kind::Zoned(drive) => drive.is_blank(&self.file),
        }
    }

    /// Divides a medium into the zones that it was formatted with. A zoned drive keeps its own.
    pub fn into_formatted_device(
        self,
        recorded: Geometry,
    ) -> Result<Arc<dyn ZonedDevice>, OpenError> {
        let geometry = self.geometry().unwrap_or(recorded);
        self.into_device(geometry)
    }

    /// Divides the medium into zones. The lock lasts as long as the device.
    pub fn into_device(self, geometry: Geometry) -> Result<Arc<dyn ZonedDevice>, OpenError> {
        let Medium { file, access, kind, backend, bytes } = self;
        let needs = span(&geometry)?;
        if let Kind::Zoned(drive) = kind {
            return Ok(Arc::new(drive.into_device(file, geometry, access)?));
        }
        if needs > bytes {
            return Err(OpenError::Truncated { has: bytes, needs });
        }
        let rules = Rules::emulated(&geometry);
        Ok(if backend == Backend::Pmem {
            Arc::new(Ruled::new(PmemStorage::new(file, geometry, access)?, geometry, access, rules))
        } else {
            Arc::new(Ruled::new(FileStorage::new(file, geometry), geometry, access, rules))
        })
    }
}

nix::ioctl_read_bad!(is_read_only, nix::request_code_none!(0x12, 94), libc::c_int);
nix::ioctl_read_bad!(sector_size, libc::BLKSSZGET, libc::c_int);

/// Refuses a block device that would open and then fail every write.
fn check_block_device(file: &File, access: Access) -> Result<(), OpenError> {
    let (mut read_only, mut sector) = (0, 0);
    // SAFETY: each request writes one int.
    unsafe {
        is_read_only(file.as_raw_fd(), &mut read_only).map_err(io::Error::from)?;
        sector_size(file.as_raw_fd(), &mut sector).map_err(io::Error::from)?;
    }
    if sector as u64 > BLOCK_BYTES {
        return Err(OpenError::SectorSize(sector as u64));
    }
    if read_only != 0 && access == Access::Write {
        return Err(OpenError::WriteProtected);
    }
    Ok(())
}

/// The bytes that a geometry spans, which may come from a forged superblock.
fn span(geometry: &Geometry) -> Result<u64, OpenError> {
    let Geometry { zones, zone_size, zone_capacity, .. } = *geometry;
    let sound = zones > 0 && (1..=zone_size).contains(&zone_capacity);
    let bytes = (u64::from(zones) * u64::from(zone_size)).checked_mul(BLOCK_BYTES);
    bytes.filter(|_| sound).ok_or_else(|| {
        OpenError::Geometry(format!(
            "{zones} zones of {zone_size} blocks cannot hold {zone_capacity} blocks each; \
             choose a capacity between one block and the zone size"
        ))
    })
}

/// Tells a block device from an image file, and refuses all else.
fn is_block_device(metadata: &Metadata) -> Result<bool, OpenError> {
    match metadata.file_type() {
        kind if kind.is_file() => Ok(false),
        kind if kind.is_block_device() => Ok(true),
        kind if kind.is_dir() => Err(OpenError::NotStorage("a directory")),
        kind if kind.is_fifo() => Err(OpenError::NotStorage("a FIFO")),
        kind if kind.is_socket() => Err(OpenError::NotStorage("a socket")),
        _ if sysfs::is_device_dax(metadata) => Err(OpenError::DeviceDax),
        _ => Err(OpenError::NotStorage("a character device")),
    }
}
