//! The states of a volume, and what each allows.
//!
//! | State | Reads | Changes | Syncs |
//! |---|---|---|---|
//! | Read-only | Yes | Refused | Have nothing to do |
//! | Writable | Yes | Yes | Commit |
//! | Closed | Yes | Refused | Have nothing to do |
//! | Poisoned | Fail, for file data | Fail | Fail |
//!
//! A volume begins read-only, may become writable, and ends closed or poisoned. A failure of the
//! device is latched by the queue, in any state: changes are then refused, and syncs fail.

use std::io;

use super::journal::Journal;
use crate::error::Error;

pub enum State {
    ReadOnly,
    Writable(Box<Journal>),
    Closed,
    /// A panic has cut a change short, or closing has failed. The metadata in memory may be half
    /// changed or ahead of the device, so nothing more is written.
    Poisoned,
}

pub const POISONED: &str =
    "an internal error has stopped the volume, and what was not synced is lost; mount it again";

impl State {
    pub fn journal(&self) -> Option<&Journal> {
        match self {
            State::Writable(journal) => Some(journal),
            _ => None,
        }
    }

    pub fn journal_mut(&mut self) -> Option<&mut Journal> {
        match self {
            State::Writable(journal) => Some(journal),
            _ => None,
        }
    }

    pub fn check_not_poisoned(&self) -> Result<(), Error> {
        match self {
            State::Poisoned => Err(io::Error::other(POISONED).into()),
            _ => Ok(()),
        }
    }
}
