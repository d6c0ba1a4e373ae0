//! The part of `zonal status` that shows what placement has learned.

use anyhow::Result;
use zonal::cli::output::{self, printable, size};
use zonal::policy::placement::{ClassReport, KindReport, Learned};

/// The kinds that are shown. `--json` has them all.
pub const MAX_KINDS: usize = 12;
/// RWH_WRITE_LIFE_*, by value.
const HINTS: [&str; 6] = ["-", "-", "short", "medium", "long", "extreme"];

pub const ABOUT_KINDS: [&str; 3] = [
    "In a kind of file, # stands for a number and * for any name. (overwrites) is data",
    "that replaced other data, in any file, and (other) is new data of no known kind.",
    "Lifetimes and waits are measured in bytes written to the volume, not in seconds.",
];
const ABOUT_CLASSES: [&str; 2] = [
    "A class is data that is expected to die at about the same time, and so shares zones.",
    "Its wait is how long such a zone is expected to last before GC takes it.",
];

pub fn print(learned: &Learned) -> Result<()> {
    if learned.kinds.is_empty() {
        return Ok(());
    }
    output::line(format!("\n{}", ABOUT_KINDS.join("\n")))?;
    let head = ["KIND", "THREAD", "HINT", "WRITTEN", "DEAD", "PREDICTED LIFE", "OBSERVED LIFE"];
    output::table(head, 3, learned.kinds.iter().take(MAX_KINDS).map(kind))?;
    if let more @ 1.. = learned.kinds.len().saturating_sub(MAX_KINDS) {
        output::line(format!("and {more} more, which --json lists"))?;
    }
    output::line(format!("\n{}", ABOUT_CLASSES.join("\n")))?;
    let head = ["CLASS", "WAIT FOR GC", "WRITTEN", "COPIED IN", "COPIED OUT"];
    output::table(head, 2, learned.classes.iter().map(class))
}

pub fn kind(kind: &KindReport) -> [String; 7] {
    let directory = kind.directory.as_ref().map(|path| format!("{}/", path.trim_end_matches('/')));
    [
        printable(&(directory.unwrap_or_default() + &kind.name)),
        if kind.thread.is_empty() { "-".into() } else { printable(&kind.thread) },
        HINTS.get(usize::from(kind.hint)).unwrap_or(&"-").to_string(),
        size(kind.written_bytes),
        size(kind.dead_bytes),
        kind.predicted_life_bytes.map_or("endless".into(), size),
        kind.observed_life_bytes.map_or("-".into(), size),
    ]
}

fn class(class: &ClassReport) -> [String; 5] {
    let wait = match class.least_wait_bytes {
        Some(wait) => format!("from {}", size(wait)),
        None if class.sweeps => "any (sweeps)".into(),
        None => "out of use".into(),
    };
    let [written, copied_in, copied_out] =
        [class.user_bytes, class.gc_in_bytes, class.gc_out_bytes].map(size);
    [class.class.to_string(), wait, written, copied_in, copied_out]
}
