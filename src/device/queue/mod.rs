//! The one way to a device: commands are queued as they are planned, and run later.
//!
//! Planning happens under the volume's lock and costs no I/O. Each zone has its own *chain* of
//! commands, and chains run side by side. Each member of the device has its own *lane* of chains.
//!
//! Invariants:
//! - A plan that keeps the zone rules in its own order is carried out within them.
//! - A queued write is readable at once.
//! - After a command or a flush fails, no other begins and every flush fails. Callers are told
//!   once those that had begun have ended.

mod buffer;
mod chain;
mod lane;
mod latch;
mod parked;
mod schedule;
mod speed;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use self::buffer::Buffer;
use self::chain::{Action, Chain};
pub use self::chain::{Ticket, WRITE_BATCH};
use self::lane::{Lane, Shared};
use self::latch::Latch;
use self::speed::ZoneSpeed;
use super::{DeviceError, Tier, ZonedDevice};
use crate::counters::{Counter, Counters};
use crate::sync::{self, JoinHandle};
use crate::units::{BLOCK_BYTES, Block, BlockAddr, ZoneId};

/// The threads that run a device's commands, unless it seeks.
const POOL_THREADS: usize = 8;
/// What may wait for one zone when a writer goes on: this many quick writes, or else this many blocks.
const ZONE_BACKLOG_WRITES: usize = 16;
const ZONE_BACKLOG: usize = 1024;
/// The blocks that may wait while programs call fsync, which has to wait for them all. This includes the blocks
/// being written.
const SHORT_ZONE_BACKLOG: usize = 31;
/// The blocks that may be unwritten on one device before every change waits.
const DEVICE_BACKLOG: usize = 6 << 10;

pub struct Queue {
    pub counters: Arc<Counters>,
    shared: Arc<Shared>,
    /// In the order of their zones.
    lanes: Vec<Arc<Lane>>,
}

impl Queue {
    pub fn new(device: Arc<dyn ZonedDevice>) -> Queue {
        let (members, counters) = (device.members(), Arc::<Counters>::default());
        let shared = Arc::new(Shared {
            device,
            counters: counters.clone(),
            next_ticket: 0.into(),
            latch: Latch::new(counters.clone()),
            speed: ZoneSpeed::new(),
        });
        let lanes = members.into_iter().map(|member| Lane::new(member, shared.clone()).into());
        Queue { counters, lanes: lanes.collect(), shared }
    }

    /// Makes chains run in an order that follows from a seed.
    pub fn shuffle(&self, seed: u64) {
        for lane in &self.lanes {
            lane.lock().schedule.shuffle = Some(fastrand::Rng::with_seed(seed));
        }
    }

    /// Starts the threads that run commands which nobody waits for yet, and adds them to `threads`.
    pub fn start_pool(&self, threads: &mut Vec<JoinHandle<()>>) -> io::Result<()> {
        for lane in &self.lanes {
            lane.set_pool(true);
            for _ in 0..if lane.member.seeks { 1 } else { POOL_THREADS } {
                let lane = lane.clone();
                threads.push(sync::spawn("zonal-io", move || lane.serve())?);
            }
        }
        Ok(())
    }

    /// Has each thread of the pool end after the command that it is running.
    pub fn stop_pool(&self) {
        self.lanes.iter().for_each(|lane| lane.set_pool(false));
    }

    fn lane_of(&self, zone: ZoneId) -> &Lane {
        let lane = self.lanes.iter().rfind(|lane| lane.member.first_zone <= zone);
        lane.expect("the first lane begins at zone 0")
    }

    /// The member of the device that has a zone.
    pub fn tier(&self, zone: ZoneId) -> Tier {
        self.lane_of(zone).member.tier
    }

    /// The device, for questions. Commands go through the queue.
    pub fn device(&self) -> &dyn ZonedDevice {
        &*self.shared.device
    }

    /// [`ZonedDevice::grow`] for the last member. One call is made at a time.
    pub fn grow(&self, tier: Tier, zones: u32) -> Result<(), DeviceError> {
        self.lanes[tier as usize].grow(zones)
    }

    /// The latched failure, if there has been one.
    pub fn failure(&self) -> Option<&str> {
        self.shared.latch.failure()
    }

    /// Fails if a failure has been latched.
    pub fn check(&self) -> io::Result<()> {
        self.shared.latch.check()
    }

    /// The blocks that wait for a member or are being written to it.
    pub fn unwritten(&self, tier: Tier) -> usize {
        self.lanes.get(tier as usize).map_or(0, |lane| lane.unwritten())
    }

    /// The most blocks that one zone takes within a few milliseconds.
    pub fn quick_write_blocks(&self) -> u32 {
        self.shared.speed.quick_write_blocks()
    }

