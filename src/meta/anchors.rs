//! Reads and updates a volume's anchors, which lead to its checkpoint and its journal.

use super::anchor_copies::Copies;
use super::two_devices::{self, OtherAnchors};
use crate::counters::Counter;
use crate::device::Tier;
use crate::device::queue::Queue;
use crate::error::Result;
use crate::format::anchor::{Anchor, Root, ZONES};

pub struct Anchors {
    /// The newest that was read or written.
    pub newest: Anchor,
    copies: Copies,
    others: OtherAnchors,
}

impl Anchors {
    /// Anchors that have yet to be written.
    pub fn new(first: Anchor) -> Anchors {
        Anchors { others: OtherAnchors::new(&first), newest: first, copies: Copies::default() }
    }

    /// Reads the anchors of all devices, and requires them to belong together.
    pub fn read(queue: &Queue) -> Result<Anchors> {
        let first = Anchors::read_first_device(queue)?;
        Ok(Anchors { others: OtherAnchors::read(queue, &first.newest)?, ..first })
    }

    /// Reads enough to read the volume, but not to write to it.
    pub fn read_first_device(queue: &Queue) -> Result<Anchors> {
        let (newest, copies) = Copies::read(queue, ZONES)?;
        two_devices::check_is_first(&newest)?;
        Ok(Anchors { newest, copies, others: OtherAnchors::default() })
    }

    /// Each device's newest anchor, and what is known of its copies.
    pub fn each(&self) -> impl Iterator<Item = (Tier, &Anchor, &Copies)> {
        std::iter::once((Tier::Fast, &self.newest, &self.copies)).chain(self.others.each())
    }

    /// Has the next update begin with the copies that a new reading `found` damaged.
    pub fn adopt_faults(&mut self, found: &Anchors) {
        self.copies.adopt_faults(&found.copies);
        self.others.adopt_faults(&found.others);
    }

    /// Whether a crash has cut an update short.
    pub fn is_lagging(&self) -> bool {
        self.copies.lagging
    }

    /// Finishes an update that a crash cut short. Until then no free zone may be used: the older
    /// copy leads to some, and would be believed if the newer one were damaged.
    pub fn catch_up(&mut self, queue: &Queue) -> Result<()> {
        if self.is_lagging() { self.update(queue, self.newest.current.clone()) } else { Ok(()) }
    }

    /// Makes both copies name `root`, which must be durable, as must all that it leads to.
    pub fn update(&mut self, queue: &Queue, root: Root) -> Result<()> {
        self.replace(queue, root, true)
    }

    /// The same for a root that a repair must not rebuild from the one before it.
    pub fn update_for_good(&mut self, queue: &Queue, root: Root) -> Result<()> {
        self.newest.previous = None;
        self.replace(queue, root, false)
    }

    fn replace(&mut self, queue: &Queue, root: Root, remember_old: bool) -> Result<()> {
        let Anchors { newest, copies, others } = self;
        let old = std::mem::replace(&mut newest.current, root);
        let mut replaced = Vec::new();
        if old.checkpoint != newest.current.checkpoint && old.checkpoint.blocks > 0 {
            replaced.clone_from(&old.checkpoint.zones);
            newest.previous = remember_old.then_some(old);
        }
        newest.sequence += 1;
        newest.counters = queue.counters.save();
        newest.history = queue.counters.save_history();
        others.update_around(queue, newest, |anchor| {
            count_update(anchor);
            copies.replace_weaker(queue, Tier::Fast, anchor)?;
            copies.replace_weaker(queue, Tier::Fast, anchor)
        })?;
        copies.lagging = false;
        replaced.into_iter().for_each(|zone| queue.mark_unneeded(zone));
        Ok(())
    }
}

/// Makes the counters include the writing of both copies, so that they are exact after an unmount.
fn count_update(anchor: &mut Anchor) {
    let bytes = 2 * anchor.stored_bytes();
    anchor.count(Counter::DeviceBytes, bytes);
    anchor.count(Counter::MetadataBytes, bytes);
    anchor.count(Counter::Flushes, 2);
}
