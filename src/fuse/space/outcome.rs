//! What becomes of cached pages when the kernel writes them back: they are stored, refused along
//! with their write, or dropped.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Space;
use super::state::Mode;
use super::turns::{Turns, Undo, Verdict};
use crate::error::{Error, Result};
use crate::fuse::background::in_background;
use crate::fuse::caller::Caller;
use crate::units::Ino;
use crate::volume::{FileEnd, WriteMode};

/// The free space is looked at each time that this much has been written back.
const OBSERVED_BYTES: u64 = 256 << 10;

/// How to answer an fsync.
pub enum Fsync {
    /// As usual, with a commit.
    Commit,
    /// At once. It ends a write that nobody asked to be durable.
    Skip,
    /// Through [`Space::refuse`].
    Refuse(Refusal),
    Fail(Error),
}

pub struct Refusal {
    pub(super) ino: Ino,
    pub(super) undo: Undo,
    pub(super) may_be_leased: bool,
}

impl Space {
    /// Runs `look` on a file's turns, if it has any.
    fn with_turns<T>(&self, ino: Ino, look: impl FnOnce(&mut Turns) -> T) -> Option<T> {
        let inner = &mut *self.inner.lock();
        let turns = inner.turns.get_mut(&ino)?;
        let result = look(turns);
        if turns.is_refusing() || !inner.waiting.is_empty() {
            self.wake_governor.notify_one();
        }
        Some(result)
    }

    /// Notes the kernel's announcement of a write.
    pub fn write_announced(&self, ino: Ino) {
        self.with_turns(ino, Turns::prolong);
    }

    /// Notes the end of a write that bypassed the cache. It needs no turn, and may send no fsync.
    pub fn wrote_directly(&self, ino: Ino, thread: u32, stored_up_to: Option<u64>) {
        self.with_turns(ino, |turns| {
            turns.abandon(thread);
            stored_up_to.inspect(|&end| turns.resized(|file| file.reserved(end, false)));
        });
    }

    pub fn resized(&self, ino: Ino, change: impl FnOnce(FileEnd) -> FileEnd) {
        self.with_turns(ino, |turns| turns.resized(change));
    }

    /// Stores pages that the kernel writes back. An error is for the kernel to report.
    pub fn store_pages(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let pages = offset..offset.saturating_add(data.len() as u64);
        let look = |turns: &mut Turns| {
            turns.prolong();
            (turns.refused_from(), turns.holder().is_some() && turns.can_refuse(&pages))
        };
        let turns = if self.mode() == Mode::Caching { None } else { self.with_turns(ino, look) };
        let (refused_from, can_refuse) = turns.unwrap_or_default();
        let kept_end = refused_from.map_or(pages.end, |from| from.clamp(offset, pages.end));
        // With its writeback cache the kernel sets the times, and sends them itself.
        let touch = self.mode() == Mode::Uncached;
        let mode = WriteMode { touch, overdraft: !can_refuse, ..WriteMode::PLAIN };
        let kept = &data[..(kept_end - offset) as usize];
        let left_out = match self.volume.write_what_fits(ino, offset, kept, mode) {
            // A volume that has lost zones may have no room even for an overwrite.
            Err(Error::NoSpace) => Ok(Vec::from_iter(Some(offset..kept_end))),
            other => other,
        };
        let length = data.len() as u64;
        if left_out.is_err()
            || self.written_back.fetch_add(length, Relaxed) % OBSERVED_BYTES + length
                >= OBSERVED_BYTES
        {
            self.observe();
        }

        let mut result = Ok(());
        for bytes in
            left_out?.into_iter().chain(Some(kept_end..pages.end).filter(|b| !b.is_empty()))
        {
            let refuse = |turns: &mut Turns| {
                turns.can_refuse(&bytes).then(|| turns.leave_out(bytes.clone()))
            };
            if self.with_turns(ino, refuse).flatten().is_none() {
                self.drop_pages(ino, bytes);
                result = Err(Error::NoSpace);
            }
        }
        result
    }

    /// Gives up bytes that a program was told were written.
    pub(super) fn drop_pages(&self, ino: Ino, bytes: Range<u64>) {
        if let Err(error) = self.volume.drop_bytes(ino, bytes) {
            log::error!("cannot record the loss in inode {ino}: {error}");
        }
        self.cache.mark_stale(ino);
        self.inner.lock().dropped.insert(ino, Instant::now());
        self.wake_governor.notify_one();
    }

    /// Decides how to answer an fsync of a file. `is_synced_handle` says that it was opened with
    /// O_DSYNC.
    pub fn fsync(&self, ino: Ino, caller: &Caller, is_synced_handle: bool) -> Fsync {
        if self.mode() == Mode::Caching || self.with_turns(ino, |_| ()).is_none() {
            return Fsync::Commit;
        }
        let call = caller.call(ino);
        let verdict = self
            .volume
            .file_end(ino)
            .map(|end| self.with_turns(ino, |turns| turns.fsync(caller.thread, call, end)));
        match verdict {
            Err(error) => Fsync::Fail(error),
            Ok(Some(Verdict::Lost)) => Fsync::Fail(Error::NoSpace),
            Ok(Some(Verdict::Refused(undo))) => {
                let may_be_leased = self.handles.may_be_leased_by(ino, caller);
                Fsync::Refuse(Refusal { ino, undo, may_be_leased })
            }
            Ok(_) if call.is_write() && !is_synced_handle && !self.sync.read().all => Fsync::Skip,
            Ok(_) => Fsync::Commit,
        }
    }

    /// Takes back what a refused write added, in the volume and in the kernel. `fail_write` answers
    /// the write's fsync.
    pub fn refuse(self: &Arc<Self>, refusal: Refusal, fail_write: impl FnOnce() + Send + 'static) {
        let Refusal { ino, undo: Undo { end, reached, doubtful }, may_be_leased } = refusal;
        self.volume.count_refused_write();
        let rolled_back = self.volume.roll_back(ino, end);
        let space = self.clone();
        let correct = move || {
            if !doubtful.is_empty() && space.cache.mount.is_mapped_for_writing(ino) {
                doubtful.into_iter().for_each(|bytes| space.drop_pages(ino, bytes));
            }
            space.cache.correct(ino, end.size, may_be_leased, fail_write, |is_corrected| {
                // If the kernel keeps the larger size, the bytes up to it must not read as zeros.
                if !(is_corrected && rolled_back.is_ok())
                    && reached > end.size
                    && space.handles.has_writers(ino)
                {
                    space.drop_pages(ino, end.size..reached);
                }
                space.with_turns(ino, Turns::corrected);
            });
            space.with_turns(ino, Turns::visitor_left);
        };
        if !in_background("zonal-refuse", correct) {
            self.drop_pages(ino, end.size..reached.max(end.size));
            self.with_turns(ino, Turns::corrected);
            self.with_turns(ino, Turns::visitor_left);
        }
    }
}
