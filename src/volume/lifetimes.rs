//! What a volume is told about how long files will live, and what it has learned about that.

use std::path::PathBuf;

use super::{Volume, trace};
use crate::error::Result;
use crate::meta::transaction::Transaction;
use crate::policy::placement::Learned;
use crate::recording::Event;
use crate::units::Ino;

/// RWH_WRITE_LIFE_EXTREME.
pub(super) const MAX_HINT: u8 = 5;

impl Volume {
    /// Sets a file's write-life hint, as `F_SET_RW_HINT` does on a mount.
    #[doc(hidden)]
    pub fn set_hint(&self, ino: Ino, hint: u8) -> Result<()> {
        let hint = hint.min(MAX_HINT);
        if self.core.store.lock().namespace().inode(ino)?.record.hint != hint {
            let mut store = self.core.begin()?;
            store.namespace().file(ino)?;
            store.edit(ino, |record| record.hint = hint);
            self.core.trace(|| Event::Hint(trace::file(ino), hint));
        }
        Ok(())
    }

    /// Notes that the thread with this id has read the start of a file. The files that it goes on
    /// to create are expected to live as long as that one.
    #[doc(hidden)]
    pub fn began_reading(&self, ino: Ino, thread: u32) {
        // A mount gives 0 for every thread outside its PID namespace.
        if thread != 0 {
            self.core.recent_reads.add(thread, ino);
        }
    }

    /// Tells placement what a thread has been reading, just before it creates a file.
    pub(super) fn report_reads(&self, store: &mut Transaction<'_>, thread: u32) {
        for ino in self.core.recent_reads.take(thread) {
            store.began_reading(ino, thread);
        }
    }

    /// Tells placement that the thread with this id has removed a file.
    #[doc(hidden)]
    pub fn removed_by(&self, thread: u32) {
        self.core.recent_reads.take(thread);
        self.core.store.lock().placement().removed_by(thread);
        self.core.trace_remover(thread);
    }

    /// Whether placement makes use of hints and reads, or a recording may be replayed with one that
    /// does.
    pub(crate) fn learns_lifetimes(&self) -> bool {
        self.core.tracer.get().is_some() || self.core.store.lock().placement().learned().is_some()
    }

    /// A path to an inode, if it has a name.
    pub(crate) fn path(&self, ino: Ino) -> Option<PathBuf> {
        let namespace = self.core.store.frozen_namespace();
        namespace
            .any_inode(ino)
            .is_ok_and(|inode| inode.record.nlink > 0)
            .then(|| namespace.path(ino))
    }

    /// What placement has learned, if anything.
    pub(super) fn learned(&self) -> Option<Learned> {
        let mut learned = self.core.store.lock().placement().learned()?;
        for kind in &mut learned.kinds {
            let path = |ino| self.path(Ino(ino)).unwrap_or_else(|| "(removed)".into());
            kind.directory = kind.directory_inode.map(|ino| path(ino).to_string_lossy().into());
        }
        Some(learned).filter(|learned| !learned.kinds.is_empty())
    }
}

/// Tells placement that `blocks` blocks are about to be reserved in a file, if it has none yet.
pub(super) fn preallocating(store: &mut Transaction<'_>, ino: Ino, blocks: u64) -> Result<()> {
    if store.namespace().first_extent(ino, 0..u64::MAX)?.is_none() {
        let old = store.namespace().file(ino)?.record.kind;
        let kind = store.placement().preallocated(old, blocks);
        store.edit(ino, |record| record.kind = kind);
    }
    Ok(())
}
