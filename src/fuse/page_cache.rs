//! Makes the kernel write back, drop or refresh its cache of the mount's pages and attributes.
//!
//! The methods that write pages back, drop them or change a flag wait for requests to be served, so
//! a request thread must not call them.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use dashmap::DashSet;
use fuser::{INodeNo, Notifier};

use super::handles::Handles;
use super::mount_table;
use super::own_mount::{OwnMount, Purpose, Visit};
use crate::units::{BLOCK_BYTES, Ino, blocks_for};

/// A visitor keeps its files open until it has answered, and may have few descriptors.
const FILES_PER_VISITOR: usize = 256;
/// How long writes that are under way are waited for. One may be very long, or wait for the daemon.
const WRITE_LIMIT: Duration = Duration::from_secs(2);
/// How long a visitor is given to join the queue for a lock. On a busy machine it may wait for a core.
const QUEUEING_LIMIT: Duration = Duration::from_secs(2);

pub struct PageCache {
    pub mount: Arc<OwnMount>,
    handles: Arc<Handles>,
    notifier: Notifier,
    /// Whether the kernel's write-back returns before the daemon has replied.
    needs_barrier: bool,
    stale: DashSet<Ino>,
    /// Each visitor of many files holds a clone until it has closed them.
    visits: Arc<()>,
}

impl PageCache {
    pub fn new(
        mount: Arc<OwnMount>,
        handles: Arc<Handles>,
        notifier: Notifier,
        needs_barrier: bool,
    ) -> PageCache {
        PageCache {
            mount,
            handles,
            notifier,
            needs_barrier,
            stale: DashSet::new(),
            visits: Arc::new(()),
        }
    }

    /// Makes the kernel ask for a file's attributes again, and ignore any that are on their way.
    pub fn expire_attributes(&self, ino: Ino) {
        // This fails only if the kernel has forgotten the inode, or the mount has ended.
        let _ = self.notifier.inval_inode(INodeNo(ino.0), -1, 0);
    }

    /// Makes the kernel forget an inode's attributes, access control lists and clean pages.
    pub fn forget_inode(&self, ino: Ino) {
        self.write_back_and_drop(ino, 0);
    }

