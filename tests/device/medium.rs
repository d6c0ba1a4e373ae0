//! Opening, locking, sizing and refusing image files.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::sys::stat::Mode;
use tempfile::TempDir;
use zonal::device::{Access, Backend, DeviceError, Geometry, Medium, OpenError};
use zonal::units::{BLOCK_BYTES, ZoneId};

use crate::test_medium::{Device, EMULATED, pattern, read};

fn image(bytes: u64, sparse: bool) -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("image");
    Medium::create(&path).unwrap().resize(bytes, sparse).unwrap();
    (directory, path)
}

fn open(path: &Path, access: Access) -> Result<Medium, OpenError> {
    Medium::open(path, access, None)
}

fn device(path: &Path, access: Access, backend: Backend) -> Device {
    Medium::open(path, access, Some(backend)).unwrap().into_device(EMULATED).unwrap()
}

fn allocated(path: &Path) -> u64 {
    fs::metadata(path).unwrap().blocks() * 512
}

#[test]
fn a_new_image_is_private_and_replaces_nothing() {
    let (_directory, path) = image(BLOCK_BYTES, true);
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert!(matches!(Medium::create(&path), Err(OpenError::Exists)));
    assert_eq!(fs::metadata(&path).unwrap().len(), BLOCK_BYTES);
}

#[test]
fn an_image_has_many_readers_or_one_writer_for_the_life_of_its_device() {
    let (_directory, path) = image(EMULATED.bytes(), true);
    let readers = [open(&path, Access::Read).unwrap(), open(&path, Access::Read).unwrap()];
    assert!(matches!(open(&path, Access::Write), Err(OpenError::Busy)));
    drop(readers);
    for backend in [Backend::File, Backend::Pmem] {
        let _writer = device(&path, Access::Write, backend);
        assert!(matches!(open(&path, Access::Read), Err(OpenError::Busy)));
        assert!(matches!(open(&path, Access::Write), Err(OpenError::Busy)));
    }
}

#[test]
fn what_is_not_storage_is_refused_by_name_without_blocking() {
    let directory = tempfile::tempdir().unwrap();
    let (fifo, socket) = (directory.path().join("fifo"), directory.path().join("socket"));
    nix::unistd::mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    let _listener = UnixListener::bind(&socket).unwrap();
    let cases = [
        (directory.path(), "a directory"),
        (&fifo, "a FIFO"),
        (&socket, "a socket"),
        (Path::new("/dev/null"), "a character device"),
        (&directory.path().join("missing"), "no such file"),
    ];
    for (path, cause) in cases {
        for access in [Access::Read, Access::Write] {
            let message = open(path, access).err().unwrap().to_string();
            assert!(message.contains(cause) && message.contains("; "), "{message}");
        }
    }
}

#[test]
fn an_image_is_not_a_zoned_device() {
    let (_directory, path) = image(BLOCK_BYTES, true);
    let refusal = Medium::open(&path, Access::Read, Some(Backend::Zbd));
    assert!(matches!(refusal, Err(OpenError::WrongBackend { asked: "zbd", .. })));
    assert_eq!(open(&path, Access::Read).unwrap().geometry(), None);
}

#[test]
fn resizing_preallocates_unless_sparse_and_a_failure_keeps_the_length() {
    let (_directory, path) = image(8 << 20, true);
    assert!(allocated(&path) < 1 << 20);
    let mut medium = open(&path, Access::Write).unwrap();
    medium.resize(16 << 20, false).unwrap();
    assert!(allocated(&path) >= 16 << 20);
    for (absurd, sparse) in [(1 << 60, false), (u64::MAX, false), (u64::MAX, true)] {
        medium.resize(absurd, sparse).unwrap_err();
        assert_eq!([medium.bytes(), fs::metadata(&path).unwrap().len()], [16 << 20; 2]);
    }
    medium.resize(4 << 20, false).unwrap();
    assert_eq!([medium.bytes(), fs::metadata(&path).unwrap().len()], [4 << 20; 2]);
}

