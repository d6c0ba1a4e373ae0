//! A zoned device in memory, with a volatile cache, power cuts and injected faults.
//!
//! Memory follows what was written and not the geometry. A flush covers only the commands that
//! returned before it began, and other threads run while it lasts.

mod cache;
mod faults;
mod image;
mod inject;
mod media;
mod pair;
mod recording;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::cache::{Cached, Command};
pub use self::faults::Fault;
use self::faults::{Armed, Target};
use self::image::{Change, Content, Image};
pub use self::media::Media;
pub use self::recording::{Cut, Recording};
use super::rules::Rules;
use super::{Backend, DeviceError, Geometry, ZoneReport, ZonedDevice};
use crate::sync;
use crate::units::{Block, BlockAddr, ZoneId};

/// What a device has been asked to do since it was made, reopened or cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub reads: u64,
    pub blocks_read: u64,
    pub writes: u64,
    pub blocks_written: u64,
    /// The blocks of the largest single read or write.
    pub largest_transfer: u64,
    pub flushes: u64,
    /// Resets and discards of zones that were not empty.
    pub resets: u64,
    /// Finishes of zones that were not full.
    pub finishes: u64,
    /// Reports of all zones.
    pub reports: u64,
    /// Commands that broke a zone rule.
    pub rejected: u64,
    /// Commands that an injected fault struck.
    pub faults: u64,
}

pub struct SimDevice {
    geometry: Geometry,
    state: Mutex<State>,
}

/// The commands that have been recorded, and the medium before the first.
struct History {
    start: Cached,
    log: Vec<Command>,
}

struct State {
    rules: Rules,
    medium: Cached,
    counts: Counts,
    armed: Vec<Armed>,
    history: Option<History>,
    flush_time: Duration,
}

impl SimDevice {
    pub fn new(geometry: Geometry, media: Media) -> Arc<SimDevice> {
        SimDevice::open(Cached::new(Image::new(geometry, media)))
    }

    fn open(medium: Cached) -> Arc<SimDevice> {
        let geometry = medium.visible.geometry;
        let state = State {
            rules: medium.visible.rules(),
            medium,
            counts: Counts::default(),
            armed: Vec::new(),
            history: None,
            flush_time: Duration::ZERO,
        };
        Arc::new(SimDevice { geometry, state: Mutex::new(state) })
    }

    /// An independent device, as the successor of a killed daemon finds it: unflushed writes are
    /// readable but still volatile, and emulated pointers are forgotten.
    pub fn reopen(&self) -> Arc<SimDevice> {
        SimDevice::open(self.state.lock().medium.clone())
    }

    /// An independent device that holds what survives a power cut now.
    pub fn power_cut(&self, seed: u64) -> Arc<SimDevice> {
        SimDevice::open(Cached::new(self.state.lock().medium.survivor(seed)))
    }

    pub fn counts(&self) -> Counts {
        self.state.lock().counts
    }

    /// How many commands have changed the medium or its cache: the clock of a [`Recording`].
    pub fn commands(&self) -> u64 {
        self.state.lock().medium.commands
    }

    /// Makes flushes slow, so that other threads' commands fall inside them.
    pub fn set_flush_time(&self, time: Duration) {
        self.state.lock().flush_time = time;
    }

    fn flush_zones(&self, zones: Range<u32>) -> Result<(), DeviceError> {
        let (began, time) = {
            let state = self.state.lock();
            (state.medium.commands, state.flush_time)
        };
        sync::sleep(time);
        let mut state = self.state.lock();
        state.counts.flushes += 1;
        let fault = state.fault(Target::Flush);
        // A flush that did nothing is still a point in time: what it acknowledged comes after it.
        state.run(Command::Flush(zones, if fault.is_some() { 0 } else { began }));
        if fault == Some(Fault::FailFlush) { fail(libc::EIO) } else { Ok(()) }
    }

    fn command<T>(
        &self,
        run: impl FnOnce(&mut State) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        let mut state = self.state.lock();
        let result = run(&mut state);
        state.counts.rejected += u64::from(matches!(result, Err(DeviceError::Rejected { .. })));
        result
    }
}

impl State {
    fn run(&mut self, command: Command) {
        if let Some(history) = &mut self.history {
            history.log.push(command.clone());
        }
        self.medium.apply(command);
    }

