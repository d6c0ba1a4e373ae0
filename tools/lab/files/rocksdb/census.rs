//! The tables that a database had before its LOG began. A compaction tells the size of those that
//! it reads. The others take room all the same, and are known only from totals.

use std::collections::HashMap;

use super::entry::number_after;

#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub tables: i64,
    pub bytes: i64,
}

impl Amount {
    pub fn add(&mut self, bytes: u64) {
        self.tables += 1;
        self.bytes = self.bytes.saturating_add(bytes as i64);
    }

    pub fn mean(self) -> Option<u64> {
        (self.tables > 0).then(|| (self.bytes / self.tables) as u64)
    }
}

#[derive(Default)]
struct Family {
    /// What the jobs that have ended have added.
    growth: Amount,
    first_tables: Option<i64>,
    first_bytes: Option<i64>,
}

#[derive(Default)]
pub struct Census {
    families: HashMap<String, Family>,
    /// The family whose statistics are being listed.
    listed: Option<String>,
    /// The tables in the directory when the database was opened. A LOG that continues another
    /// repeats this line, and then it is out of date.
    tables_when_opened: Option<i64>,
    /// The first number for new files, if the LOG begins with the opening of the database.
    pub first_new_number: Option<u64>,
    has_seen_a_job: bool,
    /// The older tables that jobs have come upon.
    pub found: Amount,
}

impl Census {
    pub fn read(&mut self, message: &str) {
        if let Some((_, rest)) = message.split_once("** Compaction Stats [") {
            self.listed = rest.rsplit_once(']').map(|(name, _)| name.into());
        } else if let Some(row) = message.trim_start().strip_prefix("Sum ")
            && let (Some(name), Some(bytes)) = (self.listed.take(), size_in(row))
        {
            let family = self.families.entry(name).or_default();
            family.first_bytes.get_or_insert(bytes.saturating_sub(family.growth.bytes));
        } else if self.has_seen_a_job || self.first_new_number.is_some() {
        } else if message.starts_with("SST files in ") {
            let tables = number_after(message, "Total Num:").unwrap_or(0).min(u32::MAX.into());
            *self.tables_when_opened.get_or_insert(0) += tables as i64;
        } else if message.contains("Recovered from manifest") {
            self.first_new_number = number_after(message, "next_file_number is");
        }
    }

    /// `levels` has the tables of each level after the job, if the LOG gives that.
    pub fn job_ended(&mut self, family: &str, read: Amount, made: Amount, levels: &[u64]) {
        self.has_seen_a_job = true;
        let family = self.families.entry(family.into()).or_default();
        family.growth.tables += made.tables - read.tables;
        family.growth.bytes = family.growth.bytes.saturating_add(made.bytes - read.bytes);
        if !levels.is_empty() {
            let tables: i64 = levels.iter().map(|&count| i64::from(count as u32)).sum();
            family.first_tables.get_or_insert(tables - family.growth.tables);
        }
    }

    /// The older tables that no job has touched. Unless the LOG has statistics, each is taken to be
    /// as large as those that were found, or else as `usual_bytes`.
    pub fn untouched(&self, usual_bytes: u64) -> Option<Untouched> {
        let by_levels = || self.families.values().filter_map(|family| family.first_tables).sum();
        let at_first = self.first_new_number.and(self.tables_when_opened).unwrap_or_else(by_levels);
        let tables = u64::try_from(at_first - self.found.tables).ok().filter(|&n| n > 0)?;
        let sizes = self.families.values().map(|family| family.first_bytes);
        let total = sizes.reduce(|a, b| Some(a?.saturating_add(b?))).flatten();
        let bytes = match total {
            Some(total) => total.saturating_sub(self.found.bytes).max(0) as u64,
            None => tables.saturating_mul(self.found.mean().unwrap_or(usual_bytes)),
        };
        Some(Untouched { tables, bytes, is_guess: total.is_none() })
    }
}

pub struct Untouched {
    pub tables: u64,
    pub bytes: u64,
    pub is_guess: bool,
}

/// The size in a row such as `12/0  1.50 GB  0.0 ...`.
fn size_in(row: &str) -> Option<i64> {
    let mut words = row.split_whitespace().skip(1);
    let (number, unit) = (words.next()?.parse::<f64>().ok()?, words.next()?);
    let power = ["KB", "MB", "GB", "TB"].iter().position(|&known| known == unit)?;
    Some((number * 1024f64.powi(power as i32 + 1)) as i64)
}
