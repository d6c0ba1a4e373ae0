//! `bit`, the default policy: it predicts when data will die, and places it by that.
//!
//! 1. Every write has a [`Context`]: where it came from if it is new, its history if it overwrites.
//! 2. Each group of contexts has a [`LifeTable`], which learns how fast such data dies at each age.
//! 3. The table predicts how long a zone of such data would wait for GC. A user's write asks at age
//!    zero, and GC at the data's age.
//! 4. The [`Scale`] gives data with like waits the same class.
//!
//! Time is measured in *turns*: in one turn users write as much as the device holds.

mod context;
mod kinds;
mod life;
mod locality;
mod report;
mod saving;
mod scale;
mod survival;

use std::collections::BTreeMap;

use self::context::{Context, History, Origin};
use self::kinds::Kinds;
use self::life::LifeTable;
use self::locality::{Regions, Sweeps};
use self::report::Traffic;
pub use self::report::{ClassReport, KindReport, Learned};
use self::scale::Scale;
use super::{NewFile, Placed, Placement, Run, Setup, Stored};
use crate::policy::{Class, Stamp, ZoneView};
use crate::units::Clock;

const MAX_CLASSES: u8 = 10;
/// More tables than this push out the one that was used longest ago.
const MAX_TABLES: usize = 768;
/// The life to expect of new data about which nothing is known.
const UNKNOWN_LIFE: f64 = 0.5;
/// A class that has taken nothing for this long is out of use.
const IDLE_AFTER: f64 = 0.25;
/// [`Bit::bar`] follows about this many victims, within these bounds.
const BAR_MEMORY: f64 = 32.0;
const BAR_BOUNDS: (f64, f64) = (1.0 / 512.0, 1.0);

pub struct Bit {
    classes: u8,
    zone_blocks: u32,
    /// The blocks in a turn.
    turn: f64,
    /// The latest time heard of.
    now: f64,
    /// The Cost-Benefit score that GC's victims typically have.
    bar: f64,
    kinds: Kinds,
    regions: Regions,
    sweeps: Sweeps,
    /// By packed group of contexts.
    tables: BTreeMap<u32, LifeTable>,
    scale: Scale,
    /// By class.
    traffic: Vec<Traffic>,
}

impl Bit {
    pub fn new(setup: &Setup) -> Bit {
        let classes = setup.classes.unwrap_or(setup.streams.min(MAX_CLASSES)).max(1);
        Bit {
            classes,
            zone_blocks: setup.zone_blocks,
            turn: setup.device_blocks.max(1) as f64,
            now: 0.0,
            bar: 0.25,
            kinds: Kinds::new(),
            regions: Regions::new(setup.device_blocks),
            sweeps: Sweeps::new(),
            tables: BTreeMap::new(),
            scale: Scale::new(scaled_classes(classes)),
            traffic: vec![Traffic::default(); classes.into()],
        }
    }

    fn turns(&self, time: Clock) -> f64 {
        time.0 as f64 / self.turn
    }

    /// The class of long overwrites in file order, if one can be spared. What is written in one
    /// sweep tends to die in one, whatever each block's own history, so it is best kept together.
    /// Sweeps over short-lived data stay out, or they would mix with the slow ones.
    fn sweep_class(&self) -> Option<Class> {
        Some(Class(scaled_classes(self.classes))).filter(|class| class.0 < self.classes)
    }

    fn use_class(&mut self, class: Class) -> &mut Traffic {
        let traffic = &mut self.traffic[usize::from(class.0)];
        traffic.used = self.now;
        traffic
    }

    fn table(&mut self, context: Context) -> &mut LifeTable {
        let key = context.group().pack();
        if !self.tables.contains_key(&key) {
            if self.tables.len() >= MAX_TABLES {
                let idlest =
                    self.tables.iter().min_by(|a, b| a.1.updated().total_cmp(&b.1.updated()));
                let idlest = idlest.map(|(key, _)| *key);
                self.tables.retain(|key, _| Some(*key) != idlest);
            }
            self.tables.insert(key, LifeTable::new(self.guess(context.group()), self.now));
        }
        self.tables.get_mut(&key).expect("the table was just made")
    }

    /// The life to expect in a context that has no table yet.
    fn guess(&self, context: Context) -> f64 {
        let origin = match context {
            Context::Overwrite(history) => return history.mean_interval(),
            Context::New(origin) => origin,
        };
        if origin.hint > 0 {
            // From 1/32 of a turn for RWH_WRITE_LIFE_SHORT to 2 for RWH_WRITE_LIFE_EXTREME.
            return 2.0 * 4f64.powi(i32::from(origin.hint) - 5);
        }
        let parent = self.kinds.known.get(&origin.kind).and_then(|kind| kind.parent);
        let relatives = [Origin { burst: 0, ..origin }].into_iter().chain(
            parent
                .into_iter()
                .flat_map(|kind| [Origin { kind, ..origin }, Origin { kind, burst: 0, ..origin }]),
        );
        let table = relatives.into_iter().find_map(|relative| self.tables.get(&relative.pack()));
        table.map_or(UNKNOWN_LIFE, |table| survival::median_life(&table.evidence, table.guess))
    }

