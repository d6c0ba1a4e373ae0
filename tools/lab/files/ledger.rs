//! Follows the files of a recording: refuses events that cannot have happened, and finds the most
//! space that the files ever took.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use zonal::format::MAX_NAME_BYTES;
use zonal::recording::{Entry, Event, FileId, Span};
use zonal::units::{BLOCK_BYTES, blocks_for};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    File,
    Directory,
    Other,
}

struct File {
    kind: Kind,
    names: u32,
    size: u64,
    /// Whether it was found, and has not been changed since.
    is_as_found: bool,
    /// The blocks that are written or reserved.
    blocks: RangeSet<u64>,
}

impl File {
    fn new(kind: Kind, names: u32) -> File {
        File { kind, names, size: 0, is_as_found: false, blocks: RangeSet::new() }
    }

    /// Returns how many of the blocks are new.
    fn take(&mut self, blocks: Range<u64>) -> u64 {
        let new = self.blocks.gaps(&blocks).map(|gap| gap.end - gap.start).sum();
        if new > 0 {
            self.blocks.insert(blocks);
        }
        new
    }

    /// Returns how many of the blocks the file had.
    fn free(&mut self, blocks: Range<u64>) -> u64 {
        if blocks.is_empty() {
            return 0;
        }
        let within = |had: &Range<u64>| had.end.min(blocks.end) - had.start.max(blocks.start);
        let freed = self.blocks.overlapping(&blocks).map(within).sum();
        self.blocks.remove(blocks);
        freed
    }
}

/// The blocks that a span touches.
pub fn touched(span: &Span) -> Range<u64> {
    let first = span.offset / BLOCK_BYTES;
    first..if span.length == 0 { first } else { blocks_for(span.end()) }
}

pub struct Ledger {
    files: FxHashMap<FileId, File>,
    names: FxHashMap<Entry, FileId>,
    blocks: u64,
    peak_blocks: u64,
}

impl Ledger {
    pub fn new() -> Ledger {
        let files = [(FileId::ROOT, File::new(Kind::Directory, 1))].into_iter().collect();
        Ledger { files, names: FxHashMap::default(), blocks: 0, peak_blocks: 0 }
    }

    pub fn peak_bytes(&self) -> u64 {
        self.peak_blocks.saturating_mul(BLOCK_BYTES)
    }

    pub fn size(&self, file: FileId) -> u64 {
        self.files.get(&file).map_or(0, |file| file.size)
    }

    pub fn apply(&mut self, event: &Event) -> Result<()> {
        match event {
            Event::Thread(_) | Event::SyncAll => {}
            Event::Found(id, entry, size) => {
                self.make(*id, entry, Kind::File)?;
                let file = self.regular(*id)?;
                (file.size, file.is_as_found) = (*size, true);
            }
            Event::Filled(span) => {
                let file = self.regular(span.file)?;
                ensure!(
                    file.is_as_found && span.end() <= file.size,
                    "`filled` must lie within a file that was found and has not been changed"
                );
                // This data has been there from the start.
                let new = file.take(touched(span));
                self.blocks = self.blocks.saturating_add(new);
                self.peak_blocks = self.peak_blocks.saturating_add(new);
            }
            Event::Create(id, entry) => self.make(*id, entry, Kind::File)?,
            Event::Mkdir(id, entry) => self.make(*id, entry, Kind::Directory)?,
            Event::Mknod(id, entry) => self.make(*id, entry, Kind::Other)?,
            Event::Link(id, entry) => {
                ensure!(self.any(*id)?.kind != Kind::Directory, "file {id} is a directory");
                self.add_name(*id, entry)?;
            }
            Event::Unlink(entry) | Event::Rmdir(entry) => drop(self.remove_name(entry)?),
            Event::Rename(from, to) if self.named(from)? == self.named(to).unwrap_or(FileId(0)) => {
            }
            Event::Rename(from, to) => {
                let id = self.remove_name(from)?;
                if self.names.contains_key(to) {
                    self.remove_name(to)?;
                }
                self.add_name(id, to)?;
            }
            Event::Exchange(one, other) => {
                let ids = [self.named(other)?, self.named(one)?];
                self.names.extend([one.clone(), other.clone()].into_iter().zip(ids));
            }
            Event::Delete(id) => {
                let file = self.any(*id)?;
                ensure!(file.names == 0, "file {id} is deleted while it still has a name");
                let freed = file.free(0..u64::MAX);
                self.blocks = self.blocks.saturating_sub(freed);
                self.files.remove(id);
            }
            Event::Open(id) | Event::Close(id) | Event::Sync(id) | Event::Pin(id, _) => {
                self.any(*id)?;
            }
            Event::Read(Span { file, .. })
            | Event::Flush(Span { file, .. })
            | Event::Hint(file, _) => drop(self.regular(*file)?),
            Event::Write(span) | Event::Store(span) if span.length > 0 => {
                self.take(span, span.end())?;
            }
            Event::Write(span) | Event::Store(span) | Event::Reserve(span) => self.take(span, 0)?,
            Event::Truncate(id, size) => {
                self.free(*id, blocks_for(*size)..u64::MAX)?;
                self.regular(*id)?.size = *size;
            }
            Event::Punch(span) => {
                self.free(span.file, blocks_for(span.offset)..span.end() / BLOCK_BYTES)?;
            }
        }
        Ok(())
    }

