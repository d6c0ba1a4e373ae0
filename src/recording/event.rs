//! What a recording is made of.

use serde::{Deserialize, Serialize};

/// The number by which a recording knows a file or a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

impl FileId {
    /// The top directory, which exists from the start.
    pub const ROOT: FileId = FileId(1);
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entry {
    pub directory: FileId,
    pub name: Vec<u8>,
}

/// A range of a file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub file: FileId,
    pub offset: u64,
    pub length: u64,
}

impl Span {
    pub fn end(&self) -> u64 {
        self.offset + self.length
    }
}

/// Something that a thread did, and that succeeded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// The thread has this name from now on.
    Thread(Vec<u8>),
    /// A file of this size existed before the recording began.
    Found(FileId, Entry, u64),
    /// A file that was found had data here.
    Filled(Span),
    /// A new regular file. It has no name if the entry's is empty.
    Create(FileId, Entry),
    Mkdir(FileId, Entry),
    /// A new symbolic link or special file.
    Mknod(FileId, Entry),
    Link(FileId, Entry),
    Unlink(Entry),
    Rmdir(Entry),
    Rename(Entry, Entry),
    Exchange(Entry, Entry),
    /// A file that has no name is no longer in use, so its space is freed.
    Delete(FileId),
    Open(FileId),
    Close(FileId),
    Read(Span),
    /// A write into the kernel's page cache.
    Write(Span),
    /// A write that reaches the file system at once.
    Store(Span),
    /// Dirty pages are written back, with no promise that they are durable.
    Flush(Span),
    /// An fsync.
    Sync(FileId),
    SyncAll,
    Truncate(FileId, u64),
    /// An fallocate that reserves a range, and leaves the file's size as it is.
    Reserve(Span),
    /// A range becomes a hole.
    Punch(Span),
    /// A write-life hint, as `F_SET_RW_HINT` numbers them.
    Hint(FileId, u8),
    /// The value of `user.zonal.lifetime`, which is empty if it was removed.
    Pin(FileId, Vec<u8>),
}

/// One line of a recording.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The time since the recording began.
    pub micros: u64,
    /// 0 if it is unknown.
    pub thread: u32,
    pub event: Event,
}
