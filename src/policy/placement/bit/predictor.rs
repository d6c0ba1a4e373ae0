//! All that `bit` has learned, and how it predicts a class from that.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::context::{Context, Making, Origin};
use super::kinds::Kinds;
use super::lanes::{Lanes, scaled_classes};
use super::life::LifeTable;
use super::lineage::Lineage;
use super::locality::{Regions, Sweeps};
use super::scale::Scale;
use super::survival::{self, Guess};
use crate::policy::Class;
use crate::policy::placement::{Run, Setup, Stored};
use crate::units::Clock;

const MAX_CLASSES: u8 = 10;
/// Beyond this many tables, the least recently used is evicted.
pub const MAX_TABLES: usize = 768;
/// The life to expect of new data about which nothing is known.
const UNKNOWN_LIFE: f64 = 0.5;
/// The bounds of [`Bit::typical_victim_score`].
pub const SCORE_BOUNDS: (f64, f64) = (1.0 / 512.0, 1.0);

pub struct Bit {
    pub classes: u8,
    pub zone_blocks: u32,
    /// The blocks in a turn.
    pub turn: f64,
    /// The time of the latest event, in turns.
    pub now: f64,
    /// The Cost-Benefit score that GC's victims typically have.
    pub typical_victim_score: f64,
    pub kinds: Kinds,
    pub lineage: Lineage,
    pub regions: Regions,
    pub sweeps: Sweeps,
    pub lanes: Lanes,
    /// By packed group of contexts.
    pub tables: BTreeMap<u32, LifeTable>,
    pub scale: Scale,
    /// By class.
    pub traffic: Vec<Traffic>,
}

impl Bit {
    pub fn new(setup: &Setup) -> Bit {
        let classes = setup.classes.unwrap_or(setup.streams.min(MAX_CLASSES)).max(1);
        Bit {
            classes,
            zone_blocks: setup.zone_blocks,
            turn: setup.device_blocks.max(1) as f64,
            now: 0.0,
            typical_victim_score: 0.25,
            kinds: Kinds::new(),
            lineage: Lineage::default(),
            regions: Regions::new(setup.device_blocks),
            sweeps: Sweeps::new(),
            lanes: Lanes::new(classes, setup.zone_blocks),
            tables: BTreeMap::new(),
            scale: Scale::new(scaled_classes(classes)),
            traffic: vec![Traffic::default(); classes.into()],
        }
    }

    pub fn turns(&self, time: Clock) -> f64 {
        time.0 as f64 / self.turn
    }

    pub fn use_class(&mut self, class: Class) -> &mut Traffic {
        let traffic = &mut self.traffic[usize::from(class.0)];
        traffic.used = self.now;
        traffic
    }

    pub fn table(&mut self, context: Context) -> &mut LifeTable {
        let key = context.group().pack();
        if !self.tables.contains_key(&key) {
            if self.tables.len() >= MAX_TABLES {
                let idlest = self.tables.iter().min_by(|a, b| a.1.used.total_cmp(&b.1.used));
                let idlest = idlest.map(|(key, _)| *key);
                self.tables.retain(|key, _| Some(*key) != idlest);
            }
            let guess = Guess::new(self.guess(context.group()), self.turn);
            self.tables.insert(key, LifeTable::new(guess, self.now));
        }
        self.tables.get_mut(&key).expect("the table was just made")
    }

    /// Tells the table of data that has died, and returns that table if there is one.
    pub fn record_death(&mut self, run: &Run, stored: Stored) -> Option<&mut LifeTable> {
        self.now = self.turns(run.now);
        let born = self.turns(stored.stamp.written);
        let table = self.tables.get_mut(&Context::unpack(stored.stamp.state).group().pack())?;
        table.died(run.blocks, born, self.now);
        Some(table)
    }

    /// The life to expect in a context that has no table yet.
    fn guess(&self, context: Context) -> f64 {
        let origin = match context {
            Context::Overwrite(history) => return history.mean_interval(),
            Context::New(origin) => origin,
        };
        let reserved = match origin.making {
            Making::Afresh { reserved, .. } => reserved,
            derived => return derived.inherited().unwrap_or(UNKNOWN_LIFE),
        };
        if origin.hint > 0 {
            // From 1/32 of a turn for RWH_WRITE_LIFE_SHORT to 2 for RWH_WRITE_LIFE_EXTREME.
            return 2.0 * 4f64.powi(i32::from(origin.hint) - 5);
        }
        let parent = self.kinds.known.get(&origin.kind).and_then(|kind| kind.parent);
        let first_of_burst = Origin { making: Making::Afresh { burst: 0, reserved }, ..origin };
        let relatives = [first_of_burst].into_iter().chain(
            parent
                .into_iter()
                .flat_map(|kind| [Origin { kind, ..origin }, Origin { kind, ..first_of_burst }]),
        );
        let table = relatives.into_iter().find_map(|relative| self.tables.get(&relative.pack()));
        table.map_or(UNKNOWN_LIFE, |table| survival::median_life(&table.evidence, table.guess))
    }

    /// The class for a run of that context and age, and its wait in blocks. A pin stands in for the
    /// prediction.
    pub fn class(&mut self, run: &Run, context: Context, age: f64) -> (Class, Option<u64>) {
        let (typical_victim_score, now) = (self.typical_victim_score, self.now);
        let pinned = run.file.pin.map(|blocks| blocks as f64 / self.turn);
        let wait =
            pinned.unwrap_or_else(|| self.table(context).wait(age, typical_victim_score, now));
        let zone = f64::from(self.zone_blocks) / self.turn;
        self.scale.plan(now, scaled_classes(self.classes), zone, typical_victim_score);
        (self.scale.place(wait, f64::from(run.blocks) / self.turn), Some((wait * self.turn) as u64))
    }
}

/// The blocks that went through a class.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub written: u64,
    pub copied_in: u64,
    pub copied_out: u64,
    /// When it last took any, in turns.
    pub used: f64,
}
