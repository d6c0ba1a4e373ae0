//! The one way to a device: commands are queued in the order they were planned, and run later.
//!
//! Planning happens under the volume's lock and costs no I/O. Since one thread at a time runs the
//! queue, in order, a plan that keeps the zone rules is carried out within them. Each device
//! of a pair has its own rules, and so its own *lane*: nothing on the fast one waits for the disk.
//!
//! Invariants:
//! - A queued write is readable at once.
//! - After a command or a flush fails, nothing more reaches the device and every flush fails.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::{DeviceError, Tier, ZonedDevice};
use crate::blocks::Blocks;
use crate::counters::{Counter, Counters};
use crate::sync::Mutex;
use crate::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

/// The blocks that may wait for the disk before they count as everyone's backlog.
const MAX_DISK_BACKLOG: usize = 16 << 10;

/// Blocks that several writes may share.
#[derive(Clone)]
pub struct Buffer {
    blocks: Arc<Blocks>,
    range: Range<usize>,
}

impl Buffer {
    pub fn blocks(&self) -> &[Block] {
        &self.blocks[self.range.clone()]
    }

    pub fn slice(&self, range: Range<usize>) -> Buffer {
        assert!(range.end <= self.range.len());
        let start = self.range.start;
        Buffer { blocks: self.blocks.clone(), range: start + range.start..start + range.end }
    }
}

impl<T: Into<Blocks>> From<T> for Buffer {
    fn from(blocks: T) -> Buffer {
        let blocks = blocks.into();
        Buffer { range: 0..blocks.len(), blocks: Arc::new(blocks) }
    }
}

enum Action {
    Append { offset: u32, parts: Vec<Buffer> },
    Reset,
    Finish,
    Discard,
}

struct Command {
    zone: ZoneId,
    action: Action,
}

#[derive(Default)]
struct Commands {
    running: Arc<Vec<Command>>,
    waiting: Vec<Command>,
}

/// The commands for one device.
#[derive(Default)]
struct Lane {
    commands: Mutex<Commands>,
    backlog: AtomicUsize,
    /// The blocks of the batch being run.
    running: AtomicUsize,
    runner: Mutex<()>,
    /// The kernel reports a write-back error to one flush only, so flushes take turns.
    flusher: Mutex<()>,
}

pub struct Queue {
    device: Arc<dyn ZonedDevice>,
    pub counters: Counters,
    /// By tier.
    lanes: [Lane; 2],
    fast_zones: u32,
    /// The disk's commands that a flush must cover, and how many of those one has.
    disk_queued: AtomicU64,
    disk_flushed: AtomicU64,
    failure: OnceLock<String>,
}

impl Queue {
    pub fn new(device: Arc<dyn ZonedDevice>) -> Queue {
        Queue {
            fast_zones: device.pair().map_or(u32::MAX, |pair| pair.on_disk(ZoneId(0)).0),
            device,
            counters: Counters::default(),
            lanes: Default::default(),
            disk_queued: AtomicU64::new(0),
            disk_flushed: AtomicU64::new(0),
            failure: OnceLock::new(),
        }
    }

    pub fn tier(&self, zone: ZoneId) -> Tier {
        Tier::of(zone, self.fast_zones)
    }

    fn lane(&self, tier: Tier) -> &Lane {
        &self.lanes[tier as usize]
    }

    /// The device, for questions. Commands go through the queue.
    pub fn device(&self) -> &dyn ZonedDevice {
        &*self.device
    }

    /// The latched failure, if there has been one.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// The blocks that wait for someone to call [`Queue::drain`].
    pub fn backlog(&self) -> usize {
        self.waiting(Tier::Fast) + self.waiting(Tier::Disk).saturating_sub(MAX_DISK_BACKLOG)
    }

    /// The blocks that wait for someone to run a device's lane.
    pub fn waiting(&self, tier: Tier) -> usize {
        self.lane(tier).backlog.load(Ordering::Relaxed)
    }

    /// The blocks that wait for a device or are being written to it.
    pub fn unwritten(&self, tier: Tier) -> usize {
        self.waiting(tier) + self.lane(tier).running.load(Ordering::Relaxed)
    }

    pub fn append(&self, at: BlockAddr, data: Buffer) {
        self.append_padding(at, data);
        self.owe_flush(at.zone);
    }

    /// Appends blocks that nothing depends on, so that no flush of the disk is made for them.
    pub fn append_padding(&self, at: BlockAddr, data: Buffer) {
        let (blocks, tier) = (data.blocks().len(), self.tier(at.zone));
        self.counters.add(Counter::DeviceBytes, blocks as u64 * BLOCK_BYTES);
        if tier == Tier::Disk {
            self.counters.add(Counter::DiskBytes, blocks as u64 * BLOCK_BYTES);
        }
        let waiting = &mut self.lane(tier).commands.lock().waiting;
        self.lane(tier).backlog.fetch_add(blocks, Ordering::Relaxed);
        // Joining the zone's last write moves this one forward, which can only free an active
        // slot sooner.
        match waiting.iter_mut().rev().find(|command| command.zone == at.zone) {
            Some(Command { action: Action::Append { parts, .. }, .. }) => parts.push(data),
            _ => {
                let action = Action::Append { offset: at.offset, parts: vec![data] };
                waiting.push(Command { zone: at.zone, action });
            }
        }
    }

    /// Appends blocks that hold only metadata, and counts them as such.
    pub fn append_metadata(&self, at: BlockAddr, data: Buffer) {
        self.counters.add(Counter::MetadataBytes, data.blocks().len() as u64 * BLOCK_BYTES);
        self.append(at, data);
    }

    pub fn reset(&self, zone: ZoneId) {
        self.push(zone, Action::Reset);
    }

