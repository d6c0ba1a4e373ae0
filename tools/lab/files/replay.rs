//! Replays a script on a volume, making the calls that a mount would make.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use rustc_hash::FxHashMap;
use serde::Serialize;
use zonal::device::Geometry;
use zonal::meta::pin;
use zonal::recording::{Entry, Event, FileId, Record, Span};
use zonal::units::BLOCK_BYTES;
use zonal::{
    Allocate, Error, FileKind, FormatOptions, Ino, NewInode, Options, RenameMode, SetAttr, Volume,
    XattrMode,
};

use super::hollow::Hollow;
use super::script::{NO_ROOM, Script, Spool};

/// The largest write that the kernel sends to a mount.
const PIECE_BYTES: u64 = 1 << 20;
/// How long a mount lets a change wait for its commit.
const COMMIT_MICROS: u64 = 2_000_000;

/// A volume to try.
#[derive(Clone)]
pub struct Trial {
    pub placement: String,
    pub victim: String,
    pub fill: f64,
    pub geometry: Geometry,
    pub reserve_percent: u8,
}

/// The bytes are named as in `zonal status`, and leave out the files that were found.
#[derive(Default, Serialize)]
pub struct Outcome {
    pub placement: String,
    pub victim: String,
    pub fill: f64,
    pub fits: bool,
    pub user_bytes: u64,
    pub gc_bytes: u64,
    /// `None` if the files do not fit.
    pub write_amplification: Option<f64>,
    pub metadata_bytes: u64,
    pub padding_bytes: u64,
    pub device_bytes: u64,
    pub peak_bytes: u64,
    pub raw_bytes: u64,
    pub capacity_bytes: u64,
    pub zones: u32,
    pub zone_size: u64,
    /// The line of the recording at which the volume was full.
    pub full_at_line: Option<u64>,
}

pub fn replay(script: &Script, trial: &Trial, bar: &ProgressBar) -> Result<Outcome> {
    let Trial { placement, victim, fill, geometry, reserve_percent } = trial.clone();
    let mut outcome = Outcome {
        placement,
        victim,
        fill,
        peak_bytes: script.peak_bytes,
        raw_bytes: u64::from(geometry.zones) * u64::from(geometry.zone_capacity) * BLOCK_BYTES,
        zones: geometry.zones,
        zone_size: u64::from(geometry.zone_size) * BLOCK_BYTES,
        ..Outcome::default()
    };
    let (mut format, mut options) = (FormatOptions::default(), Options::default());
    (format.reserve_percent, format.seed, options.seed) = (reserve_percent, Some(1), Some(1));
    (options.placement, options.victim) = (trial.placement.clone(), trial.victim.clone());
    if format.leaves_no_room(geometry)? {
        bar.inc(script.found_bytes.saturating_add(script.stored_bytes));
        return Ok(outcome);
    }
    let device = Arc::new(Hollow::new(geometry).context(NO_ROOM)?);
    Volume::format_device(device.clone(), &format)?;
    let mut player = Player::new(Volume::open_device(device, &options)?, bar);

    outcome.full_at_line = player.play(&script.beginning, Player::lay_down)?;
    player.volume.sync()?;
    let before = player.volume.status();
    if outcome.full_at_line.is_none() {
        outcome.full_at_line = player.play(&script.events, Player::apply)?;
        player.volume.sync()?;
    }
    let after = player.volume.status();
    bar.inc(script.found_bytes.saturating_add(script.stored_bytes) - player.written);

    outcome.fits = outcome.full_at_line.is_none();
    outcome.capacity_bytes = after.capacity_bytes;
    outcome.user_bytes = after.user_bytes - before.user_bytes;
    outcome.gc_bytes = after.gc_bytes - before.gc_bytes;
    outcome.metadata_bytes = after.metadata_bytes - before.metadata_bytes;
    outcome.padding_bytes = after.padding_bytes - before.padding_bytes;
    outcome.device_bytes = after.device_bytes - before.device_bytes;
    outcome.write_amplification =
        outcome.fits.then(|| outcome.device_bytes as f64 / outcome.user_bytes as f64);
    Ok(outcome)
}

/// Each file is held from its creation to its `Delete`, as the kernel holds it on a mount.
struct Player<'a> {
    volume: Volume,
    inodes: FxHashMap<FileId, Ino>,
    /// The files that were found, in the order in which they will get their names.
    waiting: VecDeque<Ino>,
    thread_names: FxHashMap<u32, Vec<u8>>,
    /// When the changes that no sync has covered will be committed.
    commit_due: Option<u64>,
    zeros: Vec<u8>,
    bar: &'a ProgressBar,
    written: u64,
}

impl<'a> Player<'a> {
    fn new(volume: Volume, bar: &'a ProgressBar) -> Player<'a> {
        Player {
            volume,
            inodes: [(FileId::ROOT, Ino::ROOT)].into_iter().collect(),
            waiting: VecDeque::new(),
            thread_names: FxHashMap::default(),
            commit_due: None,
            zeros: vec![0; PIECE_BYTES as usize],
            bar,
            written: 0,
        }
    }

    /// Returns the line at which the volume was full, if it ever was.
    fn play(
        &mut self,
        spool: &Spool,
        step: fn(&mut Self, Record) -> zonal::Result<()>,
    ) -> Result<Option<u64>> {
        let mut shown = self.written;
        let mut full_at = None;
        for record in spool.records() {
            let (line, record) = record?;
            match step(self, record) {
                Err(Error::NoSpace) => {
                    full_at = Some(line);
                    break;
                }
                result => result.with_context(|| format!("line {line} cannot have happened"))?,
            }
            if self.written - shown >= 16 * PIECE_BYTES {
                self.bar.inc(self.written - std::mem::replace(&mut shown, self.written));
            }
        }
        self.bar.inc(self.written - shown);
        Ok(full_at)
    }

    /// The ledger has checked that each event's files exist.
    fn ino(&self, file: FileId) -> Ino {
        self.inodes[&file]
    }

    fn place<'e>(&self, entry: &'e Entry) -> (Ino, &'e [u8]) {
        (self.ino(entry.directory), &entry.name)
    }

