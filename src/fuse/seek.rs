//! SEEK_DATA and SEEK_HOLE.
//!
//! The kernel asks without writing its dirty pages back first, so a hole in the volume may be data
//! in the cache, and a `cp` that believed us would skip it. For a file that is open for writing,
//! the pages from the first hole on are therefore written back. The caller holds the inode's lock
//! meanwhile, and so stops the file's writers. A file that only grows needs no write-back.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use fuser::{Errno, ReplyLseek};

use super::page_cache::PageCache;
use crate::units::{BLOCK_BYTES, Ino};
use crate::volume::{Seek, Volume};

pub struct Question {
    pub ino: Ino,
    pub offset: u64,
    pub target: Seek,
    pub reply: ReplyLseek,
}

impl Question {
    pub fn answer(self, volume: &Volume) {
        match volume.seek(self.ino, self.offset, self.target) {
            Ok(found) => self.answer_with(found),
            Err(error) => self.reply.error(error.into()),
        }
    }

    fn answer_with(self, found: Option<u64>) {
        match found {
            Some(offset) => self.reply.offset(offset as i64),
            None => self.reply.error(Errno::ENXIO),
        }
    }

    fn answer_after_write_back(self, volume: &Volume, cache: &PageCache, may_be_leased: bool) {
        let Question { ino, offset, target, .. } = self;
        let hole = volume.seek(ino, offset, Seek::Hole).ok().flatten().unwrap_or(offset);
        if target == Seek::Data && hole > offset {
            return self.answer_with(Some(offset));
        }
        // A last block that is stored in part is data, whether or not its page is dirty.
        let whole_blocks = hole.next_multiple_of(BLOCK_BYTES);
        let unstored = if hole > offset { whole_blocks } else { offset - offset % BLOCK_BYTES };
        match cache.write_back_from(ino, hole, unstored, may_be_leased) {
            Some(size) if offset >= size => self.answer_with(None),
            Some(size) => self.answer_with(Some(if target == Seek::Hole { size } else { offset })),
            None => self.answer(volume),
        }
    }
}

/// A thread that waits for write-back, which needs the request threads. Each question has a caller
/// blocked on it, which bounds the queue.
pub struct Seeks(Sender<(Question, bool)>);

impl Seeks {
    pub fn start(volume: Arc<Volume>, cache: Arc<PageCache>) -> std::io::Result<Seeks> {
        let (sender, questions) = mpsc::channel::<(Question, bool)>();
        std::thread::Builder::new().name("zonal-seek".into()).spawn(move || {
            for (question, may_be_leased) in questions {
                question.answer_after_write_back(&volume, &cache, may_be_leased);
            }
        })?;
        Ok(Seeks(sender))
    }

    /// Queues a question about a file that may have dirty pages.
    pub fn ask(&self, question: Question, may_be_leased: bool) {
        // If nobody receives it, dropping the question answers EIO.
        let _ = self.0.send((question, may_be_leased));
    }
}
