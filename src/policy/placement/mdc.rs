//! MDC's placement: sections 5.2 and 5.3 of Lomet and Luo, "Efficiently Reclaiming Space in a Log
//! Structured Store". Data is grouped by u_p2, the estimated time of its next-to-last update.
//!
//! The update estimate is u_p2, so the sort buffer orders user writes by it and the MDC victim
//! policy sees each zone's mean. The state is the time from u_p2 to the last write. The paper sorts
//! the copies from 64 victims at once. GC here takes one victim at a time, so copies are sorted
//! into classes instead.

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};

const SORT_BUFFER_ZONES: u32 = 16;
/// The copies' classes are this many times apart in the age of u_p2.
const CLASS_RATIO: f64 = 2.0;

pub struct Mdc {
    classes: u8,
    batch_blocks: u64,
    /// The sort buffer's batch that the clock is in, and the oldest u_p2 of its overwrites.
    batch: u64,
    oldest: f64,
}

impl Mdc {
    pub fn new(setup: &Setup) -> Mdc {
        let batch_blocks = u64::from(SORT_BUFFER_ZONES) * u64::from(setup.zone_blocks.max(1));
        Mdc { classes: setup.classes_or(6).max(2), batch_blocks, batch: u64::MAX, oldest: 0.0 }
    }
}

fn penultimate_update(stamp: Stamp) -> f64 {
    (stamp.written.0 as f64 - super::span::decode(stamp.state)).max(0.0)
}

/// An estimate of 0 would mean that there is none.
fn update_estimate(penultimate: f64) -> f64 {
    penultimate.max(1.0)
}

impl Placement for Mdc {
    fn classes(&self) -> u8 {
        self.classes
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let now = run.now.0 as f64;
        let penultimate = replaced.map_or(self.oldest, |old| {
            let penultimate = (penultimate_update(old.stamp) + now) / 2.0;
            let batch = run.now.0 / self.batch_blocks;
            if batch != self.batch || penultimate < self.oldest {
                (self.batch, self.oldest) = (batch, penultimate);
            }
            penultimate
        });
        Placed {
            class: Class(0),
            state: super::span::encode(now - penultimate),
            update_estimate: update_estimate(penultimate),
            life: None,
        }
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, victim: &ZoneView) -> Placed {
        let penultimate = if victim.update_estimate > 0.0 {
            victim.update_estimate
        } else {
            penultimate_update(stamp)
        };
        // Uniform updates would leave u_p2 twice the live data behind: that is the middle class.
        let age = (run.now.0 as f64 - penultimate).max(1.0) / (2.0 * run.live_blocks.max(1) as f64);
        let class = age.log(CLASS_RATIO) + f64::from(self.classes + 1) / 2.0;
        Placed {
            class: Class((class as u8).clamp(1, self.classes - 1)),
            state: stamp.state,
            update_estimate: update_estimate(penultimate),
            life: None,
        }
    }

    fn sort_buffer_zones(&self) -> u32 {
        SORT_BUFFER_ZONES
    }
}
