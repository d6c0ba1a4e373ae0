//! Syncs, checkpoints and closing.

use super::bell::REST;
use super::{Core, Volume};
use crate::counters::Totals;
use crate::error::Result;
use crate::format::anchor::Root;
use crate::format::page::Soundness;
use crate::meta::anchors::Anchors;
use crate::meta::checkpoint::{self, PendingCheckpoint};
use crate::meta::state::State;
use crate::meta::store::Store;
use crate::recording::Event;

impl Volume {
    /// Makes every change so far durable. It costs one device flush, which concurrent calls share,
    /// and one of the hard disk if that has been written to.
    pub fn sync(&self) -> Result<()> {
        self.core.trace(|| Event::SyncAll);
        self.core.committer.sync()?;
        self.core.tell_device_of_sync();
        Ok(())
    }

    /// The same when no program has asked for it, so that no further sync is to be expected.
    pub(crate) fn commit(&self) -> Result<()> {
        self.core.trace(|| Event::SyncAll);
        self.core.commit()
    }

    /// Makes every change so far survive the process, which takes no flush.
    pub(crate) fn write_out(&self) -> Result<()> {
        self.core.trace(|| Event::SyncAll);
        self.core.committer.write_out()
    }

    /// Makes everything durable and leaves the volume clean. Later changes fail; the device stays
    /// locked until the volume is dropped.
    pub fn close(&self) -> Result<()> {
        self.stop_threads();
        let held = self.core.holds.take_all();
        held.into_iter().for_each(|ino| self.core.delete_if_orphan(ino));
        let closed = self.core.close();
        self.finish_trace();
        closed
    }

    /// Takes a checkpoint now.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn checkpoint(&self) -> Result<()> {
        self.core.checkpoint_if(|_| true)
    }

    /// Makes every change so far durable and confirmed, as going idle does.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn confirm(&self) -> Result<()> {
        self.core.committer.confirm()
    }

    /// Runs `work` while a transaction holds the metadata lock.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn while_locked<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        let _transaction = self.core.begin()?;
        Ok(work())
    }

    /// Ends the volume as a killed process would: nothing more is written.
    #[cfg(feature = "test-hooks")]
    #[doc(hidden)]
    pub fn abandon(self) {
        self.stop_threads();
        self.core.store.lock().close();
    }
}

impl Core {
    pub(super) fn commit(&self) -> Result<()> {
        self.committer.commit()
    }

    /// Takes a checkpoint if it is `wanted` once any that is under way has ended.
    pub(super) fn checkpoint_if(&self, wanted: impl FnOnce(&Store) -> bool) -> Result<()> {
        self.checkpoint_with(&mut self.anchors.lock(), wanted)
    }

    /// Takes a checkpoint if the journal is full, or waits a little for the one that is under way.
    /// A change that queued for the lock could find itself behind the next checkpoint as well.
    pub(super) fn shorten_journal(&self) -> Result<()> {
        let Some(mut anchors) = self.anchors.try_lock_for(REST) else { return Ok(()) };
        self.checkpoint_with(&mut anchors, |store| store.room().journal_is_full())
    }

    fn checkpoint_with(
        &self,
        anchors: &mut Anchors,
        wanted: impl FnOnce(&Store) -> bool,
    ) -> Result<()> {
        self.queue.check()?;
        self.store.free_detached();
        let mut store = self.store.lock();
        store.state().check_not_poisoned()?;
        if store.journal().is_none() || !wanted(&store) {
            return Ok(());
        }
        let pending = store.begin_checkpoint();
        drop(store);
        self.anchor(anchors, pending)
    }

    /// Writes a checkpoint and makes it the root, while other threads carry on.
    pub(super) fn anchor(&self, anchors: &mut Anchors, pending: PendingCheckpoint) -> Result<()> {
        self.replace_root(anchors, pending.write(&self.queue)?)
    }

    fn replace_root(&self, anchors: &mut Anchors, root: Root) -> Result<()> {
        self.update_anchors(anchors, root)?;
        self.free_replaced_root(anchors);
        Ok(())
    }

    /// The same, with no root before the new one for a repair to fall back on.
    pub(super) fn replace_root_for_good(&self, anchors: &mut Anchors, root: Root) -> Result<()> {
        anchors.update_for_good(&self.queue, root)?;
        self.committer.counters_saved(Totals::from_saved(&anchors.newest.counters));
        self.free_replaced_root(anchors);
        Ok(())
    }

    fn free_replaced_root(&self, anchors: &Anchors) {
        self.store.lock().anchored(&anchors.newest.current);
        self.root_damage.lock().clear();
    }