    /// The fault that strikes this command. Of several, the one armed last wins.
    fn fault(&mut self, target: Target) -> Option<Fault> {
        let fault = self.armed.iter_mut().fold(None, |fault, armed| armed.meet(target).or(fault));
        self.counts.faults += u64::from(fault.is_some());
        fault
    }

    fn is_zoned(&self) -> bool {
        self.medium.visible.media == Media::Zoned
    }

    fn read(&mut self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        self.rules.check_read(at, blocks.len())?;
        self.counts.reads += 1;
        self.counts.blocks_read += blocks.len() as u64;
        self.counts.largest_transfer = self.counts.largest_transfer.max(blocks.len() as u64);
        let readable = self.fault(Target::Read).is_none()
            && (0..).zip(blocks).all(|(n, to)| self.medium.visible.content(at.plus(n)).copy_to(to));
        if readable { Ok(()) } else { fail(libc::EIO) }
    }

    fn append(&mut self, at: BlockAddr, mut contents: Vec<Content>) -> Result<(), DeviceError> {
        self.rules.begin_append(at, contents.len())?;
        self.rules.close_surplus();
        if contents.is_empty() {
            return Ok(());
        }
        let mut result = Ok(());
        match self.fault(Target::Write) {
            Some(Fault::FailWrite) => {
                contents.truncate(contents.len() / 2);
                result = fail(libc::EIO);
            }
            Some(Fault::NoSpace) => {
                contents.clear();
                result = fail(libc::ENOSPC);
            }
            Some(Fault::LoseWrite) => contents = self.stored(at, contents.len()),
            Some(Fault::MisdirectWrite(to)) => {
                let room = self.medium.visible.geometry.zone_capacity.saturating_sub(to.offset);
                let landed = contents.iter().take(room as usize).cloned().collect();
                self.run(Command::Direct(to.zone, Change::Damage(to.offset, landed)));
                contents = self.stored(at, contents.len());
            }
            _ => {}
        }
        let moved = result.is_ok() || self.is_zoned();
        self.rules.end_append(at, if moved { contents.len() } else { 0 });
        self.counts.writes += 1;
        self.counts.blocks_written += contents.len() as u64;
        self.counts.largest_transfer = self.counts.largest_transfer.max(contents.len() as u64);
        if !contents.is_empty() {
            self.run(Command::Cached(at.zone, Change::Write(at.offset, contents.into())));
        }
        result
    }

    fn stored(&self, at: BlockAddr, blocks: usize) -> Vec<Content> {
        (0..blocks as u32).map(|n| self.medium.visible.content(at.plus(n)).clone()).collect()
    }

    fn reset(&mut self, zone: ZoneId, discard: bool) -> Result<(), DeviceError> {
        let holds_data = self.rules.begin_reset(zone)?;
        if self.fault(Target::ZoneCommand).is_some() {
            return fail(libc::EIO);
        }
        self.rules.end_reset(zone);
        self.counts.resets += u64::from(holds_data);
        let erases = if self.is_zoned() { holds_data } else { discard };
        if erases {
            self.run(Command::Cached(zone, Change::Erase));
        }
        Ok(())
    }

    fn finish(&mut self, zone: ZoneId) -> Result<(), DeviceError> {
        if self.fault(Target::ZoneCommand).is_some() {
            return fail(libc::EIO);
        }
        if self.rules.begin_finish(zone)? {
            self.rules.close_surplus();
            self.rules.end_finish(zone);
            self.counts.finishes += 1;
            if self.is_zoned() {
                self.run(Command::Cached(zone, Change::Finish));
            }
        }
        Ok(())
    }
}

fn fail(errno: i32) -> Result<(), DeviceError> {
    Err(io::Error::from_raw_os_error(errno).into())
}

impl ZonedDevice for SimDevice {
    fn backend(&self) -> Backend {
        Backend::Sim
    }

    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        let mut state = self.state.lock();
        state.counts.reports += 1;
        Ok(state.rules.report())
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        self.command(|state| state.read(at, blocks))
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        let contents = parts.iter().copied().flatten().map(Content::of).collect();
        self.command(|state| state.append(at, contents))
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.flush_zones(0..u32::MAX)
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.command(|state| state.reset(zone, false))
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.command(|state| state.finish(zone))
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.command(|state| state.reset(zone, true))
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.command(|state| state.rules.resume(at))
    }
}