    /// Makes the kernel look a name up again. It takes the directory's lock.
    pub fn forget_name(&self, directory: Ino, name: &[u8]) {
        let _ = self.notifier.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name));
    }

    /// Makes the kernel forget a file's first page, unless that could be dirty. It would wait for a
    /// read of the page that is under way, so it is only for pages that were read or written before.
    pub fn drop_first_page(&self, ino: Ino) {
        if !self.handles.has_writers(ino) {
            let _ = self.notifier.inval_inode(INodeNo(ino.0), 0, BLOCK_BYTES as i64);
        }
    }

    /// The last resort for a file that no visitor can open. It writes back a page at a time, sends
    /// no times, and keeps a daemon that is killed meanwhile from exiting.
    fn write_back_and_drop(&self, ino: Ino, from: u64) {
        let _ = self.notifier.inval_inode(INodeNo(ino.0), from as i64, 0);
    }

    /// Returns once the daemon has the pages that were dirty at the call. It needs no inode's lock.
    pub fn write_back_all(&self) {
        self.for_each_writer(|file| write_back(file, 0), self.needs_barrier);
    }

    /// The same, but it also waits for writes that are under way, and sends the files' times.
    pub fn save_all(&self) {
        // If a file's pages cannot be stored, that has been reported already.
        self.for_each_writer(|file| drop(file.sync_all()), false);
    }

    /// The same, for a caller that may be holding up a request that has a file locked. It gives up
    /// after a while.
    pub fn try_to_save_all(&self) {
        self.visit_for_a_while(&self.handles.files_with_writers(), |file| drop(file.sync_all()));
    }

    /// Waits a while for the writes that are under way in these files to end.
    pub fn await_writes(&self, files: &[Ino]) {
        // A seek to the end takes the inode's lock, which a write holds.
        // The offset of a duplicated descriptor is not ours to move, and this seek always fails.
        self.visit_for_a_while(files, |mut file| drop(file.seek(SeekFrom::End(i64::MIN))));
    }

    fn visit_for_a_while(&self, files: &[Ino], action: fn(&File)) {
        let visits = files.chunks(FILES_PER_VISITOR);
        let visits: Vec<_> = visits.map(|files| self.visit_each(files, action, false)).collect();
        let deadline = Instant::now() + WRITE_LIMIT;
        for visit in visits {
            let _ = visit.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        }
    }

    fn for_each_writer(&self, action: fn(&File), needs_barrier: bool) {
        for files in self.handles.files_with_writers().chunks(FILES_PER_VISITOR) {
            let missed = self.visit_each(files, action, needs_barrier).recv();
            let missed = missed.unwrap_or_else(|_| files.to_vec());
            for ino in missed.into_iter().filter(|&ino| self.handles.has_writers(ino)) {
                self.write_back_and_drop(ino, 0);
            }
        }
    }

    /// Whether a visitor that wrote pages back has yet to close its files, which takes their locks.
    pub fn is_visiting_writers(&self) -> bool {
        Arc::strong_count(&self.visits) > 1
    }

    /// Does `action` to each file on a visitor, which then sends those that it could not open.
    fn visit_each(
        &self,
        files: &[Ino],
        action: fn(&File),
        needs_barrier: bool,
    ) -> Receiver<Vec<Ino>> {
        let files: Vec<_> =
            files.iter().map(|&ino| (ino, self.handles.may_be_leased(ino))).collect();
        let counted = self.visits.clone();
        self.mount.visit(move |visit, results| {
            // Before Linux 6.16 a close takes the inode's lock, so the files are closed last.
            let (mut opened, mut missed) = (Vec::new(), Vec::new());
            for (ino, may_be_leased) in files {
                match visit.open(ino, Purpose::Reading, may_be_leased) {
                    Some(file) => opened.push(file),
                    None => missed.push(ino),
                }
            }
            opened.iter().for_each(action);
            if needs_barrier {
                visit.pass_barrier();
            }
            let _ = results.send(missed);
            drop(opened);
            drop(counted);
        })
    }

    /// Has a file's dirty pages written back from offset `from` on, without taking its lock. If
    /// every page from offset `unstored` on is dirty, it returns the file's size instead.
    pub fn write_back_from(
        &self,
        ino: Ino,
        from: u64,
        unstored: u64,
        may_be_leased: bool,
    ) -> Option<u64> {
        let needs_barrier = self.needs_barrier;
        let result = self.mount.visit(move |visit, results| {
            let Some(file) = visit.open(ino, Purpose::Reading, may_be_leased) else { return };
            let size = size_if_all_dirty(&file, unstored);
            if size.is_none() {
                write_back(&file, from);
                if needs_barrier && !visit.pass_barrier() {
                    return;
                }
            }
            let _ = results.send(size);
        });
        result.recv().unwrap_or_else(|_| {
            self.write_back_and_drop(ino, from);
            None
        })
    }

    /// Makes the kernel forget a file's pages and take the size that the volume has. That takes the
    /// inode's lock, which the caller of a request holds: `release_lock` answers that request, once
    /// nobody can take the lock first and see the wrong size. `report` is told whether it could be
    /// done. This returns only later, when it has no more need of the lock.
    pub fn correct(
        &self,
        ino: Ino,
        size: u64,
        may_be_leased: bool,
        release_lock: impl FnOnce(),
        report: impl FnOnce(bool),
    ) {
        self.mark_stale(ino);
        let steps = self.mount.visit(move |visit, steps| {
            let Some(file) = visit.open(ino, Purpose::Truncating, may_be_leased) else { return };
            // A duplicate of someone's descriptor has not been through an open.
            let advice = nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
            let _ = nix::fcntl::posix_fadvise(&file, 0, 0, advice);
            ask_not_to_be_overtaken();
            let thread = nix::unistd::gettid();
            let _ = steps.send(thread);
            // Success is reported before the close. Until Linux 6.16 that takes the inode's lock,
            // which a seek that waits for this report may hold by then.
            if file.set_len(size).is_ok() {
                let _ = steps.send(thread);
            }
        });
        if let Ok(thread) = steps.recv() {
            wait_until_blocked(thread, &[libc::SYS_ftruncate]);
        }
        release_lock();
        report(steps.recv().is_ok());
        let _ = steps.recv();
    }

    /// Notes that the kernel has pages of a file that the volume lacks.
    pub fn mark_stale(&self, ino: Ino) {
        self.stale.insert(ino);
    }

    /// Whether an open of the file must be answered so that the kernel forgets its pages.
    pub fn take_stale(&self, ino: Ino) -> bool {
        self.stale.remove(&ino).is_some()
    }

    /// Makes the kernel forget a stale file's pages, even those that are mapped, by opening it.
    /// `release_page` answers a request that may have one of them locked. It is called once the
    /// open waits for nothing else.
    pub fn forget_pages(&self, ino: Ino, may_be_leased: bool, release_page: impl FnOnce()) {
        if !self.stale.contains(&ino) {
            return release_page();
        }
        let steps = self.mount.visit(move |visit, steps| {
            if !(may_be_leased && visit.is_leased(ino)) {
                let _ = steps.send(nix::unistd::gettid());
                visit.open(ino, Purpose::Reading, false);
            }
        });
        if let Ok(thread) = steps.recv() {
            wait_until_blocked(thread, &[libc::SYS_open_by_handle_at, libc::SYS_openat]);
        }
        release_page();
        let _ = steps.recv();
        if self.take_stale(ino) {
            self.write_back_and_drop(ino, 0);
        }
    }

    /// Asks for a file's attributes until the kernel has cached them with the false setuid bit.
    pub fn fetch_false_setuid(&self, ino: Ino) {
        /// The kernel ignores a reply if another for the file came while it was on its way.
        const TRIES: usize = 100;
        let fetched = self.mount.visit(move |visit, results| {
            let Some(file) = visit.locate(ino) else { return };
            let is_set = |_| file.metadata().is_ok() && mount_table::is_cached_as_setuid(&file);
            let _ = results.send((0..TRIES).any(is_set));
        });
        if fetched.iter().last() != Some(true) {
            log::warn!("inode {ino} cannot be reached, so its next write may be cached");
        }
    }

    /// Sets or clears the file system's `sync` flag, and returns whether that was allowed.
    pub fn set_sync_flag(&self, on: bool) -> bool {
        let flag = if on { c"sync" } else { c"async" };
        let set =
            move |visit: &Visit<'_>| visit.any_mount().is_some_and(|root| reconfigure(&root, flag));
        let results =
            self.mount.visit(move |visit, results| results.send(set(visit)).unwrap_or(()));
        results.iter().last().unwrap_or(false)
    }
}

