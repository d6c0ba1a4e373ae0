//! `bit`, the default policy: it predicts when data will die, and places it by that.
//!
//! 1. Every write has a [`Context`]: where it came from if it is new, its history if it overwrites.
//! 2. Each group of contexts has a [`LifeTable`], which learns how fast such data dies at each age.
//! 3. The table predicts how long a zone of such data would wait for GC. A user's write asks at age
//!    zero, and GC at the data's age.
//! 4. The [`Scale`] gives data with like waits the same class. Sweeps go to [`lanes`] instead.
//! 5. The same tables tell GC how fast the files in each zone are dying: see [`forecast`].
//!
//! Time is measured in *turns*: in one turn users write as much as the device holds.

mod context;
mod forecast;
mod kinds;
mod lanes;
mod life;
mod lineage;
mod locality;
mod predictor;
mod report;
mod saving;
mod scale;
mod survival;

use self::context::{Context, History, Making, Origin};
pub use self::predictor::Bit;
use self::predictor::SCORE_BOUNDS;
use super::{Learned, NewFile, Outlook, Placed, Placement, Run, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::Clock;

/// A class that has taken nothing for this long is out of use.
const IDLE_AFTER: f64 = 0.25;
/// [`Bit::typical_victim_score`] is a moving average over about this many victims.
const VICTIMS_AVERAGED: f64 = 32.0;

impl Placement for Bit {
    fn classes(&self) -> u8 {
        self.classes
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let now = self.turns(run.now);
        self.now = now;
        let sweep = self.sweeps.follow(run);
        let context = match replaced {
            None => Context::New(Origin::unpack(run.file.kind).of_data(run.file.hint)),
            Some(old) if sweep.completes => Context::unpack(old.stamp.state),
            Some(Stored { stamp, .. }) => {
                let lifespan = (now - self.turns(stamp.written)).max(0.0);
                let region = self.regions.overwritten(run, lifespan);
                Context::Overwrite(History::after(Context::unpack(stamp.state), lifespan, region))
            }
        };
        if let Some(table) = replaced.and_then(|old| self.record_death(run, old)) {
            table.totals.overwritten += f64::from(run.blocks);
        }
        self.table(context).born(run.blocks, now);

        self.lanes.count(context, &sweep, f64::from(run.blocks) / self.turn);
        let class = self.lanes.for_write(run, context, &sweep, self.sweeps.lane(run));
        let (class, life) = class.map_or_else(|| self.class(run, context, 0.0), |c| (c, None));
        self.use_class(class).written += u64::from(run.blocks);
        Placed { class, state: context.pack(), update_estimate: 0.0, life }
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, victim: &ZoneView) -> Placed {
        self.now = self.turns(run.now);
        let age = self.now - self.turns(stamp.written);
        let (class, life) = match self.lanes.for_copy(victim.class, age) {
            Some(class) if run.file.pin.is_none() => (class, None),
            _ => self.class(run, Context::unpack(stamp.state), age),
        };
        self.use_class(class).copied_in += u64::from(run.blocks);
        if let Some(source) = self.traffic.get_mut(usize::from(victim.class.0)) {
            source.copied_out += u64::from(run.blocks);
        }
        Placed { class, state: stamp.state, update_estimate: 0.0, life }
    }

    fn collecting(&mut self, victim: &ZoneView, now: Clock) {
        // A zone that died whole did not have to compete.
        if victim.live > 0 {
            let odds = victim.garbage() / (1.0 - victim.garbage());
            let score = odds * now.since(victim.sealed) as f64 / self.turn;
            let score = score.max(SCORE_BOUNDS.0).min(SCORE_BOUNDS.1);
            self.typical_victim_score *=
                (score / self.typical_victim_score).powf(1.0 / VICTIMS_AVERAGED);
        }
    }

    fn deleted(&mut self, run: &Run, stored: Stored) {
        self.record_death(run, stored);
    }

    fn idle_neighbours(&self, class: Class) -> Vec<Class> {
        let is_idle = |&other: &u8| self.now - self.traffic[usize::from(other)].used > IDLE_AFTER;
        let own = class.0.min(self.classes - 1);
        let (below, above) = ((0..own).rev(), own + 1..self.classes);
        below.take_while(is_idle).chain(above.take_while(is_idle)).map(Class).collect()
    }

    fn created(&mut self, file: &NewFile<'_>) -> u32 {
        let origin = self.kinds.created(file);
        let making = self.lineage.inheritance(file.thread).map_or(origin.making, Making::derived);
        Origin { making, ..origin }.pack()
    }

    fn began_reading(&mut self, thread: u32, start: &Run, stamp: Stamp) {
        let now = self.turns(start.now);
        let age = (now - self.turns(stamp.written)).max(0.0);
        let inherited = Origin::unpack(start.file.kind).making.inherited();
        self.lineage.began_reading(thread, start.ino, age, inherited, now);
    }

    fn outlook(&mut self, now: Clock) -> Option<Outlook> {
        forecast::outlook(self, now)
    }

    fn preallocated(&mut self, kind: u32, blocks: u64) -> u32 {
        let mut origin = Origin::unpack(kind);
        if let Making::Afresh { reserved, .. } = &mut origin.making {
            *reserved = (u64::BITS - blocks.leading_zeros()).min(31) as u8;
        }
        origin.pack()
    }

    fn removed_by(&mut self, thread: u32) {
        self.kinds.removed_by(thread);
        self.lineage.removed_by(thread);
    }

    fn learned(&self) -> Option<Learned> {
        Some(report::of(self))
    }

    fn save(&self) -> Vec<u8> {
        saving::save(self)
    }

    fn load(&mut self, saved: &[u8]) {
        saving::load(self, saved);
    }
}
