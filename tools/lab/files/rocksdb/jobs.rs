//! Flushes and compactions, and the tables and blob files that they make, read and delete.

use std::collections::{HashMap, VecDeque};

use anyhow::{Result, ensure};

use super::census::{Amount, Census};
use super::directory::{Directory, File, Role};
use super::entry::{LogEvent, family_before, number_after};
use super::logs::Logs;
use super::settings::Settings;

#[derive(Default)]
struct Job {
    family: Option<String>,
    /// 0 for a flush.
    output_level: u64,
    is_compaction: bool,
    read: Amount,
    made: Amount,
    /// The inputs that it has yet to begin, each with the share of the job that comes before it.
    unread: VecDeque<(f64, u64)>,
}

pub struct Database {
    pub directory: Directory,
    pub settings: Settings,
    pub census: Census,
    pub logs: Logs,
    /// Tables and blob files, by their numbers.
    files: HashMap<u64, File>,
    jobs: HashMap<u64, Job>,
    pub tables_made: Amount,
    blobs_made: Amount,
    has_ingested: bool,
    /// Older files whose sizes had to be guessed.
    pub guessed_files: u64,
}

impl Database {
    pub fn new() -> Database {
        Database {
            directory: Directory::default(),
            settings: Settings::new(),
            census: Census::default(),
            logs: Logs::default(),
            files: HashMap::new(),
            jobs: HashMap::new(),
            tables_made: Amount::default(),
            blobs_made: Amount::default(),
            has_ingested: false,
            guessed_files: 0,
        }
    }

    /// Follows a line that is not an event.
    pub fn read_message(&mut self, message: &str) {
        self.settings.read(message);
        self.census.read(message);
        self.logs.read(message, &mut self.directory, &mut self.settings);
        self.has_ingested |= message.contains("[AddFile]");
        if message.contains("Recovered from manifest") {
            // The database has been opened again, and numbers its jobs anew.
            self.jobs.clear();
        } else if let (Some(job), Some(family), Some(level)) = (
            number_after(message, "[JOB"),
            family_before(message, "Compacting "),
            number_after(message, "files to L"),
        ) {
            let job = self.jobs.entry(job).or_default();
            (job.family, job.output_level) = (Some(family.into()), level);
        }
    }

    pub fn read_event(&mut self, event: &LogEvent<'_>) -> Result<()> {
        match event.text("event") {
            Some("compaction_started") => self.start_compaction(event),
            Some("table_file_creation") => self.create(event, "sst", event.bytes("file_size")?),
            Some("blob_file_creation") => {
                self.create(event, "blob", event.bytes("total_blob_bytes")?)
            }
            Some("table_file_deletion") => self.delete(event, "sst"),
            Some("blob_file_deletion") => self.delete(event, "blob"),
            Some("flush_finished" | "compaction_finished" | "recovery_finished") => self.end(event),
            Some("trivial_move") => {
                self.logs.job_ended(1, &mut self.directory, &self.settings);
                Ok(())
            }
            Some(_) => Ok(()),
            None => anyhow::bail!("the event has no name"),
        }
    }

    fn is_older(&self, number: u64) -> bool {
        self.census.first_new_number.is_none_or(|first| number < first)
    }

    fn start_compaction(&mut self, event: &LogEvent<'_>) -> Result<()> {
        let (levels, total) = (event.inputs()?, event.bytes("input_data_size")?);
        let inputs = || levels.iter().flat_map(|(_, tables)| tables).copied();
        // The tables that are new to us are deleted together, so only their total size matters.
        let unknown: Vec<_> = inputs().filter(|number| !self.files.contains_key(number)).collect();
        let known: u64 = inputs().filter_map(|number| Some(self.files.get(&number)?.size)).sum();
        for &number in &unknown {
            let bytes = total.saturating_sub(known) / unknown.len() as u64;
            let name = format!("{number:06}.sst");
            let file = if self.is_older(number) {
                self.census.found.add(bytes);
                self.directory.found(name, bytes)
            } else {
                ensure!(
                    self.has_ingested,
                    "table {number} was never created, so lines are missing"
                );
                self.write(name, Role::Compaction, None, bytes, 0)
            };
            self.files.insert(number, file);
        }

        // A merge begins all tables of level 0 at once, and those of a deeper level in turn.
        let job = self.jobs.entry(event.number("job")?).or_default();
        let mut unread = Vec::new();
        for (level, tables) in &levels {
            let sizes = || tables.iter().map(|number| self.files[number].size);
            let (all, mut before) = (sizes().sum::<u64>().max(1), 0);
            for (&number, size) in tables.iter().zip(sizes()) {
                unread.push((if *level == 0 { 0.0 } else { before as f64 / all as f64 }, number));
                before += size;
                job.read.add(size);
            }
        }
        unread.sort_by(|a, b| a.0.total_cmp(&b.0));
        if job.family.is_none() {
            job.output_level = levels.last().map_or(0, |last| last.0).max(1);
        }
        (job.is_compaction, job.unread) = (true, unread.into());
        Ok(())
    }