    /// Makes the files that existed before the recording began. They get their names later, since
    /// a recorder may come upon a file at any time.
    fn lay_down(&mut self, record: Record) -> zonal::Result<()> {
        match record.event {
            Event::Found(file, _, size) => {
                let new = NewInode::new(FileKind::File, 0o644);
                let ino = self.volume.create_unnamed(Ino::ROOT, &new)?.ino;
                self.waiting.push_back(ino);
                self.inodes.insert(file, ino);
                self.truncate(file, size)
            }
            Event::Filled(span) => self.store(span),
            _ => Ok(()),
        }
    }

    fn apply(&mut self, Record { micros, thread, event }: Record) -> zonal::Result<()> {
        if self.commit_due.take_if(|due| *due <= micros).is_some() {
            self.volume.sync()?;
        }
        self.commit_due.get_or_insert(micros.saturating_add(COMMIT_MICROS));
        let volume = &self.volume;
        match event {
            Event::Store(span) => self.store(span)?,
            Event::Read(Span { file, offset: 0, .. }) => {
                volume.began_reading(self.ino(file), thread);
            }
            // Placement learns nothing from these.
            Event::Read(_) | Event::Open(_) | Event::Close(_) => {}
            Event::Thread(name) => drop(self.thread_names.insert(thread, name)),
            Event::Found(file, entry, _) => {
                let ino = self.waiting.pop_front().expect("the file was laid down");
                self.inodes.insert(file, ino);
                if !entry.name.is_empty() {
                    volume.link(ino, self.ino(entry.directory), &entry.name)?;
                }
            }
            Event::Create(file, entry) => self.make(file, &entry, FileKind::File, thread)?,
            Event::Mkdir(file, entry) => self.make(file, &entry, FileKind::Directory, thread)?,
            Event::Mknod(file, entry) => self.make(file, &entry, FileKind::Fifo, thread)?,
            Event::Link(file, entry) => {
                volume.link(self.ino(file), self.ino(entry.directory), &entry.name)?;
            }
            Event::Unlink(entry) => {
                volume.removed_by(thread);
                volume.unlink(self.ino(entry.directory), &entry.name)?;
            }
            Event::Rmdir(entry) => volume.remove_dir(self.ino(entry.directory), &entry.name)?,
            Event::Rename(from, to) => {
                volume.rename(self.place(&from), self.place(&to), RenameMode::Replace)?;
            }
            Event::Exchange(one, other) => {
                volume.rename(self.place(&one), self.place(&other), RenameMode::Exchange)?;
            }
            Event::Delete(file) => {
                volume.release(self.ino(file), 1);
                self.inodes.remove(&file);
            }
            Event::Sync(_) | Event::SyncAll => {
                self.commit_due = None;
                volume.sync()?;
            }
            Event::Truncate(file, size) => self.truncate(file, size)?,
            Event::Reserve(span) => self.allocate(span, Allocate::Reserve { keep_size: true })?,
            Event::Punch(span) => self.allocate(span, Allocate::PunchHole)?,
            Event::Hint(file, hint) => volume.set_hint(self.ino(file), hint)?,
            Event::Pin(file, value) => self.pin(self.ino(file), &value)?,
            Event::Write(_) | Event::Flush(_) | Event::Filled(_) => {
                unreachable!("a script's events have been through the page cache")
            }
        }
        Ok(())
    }

    fn make(
        &mut self,
        file: FileId,
        entry: &Entry,
        kind: FileKind,
        thread: u32,
    ) -> zonal::Result<()> {
        let (directory, name) = self.place(entry);
        let mut new = NewInode::new(kind, 0o755);
        new.thread = (thread, self.thread_names.get(&thread).map_or(&[], |name| &name[..]));
        let ino = if name.is_empty() {
            self.volume.create_unnamed(directory, &new)?.ino
        } else {
            let ino = self.volume.create(directory, name, &new)?.ino;
            self.volume.hold(ino).map(|()| ino)?
        };
        self.inodes.insert(file, ino);
        Ok(())
    }

    fn store(&mut self, span: Span) -> zonal::Result<()> {
        let (ino, mut offset) = (self.ino(span.file), span.offset);
        while offset < span.end() {
            let length = (span.end() - offset).min(PIECE_BYTES - offset % BLOCK_BYTES);
            self.volume.write(ino, offset, &self.zeros[..length as usize])?;
            (offset, self.written) = (offset + length, self.written + length);
        }
        Ok(())
    }

    fn truncate(&self, file: FileId, size: u64) -> zonal::Result<()> {
        let mut change = SetAttr::default();
        change.size = Some(size);
        self.volume.set_attr(self.ino(file), &change).map(drop)
    }

    fn allocate(&self, span: Span, mode: Allocate) -> zonal::Result<()> {
        match span.length {
            0 => Ok(()),
            length => self.volume.allocate(self.ino(span.file), span.offset, length, mode),
        }
    }

    fn pin(&self, ino: Ino, value: &[u8]) -> zonal::Result<()> {
        if !value.is_empty() {
            self.volume.set_xattr(ino, pin::ATTRIBUTE, value, XattrMode::Any)
        } else if self.volume.xattr(ino, pin::ATTRIBUTE).is_ok() {
            self.volume.remove_xattr(ino, pin::ATTRIBUTE)
        } else {
            Ok(())
        }
    }
}