    fn take(&mut self, span: &Span, least_size: u64) -> Result<()> {
        let file = self.regular(span.file)?;
        (file.size, file.is_as_found) = (file.size.max(least_size), false);
        let new = file.take(touched(span));
        self.blocks = self.blocks.saturating_add(new);
        self.peak_blocks = self.peak_blocks.max(self.blocks);
        Ok(())
    }

    fn free(&mut self, id: FileId, blocks: Range<u64>) -> Result<()> {
        let file = self.regular(id)?;
        file.is_as_found = false;
        let freed = file.free(blocks);
        self.blocks = self.blocks.saturating_sub(freed);
        Ok(())
    }

    fn any(&mut self, id: FileId) -> Result<&mut File> {
        let missing = || format!("file {id} was never created, or has been deleted");
        self.files.get_mut(&id).with_context(missing)
    }

    fn regular(&mut self, id: FileId) -> Result<&mut File> {
        let file = self.any(id)?;
        ensure!(file.kind == Kind::File, "file {id} is not a regular file");
        Ok(file)
    }

    fn make(&mut self, id: FileId, entry: &Entry, kind: Kind) -> Result<()> {
        ensure!(id.0 > 0, "files are numbered from 1");
        ensure!(self.files.insert(id, File::new(kind, 0)).is_none(), "file {id} already exists");
        match entry.name.is_empty() && kind == Kind::File {
            true => self.check_directory(entry.directory),
            false => self.add_name(id, entry),
        }
    }

    fn check_directory(&mut self, id: FileId) -> Result<()> {
        ensure!(self.any(id)?.kind == Kind::Directory, "file {id} is not a directory");
        Ok(())
    }

    fn named(&self, entry: &Entry) -> Result<FileId> {
        let missing = || format!("directory {} has no {}", entry.directory, quoted(entry));
        self.names.get(entry).copied().with_context(missing)
    }

    fn add_name(&mut self, id: FileId, entry: &Entry) -> Result<()> {
        self.check_directory(entry.directory)?;
        let name = &entry.name[..];
        if matches!(name, b"" | b"." | b"..")
            || name.len() > MAX_NAME_BYTES
            || name.iter().any(|byte| matches!(byte, b'/' | 0))
        {
            bail!("{} cannot be a file's name", quoted(entry));
        }
        let is_new = self.names.insert(entry.clone(), id).is_none();
        ensure!(is_new, "directory {} already has {}", entry.directory, quoted(entry));
        self.any(id)?.names += 1;
        Ok(())
    }

    fn remove_name(&mut self, entry: &Entry) -> Result<FileId> {
        let id = self.named(entry)?;
        self.names.remove(entry);
        self.any(id)?.names -= 1;
        Ok(id)
    }
}

fn quoted(entry: &Entry) -> String {
    format!("{:?}", String::from_utf8_lossy(&entry.name))
}
