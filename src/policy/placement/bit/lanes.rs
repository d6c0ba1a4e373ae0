//! Classes for *sweeps*: overwrites in file order.
//!
//! What is written in one sweep tends to die in one, whatever each block's own history, so it is
//! best kept together. Usually one class, a *lane*, takes the long sweeps. While most writes are
//! sweeps, it pays to spend more classes on them: sweeps that run side by side get a lane each, and
//! what GC soon copies out of the lanes stays together in one more class. These are the last
//! classes, which the scale seldom needs. If it does, they are shared.

use std::ops::Range;

use super::context::Context;
use super::locality::{Continuation, Regions};
use crate::policy::Class;
use crate::policy::placement::Run;

/// A volume with fewer classes has no lane.
const CLASSES_FOR_ONE: u8 = 5;
const CLASSES_FOR_MANY: u8 = 8;
const MANY: u8 = 3;
/// A sweep of this many blocks is more than one request, as a rule.
const LONG: u64 = 32;
/// The shares of the writes in long sweeps above which there are many lanes, and below which one.
const MOSTLY: f64 = 0.5;
const SELDOM: f64 = 0.3;
/// That share is a moving average over this long, in turns.
const MEMORY: f64 = 1.0 / 32.0;
/// A lane that has taken none of this many blocks is free for another sweep.
const FREE_AFTER: u64 = 64;
/// Copies that are older than this, in turns, have outlived their sweep.
const SURVIVOR_AGE: f64 = 0.5;

/// How many of the classes the scale may use: all but the first lane.
pub fn scaled_classes(classes: u8) -> u8 {
    classes - u8::from(classes >= CLASSES_FOR_ONE)
}

pub struct Lanes {
    classes: u8,
    zone_blocks: u32,
    share: f64,
    has_many: bool,
    /// When each lane last took a block.
    used: [u64; MANY as usize],
}

impl Lanes {
    pub fn new(classes: u8, zone_blocks: u32) -> Lanes {
        Lanes { classes, zone_blocks, share: 0.0, has_many: false, used: [0; MANY as usize] }
    }

    /// The classes that now take sweeps.
    pub fn classes(&self) -> Range<u8> {
        let first =
            if self.has_many { self.classes - MANY - 1 } else { scaled_classes(self.classes) };
        first..self.classes
    }

    /// Counts a write of `turns` turns' worth. New data of no kind says nothing, since a block
    /// trace often begins by filling its device in order.
    pub fn count(&mut self, context: Context, sweep: &Continuation, turns: f64) {
        let is_swept = match context {
            Context::New(origin) if origin.kind == 0 => return,
            Context::New(_) => false,
            Context::Overwrite(_) => sweep.behind >= LONG,
        };
        self.share += (f64::from(u8::from(is_swept)) - self.share) * (turns / MEMORY).min(1.0);
        let least = if self.has_many { SELDOM } else { MOSTLY };
        self.has_many = self.share > least && self.classes >= CLASSES_FOR_MANY;
    }

    /// The lane for a user's write, if it belongs in one. `own` is the lane that its sweep has had.
    pub fn for_write(
        &mut self,
        run: &Run,
        context: Context,
        sweep: &Continuation,
        own: &mut Option<u8>,
    ) -> Option<Class> {
        // How far a sweep must have come. Short-lived data would mix with the slow sweeps.
        let least = match (context, self.has_many) {
            (Context::Overwrite(old), true) if old.is_hot() => return None,
            (Context::Overwrite(old), true) if old.region < Regions::HOT_BELOW => LONG,
            (Context::Overwrite(old), false) if old.region < Regions::HOT_BELOW => return None,
            (Context::Overwrite(_), false) => (self.zone_blocks / 2).into(),
            (Context::Overwrite(_), true) => 1,
            (Context::New(origin), true) if origin.kind == 0 => 1,
            (Context::New(_), _) => return None,
        };
        if sweep.behind < least || self.classes().is_empty() || run.file.pin.is_some() {
            return None;
        }
        let lane = if self.has_many { *own.get_or_insert(self.vacant(run.now.0)) } else { 0 };
        self.used[usize::from(lane)] = run.now.0 + u64::from(run.blocks);
        Some(Class(self.classes - 1 - lane))
    }

    /// The class for data of that age that GC copies out of a zone of class `from`, if it is to stay
    /// with the rest of its sweep.
    pub fn for_copy(&self, from: Class, age: f64) -> Option<Class> {
        let survivors = Class(self.classes().start);
        (self.has_many && from > survivors && age < SURVIVOR_AGE).then_some(survivors)
    }

    /// The first lane that is free, or else the one that has been quiet the longest.
    fn vacant(&self, now: u64) -> u8 {
        let quiet = |lane: &u8| now.saturating_sub(self.used[usize::from(*lane)]).min(FREE_AFTER);
        (0..MANY).rev().max_by_key(quiet).unwrap_or(0)
    }
}
