//! Opening a volume: recovery, and making the device and the metadata agree.

use std::path::Path;
use std::sync::Arc;

use serde_bytes::ByteBuf;

use super::cleaner::Cleaner;
use super::committer::Committer;
use super::options::{Options, rng};
use super::staged::FoundStage;
use super::{Core, ScrubCursor, Volume, memory, two_devices};
use crate::counters::History;
use crate::device::queue::Queue;
use crate::device::{Access, Condition, Tier, ZoneReport, ZonedDevice};
use crate::error::{Error, Result, advice, run_repair};
use crate::format::anchor::Root;
use crate::format::page::Soundness;
use crate::gc::Collector;
use crate::meta::allocator::Limits;
use crate::meta::anchors::Anchors;
use crate::meta::lock::StoreLock;
use crate::meta::members::Members;
use crate::meta::metadata::Metadata;
use crate::meta::recovery::{self, Recovered};
use crate::meta::store::Store;
use crate::meta::structure;
use crate::policy::placement::Setup;
use crate::sync::{Mutex, RwLock};
use crate::units::Ino;
use crate::zones::budget::Budget;
use crate::zones::summaries::ChecksumCache;
use crate::zones::table::{Health, Role};

impl Volume {
    /// Opens the volume on an image file, a block device or a DAX file, recovering it if need be.
    /// Of a volume with a hard disk, `device` is the fast device.
    pub fn open(device: impl AsRef<Path>, options: &Options) -> Result<Volume> {
        options.check()?;
        let access = if options.read_only { Access::Read } else { Access::Write };
        let members =
            Members::open(device.as_ref(), access, options.backend, options.second_path())?;
        let paths = members.paths_to_record();
        Volume::open_at(members.into_device()?, &paths, options)
    }

    #[doc(hidden)]
    pub fn open_device(device: Arc<dyn ZonedDevice>, options: &Options) -> Result<Volume> {
        Volume::open_at(device, &[], options)
    }

    fn open_at(
        device: Arc<dyn ZonedDevice>,
        paths: &[ByteBuf],
        options: &Options,
    ) -> Result<Volume> {
        two_devices::check_options(options, &*device)?;
        let queue = Arc::new(Queue::new(device));
        let mut anchors = recovery::read_anchors(&queue).map_err(suggest_fsck)?;
        anchors.newest.superblock.set_paths(paths);
        let recovered = recovery::recover(&queue, &anchors).map_err(suggest_fsck)?;
        if let Some(flaw) = structure::check(&recovered.metadata).first() {
            return Err(suggest_fsck(Error::damaged(format!("the volume is damaged: {flaw}"))));
        }
        if let Some(fault) = recovered.stale_device.as_ref().filter(|_| !options.read_only) {
            let read_only = advice("mount with -o ro", "open it read-only");
            return Err(Error::damaged(format!(
                "{fault}; attach the volume's own, {read_only}, or {}",
                run_repair()
            )));
        }
        let reason = read_only_reason(&anchors, &recovered);
        let Recovered { metadata, report, checkpoint, replay, .. } = recovered;
        if let Some(replay) = &replay {
            let torn = if replay.torn { ", and dropped a torn tail" } else { "" };
            log::info!(
                "the volume was not closed cleanly; replayed {} commits{torn}",
                replay.commits
            );
        }
        let used_parity = checkpoint.soundness != Soundness::Sound;
        let needs_checkpoint = replay.is_some() || used_parity || !checkpoint.miscounted.is_empty();
        queue.counters.carry_over(&metadata.counters);
        queue.counters.set_history(History::resume(
            &anchors.newest.history,
            &metadata.counters,
            options.seed.is_none(),
        ));

        let volume = Volume::assemble(queue, anchors, metadata, options)?;
        let core = &volume.core;
        if used_parity {
            let problem = "a block of the checkpoint is damaged, and parity made up for it";
            let sequence = core.anchors.lock().newest.sequence;
            core.report(problem.into());
            core.root_damage
                .lock()
                .push((ScrubCursor::Checkpoint { sequence, block: 0 }, problem.into()));
        }
        match reason {
            Some(reason) => core.stay_read_only(reason),
            None if options.read_only => {}
            None => {
                let staged = volume.find_stage()?;
                core.start_writing(
                    options,
                    &report,
                    needs_checkpoint,
                    staged.as_ref().map(FoundStage::claim),
                )?;
                if let Some(staged) = staged.filter(|_| volume.is_writable()) {
                    volume.take_in(&staged)?;
                }
                if volume.is_writable()
                    && let Err(error) = core.tidy_snapshots()
                {
                    log::warn!("a snapshot could not be deleted completely: {error}");
                }
                core.configure_devices(options);
                if options.seed.is_none() {
                    volume.start_threads()?;
                }
            }
        }
        if !volume.is_writable()
            && let Err(error) = volume.show_staged()
        {
            log::warn!("{error}");
        }
        options.trace.as_deref().map(|path| volume.start_trace(path)).transpose()?;
        Ok(volume)
    }