    fn read_inputs(&mut self, job: &mut Job, share: f64) {
        while let Some((_, number)) = job.unread.pop_front_if(|(begins, _)| *begins <= share) {
            self.files.get(&number).inspect(|file| self.directory.read(file));
        }
    }

    fn write(&mut self, name: String, role: Role, hint: Option<u8>, bytes: u64, step: u64) -> File {
        let mut file = self.directory.create(name, role, hint);
        self.directory.append(&mut file, bytes, step);
        self.directory.sync(&file);
        self.directory.close(&file);
        file
    }

    fn create(&mut self, event: &LogEvent<'_>, ending: &str, bytes: u64) -> Result<()> {
        let (job_number, number) = (event.number("job")?, event.number("file_number")?);
        if bytes == 0 {
            return Ok(());
        }
        ensure!(
            !self.files.contains_key(&number),
            "file {number} is created twice; give the LOGs of one database, oldest first"
        );
        let mut job = self.jobs.remove(&job_number).unwrap_or_default();
        let family = event.text("cf_name").unwrap_or("default");
        job.family = Some(family.into());
        let share = job.made.bytes as f64 / job.read.bytes.max(1) as f64;
        self.read_inputs(&mut job, share);

        let hint = self.settings.family(family).hint(job.output_level);
        let role = if job.is_compaction { Role::Compaction } else { Role::Flush };
        let mut step = 0;
        if ending == "sst" {
            step = self.settings.table_preallocation(family, job.output_level, job.read.bytes as _);
            job.made.add(bytes);
            self.tables_made.add(bytes);
        } else {
            self.blobs_made.add(bytes);
        }
        let file = self.write(format!("{number:06}.{ending}"), role, hint, bytes, step);
        self.files.insert(number, file);
        self.jobs.insert(job_number, job);
        Ok(())
    }

    /// A file that is unknown and not older was begun by a job that failed.
    fn delete(&mut self, event: &LogEvent<'_>, ending: &str) -> Result<()> {
        let number = event.number("file_number")?;
        let has_failed = event.text("status").is_some_and(|status| status != "OK");
        if let Some(file) = self.files.remove(&number) {
            self.directory.remove(file);
        } else if self.is_older(number) && !has_failed {
            let alike = if ending == "sst" { self.tables_made } else { self.blobs_made };
            let bytes = alike.mean().unwrap_or(0);
            if ending == "sst" {
                self.census.found.add(bytes);
            }
            self.guessed_files += 1;
            let file = self.directory.found(format!("{number:06}.{ending}"), bytes);
            self.directory.remove(file);
        }
        Ok(())
    }

    fn end(&mut self, event: &LogEvent<'_>) -> Result<()> {
        let levels = event.numbers("lsm_state")?;
        let Some(mut job) = self.jobs.remove(&event.number("job")?) else { return Ok(()) };
        self.read_inputs(&mut job, f64::INFINITY);
        let family = job.family.as_deref().unwrap_or("default");
        if let Some(last) = levels.iter().rposition(|&tables| tables > 0) {
            self.settings.family(family).last_level = last as u64;
        }
        self.census.job_ended(family, job.read, job.made, &levels);
        self.logs.job_ended(job.made.tables as u64, &mut self.directory, &self.settings);
        Ok(())
    }
}
