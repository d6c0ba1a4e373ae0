//! Learns the write-life hints that programs set with `fcntl(F_SET_RW_HINT)`.
//!
//! FUSE does not pass a hint on, but it sits on the kernel's inode, where anyone who opens the file
//! can read it. Before a file's first write or fallocate, the kernel asks whether the file has
//! capabilities to drop. That is the moment to look: the hint is set, the program has the file open
//! and is waiting for us, and no page is dirty. So the [`Reader`]'s own open and close cannot keep a
//! mount busy or a file alive, write anything back, or take a write error meant for the program.
//! A file with a lease is not opened, since that would break the lease.
//!
//! Every wait here has a limit, and a hint that is missed costs only some copying.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;

use super::caller::Caller;
use super::handles::Handles;
use super::hint_reader::Reader;
use super::own_mount::OwnMount;
use crate::units::Ino;
use crate::volume::Volume;

/// How long a request thread waits for its turn. The reader needs another one to serve it.
const TURN_LIMIT: Duration = Duration::from_millis(10);
/// Once a thread has written this many files without a hint, its files are checked less and less
/// often.
const UNHINTED_FILES_LIMIT: u64 = 16;
/// The most files and threads that are remembered.
const MAX_ENTRIES: usize = 4096;

/// The directory and name that a file was created with.
type CreatedAs = (Ino, Box<OsStr>);

pub struct Hints {
    /// `None` where placement has no use for hints.
    reader: Option<Mutex<Reader>>,
    /// Files that are open for writing and have yet to be written.
    unwritten: DashMap<Ino, Option<CreatedAs>>,
    /// For each thread, how many files it has begun to write since the last that had a hint.
    unhinted: DashMap<u32, u64>,
}

impl Hints {
    /// Starts the reader.
    pub fn new(volume: &Volume, mount: &Arc<OwnMount>) -> Hints {
        let wanted = volume.is_writable() && volume.learns_lifetimes();
        let reader = wanted.then(|| Mutex::new(Reader::start(mount)));
        Hints { reader, unwritten: DashMap::new(), unhinted: DashMap::new() }
    }

    /// Called when a file is opened for writing, with its directory and name if that created it.
    pub fn opened(&self, ino: Ino, created_as: Option<(Ino, &OsStr)>) {
        make_room(&self.unwritten);
        self.unwritten.insert(ino, created_as.map(|(directory, name)| (directory, name.into())));
    }

    /// Called when a file has no writers left.
    pub fn closed(&self, ino: Ino) {
        self.unwritten.remove(&ino);
    }

    /// Gives the volume the hint of a file that `caller` is about to write, if it is still empty.
    pub fn before_write(&self, volume: &Volume, handles: &Handles, ino: Ino, caller: &Caller) {
        let Some(reader) = &self.reader else { return };
        // The kernel also asks before a truncation, and then the file's first write is still to
        // come.
        if !volume.attr(ino).is_ok_and(|attr| attr.size == 0) {
            return;
        }
        let Some((_, created_as)) = self.unwritten.remove(&ino) else { return };
        // The leases of a thread in another PID namespace cannot be seen.
        if caller.thread == 0 || !self.is_worth_a_look(caller.thread) {
            return;
        }
        let may_be_leased = handles.may_be_leased_by(ino, caller);
        // Finding a name searches its directory, which may be huge.
        let path = match created_as {
            Some((directory, name)) => volume.path(directory).map(|path| path.join(&*name)),
            None => volume.path(ino),
        };
        let Some(path) = path else { return };
        let Some(mut reader) = reader.try_lock_for(TURN_LIMIT) else { return };
        let Some(hint) = reader.read(ino, path, may_be_leased) else { return };
        drop(reader);
        if hint != 0 {
            self.unhinted.remove(&caller.thread);
        }
        // If the volume takes no changes, the write that follows will say so.
        let _ = volume.set_hint(ino, hint);
    }

    fn is_worth_a_look(&self, thread: u32) -> bool {
        make_room(&self.unhinted);
        let mut files = self.unhinted.entry(thread).or_default();
        *files += 1;
        *files <= UNHINTED_FILES_LIMIT || files.is_power_of_two() || files.is_multiple_of(1024)
    }
}

fn make_room<K: Eq + std::hash::Hash, V>(map: &DashMap<K, V>) {
    if map.len() >= MAX_ENTRIES {
        map.clear();
    }
}
