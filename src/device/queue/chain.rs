//! The commands of one zone, which run in order and one at a time.

use std::collections::VecDeque;
use std::ops::Range;

use super::buffer::Buffer;
use crate::units::Block;

/// Numbers commands in the order they were queued.
pub type Ticket = u64;

/// A write of this many blocks is worth starting before anyone waits for it.
pub const WRITE_BATCH: usize = 256;

#[derive(Clone)]
pub(super) enum Action {
    Append { offset: u32, parts: Vec<Buffer> },
    Reset,
    Finish,
    Discard,
}

pub(super) struct Command {
    /// Writes that are joined keep the first one's.
    pub ticket: Ticket,
    pub action: Action,
    pub blocks: usize,
    /// Spans the tickets of those of its writes that commits depend on.
    pub committed: Option<Range<Ticket>>,
    /// Whether it makes its zone active.
    pub takes_slot: bool,
    /// Whether it makes an active zone empty or full.
    pub frees_slot: bool,
    /// Whether a thread waits for it, and would like the pool's help.
    pub hurried: bool,
}

impl Command {
    pub fn is_append(&self) -> bool {
        matches!(self.action, Action::Append { .. })
    }
}

#[derive(Default)]
pub(super) struct Chain {
    pub commands: VecDeque<Command>,
    /// Whether the first command has begun. One that has failed stays so.
    pub running: bool,
}

impl Chain {
    /// The oldest command. A chain is dropped with its last.
    pub fn head(&self) -> &Command {
        &self.commands[0]
    }

    /// Adds a command. A write is joined to the one before it, unless that has begun.
    pub fn push(&mut self, new: Command) {
        let begun = self.running && self.commands.len() == 1;
        if let Some(last) = self.commands.back_mut().filter(|_| !begun)
            && let Action::Append { parts, .. } = &mut last.action
            && let Action::Append { parts: more, .. } = new.action
        {
            parts.extend(more);
            last.blocks += new.blocks;
            last.frees_slot |= new.frees_slot;
            if let Some(tickets) = new.committed {
                last.committed.get_or_insert(tickets.clone()).end = tickets.end;
            }
        } else {
            self.commands.push_back(new);
        }
    }

    /// Whether nothing is gained by waiting for more writes to join the first command.
    pub fn is_due(&self) -> bool {
        let head = self.head();
        !head.is_append()
            || head.hurried
            || head.frees_slot
            || head.blocks >= WRITE_BATCH
            || self.commands.len() > 1
    }

    /// Whether it has a write from among `tickets` that commits depend on.
    pub fn has_committed(&self, tickets: &Range<Ticket>) -> bool {
        let mut spans = self.commands.iter().filter_map(|command| command.committed.as_ref());
        spans.any(|span| span.start < tickets.end && tickets.start < span.end)
    }

    /// Whether it has a reset, a finish or a discard.
    pub fn has_zone_command(&self) -> bool {
        !self.commands.iter().all(Command::is_append)
    }

    pub fn unwritten_blocks(&self) -> usize {
        self.commands.iter().map(|command| command.blocks).sum()
    }

    pub fn waiting_blocks(&self) -> usize {
        self.unwritten_blocks() - if self.running { self.head().blocks } else { 0 }
    }

    /// The offset of the first block that has not reached the device.
    pub fn first_unwritten(&self) -> Option<u32> {
        self.writes().map(|(offset, _)| offset).min()
    }

    fn writes(&self) -> impl Iterator<Item = (u32, &[Buffer])> {
        self.commands.iter().filter_map(|command| match &command.action {
            Action::Append { offset, parts } => Some((*offset, &parts[..])),
            _ => None,
        })
    }

    /// Fills in those of the blocks from offset `start` that are queued. Writes are sequential, so
    /// they are a suffix. Returns how many blocks come before it.
    pub fn copy_queued(&self, start: usize, blocks: &mut [Block]) -> usize {
        let (end, mut on_device) = (start + blocks.len(), blocks.len());
        for (offset, parts) in self.writes() {
            let mut position = offset as usize;
            for part in parts.iter().map(Buffer::blocks) {
                let (from, to) = (position.max(start), (position + part.len()).min(end));
                if from < to {
                    blocks[from - start..to - start]
                        .copy_from_slice(&part[from - position..to - position]);
                    on_device = on_device.min(from - start);
                }
                position += part.len();
            }
        }
        on_device
    }
}
