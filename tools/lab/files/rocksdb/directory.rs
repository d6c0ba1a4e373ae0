//! A database's directory, and the calls that RocksDB makes on the files in it.

use std::collections::HashMap;

use zonal::recording::{Entry, Event, FileId, Record, Span};

/// The names are those of RocksDB's thread pools. Writers are the program's own threads.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Role {
    Writer,
    Flush,
    Compaction,
}

pub struct File {
    id: FileId,
    name: String,
    pub size: u64,
}

impl File {
    fn entry(&self) -> Entry {
        Entry { directory: FileId::ROOT, name: self.name.clone().into() }
    }

    fn span(&self, offset: u64, length: u64) -> Span {
        Span { file: self.id, offset, length }
    }
}

#[derive(Default)]
pub struct Directory {
    /// What has happened, and has not yet been taken.
    pub records: Vec<Record>,
    pub micros: u64,
    thread: u32,
    /// By the LOG's own word for each thread.
    threads: HashMap<String, u32>,
    roles: HashMap<u32, Role>,
    files: u64,
}

impl Directory {
    /// Says which thread makes the calls that follow.
    pub fn enter(&mut self, thread: &str) {
        let next = self.threads.len() as u32 + 1;
        self.thread = *self.threads.entry(thread.into()).or_insert(next);
    }

    fn emit(&mut self, event: Event) {
        self.records.push(Record { micros: self.micros, thread: self.thread, event });
    }

    fn new_file(&mut self, name: String, size: u64) -> File {
        self.files += 1;
        File { id: FileId(FileId::ROOT.0 + self.files), name, size }
    }

    pub fn found(&mut self, name: String, size: u64) -> File {
        let file = self.new_file(name, size);
        self.emit(Event::Found(file.id, file.entry(), size));
        self.emit(Event::Filled(file.span(0, size)));
        file
    }

    pub fn create(&mut self, name: String, role: Role, hint: Option<u8>) -> File {
        if self.roles.insert(self.thread, role) != Some(role) {
            self.emit(Event::Thread(match role {
                Role::Writer => b"writer".into(),
                Role::Flush => b"rocksdb:high".into(),
                Role::Compaction => b"rocksdb:low".into(),
            }));
        }
        let file = self.new_file(name, 0);
        self.emit(Event::Create(file.id, file.entry()));
        self.emit(Event::Open(file.id));
        if let Some(hint) = hint {
            self.emit(Event::Hint(file.id, hint));
        }
        file
    }

    /// RocksDB preallocates in steps of `step` bytes, as a file grows.
    pub fn append(&mut self, file: &mut File, bytes: u64, step: u64) {
        if step > 0 {
            let [from, to] = [file.size, file.size + bytes].map(|end| end.next_multiple_of(step));
            let first = (to - from).min(step);
            for span in [file.span(from, first), file.span(from + first, to - from - first)] {
                (span.length > 0).then(|| self.emit(Event::Reserve(span)));
            }
        }
        self.emit(Event::Write(file.span(file.size, bytes)));
        file.size += bytes;
    }

    pub fn sync(&mut self, file: &File) {
        self.emit(Event::Sync(file.id));
    }

    /// What was preallocated and not used is given back.
    pub fn close(&mut self, file: &File) {
        self.emit(Event::Truncate(file.id, file.size));
        self.emit(Event::Close(file.id));
    }

    pub fn read(&mut self, file: &File) {
        self.emit(Event::Read(file.span(0, file.size)));
    }

    pub fn remove(&mut self, file: File) {
        self.emit(Event::Unlink(file.entry()));
        self.emit(Event::Delete(file.id));
    }
}