    /// The class for a run of that context and age, and its wait in blocks. A pin stands in for the
    /// prediction.
    fn class(&mut self, run: &Run, context: Context, age: f64) -> (Class, Option<u64>) {
        let (bar, now) = (self.bar, self.now);
        let pinned = run.file.pin.map(|blocks| blocks as f64 / self.turn);
        let wait = pinned.unwrap_or_else(|| self.table(context).wait(age, bar, now));
        let zone = f64::from(self.zone_blocks) / self.turn;
        self.scale.plan(now, scaled_classes(self.classes), zone, bar);
        (self.scale.place(wait, f64::from(run.blocks) / self.turn), Some((wait * self.turn) as u64))
    }
}

/// How many of the classes are the scale's.
fn scaled_classes(classes: u8) -> u8 {
    if classes >= 5 { classes - 1 } else { classes }
}

impl Placement for Bit {
    fn classes(&self) -> u8 {
        self.classes
    }

    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed {
        let now = self.turns(run.now);
        self.now = now;
        let sequel = self.sweeps.follow(run);
        let context = match replaced {
            None => Context::New(Origin::unpack(run.file.kind).hinted(run.file.hint)),
            Some(old) if sequel.completes => Context::unpack(old.stamp.state),
            Some(Stored { stamp, .. }) => {
                let lifespan = (now - self.turns(stamp.written)).max(0.0);
                let region = self.regions.overwritten(run, lifespan);
                Context::Overwrite(History::after(Context::unpack(stamp.state), lifespan, region))
            }
        };
        if let Some(old) = replaced {
            self.deleted(run, old);
        }
        self.table(context).born(run.blocks, now);

        let sweeping = matches!(context, Context::Overwrite(h) if h.region >= Regions::HOT_BELOW)
            && sequel.behind >= u64::from(self.zone_blocks / 2);
        let class = self.sweep_class().filter(|_| sweeping && run.file.pin.is_none());
        let (class, life) = class.map_or_else(|| self.class(run, context, 0.0), |c| (c, None));
        self.use_class(class).written += u64::from(run.blocks);
        Placed { class, state: context.pack(), note: 0.0, life }
    }

    fn gc_write(&mut self, run: &Run, stamp: Stamp, victim: &ZoneView) -> Placed {
        self.now = self.turns(run.now);
        let age = self.now - self.turns(stamp.written);
        let (class, life) = self.class(run, Context::unpack(stamp.state), age);
        self.use_class(class).copied_in += u64::from(run.blocks);
        if let Some(source) = self.traffic.get_mut(usize::from(victim.class.0)) {
            source.copied_out += u64::from(run.blocks);
        }
        Placed { class, state: stamp.state, note: 0.0, life }
    }

    fn collecting(&mut self, victim: &ZoneView, now: Clock) {
        // A zone that died whole did not have to compete.
        if victim.live > 0 {
            let odds = victim.garbage() / (1.0 - victim.garbage());
            let score = odds * now.since(victim.sealed) as f64 / self.turn;
            let score = score.max(BAR_BOUNDS.0).min(BAR_BOUNDS.1);
            self.bar *= (score / self.bar).powf(1.0 / BAR_MEMORY);
        }
    }

    fn deleted(&mut self, run: &Run, stored: Stored) {
        self.now = self.turns(run.now);
        let born = self.turns(stored.stamp.written);
        let group = Context::unpack(stored.stamp.state).group();
        if let Some(table) = self.tables.get_mut(&group.pack()) {
            table.died(run.blocks, born, self.now);
        }
    }

    fn idle_neighbours(&self, class: Class) -> Vec<Class> {
        let is_idle = |&other: &u8| self.now - self.traffic[usize::from(other)].used > IDLE_AFTER;
        let own = class.0.min(self.classes - 1);
        let (below, above) = ((0..own).rev(), own + 1..self.classes);
        below.take_while(is_idle).chain(above.take_while(is_idle)).map(Class).collect()
    }

    fn created(&mut self, file: &NewFile<'_>) -> u32 {
        self.kinds.created(file).pack()
    }

    fn preallocated(&mut self, kind: u32, blocks: u64) -> u32 {
        let reserved = (u64::BITS - blocks.leading_zeros()).min(31) as u8;
        Origin { reserved, ..Origin::unpack(kind) }.pack()
    }

    fn removed_by(&mut self, thread: u32) {
        self.kinds.removed_by(thread);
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