    /// The ticket that the next command will get.
    pub fn next_ticket(&self) -> Ticket {
        self.shared.next_ticket.load(Relaxed)
    }

    fn push(&self, zone: ZoneId, action: Action, committed: bool) {
        let lane = self.lane_of(zone);
        lane.push(&mut lane.plan(), zone, action, committed);
    }

    /// Appends blocks that the next commit depends on.
    pub fn append(&self, at: BlockAddr, data: Buffer) {
        self.push(at.zone, Action::Append { offset: at.offset, parts: vec![data] }, true);
    }

    /// Appends blocks that no commit depends on.
    pub fn append_padding(&self, at: BlockAddr, data: Buffer) {
        self.push(at.zone, Action::Append { offset: at.offset, parts: vec![data] }, false);
    }

    /// Like [`Queue::append`], for blocks that count as metadata.
    pub fn append_metadata(&self, at: BlockAddr, data: Buffer) {
        self.counters.add(Counter::MetadataBytes, data.blocks().len() as u64 * BLOCK_BYTES);
        self.append(at, data);
    }

    /// Appends blocks of a checkpoint or an anchor, which no commit waits for.
    pub fn append_parked(&self, at: BlockAddr, data: Buffer) {
        self.counters.add(Counter::MetadataBytes, data.blocks().len() as u64 * BLOCK_BYTES);
        self.append_padding(at, data);
    }

    /// Empties a zone, unless it is empty already or will be.
    pub fn reset(&self, zone: ZoneId) {
        self.push(zone, Action::Reset, false);
    }

    /// Frees a zone's slot, if it has one.
    pub fn finish(&self, zone: ZoneId) {
        self.push(zone, Action::Finish, false);
    }

    pub fn discard(&self, zone: ZoneId) {
        self.push(zone, Action::Discard, false);
    }

    /// Whether a write to the start of a zone would wait for no reset.
    pub fn is_blank(&self, zone: ZoneId) -> bool {
        let schedule = &self.lane_of(zone).plan().schedule;
        schedule.planned(zone).pointer == 0 && !schedule.chains.contains_key(&zone)
    }

    /// Whether a zone will be blank once its commands have run, and is not yet.
    pub fn is_being_reset(&self, zone: ZoneId) -> bool {
        let schedule = &self.lane_of(zone).plan().schedule;
        schedule.planned(zone).pointer == 0 && schedule.chains.contains_key(&zone)
    }

    /// Returns once a zone has no reset queued.
    pub fn await_reset(&self, zone: ZoneId) -> io::Result<()> {
        self.lane_of(zone).run_while(|&other, chain| other == zone && chain.has_zone_command())
    }

