//! Where data goes and which zone is collected next. Policies are pure: they do no I/O and see
//! only the logical clock, so the mount and the lab run the same code.

mod contents;
pub mod placement;
pub mod victim;

pub use self::contents::Contents;
use crate::units::{Clock, ZoneId};

/// A group of data that is expected to die together. Each class fills its own zone; where the
/// device has too few active zones for that, neighbouring classes share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class(pub u8);

impl Class {
    /// Which of `streams` streams takes this class, one of `classes`. Neighbours share a stream,
    /// and a class that is out of range goes with the last.
    pub fn stream(self, classes: u8, streams: u8) -> u8 {
        let classes = u16::from(classes.max(1));
        let streams = u16::from(streams).clamp(1, classes);
        (u16::from(self.0).min(classes - 1) * streams / classes) as u8
    }
}

/// What an extent remembers for the policy. It is stored with the extent, so it survives a remount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// When a user last wrote the data. GC does not change it.
    pub written: Clock,
    /// State that only the policy interprets. It is 0 on data that another policy placed, and any
    /// value must be safe. Neighbouring extents merge only when it is equal.
    pub state: u32,
}

/// A sealed zone, as policies see it.
#[derive(Clone, Copy, Debug)]
pub struct ZoneView {
    pub id: ZoneId,
    /// May be out of the policy's range, when another policy filled the zone.
    pub class: Class,
    /// Data blocks that the zone can hold.
    pub blocks: u32,
    pub live: u32,
    /// When the first block was written.
    pub opened: Clock,
    pub sealed: Clock,
    /// When a block of the zone last died, or `sealed` if none has since.
    pub last_death: Clock,
    /// The mean of [`placement::Placed::update_estimate`] over the zone's blocks.
    pub update_estimate: f64,
    pub resets: u32,
    /// How stable the live data is, if placement has learned that: the age, in blocks written, that
    /// a zone of overwritten data would have if it were as stable. See [`placement::Outlook`].
    pub stability: Option<f32>,
}

impl ZoneView {
    /// The garbage proportion: the share of the zone that collecting it would win.
    pub fn garbage(&self) -> f64 {
        1.0 - f64::from(self.live) / f64::from(self.blocks)
    }
}

/// The wear-levelling index of Li et al., from each zone's count of resets: 1 when all are equal,
/// down to 1/N when one zone of N takes every reset.
pub fn wear_index(resets: impl IntoIterator<Item = u32>) -> f64 {
    let (mut zones, mut sum, mut squares) = (0.0, 0.0, 0.0);
    for count in resets.into_iter().map(f64::from) {
        (zones, sum, squares) = (zones + 1.0, sum + count, squares + count * count);
    }
    if sum == 0.0 { 1.0 } else { sum * sum / (zones * squares) }
}
