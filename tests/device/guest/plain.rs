//! Ordinary block devices, DAX files, and images on a host that runs out of space.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use zonal::device::{Access, Backend, DeviceError, Medium, OpenError};
use zonal::units::ZoneId;

use crate::test_medium::{PathMedium, TestMedium, pattern, read};

pub fn a_large_disk_is_sampled_and_held_exclusively(path: &Path) {
    let mut medium = Medium::open(path, Access::Write, None).unwrap();
    assert!(matches!(Medium::open(path, Access::Read, None), Err(OpenError::Busy)));
    assert!(medium.resize(1 << 20, true).is_err() && medium.geometry().is_none());
    assert!(medium.is_blank().unwrap());
    let (disk, bytes) = (File::options().write(true).open(path).unwrap(), medium.bytes());
    for (offset, length) in [(510, 1), (bytes - 1, 1), (bytes / 16, 16 << 20)] {
        disk.write_all_at(&vec![1; length], offset).unwrap();
        assert!(!medium.is_blank().unwrap(), "{length} bytes at {offset}");
        disk.write_all_at(&vec![0; length], offset).unwrap();
    }
}

pub fn a_discard_reaches_the_disk(tested: &mut PathMedium) {
    let stat = Path::new("/sys/block").join(tested.path.file_name().unwrap()).join("stat");
    let discarded_sectors = || -> u32 {
        fs::read_to_string(&stat).unwrap().split_whitespace().nth(13).unwrap().parse().unwrap()
    };
    let (device, before) = (tested.open(), discarded_sectors());
    device.discard(ZoneId(3)).unwrap();
    assert_eq!(discarded_sectors() - before, device.geometry().zone_size * 8);
}

/// The image is sparse, on a file system with room for one zone and not for two.
pub fn a_full_host_is_an_error_and_not_a_signal(tested: &mut PathMedium) {
    for backend in [Backend::File, Backend::Pmem] {
        tested.backend = Some(backend);
        let (device, first, second) = (tested.open_empty(), ZoneId(1), ZoneId(2));
        let data = pattern(2, device.geometry().zone_capacity);
        device.append(first.at(0), &[&data]).unwrap();
        let Err(DeviceError::Io(error)) = device.append(second.at(0), &[&data]) else { panic!() };
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        device.discard(first).unwrap();
        device.append(second.at(0), &[&data]).unwrap();
        assert!(read(&*device, second.at(0), data.len() as u32) == data);
        device.discard(second).unwrap();
    }
}

/// A child commits under strict seccomp, where any call but read, write or exit is fatal.
pub fn dax_commits_make_no_system_call(tested: &mut PathMedium) {
    let (zone, data) = (ZoneId(4), pattern(1, 64));
    // SAFETY: this process has one thread.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            // A child does not inherit the device's mapping.
            let device = tested.open_empty();
            // The first write allocates the zone in a sparse image.
            device.append(zone.at(0), &[&data[..1]]).unwrap();
            // SAFETY: the request takes no pointer.
            let confined = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) };
            let committed = (1..).zip(data[1..].chunks(1)).all(|(offset, block)| {
                device.append(zone.at(offset), &[block]).and_then(|()| device.flush()).is_ok()
            });
            // SAFETY: this ends the child. The usual exit_group is forbidden to it.
            unsafe { libc::syscall(libc::SYS_exit, i32::from(confined != 0 || !committed)) };
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 0));
        }
    }
    tested.backend = Some(Backend::File);
    assert!(read(&*tested.open(), zone.at(0), 64) == data);
}
