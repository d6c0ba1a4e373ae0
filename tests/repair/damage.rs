//! Volumes to damage, and where their metadata lies.

use std::collections::BTreeMap;
use std::sync::Arc;

use zonal::device::Geometry;
use zonal::device::queue::Queue;
use zonal::device::sim::SimDevice;
use zonal::format::anchor::{Anchor, Root};
use zonal::format::journal::JournalPage;
use zonal::meta::anchors::Anchors;
use zonal::units::{Block, BlockAddr};

use crate::common::model::Model;
use crate::common::sim::{self, end, media};
use crate::common::workload::Workload;

/// A small device with few active zones or, for one seed in three, two devices.
pub fn formatted(seed: u64) -> Arc<SimDevice> {
    let geometry = Geometry { max_open: 6, max_active: 6, ..sim::geometry(128, 32) };
    match seed % 3 {
        2 => sim::format(&sim::pair(geometry, 20, media(seed))),
        _ => sim::formatted(geometry, media(seed)),
    }
}

/// A volume after random operations, and every state that it has been in, the present one last.
pub fn random_volume(seed: u64, actions: usize, cleanly: bool) -> (Arc<SimDevice>, Vec<Model>) {
    used_volume(seed, actions, cleanly, false)
}

/// The same with snapshots among the operations.
pub fn volume_with_snapshots(
    seed: u64,
    actions: usize,
    cleanly: bool,
) -> (Arc<SimDevice>, Vec<Model>) {
    used_volume(seed, actions, cleanly, true)
}

fn used_volume(
    seed: u64,
    actions: usize,
    cleanly: bool,
    snapshots: bool,
) -> (Arc<SimDevice>, Vec<Model>) {
    let device = formatted(seed);
    let volume = sim::open(&device, &sim::seeded(seed));
    let mut workload = Workload::new(seed, volume.space().capacity_bytes / 40, 40_000);
    workload.takes_snapshots = snapshots;
    let (mut model, mut history) = (Model::default(), Vec::new());
    for _ in 0..actions {
        workload.action(&model).run_on_both(&volume, &mut model);
        history.push(model.clone());
    }
    history.push(model.reopened());
    (end(volume, &device, cleanly), history)
}

pub fn anchor(device: &SimDevice) -> Anchor {
    Anchors::read(&Queue::new(device.reopen().attach())).unwrap().newest
}

pub fn checkpoint_blocks(device: &SimDevice, root: &Root) -> Vec<BlockAddr> {
    let capacity = anchor(device).superblock.geometry().zone_capacity;
    (0..root.checkpoint.blocks).map(|n| root.checkpoint.address(n, capacity)).collect()
}

/// The pages of a root's journal, in order.
pub fn journal_blocks(device: &SimDevice, root: &Root) -> Vec<BlockAddr> {
    let Some(start) = root.journal else { return Vec::new() };
    let position = |at| Some((JournalPage::decode(start.epoch, at, &device.peek(at))?.lsn, at));
    let pages: BTreeMap<_, _> = device.written_blocks().into_iter().filter_map(position).collect();
    pages.range(start.lsn..).map(|(_, &at)| at).collect()
}

pub fn wipe(device: &SimDevice, blocks: &[BlockAddr]) {
    blocks.iter().for_each(|&at| device.overwrite(at, &Block::ZERO));
}

/// Destroys the checkpoint before the current one, and its journal.
pub fn wipe_previous(device: &SimDevice) {
    let Anchor { current, previous, .. } = anchor(device);
    let (Some(previous), kept) = (previous, journal_blocks(device, &current)) else { return };
    let mut blocks = journal_blocks(device, &previous);
    blocks.retain(|at| !kept.contains(at));
    let binding = previous.checkpoint.binding();
    let pages = checkpoint_blocks(device, &previous).into_iter();
    blocks.extend(pages.filter(|&at| binding.open(at, &device.peek(at)).is_some()));
    wipe(device, &blocks);
}