    pub fn finish(&self, zone: ZoneId) {
        self.push(zone, Action::Finish);
    }

    pub fn discard(&self, zone: ZoneId) {
        self.push(zone, Action::Discard);
    }

    fn push(&self, zone: ZoneId, action: Action) {
        self.lane(self.tier(zone)).commands.lock().waiting.push(Command { zone, action });
        self.owe_flush(zone);
    }

    /// Called once a command is in its lane, so that a flush which counts it also runs it.
    fn owe_flush(&self, zone: ZoneId) {
        if self.tier(zone) == Tier::Disk {
            self.disk_queued.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// Writes the backlog out.
    pub fn drain(&self) -> io::Result<()> {
        self.drain_lane(Tier::Fast)?;
        if self.waiting(Tier::Disk) > MAX_DISK_BACKLOG {
            self.drain_lane(Tier::Disk)?;
        }
        Ok(())
    }

    /// Returns once every command queued for a device before the call has run.
    pub fn drain_lane(&self, tier: Tier) -> io::Result<()> {
        let lane = self.lane(tier);
        let _runner = lane.runner.lock();
        self.check()?;
        let batch = {
            let mut commands = lane.commands.lock();
            if !commands.running.is_empty() {
                return Err(self.fail("a thread panicked while it wrote to the device".into()));
            }
            lane.running.store(self.waiting(tier), Ordering::Relaxed);
            lane.backlog.store(0, Ordering::Relaxed);
            commands.running = Arc::new(std::mem::take(&mut commands.waiting));
            commands.running.clone()
        };
        for command in batch.iter() {
            // A failed batch stays in `running`, so that its data can still be read.
            self.run(command).map_err(|error| {
                self.fail(format!("a write to zone {} failed: {error}", command.zone))
            })?;
        }
        lane.commands.lock().running = Arc::default();
        lane.running.store(0, Ordering::Relaxed);
        Ok(())
    }

    /// Returns once every command queued before the call is durable. The disk is left alone if it
    /// has none that is not.
    pub fn flush(&self) -> io::Result<()> {
        if self.disk_flushed.load(Ordering::SeqCst) < self.disk_queued.load(Ordering::SeqCst) {
            // The fast device has its writes under way while the disk is waited for.
            self.drain_lane(Tier::Fast)?;
            self.flush_lane(Tier::Disk)?;
        }
        self.flush_lane(Tier::Fast)
    }

    /// Returns once every command queued for a device before the call is durable.
    pub fn flush_lane(&self, tier: Tier) -> io::Result<()> {
        let covered = self.disk_queued.load(Ordering::SeqCst);
        self.drain_lane(tier)?;
        let _flusher = self.lane(tier).flusher.lock();
        self.check()?;
        self.counters.add(Counter::Flushes, 1);
        let flushed = match self.device.pair() {
            Some(pair) => pair.flush_member(tier),
            None => self.device.flush(),
        };
        flushed.map_err(|error| self.fail(format!("a flush failed: {error}")))?;
        if tier == Tier::Disk {
            self.counters.add(Counter::DiskFlushes, 1);
            self.disk_flushed.fetch_max(covered, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Reads blocks that were appended, whether or not they have reached the device.
    pub fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        let (start, end) = (at.offset as usize, at.offset as usize + blocks.len());
        // Writes are sequential, so whatever is still queued is a suffix of the range.
        let mut on_device = blocks.len();
        {
            let commands = self.lane(self.tier(at.zone)).commands.lock();
            for command in commands.running.iter().chain(&commands.waiting) {
                let Action::Append { offset, parts } = &command.action else { continue };
                let mut position = *offset as usize;
                if command.zone != at.zone || position >= end {
                    continue;
                }
                for part in parts.iter().map(Buffer::blocks) {
                    let (from, to) = (position.max(start), (position + part.len()).min(end));
                    if from < to {
                        blocks[from - start..to - start]
                            .copy_from_slice(&part[from - position..to - position]);
                        on_device = on_device.min(from - start);
                    }
                    position += part.len();
                }
            }
        }
        if on_device == 0 {
            return Ok(());
        }
        self.device
            .read(at, &mut blocks[..on_device])
            .inspect_err(|_| self.counters.add(Counter::IoErrors, 1))
    }

    /// Like [`Queue::read`], but a bad block does not take its neighbours with it. Returns the
    /// indices of the blocks that could not be read, and leaves those zeroed.
    pub fn read_each(&self, at: BlockAddr, blocks: &mut [Block]) -> Vec<usize> {
        if self.read(at, blocks).is_ok() {
            return Vec::new();
        }
        let count = blocks.len();
        let unreadable = |&index: &usize| {
            let failed = self.read(at.plus(index as u32), &mut blocks[index..=index]).is_err();
            if failed {
                blocks[index] = Block::ZERO;
            }
            failed
        };
        (0..count).filter(unreadable).collect()
    }

    fn run(&self, Command { zone, action }: &Command) -> Result<(), DeviceError> {
        match action {
            Action::Append { offset, parts } => {
                let parts: Vec<_> = parts.iter().map(Buffer::blocks).collect();
                self.device.append(zone.at(*offset), &parts)
            }
            Action::Reset => self.device.reset(*zone),
            Action::Finish => self.device.finish(*zone),
            Action::Discard => self.device.discard(*zone),
        }
    }

    /// Fails if a failure has been latched.
    pub fn check(&self) -> io::Result<()> {
        self.failure().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    fn fail(&self, failure: String) -> io::Error {
        log::error!("{failure}; the volume is read-only until it is mounted again");
        self.counters.add(Counter::IoErrors, 1);
        io::Error::other(self.failure.get_or_init(|| failure).as_str())
    }
}
