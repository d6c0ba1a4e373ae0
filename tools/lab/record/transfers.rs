//! The calls that read a file's data or change it.

use std::cell::RefCell;

use zonal::format::MAX_FILE_BYTES;
use zonal::recording::{Event, FileId, Span};

use super::descriptors::{OpenFile, Target, Thread};
use super::line::{Call, field};
use super::names::Files;

/// The operations of io_submit, from linux/aio_abi.h.
const AIO_READ: u64 = 0;
const AIO_WRITE: u64 = 1;
const AIO_SYNCS: [u64; 2] = [2, 3];
const AIO_READ_VECTOR: u64 = 7;
const AIO_WRITE_VECTOR: u64 = 8;

/// As much of a range as a volume's file can have.
fn span(file: FileId, offset: u64, length: u64) -> Span {
    let offset = offset.min(MAX_FILE_BYTES);
    Span { file, offset, length: length.min(MAX_FILE_BYTES - offset) }
}

pub struct Transfers<'a> {
    pub files: &'a mut Files,
    pub thread: &'a Thread,
}

impl Transfers<'_> {
    /// Follows a call that has succeeded with `result`, if it is one of these.
    pub fn follow(&mut self, call: &Call<'_>, result: u64) -> Option<()> {
        // An offset of -1, or a null pointer to one, stands for the descriptor's position.
        let offset = |index| call.number(index).filter(|&offset| offset != u64::MAX);
        let pointed_at = |index| call.argument(index)?.starts_with('[').then(|| offset(index))?;
        match call.name {
            "read" | "readv" => self.read(call.int(0)?, None, result),
            "pread64" | "preadv" | "preadv2" => self.read(call.int(0)?, offset(3), result),
            "write" | "writev" => self.write(call.int(0)?, None, result, 0),
            "pwrite64" | "pwritev" => self.write(call.int(0)?, offset(3), result, 0),
            "pwritev2" => {
                let flags = super::line::number(call.arguments.rsplit(' ').next()?)?;
                self.write(call.int(0)?, offset(3), result, flags as i32)
            }
            "sendfile" => {
                self.read(call.int(1)?, pointed_at(2), result);
                self.write(call.int(0)?, None, result, 0)
            }
            "copy_file_range" | "splice" => {
                self.read(call.int(0)?, pointed_at(1), result);
                self.write(call.int(2)?, pointed_at(3), result, 0)
            }
            "io_submit" => {
                for request in call.arguments.split("{aio_data=").skip(1).take(result as usize) {
                    self.submit(request);
                }
                Some(())
            }
            "ioctl" if call.number(1)? as u32 == libc::FICLONE as u32 => {
                self.clone_file(call.int(0)?, call.int(2)?)
            }
            "lseek" => {
                self.thread.open_file(call.int(0)?)?.borrow_mut().position = result;
                Some(())
            }
            "fsync" | "fdatasync" => self.sync(call.int(0)?),
            "sync" | "syncfs" => self.emit(Event::SyncAll),
            "sync_file_range" if call.number(3)? as u32 & libc::SYNC_FILE_RANGE_WRITE != 0 => {
                let open = self.thread.open_file(call.int(0)?)?;
                let file = self.files.regular(&open.borrow())?;
                let length = call.number(2).filter(|&length| length > 0).unwrap_or(u64::MAX);
                self.emit(Event::Flush(span(file, call.number(1)?, length)))
            }
            "ftruncate" => {
                let file = self.file_to_change(call.int(0)?)?;
                self.files.tree.truncate(file, call.number(1)?.min(MAX_FILE_BYTES));
                Some(())
            }
            "fallocate" => {
                let file = self.file_to_change(call.int(0)?)?;
                self.allocate(span(file, call.number(2)?, call.number(3)?), call.int(1)?)
            }
            "mmap" if call.int(2)? & libc::PROT_WRITE != 0 => {
                let is_shared = call.int(3)? & (libc::MAP_SHARED | libc::MAP_ANONYMOUS);
                let descriptor = call.int(4).filter(|_| is_shared == libc::MAP_SHARED)?;
                let file = self.file_to_change(descriptor)?;
                self.files.blind_spots.mapped.insert(self.files.tree.path(file)?);
                Some(())
            }
            _ => None,
        }
    }

    fn emit(&mut self, event: Event) -> Option<()> {
        self.files.tree.events.push(event);
        Some(())
    }

    fn file_to_change(&mut self, descriptor: i32) -> Option<FileId> {
        self.files.file_to_change(&mut self.thread.open_file(descriptor)?.borrow_mut())
    }

    fn read(&mut self, descriptor: i32, offset: Option<u64>, length: u64) -> Option<()> {
        let open = self.thread.open_file(descriptor).filter(|_| length > 0)?;
        let offset = offset.unwrap_or_else(|| advance(&open, length));
        let file = self.files.regular(&open.borrow())?;
        self.emit(Event::Read(span(file, offset, length)))
    }

    /// `flags` are those of pwritev2.
    fn write(&mut self, descriptor: i32, at: Option<u64>, length: u64, flags: i32) -> Option<()> {
        let open = self.thread.open_file(descriptor).filter(|_| length > 0)?;
        let mut open = open.borrow_mut();
        let file = self.files.file_to_change(&mut open)?;
        let size = &mut self.files.tree.node(file).size;
        let appends = open.flags & libc::O_APPEND != 0 || flags & libc::RWF_APPEND != 0;
        let span = span(file, if appends { *size } else { at.unwrap_or(open.position) }, length);
        *size = span.end().max(*size);
        if at.is_none() {
            open.position = span.end();
        }
        let is_direct = open.flags & libc::O_DIRECT != 0;
        self.emit(if is_direct { Event::Store(span) } else { Event::Write(span) });
        if open.flags & libc::O_DSYNC != 0 || flags & (libc::RWF_DSYNC | libc::RWF_SYNC) != 0 {
            self.emit(Event::Sync(file));
        }
        Some(())
    }

    /// A descriptor that is not followed may be a directory's, or on another file system.
    fn sync(&mut self, descriptor: i32) -> Option<()> {
        let Target::Recorded(id) = self.thread.open_file(descriptor)?.borrow().target else {
            return None;
        };
        self.emit(Event::Sync(id))
    }

    /// One request of io_submit, which is taken to succeed in full.
    fn submit(&mut self, request: &str) -> Option<()> {
        let (descriptor, offset) =
            (field(request, "aio_fildes")? as i32, field(request, "aio_offset"));
        let in_vector = || request.split('{').filter_map(|part| field(part, "iov_len")).sum();
        let length = field(request, "aio_nbytes").unwrap_or_else(in_vector);
        let flags = field(request, "aio_rw_flags").unwrap_or(0) as i32;
        match field(request, "aio_lio_opcode")? {
            AIO_READ | AIO_READ_VECTOR => self.read(descriptor, offset, length),
            AIO_WRITE | AIO_WRITE_VECTOR => self.write(descriptor, offset, length, flags),
            operation if AIO_SYNCS.contains(&operation) => self.sync(descriptor),
            _ => None,
        }
    }

    /// A volume shares no blocks between files, so there a program would have to copy.
    fn clone_file(&mut self, to: i32, from: i32) -> Option<()> {
        let source = self.thread.open_file(from).map(|open| open.borrow().target.clone());
        let size = match source {
            Some(Target::Recorded(file)) => self.files.tree.node(file).size,
            _ => {
                let copy = self.file_to_change(to)?;
                self.files.tree.path(copy)?.metadata().ok()?.len()
            }
        };
        self.write(to, Some(0), size, 0)
    }

    fn allocate(&mut self, span: Span, mode: i32) -> Option<()> {
        if mode & (libc::FALLOC_FL_COLLAPSE_RANGE | libc::FALLOC_FL_INSERT_RANGE) != 0 {
            self.files.blind_spots.shifted_ranges += 1;
            return None;
        }
        let tree = &mut self.files.tree;
        if mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0 {
            tree.events.push(Event::Punch(span));
        }
        if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 {
            tree.events.push(Event::Reserve(span));
        }
        if mode & libc::FALLOC_FL_KEEP_SIZE == 0 && span.end() > tree.node(span.file).size {
            tree.truncate(span.file, span.end());
        }
        Some(())
    }
}

/// Moves a descriptor's position on, and returns where it was.
fn advance(open: &RefCell<OpenFile>, length: u64) -> u64 {
    let position = &mut open.borrow_mut().position;
    std::mem::replace(position, position.saturating_add(length))
}
