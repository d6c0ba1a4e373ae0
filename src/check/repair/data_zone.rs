//! A data zone in a draft.

use std::ops::Range;

use crate::format::op::{Owner, ZoneRecord, ZoneState};
use crate::units::{Clock, ZoneId};

/// What is known of a data zone.
pub struct DataZone {
    pub record: ZoneRecord,
    /// By offset, as far as checkpoints and commits gave them.
    pub owners: Vec<Owner>,
    /// The blocks that lost commits appended.
    pub unexplained: Vec<Range<u32>>,
}

impl DataZone {
    pub fn new(zone: ZoneId, state: ZoneState, resets: u32, now: Clock) -> DataZone {
        let (class, length, live, update_estimate) = Default::default();
        let (opened, sealed, last_death) = (now, now, now);
        let record = ZoneRecord {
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
        };
        DataZone { record, owners: Vec::new(), unexplained: Vec::new() }
    }

    /// Lengthens the zone over blocks that no known operation appended.
    pub fn skip_to(&mut self, length: u32) {
        if self.record.length < length {
            self.unexplained.push(self.record.length..length);
            self.record.length = length;
        }
    }
}
