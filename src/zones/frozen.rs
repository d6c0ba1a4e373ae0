//! The zone table as it was at one moment. It needs no lock, so it suits going through all zones.

use super::chunked::Chunked;
use super::table::{Health, Role, Zone, ZoneTable};
use crate::format::op::{ZoneRecord, ZoneState};
use crate::format::summary::ZoneLayout;
use crate::policy::ZoneView;
use crate::units::ZoneId;

pub struct FrozenZones {
    zones: Chunked<Zone>,
    layout: ZoneLayout,
}

impl FrozenZones {
    /// This is cheap, since the copy shares memory with the table until that changes.
    pub fn of(table: &ZoneTable) -> FrozenZones {
        FrozenZones { zones: table.begin_scan().clone(), layout: table.layout }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ZoneId, &Zone)> {
        (0..).map(ZoneId).zip(self.zones.iter())
    }

    /// The zones that GC could empty and use again: those that are sealed and have not failed.
    pub fn collectable(&self) -> impl Iterator<Item = ZoneView> {
        let sealed = self
            .iter()
            .filter(|(_, zone)| (zone.role, zone.health) == (Role::Sealed, Health::Good));
        sealed.map(|(id, zone)| zone.view(id, self.layout))
    }

    /// What a checkpoint holds of the table.
    pub fn records(&self) -> impl Iterator<Item = ZoneRecord> {
        let record = |(id, zone): (ZoneId, &Zone)| {
            let Zone {
                resets,
                class,
                length,
                live,
                opened,
                sealed,
                last_death,
                update_estimate,
                ..
            } = *zone;
            let state = match zone.role {
                Role::Open => ZoneState::Open,
                Role::Sealed => ZoneState::Sealed { summary: zone.summary },
                _ => ZoneState::Free,
            };
            let (zone, class) = (id, class.0);
            ZoneRecord {
                zone,
                state,
                resets,
                class,
                length,
                live,
                opened,
                sealed,
                last_death,
                update_estimate,
            }
        };
        self.iter().filter(|(_, zone)| zone.resets > 0).map(record)
    }
}

impl std::ops::Index<ZoneId> for FrozenZones {
    type Output = Zone;

    fn index(&self, id: ZoneId) -> &Zone {
        &self.zones[id.index()]
    }
}
