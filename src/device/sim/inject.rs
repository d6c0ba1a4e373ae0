//! How a test arms faults, and damages the medium itself.

use std::ops::Range;

use super::SimDevice;
use super::cache::Command;
use super::faults::{Armed, Fault};
use super::image::{Change, Content};
use crate::device::ZoneReport;
use crate::units::{Block, BlockAddr, ZoneId};

/// Damage is durable at once, and passes to reopened and cut devices. Armed faults do not.
impl SimDevice {
    /// Arms a fault for some of the commands of its kind, counted from now: `0..1` strikes the
    /// next one, and `3..u64::MAX` all but the next three.
    pub fn inject(&self, fault: Fault, strikes: Range<u64>) {
        self.state.lock().armed.push(Armed::new(fault, strikes));
    }

    /// Disarms every fault. Damage that was done stays.
    pub fn heal(&self) {
        self.state.lock().armed.clear();
    }

    /// Every block that holds something, live or stale: the places where damage can matter.
    pub fn written_blocks(&self) -> Vec<BlockAddr> {
        self.state.lock().medium.visible.addresses().collect()
    }

    /// A block's content, whatever the faults and rules say. An unreadable block gives zeros.
    pub fn peek(&self, at: BlockAddr) -> Block {
        self.state.lock().medium.visible.content(at).block()
    }

    /// Replaces a block's content.
    pub fn overwrite(&self, at: BlockAddr, block: &Block) {
        self.damage(at, Content::of(block));
    }

    /// Flips one of a block's 32,768 bits.
    pub fn flip_bit(&self, at: BlockAddr, bit: usize) {
        let mut block = self.peek(at);
        block.0[bit / 8] ^= 1 << (bit % 8);
        self.overwrite(at, &block);
    }

    /// Makes every read of a block fail with EIO, until it is written again.
    pub fn make_unreadable(&self, at: BlockAddr) {
        self.damage(at, Content::Unreadable);
    }

    pub fn make_read_only(&self, zone: ZoneId) {
        self.fail_zone(zone, ZoneReport::read_only(self.geometry.zone_capacity));
    }

    pub fn make_offline(&self, zone: ZoneId) {
        self.fail_zone(zone, ZoneReport::offline(self.geometry.zone_capacity));
    }

    fn damage(&self, at: BlockAddr, content: Content) {
        assert!(at.zone.0 < self.geometry.zones && at.offset < self.geometry.zone_capacity);
        self.state
            .lock()
            .run(Command::Direct(at.zone, Change::Damage(at.offset, [content].into())));
    }

    fn fail_zone(&self, zone: ZoneId, report: ZoneReport) {
        let mut state = self.state.lock();
        state.rules.set(zone, report);
        state.run(Command::Direct(zone, Change::Fail(report)));
    }
}
