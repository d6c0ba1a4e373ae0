//! Records what the volume is asked to do, for `zonal-lab predict`.
//!
//! A change is traced within its transaction, so the recording has changes in their true order.
//! Files are numbered by their inodes. Only creating, unlinking, opening, reading and closing are
//! known to come from a certain thread.

use std::cell::Cell;
use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::path::Path;

use super::{Core, Volume};
use crate::error::{Error, Result};
use crate::format::op::Place;
use crate::meta::inode::FileKind;
use crate::meta::namespace::{Listed, Namespace};
use crate::meta::pin;
use crate::recording::{Entry, Event, FileId, Output, Record, Span, Tracer};
use crate::units::{BLOCK_BYTES, Ino};

thread_local! {
    /// The thread for which this one is about to unlink a file.
    static REMOVER: Cell<u32> = const { Cell::new(0) };
}

pub(super) fn file(ino: Ino) -> FileId {
    FileId(ino.0)
}

pub(super) fn entry((directory, name): (Ino, &[u8])) -> Entry {
    Entry { directory: file(directory), name: name.into() }
}

pub(super) fn span(ino: Ino, bytes: Range<u64>) -> Span {
    Span { file: file(ino), offset: bytes.start, length: bytes.end - bytes.start }
}

impl Core {
    /// Costs one comparison unless a recording is being made.
    #[inline]
    pub(super) fn trace(&self, event: impl FnOnce() -> Event) {
        if let Some(tracer) = self.tracer.get() {
            tracer.add(0, event());
        }
    }

    pub(super) fn trace_new(&self, ino: Ino, at: (Ino, &[u8]), kind: FileKind, by: (u32, &[u8])) {
        let Some(tracer) = self.tracer.get() else { return };
        if kind == FileKind::File {
            tracer.add(by.0, Event::Thread(by.1.into()));
        }
        tracer.add(by.0, made(kind)(file(ino), entry(at)));
    }

    pub(super) fn trace_remover(&self, thread: u32) {
        REMOVER.set(thread);
    }

    pub(super) fn trace_removal(&self, name: (Ino, &[u8]), is_directory: bool) {
        let Some(tracer) = self.tracer.get() else { return };
        let removed = if is_directory { Event::Rmdir } else { Event::Unlink };
        tracer.add(REMOVER.take(), removed(entry(name)));
    }
}

fn made(kind: FileKind) -> fn(FileId, Entry) -> Event {
    match kind {
        FileKind::File => Event::Create,
        FileKind::Directory => Event::Mkdir,
        _ => Event::Mknod,
    }
}

impl Volume {
    /// Begins a recording with the files that exist. Nobody else has the volume yet.
    pub(super) fn start_trace(&self, path: &Path) -> Result<()> {
        let start = || {
            let mut output = Output::create(path)?;
            let write = |event| output.write(&Record { micros: 0, thread: 0, event });
            survey(&self.core.store.frozen_namespace(), write)?;
            Ok(Tracer::start(output)?)
        };
        let tracer = start().map_err(|error: Error| {
            Error::Refused(format!("cannot record to {path:?}: {error}; name another file"))
        })?;
        self.core.tracer.get_or_init(|| tracer);
        Ok(())
    }

    pub(crate) fn finish_trace(&self) {
        self.core.tracer.get().map(Tracer::finish);
    }

    /// Records a use of a file that changes nothing. `thread` is asked only if a recording is
    /// being made.
    #[inline]
    pub(crate) fn trace_use(&self, ino: Ino, how: Use, thread: impl FnOnce() -> u32) {
        let Some(tracer) = self.core.tracer.get() else { return };
        let event = match how {
            Use::Open => Event::Open(file(ino)),
            Use::Close => Event::Close(file(ino)),
            Use::Read { offset, length } => {
                let [start, end] = [offset, offset.saturating_add(length)]
                    .map(|at| at.min(crate::format::MAX_FILE_BYTES));
                Event::Read(span(ino, start..end))
            }
        };
        tracer.add(thread(), event);
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Use {
    Open,
    Read { offset: u64, length: u64 },
    Close,
}

/// Describes all that has a name, each directory before what is in it.
fn survey(namespace: &Namespace<'_>, mut write: impl FnMut(Event) -> io::Result<()>) -> Result<()> {
    let pinned = |ino| -> Result<_> {
        Ok(namespace.xattr(ino, pin::ATTRIBUTE)?.map(|value| Event::Pin(file(ino), value.to_vec())))
    };
    pinned(Ino::ROOT)?.map(&mut write).transpose()?;
    let (mut directories, mut linked) = (vec![Ino::ROOT], HashSet::new());
    while let Some(directory) = directories.pop() {
        for Listed { name, inode, .. } in namespace.list(directory, 0, usize::MAX)? {
            let (record, entry) = (inode.record, entry((directory, &name)));
            let (ino, id) = (record.ino, file(record.ino));
            if !inode.is_directory() && record.nlink > 1 && !linked.insert(ino) {
                write(Event::Link(id, entry))?;
                continue;
            }
            if inode.kind == FileKind::File {
                write(Event::Found(id, entry, record.size))?;
                contents(namespace, ino, record.size, &mut write)?;
            } else {
                write(made(inode.kind)(id, entry))?;
                directories.extend(inode.is_directory().then_some(ino));
            }
            (record.hint != 0).then(|| write(Event::Hint(id, record.hint))).transpose()?;
            pinned(ino)?.map(&mut write).transpose()?;
        }
    }
    Ok(())
}

/// Describes where a file has data, and then where it has room reserved.
fn contents(
    namespace: &Namespace<'_>,
    ino: Ino,
    size: u64,
    write: &mut impl FnMut(Event) -> io::Result<()>,
) -> Result<()> {
    let (mut next, blocks) = (0, crate::units::blocks_for(size));
    while next < blocks
        && let Some(start) = namespace.next_data(ino, next..blocks)?
    {
        next = namespace.next_hole(ino, start..blocks)?.max(start + 1);
        write(Event::Filled(span(ino, start * BLOCK_BYTES..size.min(next * BLOCK_BYTES))))?;
    }
    for extent in namespace.extents(ino, 0..u64::MAX, usize::MAX)? {
        if extent.place == Place::Reserved {
            let bytes = extent.start * BLOCK_BYTES..extent.end() * BLOCK_BYTES;
            write(Event::Reserve(span(ino, bytes)))?;
        }
    }
    Ok(())
}
