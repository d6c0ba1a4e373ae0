//! Formatting. Everything that can be refused is refused before the first byte changes.

use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::target::Target;
use super::{FormatOptions, Options, Status, Volume, new_superblock};
use crate::blocks::Blocks;
use crate::device::queue::Queue;
use crate::device::{Backend, Condition, ZonedDevice};
use crate::error::{Error, Result};
use crate::format::anchor::Anchor;
use crate::format::op::{InodeRecord, Op, Timestamp};
use crate::meta::anchors::Anchors;
use crate::meta::inode::FileKind;
use crate::meta::metadata::Metadata;
use crate::units::{BLOCK_BYTES, Ino, ZoneId};
use crate::zones::table::Role;

const MAX_PREWRITTEN_BYTES: u64 = 256 << 20;

impl Volume {
    /// Makes an empty volume on an image file, a block device or a DAX file, and describes it.
    pub fn format(device: impl AsRef<Path>, options: &FormatOptions) -> Result<Status> {
        let mut target = Target::open(device.as_ref(), options.size, "size")?;
        if let Some(second) = options.second_device()? {
            return Volume::format_two_devices(target, second, options);
        }
        let geometry = target.geometry(options)?;
        new_superblock::create(&[geometry], options)?;
        target.check_blank(options)?;
        let device = target.prepare(geometry, options);
        let formatted = device.and_then(|device| Volume::format_device(device, options));
        formatted.inspect_err(|_| target.undo())
    }

    #[doc(hidden)]
    pub fn format_device(device: Arc<dyn ZonedDevice>, options: &FormatOptions) -> Result<Status> {
        Volume::format_at(device, &[], options)
    }

    pub(super) fn format_at(
        device: Arc<dyn ZonedDevice>,
        paths: &[ByteBuf],
        options: &FormatOptions,
    ) -> Result<Status> {
        let geometries: Vec<_> = device.members().iter().map(|member| member.geometry).collect();
        let mut superblock = new_superblock::create(&geometries, options)?;
        superblock.set_paths(paths);
        let (report, queue) = (device.report()?, Arc::new(Queue::new(device)));
        // Emulated zones are reset as they are taken. A real drive should not keep old pointers.
        for (zone, id) in report.iter().zip((0..).map(ZoneId)) {
            let backend = queue.device().member(queue.tier(id)).backend();
            let emulated = zone.condition == Condition::Full
                && matches!(backend, Backend::File | Backend::Pmem);
            if matches!(zone.condition, Condition::Open | Condition::Closed | Condition::Full)
                && !emulated
            {
                queue.reset(id);
            }
        }
        let mut metadata = Metadata::new(&superblock, &report);
        if metadata.budget.capacity(metadata.zones.retired_zones()) == 0 {
            return Err(Error::Refused("too many of the device's zones have failed".into()));
        }
        if queue.device().backend() == Backend::File && !options.sparse {
            prewrite_metadata_zones(queue.device(), &mut metadata)?;
        }
        metadata.apply(&Op::Inode(root_directory(options)))?;
        let open = Options { seed: options.seed, cache_bytes: 0, ..Options::default() };
        metadata.adopt_policies(&open.placement, &open.victim);
        let anchors = Anchors::new(Anchor::new(superblock));
        let volume = Volume::assemble(queue, anchors, metadata, &open)?;
        let pending = volume.core.store.lock().begin_checkpoint();
        volume.core.anchor(&mut volume.core.anchors.lock(), pending)?;
        Ok(volume.status())
    }
}

/// Writes zeros over the zones that the journal and checkpoints will use first. The first write to
/// preallocated storage changes the host's own metadata, which each fsync would have to wait for.
/// Like preallocating, this comes before the volume and is in none of its counters.
fn prewrite_metadata_zones(device: &dyn ZonedDevice, metadata: &mut Metadata) -> Result<()> {
    let (budget, zeros) = (metadata.budget, Blocks::zeroed(256));
    let (capacity, empty) = (budget.layout.capacity as usize, budget.checkpoint_blocks(0, 0));
    let affordable = MAX_PREWRITTEN_BYTES / BLOCK_BYTES / capacity as u64;
    let piece = |start: usize| &zeros[..zeros.len().min(capacity - start)];
    let whole_zone: Vec<_> = (0..capacity).step_by(zeros.len()).map(piece).collect();
    for _ in 0..budget.metadata_zones(empty).min(affordable) {
        let Some(zone) = metadata.zones.next_free() else { break };
        device.reset(zone)?;
        device.append(zone.at(0), &whole_zone)?;
        metadata.zones.take(zone, Role::Journal)?;
        metadata.zones.release(zone);
    }
    Ok(())
}

fn root_directory(options: &FormatOptions) -> InodeRecord {
    let mode = FileKind::Directory as u32 | 0o755;
    InodeRecord {
        nlink: 2,
        ..InodeRecord::new(Ino::ROOT, Ino::ROOT, mode, options.root_owner, Timestamp::now())
    }
}
