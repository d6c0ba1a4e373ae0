//! The zone rules, as a state machine that does no I/O. Every backend goes through it.
//!
//! A command that changes a zone has two steps, with the medium's I/O between them. The first
//! checks the rules and takes any slot that the command needs; the second records the result and
//! gives slots back. So a slot is never handed on before the medium has freed it.

use std::collections::VecDeque;

use super::{Condition, DeviceError, Geometry, Rule, ZoneReport};
use crate::units::{BlockAddr, ZoneId};

/// One zone, as the rules see it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Zone {
    pub report: ZoneReport,
    /// Whether the medium remembers the write pointer.
    pub keeps_pointer: bool,
}

impl Zone {
    /// A zone whose medium keeps no pointer, as it is found on opening.
    pub fn emulated(capacity: u32) -> Zone {
        Zone { report: ZoneReport::written(capacity, capacity), keeps_pointer: false }
    }

    /// The same for each zone from number `first` on.
    pub fn emulated_from(first: u32, geometry: &Geometry) -> Vec<Zone> {
        vec![Zone::emulated(geometry.zone_capacity); geometry.zones.saturating_sub(first) as usize]
    }
}

impl ZoneReport {
    /// A zone that holds `pointer` blocks and is not being written.
    pub(super) fn written(pointer: u32, capacity: u32) -> ZoneReport {
        let condition = match pointer {
            _ if pointer >= capacity => Condition::Full,
            0 => Condition::Empty,
            _ => Condition::Closed,
        };
        ZoneReport { condition, pointer: pointer.min(capacity), capacity }
    }

    pub(super) fn read_only(capacity: u32) -> ZoneReport {
        ZoneReport { condition: Condition::ReadOnly, pointer: capacity, capacity }
    }

    pub(super) fn offline(capacity: u32) -> ZoneReport {
        ZoneReport { condition: Condition::Offline, pointer: 0, capacity }
    }

    /// The blocks that may be read.
    pub(super) fn readable(&self) -> u32 {
        if self.condition == Condition::Offline { 0 } else { self.capacity }
    }

    fn holds_slot(&self) -> bool {
        matches!(self.condition, Condition::Open | Condition::Closed)
    }
}

/// The state of every zone of a device. No command takes time in proportion to the number of zones.
pub(super) struct Rules {
    zones: Vec<Zone>,
    max_open: usize,
    max_active: usize,
    active: usize,
    /// The open zones, least recently used first. Kept only when their number is limited.
    open: VecDeque<ZoneId>,
}

impl Rules {
    pub fn new(geometry: &Geometry, zones: Vec<Zone>) -> Rules {
        let (max_open, max_active) = (geometry.max_open as usize, geometry.max_active as usize);
        let mut rules =
            Rules { zones: Vec::new(), max_open, max_active, active: 0, open: VecDeque::new() };
        rules.add(zones);
        rules
    }

    /// The rules for a medium that keeps no pointers.
    pub fn emulated(geometry: &Geometry) -> Rules {
        Rules::new(geometry, Zone::emulated_from(0, geometry))
    }

    /// Adds zones after the last.
    pub fn add(&mut self, zones: Vec<Zone>) {
        for (id, zone) in (self.zones.len() as u32..).map(ZoneId).zip(&zones) {
            self.active += usize::from(zone.report.holds_slot());
            if self.max_open > 0 && zone.report.condition == Condition::Open {
                self.open.push_back(id);
            }
        }
        self.zones.extend(zones);
    }

    pub fn report(&self) -> Vec<ZoneReport> {
        self.zones.iter().map(|zone| zone.report).collect()
    }

    pub fn check_read(&self, at: BlockAddr, blocks: usize) -> Result<(), DeviceError> {
        let zone = self.readable(at.zone)?;
        if !fits(at, blocks, &zone) {
            return reject(at.zone, Rule::OutOfRange);
        }
        Ok(())
    }

    /// Checks a write and opens its zone. An empty write is checked and opens nothing.
    pub fn begin_append(&mut self, at: BlockAddr, blocks: usize) -> Result<(), DeviceError> {
        let zone = self.writable(at.zone)?;
        if at.offset != zone.pointer {
            return reject(at.zone, Rule::OffPointer);
        }
        if !fits(at, blocks, &zone) {
            return reject(at.zone, Rule::OverCapacity);
        }
        if blocks > 0 {
            self.open(at.zone, zone)?;
        }
        Ok(())
    }

