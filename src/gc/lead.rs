//! How many zones earlier than usual GC starts.
//!
//! A zone that GC has emptied is free only after two commits. On a slow drive several victims are
//! on that way at once, and if few zones are spare, writers wait while the drive is idle. Starting
//! earlier cures that, but leaves less garbage in each victim. So GC leads only while many victims
//! keep a writer waiting, and by little.

use std::time::Duration;

/// A shorter wait for emptied zones is not worth any copying.
const LONG_WAIT: Duration = Duration::from_millis(20);
/// A victim raises the pressure by this if a writer had a long wait, and otherwise lowers it by one.
const RISE: u64 = 15;
const PRESSURE_PER_ZONE: u64 = 64;
const MOST_ZONES: u64 = 4;
/// The lead takes at most this part of the volume's garbage, which bounds the extra copying.
const GARBAGE_DIVISOR: u64 = 16;

#[derive(Default)]
pub struct Lead {
    pressure: u64,
    /// Whether there has been a long wait since the last victim.
    long_wait: bool,
}

impl Lead {
    pub fn zones(&self) -> u64 {
        self.pressure / PRESSURE_PER_ZONE
    }

    /// Notes that a writer has waited for emptied zones to become free.
    pub fn writer_waited(&mut self, time: Duration) {
        self.long_wait |= time >= LONG_WAIT;
    }

    /// Notes that GC has emptied a zone, and that the sealed zones hold this many zones of garbage.
    pub fn victim_emptied(&mut self, garbage_zones: u64) {
        let most = (garbage_zones / GARBAGE_DIVISOR).min(MOST_ZONES);
        let pressure = match std::mem::take(&mut self.long_wait) {
            true => self.pressure + RISE,
            false => self.pressure.saturating_sub(1),
        };
        self.pressure = pressure.min((most + 1) * PRESSURE_PER_ZONE - 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The greatest lead during 500 victims, of which one in `period` keeps a writer waiting.
    fn greatest(lead: &mut Lead, period: u64, millis: u64, garbage_zones: u64) -> u64 {
        let after_victim = |victim| {
            if victim % period == 0 {
                lead.writer_waited(Duration::from_millis(millis));
            }
            lead.victim_emptied(garbage_zones);
            lead.zones()
        };
        (0..500).map(after_victim).max().unwrap()
    }

    #[test]
    fn short_or_rare_waits_give_no_lead() {
        assert_eq!(greatest(&mut Lead::default(), 1, 19, 1000), 0);
        assert_eq!(greatest(&mut Lead::default(), 16, 1000, 1000), 0);
    }

    #[test]
    fn the_lead_is_bounded_by_the_garbage_and_ends_with_the_waits() {
        for (garbage_zones, most) in [(15, 0), (40, 2), (1000, 4)] {
            let mut lead = Lead::default();
            assert_eq!(greatest(&mut lead, 2, 20, garbage_zones), most);
            greatest(&mut lead, 1, 0, garbage_zones);
            assert_eq!(lead.zones(), 0);
        }
    }
}
