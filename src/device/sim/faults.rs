//! Faults that strike chosen commands.

use std::ops::Range;

use crate::units::BlockAddr;

/// What goes wrong with a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A read fails with EIO.
    FailRead,
    /// A write fails with EIO, after the first half of its blocks have been written.
    FailWrite,
    /// A write fails with ENOSPC, as under a sparse image on a full disk.
    NoSpace,
    /// A write succeeds and moves the pointer, but stores nothing.
    LoseWrite,
    /// A write succeeds and moves the pointer, but its blocks land at this address.
    MisdirectWrite(BlockAddr),
    /// A flush fails with EIO and makes nothing durable.
    FailFlush,
    /// A flush succeeds and makes nothing durable.
    DropFlush,
    /// A reset, discard or finish fails with EIO and changes nothing.
    FailZoneCommand,
}

/// The commands that faults tell apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Read,
    Write,
    Flush,
    ZoneCommand,
}

impl Fault {
    fn target(self) -> Target {
        match self {
            Fault::FailRead => Target::Read,
            Fault::FailWrite | Fault::NoSpace | Fault::LoseWrite | Fault::MisdirectWrite(_) => {
                Target::Write
            }
            Fault::FailFlush | Fault::DropFlush => Target::Flush,
            Fault::FailZoneCommand => Target::ZoneCommand,
        }
    }
}

/// A fault that is waiting for its commands.
pub(super) struct Armed {
    fault: Fault,
    strikes: Range<u64>,
    seen: u64,
}

impl Armed {
    pub fn new(fault: Fault, strikes: Range<u64>) -> Armed {
        Armed { fault, strikes, seen: 0 }
    }

    /// Counts one command, and returns the fault if it strikes that one.
    pub fn meet(&mut self, target: Target) -> Option<Fault> {
        if self.fault.target() != target {
            return None;
        }
        self.seen += 1;
        self.strikes.contains(&(self.seen - 1)).then_some(self.fault)
    }
}
