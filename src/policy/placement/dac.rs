//! DAC: Chiang, Lee and Chang, "Using Data Clustering to Improve Cleaning Performance for Flash
//! Memory". An overwrite moves a block one class hotter, and a copy one class colder.
//! The state is the number of classes above the coldest.

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};

pub struct Dac {
    hottest: u32,
}

impl Dac {
    pub fn new(setup: &Setup) -> Dac {
        Dac { hottest: u32::from(setup.classes_or(6)) - 1 }
    }

    fn place(&self, level: u32) -> Placed {
        let level = level.min(self.hottest);
        Placed { class: Class((self.hottest - level) as u8), state: level, ..Placed::default() }
    }
}

impl Placement for Dac {
    fn classes(&self) -> u8 {
        self.hottest as u8 + 1
    }

    fn user_write(&mut self, _: &Run, replaced: Option<Stored>) -> Placed {
        self.place(replaced.map_or(0, |old| old.stamp.state.saturating_add(1)))
    }

    fn gc_write(&mut self, _: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        self.place(stamp.state.saturating_sub(1))
    }
}
