//! Volumes on the simulated device.

use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Geometry, ZonedDevice};
use zonal::volume::Compaction;
use zonal::{FileKind, FormatOptions, Ino, NewInode, Options, Volume, check};

pub const MEDIA: [Media; 2] = [Media::Zoned, Media::Emulated];

/// What a volume is on: one device of a medium, or two that lose their caches independently.
#[derive(Clone, Copy, Debug)]
pub enum Devices {
    One(Media),
    Two(Media),
}

pub const DEVICES: [Devices; 4] = [
    Devices::One(Media::Zoned),
    Devices::One(Media::Emulated),
    Devices::Two(Media::Zoned),
    Devices::Two(Media::Emulated),
];

impl Devices {
    /// Of two devices, the fast one has 9 in 20 of the zones.
    pub fn blank(self, geometry: Geometry) -> Arc<SimDevice> {
        match self {
            Devices::One(media) => SimDevice::new(geometry, media),
            Devices::Two(media) => pair(geometry, geometry.zones * 9 / 20, media),
        }
    }

    pub fn formatted(self, geometry: Geometry) -> Arc<SimDevice> {
        format(&self.blank(geometry))
    }
}

/// Each kind of medium for every other seed.
pub fn media(seed: u64) -> Media {
    if seed.is_multiple_of(2) { Media::Zoned } else { Media::Emulated }
}

/// `zones` zones of `zone_size` blocks, with no limits.
pub fn geometry(zones: u32, zone_size: u32) -> Geometry {
    Geometry { zones, zone_size, zone_capacity: zone_size, max_open: 0, max_active: 0 }
}

/// `zones` zones that hold `capacity` blocks, of which `active` may be active.
pub fn limited(zones: u32, capacity: u32, active: u32) -> Geometry {
    let geometry = geometry(zones, capacity.next_power_of_two().max(16));
    Geometry { zone_capacity: capacity, max_open: active, max_active: active, ..geometry }
}

pub fn formatted(geometry: Geometry, media: Media) -> Arc<SimDevice> {
    format(&SimDevice::new(geometry, media))
}

/// A device with a new volume on its first `zones` zones, so that the volume can grow.
pub fn partly_formatted(
    zones: u32,
    geometry: Geometry,
    media: Media,
    label: &[u8],
) -> Arc<SimDevice> {
    let (small, large) =
        (SimDevice::new(Geometry { zones, ..geometry }, media), SimDevice::new(geometry, media));
    let mut options = FormatOptions::default();
    (options.seed, options.label) = (Some(1), label.into());
    Volume::format_device(small.clone(), &options).unwrap();
    for blocks in small.written_blocks().chunk_by(|a, b| a.zone == b.zone) {
        let contents: Vec<_> = blocks.iter().map(|&at| small.peek(at)).collect();
        large.reset(blocks[0].zone).unwrap();
        large.append(blocks[0], &[&contents]).unwrap();
        large.finish(blocks[0].zone).unwrap();
    }
    large
}

/// A fast device with `fast_zones` of the zones, and a hard disk with the rest.
pub fn pair(geometry: Geometry, fast_zones: u32, media: Media) -> Arc<SimDevice> {
    let with = |zones| Geometry { zones, ..geometry };
    SimDevice::pair(with(fast_zones), with(geometry.zones - fast_zones), media)
}

pub fn format(device: &Arc<SimDevice>) -> Arc<SimDevice> {
    let mut options = FormatOptions::default();
    (options.seed, options.root_owner) = (Some(1), (0, 0));
    Volume::format_device(device.attach(), &options).unwrap();
    device.reopen()
}

/// Options under which the same calls give the same I/O, since no background threads run.
pub fn seeded(seed: u64) -> Options {
    let mut options = Options::default();
    (options.seed, options.cache_bytes) = (Some(seed), 64 << 10);
    options
}

#[track_caller]
pub fn open(device: &Arc<SimDevice>, options: &Options) -> Volume {
    Volume::open_device(device.attach(), options).unwrap()
}

/// Ends a volume cleanly, or as a crash would once everything is confirmed.
pub fn end(volume: Volume, device: &SimDevice, cleanly: bool) -> Arc<SimDevice> {
    if cleanly { volume.close() } else { volume.confirm() }.unwrap();
    volume.abandon();
    device.reopen()
}

/// Requires fsck to find the volume and all its data clean, and no zone rule to have been broken.
#[track_caller]
pub fn assert_clean(device: &SimDevice) {
    let report = check::check(device.reopen().attach(), Some(&mut |_, _| {})).unwrap();
    assert!(report.problems.is_empty() && report.damaged_files.is_empty(), "{report:#?}");
    assert_eq!(device.counts().rejected, 0);
}

/// Creates an empty file in the root directory.
#[track_caller]
pub fn new_file(volume: &Volume, name: &str) -> Ino {
    volume.create(Ino::ROOT, name.as_bytes(), &NewInode::new(FileKind::File, 0o644)).unwrap().ino
}

pub fn contents(volume: &Volume, ino: Ino) -> zonal::Result<Vec<u8>> {
    let mut bytes = vec![0; volume.attr(ino)?.size as usize];
    assert_eq!(volume.read(ino, 0, &mut bytes)?, bytes.len());
    Ok(bytes)
}

/// Empties the zones with at least this much garbage, as `zonal gc` does.
pub fn compact(volume: &Volume, min_garbage_percent: u8) {
    let mut next = Some(Compaction { min_garbage_percent, sealed_by: None });
    while let Some(goal) = next {
        next = volume.compact(goal).unwrap().next;
    }
}
