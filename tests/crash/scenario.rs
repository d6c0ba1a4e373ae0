//! The device, options and workload that a seed stands for.

use std::sync::Arc;

use fastrand::Rng;
use zonal::device::Geometry;
use zonal::device::sim::{Media, SimDevice};
use zonal::format::summary::ZoneLayout;
use zonal::{FileKind, Ino, NewInode, Options};

use crate::common::model::Model;
use crate::common::sim::{self, Devices, MEDIA, limited};
use crate::common::workload::Workload;
use crate::history::{Expected, home};

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub geometry: Geometry,
    pub media: Media,
    /// Whether the later zones are a hard disk's.
    pub pair: bool,
    pub placement: &'static str,
    pub discard: bool,
    /// With more than one, the volume's background threads run too.
    pub writers: usize,
    /// About how large a file gets, as a divisor of the volume's capacity.
    pub file_share: u64,
    /// Whether the first writer takes snapshots. If it is alone, it rolls back and receives too.
    pub snapshots: bool,
    /// The zones of the device that the volume starts without, and may grow over.
    pub spare_zones: u32,
}

impl Scenario {
    /// Zones are tiny, so that a few dozen actions seal some, collect some and move the journal on.
    pub fn small(media: Media) -> Scenario {
        let geometry = limited(40, 16, 0);
        Scenario {
            geometry,
            media,
            pair: false,
            placement: "bit",
            discard: false,
            writers: 1,
            file_share: 6,
            snapshots: false,
            spare_zones: 0,
        }
    }

    /// Seeds take turns at the media, the limits on active zones, the policies and the writers.
    pub fn of(seed: u64) -> Scenario {
        let mut rng = Rng::with_seed(seed);
        let geometry = match seed / 2 % 4 {
            0 => limited(64, 8, 6),
            1 => limited(44, 13, 4),
            2 if rng.u8(..8) == 0 => limited(28, 64, 0),
            2 => limited(36, 16, 0),
            _ => limited(68, 9, 6),
        };
        Scenario {
            geometry,
            placement: ["bit", "mdc", "sepbit"][(seed % 3) as usize],
            discard: rng.u8(..3) == 0,
            writers: if seed % 5 == 4 { 3 } else { 1 },
            file_share: [2, 6, 12][rng.usize(..3)],
            ..Scenario::small(MEDIA[(seed % 2) as usize])
        }
    }

    /// The same on two devices, with a few more zones to pay for the second.
    pub fn paired(self) -> Scenario {
        let geometry = Geometry { zones: self.geometry.zones + 16, ..self.geometry };
        Scenario { geometry, pair: true, ..self }
    }

    /// The same as [`Scenario::of`] with snapshots. Some seeds have two devices, and some grow.
    pub fn with_snapshots(seed: u64) -> Scenario {
        let scenario = Scenario { snapshots: true, ..Scenario::of(seed) };
        match seed % 7 {
            0 | 1 => scenario.paired(),
            2..5 => Scenario { spare_zones: 24, ..scenario },
            _ => scenario,
        }
    }

    /// A volume with an empty directory for each writer, and what it must be found to hold.
    pub fn format(&self) -> (Arc<SimDevice>, Expected) {
        let devices = if self.pair { Devices::Two } else { Devices::One };
        let whole = Geometry { zones: self.geometry.zones + self.spare_zones, ..self.geometry };
        let device = match self.spare_zones {
            0 => devices(self.media).formatted(whole),
            _ => sim::partly_formatted(self.geometry.zones, whole, self.media, b""),
        };
        let volume = sim::open(&device, &self.options(0));
        for writer in 0..self.writers {
            let (name, new) =
                (format!("writer{writer}"), NewInode::new(FileKind::Directory, 0o755));
            assert_eq!(volume.create(Ino::ROOT, name.as_bytes(), &new).unwrap().ino, home(writer));
        }
        volume.close().unwrap();
        (device.reopen(), Expected::exactly(&vec![Model::default(); self.writers]))
    }

    /// Options under which no background threads run.
    pub fn options(&self, seed: u64) -> Options {
        let mut options = sim::seeded(seed);
        (options.placement, options.discard) = (self.placement.into(), self.discard);
        options
    }

    pub fn workload(&self, seed: u64, capacity_bytes: u64) -> Workload {
        let longest = ZoneLayout::new(self.geometry.zone_capacity).data_blocks - 2;
        let file_bytes = capacity_bytes / self.file_share / self.writers as u64;
        Workload::new(seed, file_bytes, u64::from(longest) * 4096)
    }
}
