//! FADaC: Kremer and Brinkmann, "FADaC: A Self-Adapting Data Classifier for Flash Memory", as the
//! SepBIT authors configure it. The state counts a block's writes less its copies, and each power
//! of ten by which that exceeds a fading average makes the block one class hotter.

use super::{Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};

const CLASS_RATIO: f64 = 10.0;

pub struct Fadac {
    classes: u8,
    /// Blocks in a write, fading over as many writes as there are live blocks.
    average: f64,
}

impl Fadac {
    pub fn new(setup: &Setup) -> Fadac {
        Fadac { classes: setup.classes_or(6), average: 1.0 }
    }

    fn place(&self, count: u32) -> Placed {
        let bounds = std::iter::successors(Some(self.average), |bound| Some(bound * CLASS_RATIO));
        let coldest = self.classes - 1;
        let heat =
            bounds.take(coldest.into()).take_while(|&bound| f64::from(count) > bound).count();
        Placed { class: Class(coldest - heat as u8), state: count, ..Placed::default() }
    }
}

impl Placement for Fadac {
    fn classes(&self) -> u8 {
        self.classes
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        self.average += (f64::from(run.blocks) - self.average) / run.live_blocks.max(1) as f64;
        self.place(replaced.map_or(0, |old| old.stamp.state).saturating_add(1))
    }

    fn gc_write(&mut self, _: &Run, stamp: Stamp, _: &ZoneView) -> Placed {
        self.place(stamp.state.saturating_sub(1))
    }

    fn save(&self) -> Vec<u8> {
        super::saved::encode_reals([self.average])
    }

    fn load(&mut self, saved: &[u8]) {
        if let [average] = super::saved::decode_reals(saved)[..] {
            self.average = average;
        }
    }
}
