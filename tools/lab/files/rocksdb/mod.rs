//! Reads a RocksDB LOG as a recording. The LOG tells when each table was made and deleted, by which
//! thread, and how large it was. The calls that RocksDB makes for that are filled in.

mod census;
mod directory;
mod entry;
mod jobs;
mod logs;
mod settings;

use anyhow::{Context, Result, ensure};
use zonal::recording::Record;

use self::entry::LogEvent;
use self::jobs::Database;
use crate::output;
use crate::trace::source::Lines;

/// RocksDB writes no longer line.
const MAX_LINE_BYTES: usize = 128 << 10;
/// Older tables that no job touches are laid down as at most this many files.
const MOST_UNTOUCHED_FILES: u64 = 1 << 16;

/// Whether a file that starts with these bytes is a LOG.
pub fn is_log(start: &[u8]) -> bool {
    let start = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start);
    start.split(|byte| b"\r\n".contains(byte)).any(|line| entry::has_time(line.trim_ascii_start()))
}

/// Passes each record to `take`, with the number of its line, and returns notes for the user.
/// `hints` overrides what the LOG's version says about them.
pub fn read(
    lines: &mut Lines<'_>,
    hints: Option<bool>,
    mut take: impl FnMut(u64, Record) -> Result<()>,
) -> Result<Vec<String>> {
    lines.allow(MAX_LINE_BYTES);
    let (mut reader, mut notes, mut last_line) = (Reader::new(), Vec::new(), 0);
    let mut hand_over = |database: &mut Database, line| {
        let has_hints = hints.unwrap_or(database.settings.hints_reach_the_kernel());
        let records = database.directory.records.drain(..);
        let is_hint = |record: &Record| matches!(record.event, zonal::recording::Event::Hint(..));
        records.filter(|record| has_hints || !is_hint(record)).try_for_each(|one| take(line, one))
    };
    while let Some((number, line)) = lines.next()? {
        last_line = number;
        let followed = reader.follow(&String::from_utf8_lossy(line));
        if followed.is_err() && !lines.has_line_end() {
            notes.push(format!("left out line {number}, which RocksDB had not finished writing"));
            break;
        }
        followed
            .and_then(|()| hand_over(&mut reader.database, number))
            .with_context(|| format!("line {number}"))?;
    }
    let database = &mut reader.database;
    let usual_bytes = database.tables_made.mean().context(
        "this LOG tells of no new table; give one of a busy database, with info_log_level at INFO",
    )?;
    notes.extend(lay_down_untouched(database, usual_bytes));
    hand_over(database, last_line)?;

    if database.guessed_files > 0 {
        let count = database.guessed_files;
        notes.push(format!("{count} older files were deleted unread, so their sizes are guessed"));
    }
    if database.logs.has_wal_directory {
        notes.push("left out the write-ahead logs, which are in another directory".into());
    }
    if hints.is_none() && !database.settings.hints_reach_the_kernel() {
        notes.push(
            "a mount gets hardly any hints from RocksDB before 9.3; for the plugin or a newer \
             RocksDB, give --hints yes"
                .into(),
        );
    }
    Ok(notes)
}

fn lay_down_untouched(database: &mut Database, usual_bytes: u64) -> Option<String> {
    let untouched = database.census.untouched(usual_bytes)?;
    let files = untouched.tables.min(MOST_UNTOUCHED_FILES);
    for index in 0..files {
        database.directory.found(format!("older-{index}.sst"), untouched.bytes / files);
    }
    Some(format!(
        "{} older tables were never compacted, and take {}, {}",
        untouched.tables,
        output::size(untouched.bytes),
        if untouched.is_guess { "if they are like the others" } else { "by the LOG's statistics" }
    ))
}

struct Reader {
    database: Database,
    first_micros: Option<u64>,
    /// The directories that the LOG says have tables.
    table_directories: Vec<String>,
    follows_an_event: bool,
}

impl Reader {
    fn new() -> Reader {
        let (first_micros, table_directories, follows_an_event) = Default::default();
        Reader { database: Database::new(), first_micros, table_directories, follows_an_event }
    }

    fn follow(&mut self, line: &str) -> Result<()> {
        let database = &mut self.database;
        database.logs.text_bytes += line.len() as u64 + 1;
        let (thread, message) = entry::split(line.trim());
        if message.is_empty() || message.starts_with('#') {
            return Ok(());
        }
        database.directory.enter(thread);
        let event = LogEvent::of(message)?;
        // Some messages take several lines, and an event does not.
        let follows_an_event = std::mem::replace(&mut self.follows_an_event, event.is_some());
        ensure!(
            !(thread.is_empty() && event.is_none() && follows_an_event),
            "this is not a line of a RocksDB LOG"
        );
        if let Some(event) = event {
            let micros = event.number("time_micros")?;
            let since = micros.saturating_sub(*self.first_micros.get_or_insert(micros));
            database.directory.micros = database.directory.micros.max(since);
            return database.read_event(&event);
        }
        let between = |before, after| Some(message.strip_prefix(before)?.split_once(after)?.0);
        if let Some(tables) = between("SST files in ", " dir, ") {
            self.table_directories.push(tables.trim_end_matches('/').into());
        } else if let Some(wals) = between("Write Ahead Log file in ", ":") {
            let has_wals = |tables: &String| wals.starts_with(tables);
            database.logs.has_wal_directory =
                !self.table_directories.is_empty() && !self.table_directories.iter().any(has_wals);
        }
        database.read_message(message);
        Ok(())
    }
}
