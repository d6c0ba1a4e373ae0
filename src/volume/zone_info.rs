//! Lists a volume's zones. The field names are the JSON keys of `zonal zones`.

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::units::{ZoneId, bytes_in};
use crate::zones::table::{Health, Role, Zone};

/// One zone. Ages are on the logical clock: the bytes that users have written since.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ZoneInfo {
    /// The number of the zone.
    pub zone: u32,
    /// `fast` or `hdd`. A volume's only device is `fast`.
    pub device: String,
    /// `free`, `anchor`, `journal`, `checkpoint`, `open`, `sealed`, `dead`, `read-only`, `offline`
    /// or `unused`.
    pub state: String,
    /// The class of the data, for a zone that holds any.
    pub class: Option<u8>,
    /// Since the zone was sealed or, if it is open, since it was opened.
    pub age_bytes: Option<u64>,
    /// Data that files still use.
    pub live_bytes: u64,
    /// Data that has been overwritten or deleted.
    pub dead_bytes: u64,
    /// The file data that the zone can hold.
    pub capacity_bytes: u64,
    /// How often the zone has been emptied.
    pub resets: u64,
}

impl Volume {
    /// Every zone, in order.
    pub fn zones(&self) -> Vec<ZoneInfo> {
        let anchor_writes = self.core.anchors.lock().newest.sequence;
        let zones = self.core.store.frozen_zones();
        let now = self.core.store.lock().now();
        let describe = |(id, zone): (ZoneId, &Zone)| {
            let since = match zone.role {
                Role::Open => Some(zone.opened),
                Role::Sealed | Role::Dead => Some(zone.sealed),
                _ => None,
            };
            ZoneInfo {
                zone: id.0,
                device: self.core.queue.tier(id).name().into(),
                state: state_name(zone).into(),
                class: since.map(|_| zone.class.0),
                age_bytes: since.map(|since| bytes_in(now.since(since))),
                live_bytes: bytes_in(zone.live),
                dead_bytes: bytes_in(zone.length - zone.live),
                capacity_bytes: bytes_in(self.core.layout.data_blocks),
                resets: if zone.role == Role::Anchor { anchor_writes } else { zone.resets.into() },
            }
        };
        zones.iter().map(describe).collect()
    }
}

fn state_name(zone: &Zone) -> &'static str {
    match (zone.health, zone.role) {
        (Health::Offline, _) => "offline",
        (Health::ReadOnly, _) => "read-only",
        (Health::Short, _) => "unused",
        (_, Role::Free) => "free",
        (_, Role::Anchor) => "anchor",
        (_, Role::Journal) => "journal",
        (_, Role::Checkpoint) => "checkpoint",
        (_, Role::Open) => "open",
        (_, Role::Sealed) => "sealed",
        (_, Role::Dead) => "dead",
    }
}