    /// [`ZonedDevice::resume`], for a zone that has no commands queued.
    pub fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        let mut state = self.lane_of(at.zone).plan();
        let pointer = self.device().resume(at)?;
        state.schedule.resumed(at.zone, pointer);
        Ok(pointer)
    }

    /// Says how many zones the planner may have active on each member, apart from parked ones.
    pub fn keep_slots(&self, kept: impl Fn(Tier) -> u32) {
        for lane in &self.lanes {
            let spare = lane.member.geometry.active_limit().saturating_sub(kept(lane.member.tier));
            lane.lock().parked.set_slots(spare as usize);
        }
    }

    /// Parks zones that were found active, as far as there are slots. Each comes with whether its
    /// contents are needed.
    pub fn park(&self, zones: impl Iterator<Item = (ZoneId, bool)>) -> io::Result<()> {
        zones.for_each(|(zone, needed)| self.lane_of(zone).lock().parked.add(zone, needed));
        self.lanes.iter().try_for_each(|lane| evict_parked(lane, 0))
    }

    /// Empties a zone for a checkpoint or an anchor, and finds it a slot among the parked zones.
    /// That may take as long as a finish. One such zone is written at a time.
    pub fn begin_parked(&self, zone: ZoneId) -> io::Result<()> {
        let lane = self.lane_of(zone);
        let before = lane.lock().parked.newest();
        lane.run_while(|&other, chain| Some(other) == before && chain.unwritten_blocks() > 0)?;
        lane.lock().parked.remove(zone);
        evict_parked(lane, 1)?;
        self.reset(zone);
        lane.lock().parked.add(zone, true);
        Ok(())
    }

    /// Whether the next checkpoint would begin by finishing a zone of the first member.
    pub fn must_finish_parked(&self) -> bool {
        let state = self.lanes[0].lock();
        state.parked.must_finish(&state.schedule)
    }

    /// Frees a slot for the next checkpoint on the first member, while no parked zone is written.
    pub fn vacate_parked_slot(&self) -> io::Result<()> {
        evict_parked(&self.lanes[0], 1)
    }

    /// Lets a parked zone's slot be freed by a reset.
    pub fn mark_unneeded(&self, zone: ZoneId) {
        self.lane_of(zone).lock().parked.mark_unneeded(zone);
    }

    /// Holds back the thread that queued `tickets`, while their zones are far behind. With `short`,
    /// it waits until an fsync would have little left to wait for.
    pub fn throttle(&self, tickets: &Range<Ticket>, short: bool) -> io::Result<()> {
        let (backlog, most): (fn(&Chain) -> usize, _) = match short {
            true => (Chain::unwritten_blocks, SHORT_ZONE_BACKLOG),
            false => (Chain::waiting_blocks, self.zone_backlog()),
        };
        let mut behind = self.lanes.iter().filter(|lane| lane.unwritten() > most);
        behind.try_for_each(|lane| {
            lane.run_while(|_, chain| chain.has_committed(tickets) && backlog(chain) > most)
        })
    }

    /// A quick device may fall further behind, so that a flush does not stop its writers.
    fn zone_backlog(&self) -> usize {
        ZONE_BACKLOG.max(ZONE_BACKLOG_WRITES * self.quick_write_blocks() as usize)
    }

    /// Bounds the memory of writes that no [`Queue::throttle`] follows.
    pub fn limit_backlog(&self) -> io::Result<()> {
        let mut behind = self.lanes.iter().filter(|lane| lane.unwritten() > DEVICE_BACKLOG);
        // Waiting for all commands would leave each zone idle until the slowest had caught up.
        behind.try_for_each(|lane| {
            lane.run_while(|_, chain| {
                lane.unwritten() > DEVICE_BACKLOG && chain.unwritten_blocks() > 0
            })
        })
    }

    /// Returns once a zone has no more than a batch of writes waiting.
    pub fn throttle_zone(&self, zone: ZoneId) -> io::Result<()> {
        let lane = self.lane_of(zone);
        lane.run_while(|&other, chain| other == zone && chain.waiting_blocks() > WRITE_BATCH)
    }

    /// Returns once every command queued before the call has run.
    pub fn drain(&self) -> io::Result<()> {
        self.lanes.iter().try_for_each(|lane| self.drain_member(lane.member.tier))
    }

    /// The same for one member.
    pub fn drain_member(&self, tier: Tier) -> io::Result<()> {
        let end = self.next_ticket();
        self.lanes[tier as usize].complete(|_, chain| chain.head().ticket < end)
    }

    /// Returns once every command queued for a member before the call is durable.
    pub fn flush_member(&self, tier: Tier) -> io::Result<()> {
        let end = self.next_ticket();
        self.drain_member(tier)?;
        self.lanes[tier as usize].flush(end)
    }

    /// Returns once the device has the writes before `end` that commits depend on.
    pub fn complete(&self, end: Ticket) -> io::Result<()> {
        let wanted = |_: &ZoneId, chain: &Chain| chain.has_committed(&(0..end));
        self.lanes.iter().try_for_each(|lane| lane.complete(wanted))
    }

    /// Returns once the writes before `end` that commits depend on are durable, and all that has
    /// been written to the `also` zones. It waits for another command only if one of these needs
    /// it. The first member has the journal. Any other is left alone if it has no such write.
    pub fn flush(&self, end: Ticket, also: &[ZoneId]) -> io::Result<()> {
        let wanted =
            |zone: &ZoneId, chain: &Chain| chain.has_committed(&(0..end)) || also.contains(zone);
        let has_writes = |lane: &Lane| {
            lane.has_unflushed() || also.iter().any(|&zone| self.tier(zone) == lane.member.tier)
        };
        for (index, lane) in self.lanes.iter().enumerate() {
            if index == 0 || has_writes(lane) {
                lane.complete(wanted)?;
            }
        }
        for (index, lane) in self.lanes.iter().enumerate().rev() {
            if index == 0 || has_writes(lane) {
                lane.flush(end)?;
            }
        }
        self.lanes.iter().try_for_each(|lane| lane.stand_in_for_pool())
    }

    /// Reads blocks that were appended, whether or not they have reached the device.
    pub fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        let on_device = self.lane_of(at.zone).copy_queued(at, blocks);
        if on_device == 0 {
            return Ok(());
        }
        self.device()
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
}

/// Returns once `vacant` of the slots for parked zones are free on the device.
fn evict_parked(lane: &Lane, vacant: usize) -> io::Result<()> {
    let mut state = lane.plan();
    let lane::State { parked, schedule, .. } = &mut *state;
    let evicted = parked.evict(vacant, schedule);
    evicted.iter().for_each(|(zone, action)| lane.push(&mut state, *zone, action.clone(), false));
    drop(state);
    lane.run_while(|zone, chain| {
        evicted.iter().any(|(other, _)| other == zone) && chain.has_zone_command()
    })
}
