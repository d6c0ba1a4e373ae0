//! The visitor that opens files to read their write-life hints.

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::{Duration, Instant};

use super::own_mount::{OwnMount, Visit};
use crate::units::Ino;

/// From linux/fcntl.h.
const F_GET_RW_HINT: libc::c_int = 1035;
/// How long to wait for a hint, and then for the file to be closed.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);
const CLOSE_LIMIT: Duration = Duration::from_millis(50);

struct Question {
    ino: Ino,
    path: PathBuf,
    may_be_leased: bool,
    deadline: Instant,
    /// Gets the hint, and is dropped once the file is closed.
    answer: Sender<u8>,
}

pub struct Reader {
    questions: SyncSender<Question>,
    /// Whether closing the file waits for the write that is waiting for its hint, as on some
    /// kernels. `None` until the first close has shown that.
    close_waits: Option<bool>,
}

impl Reader {
    /// The thread ends when the reader is dropped.
    pub fn start(mount: &Arc<OwnMount>) -> Reader {
        let (questions, received) = mpsc::sync_channel(1);
        mount.visit::<()>(|visit, _| serve(visit, received));
        Reader { questions, close_waits: None }
    }

    /// The hint of the file at `path` on the volume, if that is `ino` and can be opened in time.
    pub fn read(&mut self, ino: Ino, path: PathBuf, may_be_leased: bool) -> Option<u8> {
        let ((answer, answers), deadline) = (mpsc::channel(), Instant::now() + ANSWER_LIMIT);
        self.questions.try_send(Question { ino, path, may_be_leased, deadline, answer }).ok()?;
        let hint = answers.recv_timeout(ANSWER_LIMIT).ok()?;
        if self.close_waits != Some(true) {
            let late = answers.recv_timeout(CLOSE_LIMIT) == Err(RecvTimeoutError::Timeout);
            self.close_waits.get_or_insert(late);
        }
        Some(hint)
    }
}

fn serve(visit: &Visit<'_>, questions: Receiver<Question>) {
    for question in questions.iter().filter(|question| Instant::now() < question.deadline) {
        if question.may_be_leased && visit.restart().is_leased(question.ino) {
            continue;
        }
        let Some(file) = visit.open_at_mount_point(&question.path, question.ino) else { continue };
        let mut hint = 0u64;
        // SAFETY: F_GET_RW_HINT writes one u64 through the pointer.
        if unsafe { libc::fcntl(file.as_raw_fd(), F_GET_RW_HINT, &raw mut hint) } == 0 {
            let _ = question.answer.send(hint as u8);
        }
    }
}
