//! A volume on the modelled drive.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use zonal::device::Geometry;
use zonal::{FileKind, Files, FormatOptions, Ino, NewInode, Options, Volume};

use crate::model::Drive;

pub const MIB: u64 = 1 << 20;
pub static DATA: [u8; MIB as usize] = [7; MIB as usize];

pub struct Rig {
    pub drive: Arc<Drive>,
    pub files: Files,
}

impl Rig {
    /// 256 zones of 4 MiB, on a drive that does not sleep yet.
    pub fn new(active_zones: u32) -> Result<Rig> {
        Rig::with_zones_of(4, active_zones)
    }

    pub fn with_zones_of(mebibytes: u32, active_zones: u32) -> Result<Rig> {
        let (max_open, max_active) = (active_zones, active_zones);
        let drive = Drive::new(Geometry {
            zones: 256,
            zone_size: mebibytes * 256,
            zone_capacity: mebibytes * 256,
            max_open,
            max_active,
        });
        Volume::format_device(drive.clone(), &FormatOptions::default())?;
        let files = Files::new(Volume::open_device(drive.clone(), &Options::default())?);
        Ok(Rig { files, drive })
    }

    pub fn volume(&self) -> &Volume {
        self.files.volume()
    }

    /// Runs `work` with the drive at its modelled speed.
    pub fn at_drive_speed<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.files.sync()?;
        self.drive.sleeps.store(true, Relaxed);
        let result = work();
        self.drive.sleeps.store(false, Relaxed);
        result
    }
}

pub fn create(volume: &Volume, name: &str) -> Result<Ino> {
    Ok(volume.create(Ino::ROOT, name.as_bytes(), &NewInode::new(FileKind::File, 0o644))?.ino)
}

pub fn fill(volume: &Volume, file: Ino, mebibytes: u64) -> Result<()> {
    Ok((0..mebibytes).try_for_each(|n| volume.write(file, n * MIB, &DATA))?)
}

/// Runs `work` on a thread for each item.
pub fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("no worker panics")).collect()
    })
}
