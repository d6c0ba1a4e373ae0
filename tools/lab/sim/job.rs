//! A simulation to run: its device and its policies.

use zonal::policy::placement::{Setup, by_name};

/// When GC runs.
#[derive(Clone, Copy, Debug)]
pub enum Space {
    /// The device has this many zones, open ones included, and GC runs when few are free.
    Zones(usize),
    /// The device has no end, and GC runs when this share of it is garbage.
    Threshold(f64),
}

impl Space {
    /// The device that `working_set` blocks fill to the share `fill`.
    pub fn filled(fill: f64, working_set: usize, zone_blocks: u32) -> Space {
        Space::Zones((working_set as f64 / fill / f64::from(zone_blocks)).round() as usize)
    }

    pub(super) fn zones(self) -> Option<usize> {
        match self {
            Space::Zones(zones) => Some(zones),
            Space::Threshold(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub zone_blocks: u32,
    pub space: Space,
    /// GC keeps this many zones of a fixed device free.
    pub free_zones: usize,
    /// Offers GC every sealed zone, however little garbage it has.
    pub offer_all: bool,
    pub prefill: bool,
    /// Writes of the workload that are not counted.
    pub warmup: u64,
    pub classes: Option<u8>,
    pub streams: u8,
    /// Limits a policy's sort buffer, in zones.
    pub sort_buffer: Option<u32>,
}

impl Config {
    pub const FREE_ZONES: usize = 2;
    pub const MAX_STREAMS: u8 = 32;

    pub fn new(zone_blocks: u32, space: Space) -> Config {
        Config {
            zone_blocks,
            space,
            free_zones: Config::FREE_ZONES,
            offer_all: false,
            prefill: false,
            warmup: 0,
            classes: None,
            streams: Config::MAX_STREAMS,
            sort_buffer: None,
        }
    }

    /// The least zones that hold `working_set` blocks with this many zones open.
    pub(super) fn zones_needed(&self, working_set: usize, streams: u8) -> usize {
        working_set.div_ceil(self.zone_blocks as usize) + usize::from(streams) + self.free_zones
    }

    /// Whether the device has room for all the open zones of this policy of the mount's.
    pub fn has_room_for(&self, placement: &str, working_set: usize) -> bool {
        let policy = by_name(placement, &self.setup(working_set));
        let streams = policy.map_or(0, |policy| policy.classes().min(self.streams));
        self.space.zones().is_none_or(|zones| zones >= self.zones_needed(working_set, streams))
    }

    pub(super) fn setup(&self, working_set: usize) -> Setup {
        let device_blocks = match self.space {
            Space::Zones(zones) => (zones as u64).saturating_mul(self.zone_blocks.into()),
            Space::Threshold(share) => (working_set as f64 / (1.0 - share)) as u64,
        };
        Setup {
            zone_blocks: self.zone_blocks,
            device_blocks,
            streams: self.streams,
            classes: self.classes,
        }
    }
}

/// One simulation to run.
#[derive(Clone, Debug)]
pub struct Job {
    pub placement: String,
    pub victim: String,
    pub config: Config,
}

impl Job {
    pub fn new(placement: &str, victim: &str, config: Config) -> Job {
        Job { placement: placement.into(), victim: victim.into(), config }
    }
}
