//! Keeps a few free zones reset ahead of their use, so that no commit waits for a reset.

use crate::device::queue::Queue;
use crate::units::ZoneId;
use crate::zones::table::ZoneTable;

/// The free zones that are kept reset. The others keep their contents, which fsck may want.
const RESET_AHEAD: usize = 4;
/// Large writes wait for a reset while fewer than this are blank.
const LEAST_BLANK: usize = 2;
/// The free zones that are searched for one whose reset has ended.
const SEARCHED: usize = 32;

/// Queues the resets of the zones that will be taken next.
pub fn replenish(zones: &ZoneTable, queue: &Queue) {
    let Some(next) = zones.next_free() else { return };
    zones.free_beside(next).take(RESET_AHEAD).for_each(|zone| queue.reset(zone));
}

/// A zone whose reset should end before more zones are opened, if too few are blank.
pub fn overdue_reset(zones: &ZoneTable, queue: &Queue) -> Option<ZoneId> {
    let next = zones.next_free()?;
    let free = || zones.free_beside(next).take(SEARCHED);
    let too_few = free().filter(|&zone| queue.is_blank(zone)).nth(LEAST_BLANK - 1).is_none();
    too_few.then(|| free().find(|&zone| queue.is_being_reset(zone)))?
}

/// The zone to take in place of `next`, which may have been freed only a moment ago.
pub fn prefer(zones: &ZoneTable, queue: &Queue, next: ZoneId) -> ZoneId {
    zones.free_beside(next).take(SEARCHED).find(|&zone| queue.is_blank(zone)).unwrap_or(next)
}