    /// Records that `blocks` of a write that was begun have reached the medium.
    pub fn end_append(&mut self, at: BlockAddr, blocks: usize) {
        // A read beside the write may have found the zone offline.
        let Ok(before) = self.writable(at.zone) else { return };
        let mut after = ZoneReport::written(at.offset + blocks as u32, before.capacity);
        if after.holds_slot() {
            after.condition = before.condition;
        }
        self.set(at.zone, after);
    }

    /// Checks a reset, and says whether it has anything to do.
    pub fn begin_reset(&self, id: ZoneId) -> Result<bool, DeviceError> {
        Ok(self.writable(id)?.condition != Condition::Empty)
    }

    pub fn end_reset(&mut self, id: ZoneId) {
        self.set(id, ZoneReport::written(0, self.zones[id.index()].report.capacity));
    }

    /// Checks a finish, and says whether it has anything to do. A zone is open on its way to
    /// being full, as it is on null_blk.
    pub fn begin_finish(&mut self, id: ZoneId) -> Result<bool, DeviceError> {
        let zone = self.writable(id)?;
        if zone.condition != Condition::Full {
            self.open(id, zone)?;
        }
        Ok(zone.condition != Condition::Full)
    }

    /// Closes a zone if the command just begun has opened one too many, and names it.
    pub fn close_surplus(&mut self) -> Option<ZoneId> {
        if self.open.len() <= self.max_open {
            return None;
        }
        let idlest = self.open.pop_front()?;
        self.zones[idlest.index()].report.condition = Condition::Closed;
        Some(idlest)
    }

    pub fn end_finish(&mut self, id: ZoneId) {
        let capacity = self.zones[id.index()].report.capacity;
        self.set(id, ZoneReport::written(capacity, capacity));
    }

    pub fn resume(&mut self, at: BlockAddr) -> Result<u32, DeviceError> {
        let zone = self.writable(at.zone)?;
        if self.zones[at.zone.index()].keeps_pointer {
            return Ok(zone.pointer);
        }
        if !fits(at, 0, &zone) {
            return reject(at.zone, Rule::OverCapacity);
        }
        let adopted = ZoneReport::written(at.offset, zone.capacity);
        if adopted.holds_slot() {
            self.check_slot(at.zone, &zone)?;
        }
        self.set(at.zone, adopted);
        Ok(at.offset)
    }

    /// Puts a zone in a state, unchecked, and keeps the slots in step.
    pub fn set(&mut self, id: ZoneId, after: ZoneReport) {
        let before = std::mem::replace(&mut self.zones[id.index()].report, after);
        self.active += usize::from(after.holds_slot());
        self.active -= usize::from(before.holds_slot());
        if self.max_open > 0 {
            self.open.retain(|&open| open != id);
            if after.condition == Condition::Open {
                self.open.push_back(id);
            }
        }
    }

    pub fn set_offline(&mut self, id: ZoneId) {
        self.set(id, ZoneReport::offline(self.zones[id.index()].report.capacity));
    }

    fn open(&mut self, id: ZoneId, zone: ZoneReport) -> Result<(), DeviceError> {
        self.check_slot(id, &zone)?;
        self.set(id, ZoneReport { condition: Condition::Open, ..zone });
        Ok(())
    }

    fn check_slot(&self, id: ZoneId, zone: &ZoneReport) -> Result<(), DeviceError> {
        if !zone.holds_slot() && self.max_active > 0 && self.active >= self.max_active {
            return reject(id, Rule::TooManyActive);
        }
        Ok(())
    }

    fn readable(&self, id: ZoneId) -> Result<ZoneReport, DeviceError> {
        match self.zones.get(id.index()) {
            None => reject(id, Rule::OutOfRange),
            Some(zone) if zone.report.condition == Condition::Offline => reject(id, Rule::Offline),
            Some(zone) => Ok(zone.report),
        }
    }

    fn writable(&self, id: ZoneId) -> Result<ZoneReport, DeviceError> {
        match self.readable(id)? {
            zone if zone.condition == Condition::ReadOnly => reject(id, Rule::ReadOnly),
            zone => Ok(zone),
        }
    }
}

fn fits(at: BlockAddr, blocks: usize, zone: &ZoneReport) -> bool {
    u64::from(at.offset) + blocks as u64 <= u64::from(zone.capacity)
}

fn reject<T>(zone: ZoneId, rule: Rule) -> Result<T, DeviceError> {
    Err(DeviceError::Rejected { zone, rule })
}