#[test]
fn one_byte_anywhere_makes_an_image_not_blank() {
    let bytes = (1 << 40) + 100;
    let (_directory, path) = image(bytes, true);
    let file = File::options().write(true).open(&path).unwrap();
    let is_blank = || open(&path, Access::Read).unwrap().is_blank().unwrap();
    file.write_all_at(&vec![0; 3 << 20], 0).unwrap();
    for offset in [0, (3 << 20) - 1, 123_456_789_012, bytes - 1] {
        assert!(is_blank(), "written zeros are not data");
        file.write_all_at(&[1], offset).unwrap();
        assert!(!is_blank(), "byte {offset}");
        file.write_all_at(&[0], offset).unwrap();
    }
    let (_directory, empty) = image(0, false);
    assert!(open(&empty, Access::Read).unwrap().is_blank().unwrap());
}

#[test]
fn a_short_image_or_an_impossible_geometry_is_refused() {
    let (_directory, path) = image(EMULATED.bytes() - 1, true);
    let divide = |geometry| open(&path, Access::Write).unwrap().into_device(geometry).err();
    assert!(matches!(divide(EMULATED), Some(OpenError::Truncated { .. })));
    for impossible in [
        Geometry { zones: 0, ..EMULATED },
        Geometry { zone_capacity: 0, ..EMULATED },
        Geometry { zone_size: EMULATED.zone_capacity - 1, ..EMULATED },
        Geometry { zones: u32::MAX, zone_size: u32::MAX, ..EMULATED },
    ] {
        assert!(matches!(divide(impossible), Some(OpenError::Geometry(_))), "{impossible:?}");
    }
    let medium = open(&path, Access::Read).unwrap();
    for offset in [EMULATED.bytes() - BLOCK_BYTES, u64::MAX - 4095] {
        assert_eq!(medium.peek(offset).err().unwrap().kind(), ErrorKind::UnexpectedEof);
    }
}

#[test]
fn the_file_and_pmem_backends_write_the_same_image() {
    let (zone, data) = (ZoneId(7), pattern(1, 6));
    let images = [Backend::File, Backend::Pmem].map(|backend| {
        let (_directory, path) = image(EMULATED.bytes(), true);
        let writer = device(&path, Access::Write, backend);
        writer.reset(zone).unwrap();
        writer.append(zone.at(0), &[&data]).unwrap();
        writer.flush().unwrap();
        drop(writer);
        let peeked = open(&path, Access::Read).unwrap().peek(EMULATED.byte_offset(zone.at(2)));
        assert!(peeked.unwrap() == data[2]);
        fs::read(&path).unwrap()
    });
    assert!(images[0] == images[1]);
}

#[test]
fn a_reset_leaves_the_storage_and_a_discard_frees_it() {
    for backend in [Backend::File, Backend::Pmem] {
        let (_directory, path) = image(EMULATED.bytes(), true);
        let (device, zone) = (device(&path, Access::Write, backend), ZoneId(3));
        device.reset(zone).unwrap();
        assert!(allocated(&path) < 1 << 20);
        device.append(zone.at(0), &[&pattern(2, 1024)]).unwrap();
        device.flush().unwrap();
        device.reset(zone).unwrap();
        assert!(allocated(&path) >= 4 << 20);
        device.discard(zone).unwrap();
        assert!(allocated(&path) < 1 << 20);
    }
}

#[test]
fn a_device_opened_for_reading_cannot_be_changed() {
    let (_directory, path) = image(EMULATED.bytes(), true);
    for backend in [Backend::File, Backend::Pmem] {
        let (device, zone) = (device(&path, Access::Read, backend), ZoneId(0));
        device.resume(zone.at(1)).unwrap();
        let append = device.append(zone.at(1), &[&pattern(3, 1)]);
        for result in [append, device.reset(zone), device.finish(zone), device.discard(zone)] {
            let Err(DeviceError::Io(error)) = result else { panic!("{result:?}") };
            assert_eq!(error.kind(), ErrorKind::ReadOnlyFilesystem);
        }
        device.flush().unwrap();
        assert!(read(&*device, zone.at(0), 2).iter().all(|block| block.0 == [0; 4096]));
    }
}

#[test]
fn reading_an_image_that_was_cut_short_in_use_is_an_error() {
    for backend in [Backend::File, Backend::Pmem] {
        let (_directory, path) = image(EMULATED.bytes(), true);
        let device = device(&path, Access::Write, backend);
        File::options().write(true).open(&path).unwrap().set_len(BLOCK_BYTES).unwrap();
        let result = device.read(ZoneId(0).at(0), &mut pattern(4, 2));
        assert!(matches!(result, Err(DeviceError::Io(_))));
    }
}