    /// Builds a volume that takes no changes yet.
    pub(super) fn assemble(
        queue: Arc<Queue>,
        anchors: Anchors,
        metadata: Metadata,
        options: &Options,
    ) -> Result<Volume> {
        let mut placement = options.make_placement(&policy_setup(&metadata.budget))?;
        if metadata.policies.placement == options.placement {
            placement.load(&metadata.policies.saved);
        }
        // A seed that is used again on the same device must still give new epochs and salts.
        let seed = options.seed.map(|seed| seed ^ anchors.newest.sequence.rotate_left(32));
        let memory_bytes = options.memory_bytes.unwrap_or_else(memory::default_limit);
        let limits = Limits { memory_bytes, discard: options.discard };
        let store = Store::new(metadata, queue.clone(), placement, limits, rng(seed));
        if let Some(seed) = seed {
            queue.shuffle(seed);
        }
        keep_slots(&queue, store.budget());
        let snapshot_lock =
            Mutex::new(store.namespace().snapshots().iter().map(|found| found.id).max());
        let (layout, store) = (store.zones().layout, Arc::new(StoreLock::new(store)));
        let committer = Arc::new(Committer::new(store.clone(), queue.clone(), seed.is_none()));
        let collector = Collector::new(options.make_victim()?, options.make_victim()?);
        let cleaner = Cleaner::new(
            store.clone(),
            queue.clone(),
            committer.clone(),
            collector,
            seed.is_none(),
        );
        let core = Core {
            superblock: Mutex::new(anchors.newest.superblock.clone()),
            reshape_lock: Mutex::default(),
            layout,
            queue,
            checksums: ChecksumCache::new(options.cache_bytes),
            file_locks: std::array::from_fn(|_| RwLock::new(())),
            move_lock: Mutex::default(),
            snapshot_lock,
            cleaner,
            anchors: Mutex::new(anchors),
            committer,
            store,
            holds: Default::default(),
            recent_reads: Default::default(),
            memory_warning: Default::default(),
            checkpoint_bell: Default::default(),
            device_threads: Default::default(),
            tracer: Default::default(),
            read_only_reason: Default::default(),
            root_damage: Mutex::default(),
        };
        Ok(Volume { core: Arc::new(core), threads: Mutex::default(), is_seeded: seed.is_some() })
    }
}

/// The journal has one zone active, and so has each stream.
pub(super) fn keep_slots(queue: &Queue, budget: &Budget) {
    queue.keep_slots(|tier| 1 + u32::from(budget.streams_on(tier)));
}

pub(super) fn policy_setup(budget: &Budget) -> Setup {
    let (zone_blocks, device_blocks) = (budget.layout.data_blocks, budget.device_blocks());
    let streams = Tier::BOTH.map(|tier| budget.streams_on(tier)).into_iter().fold(0, u8::max);
    Setup { zone_blocks, device_blocks, streams, classes: None }
}

fn suggest_fsck(error: Error) -> Error {
    match error {
        Error::Damaged(what) => Error::Damaged(format!("{what}; run fsck-zonal")),
        other => other,
    }
}

/// Why the volume can only be read, if that is so.
fn read_only_reason(anchors: &Anchors, recovered: &Recovered) -> Option<String> {
    let unknown_features = anchors.newest.features.read_only_compatible;
    let superblock = &anchors.newest.superblock;
    let mut anchor_zones = superblock.tiers().flat_map(|tier| superblock.anchor_zones(tier));
    if let Some(at) = recovered.replay.as_ref().and_then(|replay| replay.damage) {
        Some(format!(
            "the journal is damaged at {at}, so the volume is read-only; {}",
            run_repair()
        ))
    } else if let Some(fault) = &recovered.stale_device {
        Some(format!("{fault}, so the volume is read-only; {}", run_repair()))
    } else if unknown_features != 0 {
        Some(format!(
            "the volume has features that this program can only read ({unknown_features:#x}); \
             use a newer Zonal to write to it"
        ))
    } else if anchor_zones.any(|zone| recovered.metadata.zones[zone].health != Health::Good) {
        Some(
            "a superblock's zone cannot be written, so the volume is read-only; copy it off".into(),
        )
    } else {
        None
    }
}

impl Core {
    /// Finishes what a crash left undone and starts a journal. `needs_checkpoint` says that the
    /// checkpoint on the device is damaged, or differs from the metadata in memory. Of the inodes
    /// without a name, only `claim` stays.
    fn start_writing(
        &self,
        options: &Options,
        report: &[ZoneReport],
        needs_checkpoint: bool,
        claim: Option<Ino>,
    ) -> Result<()> {
        let mut anchors = self.anchors.lock();
        let mut store = self.store.lock();
        if !store.room().has_room_to_start() {
            self.stay_read_only(
                "too many zones have failed, so the volume is read-only; copy it off".into(),
            );
            return Ok(());
        }
        // Any other zone that was left active holds a slot. While one anchor lags, it leads to
        // some of the free zones.
        let left_active = store.zones().iter().zip(report).filter(|((_, zone), report)| {
            matches!(report.condition, Condition::Open | Condition::Closed)
                && zone.role != Role::Open
        });
        let is_needed = |role| role != Role::Free || anchors.is_lagging();
        self.queue.park(left_active.map(|((id, zone), _)| (id, is_needed(zone.role))))?;
        anchors.catch_up(&self.queue)?;
        let switched = store.adopt_policies(&options.placement, &options.victim);
        if needs_checkpoint || switched || store.checkpoint_is_misplaced() {
            let pending = store.begin_checkpoint();
            drop(store);
            self.anchor(&mut anchors, pending)?;
            store = self.store.lock();
        }
        store.reset_room_for_metadata(&anchors.newest.current);
        let root = Root { journal: Some(store.start_journal()), ..anchors.newest.current.clone() };
        let resumed = self.update_anchors(&mut anchors, root).and_then(|()| store.resume_zones());
        if let Err(error) = resumed {
            store.close();
            return Err(error);
        }
        let orphans = store.namespace().orphans()?;
        drop((store, anchors));
        let unwanted = orphans.into_iter().filter(|&ino| Some(ino) != claim);
        unwanted.for_each(|ino| self.delete_if_orphan(ino));
        self.commit()?;
        self.store.lock().reset_first_zones();
        Ok(self.queue.drain()?)
    }
}
