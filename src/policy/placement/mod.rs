//! Placement policies, which name the class of each write.

mod bhb_dp;
mod bit;
mod dac;
mod eti;
mod fadac;
mod learned;
mod mdc;
mod multilog;
mod multiqueue;
mod names;
mod nosep;
mod outlook;
mod requests;
mod saved;
mod sepbit;
mod sepgc;
mod sfr;
mod sfs;
mod span;
mod warcip;

pub use self::learned::{ClassReport, KindReport, Learned};
pub use self::names::{NAMES, by_name};
pub use self::outlook::{DeathRates, Outlook};
use super::{Class, Stamp, ZoneView};
use crate::units::{Clock, Ino};

/// The device that a policy works for.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// Data blocks in a zone.
    pub zone_blocks: u32,
    /// Data blocks in all zones, or the best guess for an unbounded device.
    pub device_blocks: u64,
    /// How many zones can be filled at once. More classes than this will share zones.
    pub streams: u8,
    /// Overrides the number of classes, in policies that have a choice.
    pub classes: Option<u8>,
}

impl Setup {
    /// The classes that were asked for, from 1 to 32, or else `usual`.
    pub fn classes_or(&self, usual: u8) -> u8 {
        self.classes.map_or(usual, |classes| classes.clamp(1, 32))
    }
}

/// The file that data belongs to. A block trace is one file with the default traits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileTraits {
    /// What [`Placement::created`] answered. Another policy may have, so any value must be safe.
    pub kind: u32,
    /// The write-life hint that a program set (`RWH_WRITE_LIFE_*`), or 0.
    pub hint: u8,
    /// A lifetime that a user has pinned on it, in blocks.
    pub pin: Option<u64>,
}

/// A regular file that is being created.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    pub now: Clock,
    pub ino: Ino,
    pub directory: Ino,
    pub name: &'a [u8],
    /// The creating thread's id and name, or 0 and empty where they are unknown.
    pub thread: u32,
    pub thread_name: &'a [u8],
}

/// A run of a file's blocks with one history. The lab's runs are one block long.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub now: Clock,
    pub ino: Ino,
    pub file: FileTraits,
    /// The first block's number in the file.
    pub start: u64,
    pub blocks: u32,
    /// Live blocks on the whole device, before this event.
    pub live_blocks: u64,
}

/// The stored copy of a run.
#[derive(Clone, Copy, Debug)]
pub struct Stored {
    pub stamp: Stamp,
    /// The class of the zone that holds it. See [`ZoneView::class`].
    pub class: Class,
}

/// A policy's answer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placed {
    /// Below [`Placement::classes`].
    pub class: Class,
    /// The new [`Stamp::state`].
    pub state: u32,
    /// Estimated time of the second most recent update, or 0 for no estimate. It is
    /// averaged into [`ZoneView::update_estimate`], and orders a sort buffer.
    pub update_estimate: f64,
    /// The blocks that users are expected to write while the data stays, if the policy predicts
    /// that. A volume with a hard disk chooses the device by it.
    pub life: Option<u64>,
}

impl Placed {
    /// A class, with no state and no update estimate.
    pub fn class(class: u8) -> Placed {
        Placed { class: Class(class), ..Placed::default() }
    }
}

/// Sorts writes into classes. Memory must stay bounded however many files and blocks there are:
/// what a policy needs for each block goes into [`Stamp::state`].
pub trait Placement: Send {
    fn classes(&self) -> u8;

    /// Places a user's write, which overwrites `replaced` if there is one.
    fn user_write(&mut self, run: &Run, replaced: Option<Stored>) -> Placed;

    /// Places live data that GC copies out of `victim`.
    fn gc_write(&mut self, run: &Run, stamp: Stamp, victim: &ZoneView) -> Placed;

    /// Called for a zone that GC chose, before its data is copied, or that died whole.
    fn collecting(&mut self, _victim: &ZoneView, _now: Clock) {}

    /// Called for data that died without being overwritten: unlinked, truncated or punched out.
    fn deleted(&mut self, _run: &Run, _stored: Stored) {}

    /// The classes next to this one that have fallen out of use. It fills up their open zones
    /// before it takes a free one, since a zone that stays open is room that GC cannot win.
    fn idle_neighbours(&self, _class: Class) -> Vec<Class> {
        Vec::new()
    }

    /// Names the kind of a new file.
    fn created(&mut self, _file: &NewFile<'_>) -> u32 {
        0
    }

    /// Called when room is preallocated for a file that is still empty. Returns its new kind.
    fn preallocated(&mut self, kind: u32, _blocks: u64) -> u32 {
        kind
    }

    /// Called when the thread with this id removes a file.
    fn removed_by(&mut self, _thread: u32) {}

    /// Called before the thread with this id creates a file, for each file whose start it has read
    /// since it last created or removed one. `start` is that file's first run.
    fn began_reading(&mut self, _thread: u32, _start: &Run, _stamp: Stamp) {}

    /// What the policy expects of the files that are stored, if it has learned anything of that.
    fn outlook(&mut self, _now: Clock) -> Option<Outlook> {
        None
    }

    /// What the policy has learned about kinds of files, if it learns any.
    fn learned(&self) -> Option<Learned> {
        None
    }

    /// How many zones' worth of user writes to hold back and place in order of [`Placed::update_estimate`].
    fn sort_buffer_zones(&self) -> u32 {
        0
    }

    /// What the policy has learned, in at most [`MAX_SAVED_BYTES`].
    fn save(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Restores what [`Placement::save`] gave. Bytes that make no sense are ignored.
    fn load(&mut self, _saved: &[u8]) {}
}

/// The room that a checkpoint keeps for a policy.
pub const MAX_SAVED_BYTES: usize = 64 << 10;

/// The index of the smallest distance. Of equal ones, the last.
fn nearest(distances: impl Iterator<Item = f64>) -> usize {
    let closer =
        |best: (usize, f64), other: (usize, f64)| if other.1 <= best.1 { other } else { best };
    distances.enumerate().fold((0, f64::INFINITY), closer).0
}
