//! Open files. The kernel names the inode in each request, so a handle only says how it was opened.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use fuser::FileHandle;

use super::caller::Caller;
use crate::units::Ino;

/// How a file was opened. It is packed into the number of the handle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle {
    pub writable: bool,
    /// With O_SYNC or O_DSYNC.
    pub synced: bool,
    /// Its reads and writes bypass the page cache.
    pub direct: bool,
    /// It is direct and can be mapped for writing: see [`Mappings`](super::mappings::Mappings).
    pub mappable: bool,
    /// Opened by the daemon itself, and so not counted.
    pub own: bool,
    /// One of the directory handles that make a barrier.
    pub barrier: bool,
    /// The thread that opened it.
    pub thread: u32,
}

const FLAG_BITS: u32 = 6;
/// Linux has no larger thread ids.
const THREAD_BITS: u32 = 22;

impl Handle {
    fn pack(self, serial: u64) -> FileHandle {
        let flags =
            [self.barrier, self.own, self.mappable, self.direct, self.synced, self.writable];
        let high = serial << THREAD_BITS | u64::from(self.thread) & ((1 << THREAD_BITS) - 1);
        FileHandle(flags.into_iter().fold(high, |number, flag| number << 1 | u64::from(flag)))
    }
}

impl From<FileHandle> for Handle {
    fn from(FileHandle(number): FileHandle) -> Handle {
        let [writable, synced, direct, mappable, own, barrier] =
            std::array::from_fn(|bit| number >> bit & 1 == 1);
        let thread = (number >> FLAG_BITS & ((1 << THREAD_BITS) - 1)) as u32;
        Handle { writable, synced, direct, mappable, own, barrier, thread }
    }
}

#[derive(Default)]
struct Opens {
    all: u32,
    writable: u32,
    mappable: u32,
    written_back: bool,
}

#[derive(Default)]
pub struct Handles {
    serial: AtomicU64,
    files: DashMap<Ino, Opens>,
    /// How many writable handles each thread has opened.
    writers: DashMap<u32, u32>,
}

impl Handles {
    /// Numbers a handle without counting it as an open file. This is for directories.
    pub fn number(&self, handle: Handle) -> FileHandle {
        handle.pack(self.serial.fetch_add(1, Relaxed))
    }

    pub fn open(&self, ino: Ino, handle: Handle) -> FileHandle {
        if !handle.own {
            let mut opens = self.files.entry(ino).or_default();
            opens.all += 1;
            opens.writable += u32::from(handle.writable);
            opens.mappable += u32::from(handle.mappable);
            if handle.writable {
                *self.writers.entry(handle.thread).or_default() += 1;
            }
        }
        self.number(handle)
    }

    pub fn close(&self, ino: Ino, handle: Handle) {
        let (false, Entry::Occupied(mut opens)) = (handle.own, self.files.entry(ino)) else {
            return;
        };
        opens.get_mut().all -= 1;
        opens.get_mut().writable -= u32::from(handle.writable);
        opens.get_mut().mappable -= u32::from(handle.mappable);
        if opens.get().all == 0 {
            opens.remove();
        }
        if handle.writable {
            self.writers.remove_if_mut(&handle.thread, |_, handles| {
                *handles -= 1;
                *handles == 0
            });
        }
    }

    /// Only a file that is open for writing can have dirty pages in the kernel.
    pub fn has_writers(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|opens| opens.writable > 0)
    }

    /// Whether a file has a [mappable](Handle::mappable) handle. A mapping keeps its handle open.
    pub fn may_be_mapped(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|opens| opens.mappable > 0)
    }

    pub fn files_with_writers(&self) -> Vec<Ino> {
        self.files.iter().filter(|opens| opens.writable > 0).map(|opens| *opens.key()).collect()
    }

    /// The number of threads that have opened the files which are now open for writing.
    pub fn writer_threads(&self) -> usize {
        self.writers.len()
    }

    /// The kernel gives a write lease only for a file that is open once.
    pub fn may_be_leased(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|opens| opens.all == 1)
    }

    /// The same, when the file's only descriptor would be the one in the caller's system call.
    pub fn may_be_leased_by(&self, ino: Ino, caller: &Caller) -> bool {
        self.may_be_leased(ino) && !caller.is_known_to_have_no_lease(ino)
    }

    /// Notes a write-back, and returns whether it is the first since the file was opened.
    pub fn is_first_write_back(&self, ino: Ino) -> bool {
        self.files
            .get_mut(&ino)
            .is_some_and(|mut opens| !std::mem::replace(&mut opens.written_back, true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_s_number_says_how_it_was_opened() {
        let handles = Handles::default();
        let writer =
            Handle { writable: true, direct: true, thread: 4_194_303, ..Handle::default() };
        let reader = Handle { synced: true, barrier: true, thread: 7, ..Handle::default() };
        let numbers = [writer, writer, reader].map(|handle| handles.open(Ino(2), handle));
        assert_eq!(numbers.map(Handle::from), [writer, writer, reader]);
        assert!(numbers[0] != numbers[1] && handles.writer_threads() == 1);
        handles.close(Ino(2), writer);
        assert!(handles.has_writers(Ino(2)) && !handles.may_be_leased(Ino(2)));
        handles.close(Ino(2), writer);
        assert!(!handles.has_writers(Ino(2)) && handles.writer_threads() == 0);
    }
}
