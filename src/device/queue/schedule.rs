//! The chains of one device, and which of their commands may begin. It does no I/O and no waiting.
//!
//! The planner keeps the device's limit on active zones in the order of the tickets. Chains run in
//! any order, so a command that makes a zone active depends on a free *slot*, and leaves one for
//! each older command that will need it. Every open zone is active, so the lower of the device's
//! two limits keeps both.

use std::collections::{BTreeMap, BTreeSet};

use super::buffer::Buffer;
use super::chain::{Action, Chain, Command, Ticket};
use crate::device::ZoneReport;
use crate::units::ZoneId;

/// The chains that are compared to choose the next.
const CANDIDATES: usize = 32;

/// A zone as it will be once its chain has run.
#[derive(Clone, Copy, Default)]
pub(super) struct Planned {
    pub pointer: u32,
    pub capacity: u32,
}

impl Planned {
    pub fn is_active(self) -> bool {
        (1..self.capacity).contains(&self.pointer)
    }
}

pub(super) struct Schedule {
    pub chains: BTreeMap<ZoneId, Chain>,
    first_zone: u32,
    /// Empty until the device has reported them.
    zones: Vec<Planned>,
    slots: usize,
    slots_taken: usize,
    /// The commands that have yet to take a slot.
    slot_takers: BTreeSet<Ticket>,
    /// The most commands that may run at once.
    depth: usize,
    running: usize,
    /// Chooses the next chain in a seeded run. Otherwise the oldest goes first.
    pub shuffle: Option<fastrand::Rng>,
}

impl Schedule {
    pub fn new(first_zone: u32, slots: usize, depth: usize) -> Schedule {
        Schedule {
            chains: BTreeMap::new(),
            first_zone,
            zones: Vec::new(),
            slots,
            slots_taken: 0,
            slot_takers: BTreeSet::new(),
            depth,
            running: 0,
            shuffle: None,
        }
    }

    pub fn knows_zones(&self) -> bool {
        !self.zones.is_empty()
    }

    /// Takes the zones that it does not know yet from a report of all.
    pub fn learn_new_zones(&mut self, report: &[ZoneReport]) {
        for zone in report.iter().skip(self.zones.len()) {
            let planned = Planned { pointer: zone.pointer, capacity: zone.capacity };
            self.slots_taken += usize::from(planned.is_active());
            self.zones.push(planned);
        }
    }

    /// A zone that the device lacks has no capacity, and the device will reject its commands.
    pub fn planned(&self, zone: ZoneId) -> Planned {
        self.zones.get((zone.0 - self.first_zone) as usize).copied().unwrap_or_default()
    }

    /// Returns the zone as it was before and as it is after.
    fn move_pointer(&mut self, zone: ZoneId, pointer: u32) -> (Planned, Planned) {
        let before = self.planned(zone);
        let after = Planned { pointer, ..before };
        if let Some(planned) = self.zones.get_mut((zone.0 - self.first_zone) as usize) {
            *planned = after;
        }
        (before, after)
    }

    /// Notes that the device has taken up a zone, which has no commands, at `pointer`.
    pub fn resumed(&mut self, zone: ZoneId, pointer: u32) {
        let (before, after) = self.move_pointer(zone, pointer);
        self.slots_taken += usize::from(after.is_active());
        self.slots_taken -= usize::from(before.is_active());
    }

    pub fn push(&mut self, zone: ZoneId, ticket: Ticket, action: Action, committed: bool) {
        let (blocks, pointer) = match &action {
            Action::Append { offset, parts } => {
                let blocks: usize = parts.iter().map(Buffer::blocks).map(<[_]>::len).sum();
                (blocks, offset + blocks as u32)
            }
            Action::Finish => (0, self.planned(zone).capacity),
            Action::Reset | Action::Discard => (0, 0),
        };
        let (before, after) = self.move_pointer(zone, pointer);
        let takes_slot = !before.is_active() && blocks > 0;
        let frees_slot = (takes_slot || before.is_active()) && !after.is_active();
        let committed = committed.then_some(ticket..ticket + 1);
        let command =
            Command { ticket, action, blocks, committed, takes_slot, frees_slot, hurried: false };
        let chain = self.chains.entry(zone).or_default();
        chain.push(command);
        if chain.commands.back().is_some_and(|last| last.ticket == ticket && last.takes_slot) {
            self.slot_takers.insert(ticket);
        }
    }

    /// Whether a chain's first command waits for a slot. The oldest command of all never does: it
    /// finds the device as the planner expected.
    pub fn lacks_slot(&self, chain: &Chain) -> bool {
        let Command { ticket, takes_slot, .. } = *chain.head();
        takes_slot
            && !chain.running
            && self.slots_taken + self.slot_takers.range(..ticket).count() >= self.slots
            && self.chains.values().any(|other| other.head().ticket < ticket)
    }

    /// The `eligible` chains whose first command may begin.
    pub fn ready(
        &self,
        eligible: impl Fn(&ZoneId, &Chain) -> bool,
    ) -> impl Iterator<Item = (&ZoneId, &Chain)> {
        let chains = (self.running < self.depth).then_some(&self.chains).into_iter().flatten();
        chains.filter(move |(zone, chain)| {
            !chain.running && eligible(zone, chain) && !self.lacks_slot(chain)
        })
    }

    /// Begins the first command of an `eligible` chain, if any may begin.
    pub fn begin(
        &mut self,
        eligible: impl Fn(&ZoneId, &Chain) -> bool,
    ) -> Option<(ZoneId, Action)> {
        let mut shuffle = self.shuffle.take();
        let rank = |chain: &Chain| shuffle.as_mut().map_or(chain.head().ticket, |rng| rng.u64(..));
        let (candidates, mut rank) = (self.ready(eligible).take(CANDIDATES), rank);
        let next = candidates.min_by_key(|(_, chain)| rank(chain)).map(|(&zone, _)| zone);
        self.shuffle = shuffle;
        let chain = self.chains.get_mut(&next?)?;
        chain.running = true;
        self.running += 1;
        self.slots_taken += usize::from(self.slot_takers.remove(&chain.head().ticket));
        Some((next?, chain.head().action.clone()))
    }

    /// Removes the command that was begun in a zone, and has succeeded.
    pub fn end(&mut self, zone: ZoneId) -> Command {
        let chain = self.chains.get_mut(&zone).expect("a running command stays in its chain");
        let command = chain.commands.pop_front().expect("no chain is empty");
        chain.running = false;
        if chain.commands.is_empty() {
            self.chains.remove(&zone);
        }
        self.running -= 1;
        self.slots_taken -= usize::from(command.frees_slot);
        command
    }
}
