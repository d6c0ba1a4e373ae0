//! How `status`, `top` and `report` show the recent past, and whose data GC copied in it.

use anyhow::Result;
use zonal::cli::output::{self, percent, printable, size};
use zonal::volume::{Copied, Recent};

use crate::usage::share;

/// The files that `status` shows, and the directories. `--json` and `report` have more.
const SHOWN: usize = 5;

pub fn summary(recent: &Recent) -> String {
    let (written, copied) = (size(recent.user_bytes), size(recent.gc_bytes));
    format!("While users wrote the last {written}, GC copied {copied}.")
}

pub fn row(copied: &Copied, recent: &Recent) -> [String; 3] {
    // The counter is shown once it is durable, so it may be a little behind.
    let part = share(copied.gc_bytes, recent.gc_bytes.max(copied.gc_bytes));
    [printable(&copied.path), size(copied.gc_bytes), percent(part)]
}

pub fn print(recent: &Recent) -> Result<()> {
    if recent.gc_bytes == 0 {
        return Ok(());
    }
    output::line(format!("\n{}", summary(recent)))?;
    let lists = [
        ("FILE COPIED MOST", &recent.copied_files),
        ("DIRECTORY COPIED MOST", &recent.copied_directories),
    ];
    for (name, list) in lists.into_iter().filter(|(_, list)| !list.is_empty()) {
        let rows = list.iter().take(SHOWN).map(|copied| row(copied, recent));
        output::table([name, "COPIED", "SHARE"], 1, rows)?;
    }
    Ok(())
}

/// The first few of a list, in one line.
pub fn in_brief(list: &[Copied], recent: &Recent) -> String {
    let part = |copied| {
        let [path, _, part] = row(copied, recent);
        format!("{path} ({part})")
    };
    list.iter().take(3).map(part).collect::<Vec<_>>().join(", ")
}