/// Ignores errors. The kernel reports them to each open file separately, so the writer still gets
/// them.
fn write_back(file: &File, from: u64) {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes only integers.
    let run = || unsafe { libc::sync_file_range(file.as_raw_fd(), from as i64, 0, flags) };
    // An earlier error ends the call before it has written anything, and is reported once.
    if run() != 0 {
        run();
    }
}

/// The file's size, if every page from offset `from` on is dirty. This needs Linux 6.5 or later.
fn size_if_all_dirty(file: &File, from: u64) -> Option<u64> {
    const SYS_CACHESTAT: libc::c_long = 451;
    let size = mount_table::cached_size(file)?;
    let range = [from, size.checked_sub(from).filter(|&length| length > 0)?];
    let mut counts = [0u64; 5];
    // SAFETY: the arrays are laid out as `cachestat_range` and `cachestat`.
    let asked = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    // Where pages are larger than blocks, the counts never match.
    let [_, dirty, ..] = counts;
    (asked == 0 && dirty == blocks_for(size) - from / BLOCK_BYTES).then_some(size)
}

/// Makes this a real-time thread. The kernel hands a released lock straight to such a waiter, while
/// any other can be overtaken by a newcomer.
fn ask_not_to_be_overtaken() {
    let lowest = libc::sched_param { sched_priority: 1 };
    // SAFETY: the call reads the one structure that it is given.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &raw const lowest) };
}

/// Waits until a thread has ended, or sleeps in one of the system calls `calls` for something other
/// than a reply. On its way there it may sleep in the same state, in a page fault for example.
fn wait_until_blocked(thread: nix::unistd::Pid, calls: &[libc::c_long]) {
    let start = Instant::now();
    let read = |file| std::fs::read_to_string(format!("/proc/self/task/{thread}/{file}"));
    let is_awaited = |line: &str| calls.iter().any(|call| line.starts_with(&format!("{call} ")));
    let is_on_its_way = || {
        read("syscall").is_ok_and(|line| !is_awaited(&line))
            || read("stat").is_ok_and(|stat| !stat.contains(") D "))
    };
    while is_on_its_way() && start.elapsed() < QUEUEING_LIMIT {
        std::thread::sleep(Duration::from_micros(50));
    }
}

/// Changes one flag of a file system, and leaves those of its mounts alone.
fn reconfigure(root: &File, flag: &std::ffi::CStr) -> bool {
    // From linux/mount.h.
    const FSPICK_EMPTY_PATH: libc::c_uint = 8;
    const FSCONFIG_SET_FLAG: libc::c_uint = 0;
    const FSCONFIG_CMD_RECONFIGURE: libc::c_uint = 7;
    // SAFETY: the calls take integers, null pointers and C strings. What is not negative from
    // fspick is a new descriptor, which nothing else owns.
    unsafe {
        let picked =
            libc::syscall(libc::SYS_fspick, root.as_raw_fd(), c"".as_ptr(), FSPICK_EMPTY_PATH);
        if picked < 0 {
            return false;
        }
        let context = OwnedFd::from_raw_fd(picked as RawFd);
        let configure = |command: libc::c_uint, key: *const libc::c_char| {
            libc::syscall(libc::SYS_fsconfig, context.as_raw_fd(), command, key, 0usize, 0) == 0
        };
        configure(FSCONFIG_SET_FLAG, flag.as_ptr())
            && configure(FSCONFIG_CMD_RECONFIGURE, std::ptr::null())
    }
}
