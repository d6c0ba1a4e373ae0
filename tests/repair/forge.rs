//! Rewrites a volume's metadata with valid checksums, as a bug or an attacker would.

use zonal::device::queue::Queue;
use zonal::device::sim::SimDevice;
use zonal::format::anchor::{Anchor, ZONES};
use zonal::format::checkpoint::Encoder;
use zonal::format::op::{DamagedBlocks, InodeRecord, Op};
use zonal::format::page;
use zonal::meta::checkpoint;
use zonal::units::{Block, BlockAddr};
use zonal::{Ino, Result};

use crate::damage;

/// Writes an anchor over both copies.
pub fn anchors(device: &SimDevice, anchor: &Anchor) {
    for zone in ZONES {
        (0..).zip(anchor.encode(zone)).for_each(|(n, block)| device.overwrite(zone.at(n), &block));
    }
}

pub fn operations(device: &SimDevice) -> Vec<Op> {
    let (queue, mut ops) = (Queue::new(device.reopen().attach()), Vec::new());
    let keep = |op: Result<Op>| op.map(|op| ops.push(op));
    checkpoint::read(&queue, &damage::anchor(device).current.checkpoint, keep).unwrap();
    ops
}

/// Changes the operations of the checkpoint. They must still fit its zones.
pub fn checkpoint(device: &SimDevice, change: impl FnOnce(&mut Vec<Op>)) {
    let (mut anchor, mut ops, mut encoder) =
        (damage::anchor(device), operations(device), Encoder::default());
    change(&mut ops);
    ops.iter().for_each(|op| encoder.push(op));
    let capacity = anchor.superblock.geometry().zone_capacity;
    let checkpoint = &mut anchor.current.checkpoint;
    checkpoint.blocks = 0;
    while let Some(mut stripe) = encoder.take_stripe(true) {
        let at = |n: usize| checkpoint.address(checkpoint.blocks + n as u64, capacity);
        for (n, block) in stripe.iter_mut().enumerate() {
            checkpoint.binding().seal(at(n), block);
        }
        stripe.push(page::parity(&stripe));
        stripe.iter().enumerate().for_each(|(n, block)| device.overwrite(at(n), block));
        checkpoint.blocks += stripe.len() as u64;
    }
    checkpoint.zones.truncate(checkpoint.blocks.div_ceil(capacity.into()) as usize);
    anchors(device, &anchor);
}

/// Puts the operations that are `lost` in destroyed pages of the checkpoint, and no others.
pub fn lose_operations(device: &SimDevice, lost: impl Fn(&Op) -> bool) {
    const MARK: u64 = 0x5a5a_a5a5_5a5a_a5a5;
    // A repair skips this operation. A run of 400 fills at least one page, between two others.
    let filler = DamagedBlocks { ino: Ino::ROOT, start: MARK, end: MARK, damaged: false };
    let replace = |op| if lost(&op) { vec![Op::DamagedBlocks(filler); 400] } else { vec![op] };
    checkpoint(device, |ops| *ops = ops.drain(..).flat_map(replace).collect());
    let blocks = damage::checkpoint_blocks(device, &damage::anchor(device).current);
    let marks = |at: &BlockAddr| {
        device.peek(*at).0.windows(8).filter(|bytes| *bytes == MARK.to_le_bytes()).count()
    };
    let (parity, pages) = blocks.split_last().unwrap();
    let fullest = pages.iter().map(marks).max().unwrap();
    assert!(fullest > 300);
    let mut destroyed = Vec::from_iter(pages.iter().copied().filter(|at| marks(at) + 2 >= fullest));
    destroyed.push(*parity);
    damage::wipe(device, &destroyed);
}

/// Changes the body of a page, and seals it again.
pub fn page(
    device: &SimDevice,
    binding: page::Binding,
    at: BlockAddr,
    change: impl FnOnce(&mut [u8]),
) {
    let mut block: Block = device.peek(at);
    change(page::body_mut(&mut block));
    binding.seal(at, &mut block);
    device.overwrite(at, &block);
}

pub fn record(ops: &mut [Op], ino: Ino) -> &mut InodeRecord {
    let found = ops.iter_mut().find_map(|op| match op {
        Op::Inode(record) if record.ino == ino => Some(record),
        _ => None,
    });
    found.unwrap()
}

pub fn unlink(ops: &mut Vec<Op>, child: Ino) {
    ops.retain(|op| !matches!(op, Op::Link { ino, .. } if *ino == child));
}

pub fn link(directory: Ino, name: &str, ino: Ino) -> Op {
    Op::Link { directory, name: name.as_bytes().to_vec().into(), ino }
}
