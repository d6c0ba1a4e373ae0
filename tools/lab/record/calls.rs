//! What each system call does to a thread and to the recorded files.

use std::cell::RefCell;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use zonal::format::MAX_FILE_BYTES;
use zonal::recording::{Event, FileId};

use super::descriptors::{Descriptor, OpenFile, Target, Thread};
use super::host;
use super::line::{Call, descriptor_path, field};
use super::names::Files;
use super::transfers::Transfers;

/// From linux/fcntl.h.
const F_SET_RW_HINT: i32 = 1036;
/// The flags of an open file that F_SETFL changes, and that matter here.
const CHANGEABLE_FLAGS: i32 = libc::O_APPEND | libc::O_DIRECT;
/// The kernel keeps this much of a thread's name.
const NAME_BYTES: usize = 15;

pub struct Calls<'a> {
    pub files: &'a mut Files,
    pub thread: &'a mut Thread,
    pub thread_id: u32,
}

impl Calls<'_> {
    /// Follows a call that has succeeded with `result`. Returns `None` if it is of no interest.
    pub fn follow(&mut self, call: &Call<'_>, result: u64) -> Option<()> {
        let (path, path_at) = (|index| self.path(call, index), |index| self.path_at(call, index));
        match call.name {
            "open" => self.open(result, call.opened_path(), call.int(1)?),
            "openat" => self.open(result, call.opened_path(), call.int(2)?),
            "openat2" => {
                self.open(result, call.opened_path(), field(call.arguments, "flags")? as i32);
            }
            "creat" => self.open(result, call.opened_path(), libc::O_CREAT | libc::O_TRUNC),
            "dup" | "dup2" => self.duplicate(call.int(0)?, result, false),
            "dup3" => self.duplicate(call.int(0)?, result, call.int(2)? & libc::O_CLOEXEC != 0),
            "close_range" => self.close_range(call)?,
            "fcntl" => self.control(call.int(0)?, call.int(1)?, call.int(2), result)?,
            "ioctl" if call.int(1)? == libc::FIOCLEX as i32 => {
                self.set_close_on_exec(call.int(0)?, true)?;
            }
            "ioctl" if call.int(1)? == libc::FIONCLEX as i32 => {
                self.set_close_on_exec(call.int(0)?, false)?;
            }
            "truncate" => {
                let path = path(0)?.canonicalize().ok().or(path(0))?;
                self.files.truncate(&path, call.number(1)?.min(MAX_FILE_BYTES));
            }
            "mkdir" => self.files.make_directory(&path(0)?),
            "mkdirat" => self.files.make_directory(&path_at(0)?),
            "unlink" | "rmdir" => self.files.remove(&path(0)?),
            "unlinkat" => self.files.remove(&path_at(0)?),
            "rename" => self.files.rename(&path(0)?, &path(1)?),
            "renameat2" if call.number(4)? as u32 & libc::RENAME_EXCHANGE != 0 => {
                self.files.exchange(&path_at(0)?, &path_at(2)?);
            }
            "renameat" | "renameat2" => self.files.rename(&path_at(0)?, &path_at(2)?),
            "link" => self.files.link(&path(0)?, &path(1)?),
            "linkat" => match self.linked_descriptor(call) {
                Some(file) => self.files.link_file(file, &path_at(2)?),
                None => self.files.link(&path_at(0)?, &path_at(2)?),
            },
            "setxattr" | "lsetxattr" | "removexattr" | "lremovexattr" => {
                let path = path(0)?;
                self.files.tree.update_pin(self.files.tree.find(&path)?, &path);
            }
            "fsetxattr" | "fremovexattr" => {
                let id = self.recorded(call.int(0)?)?;
                self.files.tree.update_pin(id, &self.files.tree.path(id)?);
            }
            "chdir" => *self.thread.directory.borrow_mut() = host::resolve(&path(0)?.join("x/..")),
            "fchdir" => *self.thread.directory.borrow_mut() = descriptor_path(call.argument(0)?)?,
            "unshare" => self.thread.unshare(call.int(0)?),
            "execve" => self.execute(call.path(0)),
            "execveat" => self.execute(call.path(1)),
            "prctl" if call.int(0)? == libc::PR_SET_NAME => self.thread.name = call.bytes(1)?,
            "io_uring_setup" => self.files.blind_spots.uses_io_uring = true,
            _ => Transfers { files: self.files, thread: self.thread }.follow(call, result)?,
        }
        Some(())
    }

    fn path(&self, call: &Call<'_>, index: usize) -> Option<PathBuf> {
        Some(host::resolve(&self.thread.directory.borrow().join(call.path(index)?)))
    }

    /// A path that is given as a directory's descriptor and a path from there.
    fn path_at(&self, call: &Call<'_>, index: usize) -> Option<PathBuf> {
        match descriptor_path(call.argument(index)?) {
            Some(directory) => Some(host::resolve(&directory.join(call.path(index + 1)?))),
            None => self.path(call, index + 1),
        }
    }

    fn recorded(&self, descriptor: i32) -> Option<FileId> {
        match self.thread.open_file(descriptor)?.borrow().target {
            Target::Recorded(id) => Some(id),
            _ => None,
        }
    }

    /// The file that `linkat` is given by a descriptor, which is how one without a name gets one.
    fn linked_descriptor(&self, call: &Call<'_>) -> Option<FileId> {
        let path = call.path(1)?;
        let is_in_proc = path.starts_with("/proc") && path.parent()?.ends_with("fd");
        match path.file_name() {
            None => self.recorded(call.int(0)?),
            Some(number) if is_in_proc => self.recorded(number.to_str()?.parse().ok()?),
            Some(_) => None,
        }
    }

    pub fn open(&mut self, number: u64, path: Option<PathBuf>, flags: i32) {
        let target = path.and_then(|path| match named_thread(&path) {
            Some(thread) => Some(Target::NameOf(thread)),
            None => self.files.open(&path, flags),
        });
        let descriptor = target.map(|target| Descriptor {
            file: Rc::new(RefCell::new(OpenFile { target, position: 0, flags })),
            closes_on_exec: flags & libc::O_CLOEXEC != 0,
        });
        self.set(number as i32, descriptor);
    }

    pub fn set(&mut self, number: i32, descriptor: Option<Descriptor>) {
        self.thread.descriptors.borrow_mut().set(number, descriptor, &mut self.files.tree);
    }

    fn duplicate(&mut self, old: i32, new: u64, closes_on_exec: bool) {
        if old != new as i32 {
            let file = self.thread.open_file(old);
            self.set(new as i32, file.map(|file| Descriptor { file, closes_on_exec }));
        }
    }

    fn set_close_on_exec(&mut self, number: i32, closes: bool) -> Option<()> {
        self.thread.descriptors.borrow_mut().0.get_mut(&number)?.closes_on_exec = closes;
        Some(())
    }

    fn close_range(&mut self, call: &Call<'_>) -> Option<()> {
        let (range, flags) = (call.int(0)? as u32..=call.int(1)? as u32, call.int(2)? as u32);
        if flags & libc::CLOSE_RANGE_UNSHARE != 0 {
            self.thread.unshare(libc::CLONE_FILES);
        }
        let mut descriptors = self.thread.descriptors.borrow_mut();
        if flags & libc::CLOSE_RANGE_CLOEXEC == 0 {
            descriptors
                .close_if(&mut self.files.tree, |number, _| range.contains(&(number as u32)));
        }
        for (&number, descriptor) in &mut descriptors.0 {
            descriptor.closes_on_exec |= range.contains(&(number as u32));
        }
        Some(())
    }

    fn control(
        &mut self,
        number: i32,
        command: i32,
        value: Option<i32>,
        result: u64,
    ) -> Option<()> {
        match command {
            libc::F_DUPFD => self.duplicate(number, result, false),
            libc::F_DUPFD_CLOEXEC => self.duplicate(number, result, true),
            libc::F_SETFD => self.set_close_on_exec(number, value? & libc::FD_CLOEXEC != 0)?,
            libc::F_SETFL => {
                let open = self.thread.open_file(number)?;
                let flags = &mut open.borrow_mut().flags;
                *flags = *flags & !CHANGEABLE_FLAGS | value? & CHANGEABLE_FLAGS;
            }
            F_SET_RW_HINT => {
                let file =
                    self.files.file_to_change(&mut self.thread.open_file(number)?.borrow_mut())?;
                // The descriptor is the only way to a file without a name.
                let in_proc = || format!("/proc/{}/fd/{number}", self.thread_id).into();
                match host::hint(&self.files.tree.path(file).unwrap_or_else(in_proc)) {
                    Some(hint) => self.files.tree.events.push(Event::Hint(file, hint)),
                    None => self.files.blind_spots.missed_hints += 1,
                }
            }
            _ => {}
        }
        Some(())
    }

    fn execute(&mut self, program: Option<PathBuf>) {
        if let Some(name) = program.as_deref().and_then(Path::file_name) {
            self.thread.name = name.as_bytes().iter().copied().take(NAME_BYTES).collect();
        }
        self.thread.unshare(libc::CLONE_FILES);
        let mut descriptors = self.thread.descriptors.borrow_mut();
        descriptors.close_if(&mut self.files.tree, |_, descriptor| descriptor.closes_on_exec);
    }
}

/// The thread of a path such as `/proc/12/task/13/comm`.
fn named_thread(path: &Path) -> Option<u32> {
    let is_name = path.starts_with("/proc") && path.ends_with("comm");
    path.parent().filter(|_| is_name)?.file_name()?.to_str()?.parse().ok()
}
