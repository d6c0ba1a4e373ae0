//! What a zone's live blocks are, in brief, so that a policy can say how fast they will die.

use super::Stamp;
use crate::units::Clock;

/// The most states that are told apart in one zone.
const PARTS: usize = 6;

/// A zone's live blocks that have one [`Stamp::state`].
#[derive(Clone, Copy, Debug, Default)]
struct Part {
    state: u32,
    blocks: u32,
    /// The mean time of their writing.
    written: f64,
}

/// The live blocks of a zone, by the first few states that it was given. It is an estimate: blocks
/// of further states are left out, and extents that were joined have one time for all their blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents([Part; PARTS]);

impl Contents {
    pub fn add(&mut self, stamp: Stamp, blocks: u32) {
        let own = self.position(stamp);
        if let Some(index) = own.or_else(|| self.0.iter().position(|part| part.blocks == 0)) {
            let part = &mut self.0[index];
            part.state = stamp.state;
            part.blocks = part.blocks.saturating_add(blocks);
            let share = f64::from(blocks) / f64::from(part.blocks.max(1));
            part.written += (stamp.written.0 as f64 - part.written) * share;
        }
    }

    pub fn remove(&mut self, stamp: Stamp, blocks: u32) {
        if let Some(index) = self.position(stamp) {
            let part = &mut self.0[index];
            part.blocks = part.blocks.saturating_sub(blocks);
            let share = f64::from(blocks) / f64::from(part.blocks.max(1));
            part.written -= (stamp.written.0 as f64 - part.written) * share;
        }
    }

    /// Each state with the mean time of its writing, and its blocks.
    pub fn parts(&self) -> impl Iterator<Item = (Stamp, u32)> {
        let stamp = |part: &Part| Stamp { written: Clock(part.written as u64), state: part.state };
        self.0.iter().filter(|part| part.blocks > 0).map(move |part| (stamp(part), part.blocks))
    }

    fn position(&self, stamp: Stamp) -> Option<usize> {
        self.0.iter().position(|part| part.state == stamp.state && part.blocks > 0)
    }
}
