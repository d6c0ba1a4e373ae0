//! What a trace held, and what was left out of it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Format;

/// A kind of line that gives no read, write or discard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Omission {
    OtherVolumes,
    EmptyWrites,
    ZoneResets,
    ZoneCommands,
    NoData,
    OtherStages,
    RepeatedDispatches,
    FileActions,
    Statistics,
    Comments,
    Headers,
}

impl Omission {
    fn words(self) -> &'static str {
        match self {
            Omission::OtherVolumes => "requests to other volumes",
            Omission::EmptyWrites => "writes of 0 bytes",
            Omission::ZoneResets => "zone resets",
            Omission::ZoneCommands => "commands that open, close or finish a zone",
            Omission::NoData => "flushes and other requests that move no data",
            Omission::OtherStages => "events other than the counted stage",
            Omission::RepeatedDispatches => "dispatches of a requeued request",
            Omission::FileActions => "lines that add, open or close a file",
            Omission::Statistics => "lines of blkparse's statistics",
            Omission::Comments => "comments",
            Omission::Headers => "header lines",
        }
    }
}

#[derive(Debug, Default)]
pub struct Counts {
    pub reads: u64,
    pub writes: u64,
    pub discards: u64,
    pub left_out: BTreeMap<Omission, u64>,
}

impl Counts {
    pub fn leave_out(&mut self, omission: Omission) {
        *self.left_out.entry(omission).or_default() += 1;
    }
}

#[derive(Debug)]
pub struct Summary {
    pub format: Format,
    pub volumes: Vec<String>,
    pub counts: Counts,
    /// Sentences on how it was read: its titles, the files of an archive, blkparse's stages.
    pub notes: Vec<String>,
}

/// What a command does with a trace's reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    Simulated,
    LeftOut,
}

impl Summary {
    /// Tells the user how the trace `name` was read, and all that is not in the results.
    pub fn tell(&self, name: &str, reads: Reads) {
        self.notes.iter().for_each(|note| eprintln!("{name}: {note}"));
        let reads = if reads == Reads::LeftOut { self.counts.reads } else { 0 };
        let lines = self.counts.left_out.iter().map(|(omission, &count)| (omission.words(), count));
        let left_out: Vec<_> = [("reads", reads), ("discards", self.counts.discards)]
            .into_iter()
            .chain(lines)
            .filter(|&(_, count)| count > 0)
            .map(|(words, count)| format!("{words} ({count})"))
            .collect();
        if !left_out.is_empty() {
            eprintln!("{name}: left out: {}", left_out.join("; "));
        }
    }
}