    pub(super) fn update_anchors(&self, anchors: &mut Anchors, root: Root) -> Result<()> {
        anchors.update(&self.queue, root)?;
        self.committer.counters_saved(Totals::from_saved(&anchors.newest.counters));
        Ok(())
    }

    /// Ends with a checkpoint and no journal, because a checkpoint has parity and a journal has none.
    fn close(&self) -> Result<()> {
        let _locks = self.cleaner.collector.lock();
        let mut anchors = self.anchors.lock();
        let _turn = self.committer.pause();
        let mut store = self.store.lock();
        match store.state() {
            State::Writable(_) => {}
            State::ReadOnly => {
                store.close();
                return Ok(());
            }
            state => return state.check_not_poisoned(),
        }
        if let Err(failure) = self.queue.check() {
            // In the queue these blocks stay readable. Dropped, they would read as zeros.
            store.drain_sort_buffer();
            store.close();
            return Err(failure.into());
        }
        if store.has_pending() {
            store.seal_commit();
        }
        let unchanged = store.room().journal_length() == 0;
        store.close();
        drop(store);
        let closed = self.anchor_last_checkpoint(&mut anchors, unchanged);
        if closed.is_err() && self.queue.failure().is_none() {
            // Nothing else would tell a later sync that the last changes are not durable.
            self.store.lock().poison();
        }
        closed
    }

    /// Leaves the anchors naming a checkpoint that has been read back, since memory is about to
    /// give up the only other copy. `unchanged` says that the anchored one is up to date.
    fn anchor_last_checkpoint(&self, anchors: &mut Anchors, unchanged: bool) -> Result<()> {
        let old = anchors.newest.current.checkpoint.clone();
        let soundness = |checkpoint| checkpoint::verify(&self.queue, checkpoint).ok();
        if unchanged && soundness(&old) == Some(Soundness::Sound) {
            return self.update_anchors(anchors, Root { checkpoint: old, journal: None });
        }
        let pending = self.store.lock().begin_checkpoint();
        let root = pending.write(&self.queue)?;
        if soundness(&root.checkpoint).is_none() && soundness(&old).is_some() {
            log::error!(
                "the last checkpoint cannot be read back, so the next mount replays the journal"
            );
            return Ok(());
        }
        self.replace_root(anchors, root)
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::sync::Arc;

    use crate::device::Geometry;
    use crate::device::sim::{Fault, Media, SimDevice};
    use crate::format::op::Op;
    use crate::{Error, FileKind, FormatOptions, Ino, NewInode, Options, Volume};

    fn open(device: &Arc<SimDevice>) -> Volume {
        Volume::open_device(device.attach(), &Options { seed: Some(1), ..Options::default() })
            .unwrap()
    }

    /// A volume with one file, which has been synced.
    fn with_a_file() -> (Arc<SimDevice>, Volume, Ino) {
        let geometry =
            Geometry { zones: 64, zone_size: 64, zone_capacity: 64, max_open: 0, max_active: 0 };
        let device = SimDevice::new(geometry, Media::Zoned);
        Volume::format_device(device.attach(), &FormatOptions::default()).unwrap();
        let device = device.reopen();
        let volume = open(&device);
        let file = volume.create(Ino::ROOT, b"file", &NewInode::new(FileKind::File, 0o644));
        volume.sync().unwrap();
        (device, volume, file.unwrap().ino)
    }

    #[test]
    fn a_panic_in_the_middle_of_a_change_fails_every_later_change_and_sync() {
        let (device, volume, file) = with_a_file();
        volume.write(file, 0, b"not synced").unwrap();
        let half_an_unlink = AssertUnwindSafe(|| {
            let mut store = volume.core.begin().unwrap();
            store.record(&Op::Unlink { directory: Ino::ROOT, name: b"file".to_vec().into() });
            panic!("before the link count changes");
        });
        assert!(catch_unwind(half_an_unlink).is_err());
        let commands = device.commands();
        for result in [
            volume.sync(),
            volume.write(file, 0, &[1; 4096]),
            volume.read(file, 0, &mut [0]).map(drop),
            volume.checkpoint(),
            volume.close(),
            volume.sync(),
        ] {
            assert!(matches!(result, Err(Error::Io(_))), "{result:?}");
        }
        assert!(!volume.is_writable() && volume.status().state == "read-only");
        drop(volume);
        assert_eq!(device.commands(), commands);
        assert_eq!(open(&device.reopen()).lookup(Ino::ROOT, b"file").unwrap().size, 0);
    }

    #[test]
    fn a_volume_whose_device_has_failed_is_not_writable() {
        let (device, volume, file) = with_a_file();
        device.inject(Fault::FailFlush, 0..1);
        volume.write(file, 0, b"doomed").unwrap();
        assert!(volume.is_writable() && volume.sync().is_err() && !volume.is_writable());
    }
}
