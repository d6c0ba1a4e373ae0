//! Reads files through requests, so that a command can list or copy a volume whoever has it open.
//!
//! Questions and answers are in bincode, since names and contents are not text.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::message::{MAX_DATA_BYTES, encode_raw};
use crate::error::{Error, Result};
use crate::files::attr_below;
use crate::format::op::Timestamp;
use crate::meta::inode::{FileKind, PERMISSIONS};
use crate::units::Ino;
use crate::volume::{Attr, DirEntry, Seek, Volume};

const ENTRIES_PER_ANSWER: usize = 1024;

#[derive(Serialize, Deserialize)]
enum Question {
    Attr { root: Ino, path: ByteBuf },
    Entries { directory: Ino, cookie: u64 },
    Link(Ino),
    Xattrs(Ino),
    Data { ino: Ino, offset: u64 },
    Read { ino: Ino, offset: u64, length: usize },
}

/// An [`Attr`] as it travels.
#[derive(Serialize, Deserialize)]
struct Packed(Ino, [u32; 5], [u64; 2], [Timestamp; 3]);

impl Packed {
    fn of(attr: Attr) -> Packed {
        let Attr { ino, kind, permissions, uid, gid, nlink, rdev, .. } = attr;
        let times = [attr.atime, attr.mtime, attr.ctime].map(Timestamp::from);
        let mode = kind as u32 | permissions;
        Packed(ino, [mode, uid, gid, nlink, rdev], [attr.size, attr.allocated], times)
    }

    fn unpack(self) -> Result<Attr> {
        let Packed(ino, [mode, uid, gid, nlink, rdev], [size, allocated], times) = self;
        let kind = FileKind::of_mode(mode).ok_or_else(|| Error::invalid("no such file type"))?;
        let (permissions, [atime, mtime, ctime]) = (mode & PERMISSIONS, times.map(Into::into));
        Ok(Attr {
            ino,
            kind,
            permissions,
            uid,
            gid,
            nlink,
            rdev,
            size,
            allocated,
            atime,
            mtime,
            ctime,
        })
    }
}

fn to_bytes(value: impl Serialize) -> Result<Vec<u8>> {
    Ok(bincode::serde::encode_to_vec(value, bincode::config::standard())
        .map_err(io::Error::other)?)
}

fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let config = bincode::config::standard().with_limit::<{ 4 * MAX_DATA_BYTES }>();
    Ok(bincode::serde::decode_from_slice(bytes, config).map_err(io::Error::other)?.0)
}

pub(super) fn answer(volume: &Volume, question: &[u8]) -> Result<Vec<u8>> {
    let answer = match from_bytes(question)? {
        Question::Attr { root, path } => {
            to_bytes(Packed::of(attr_below(volume, root, OsStr::from_bytes(&path).as_ref())?))
        }
        Question::Entries { directory, cookie } => {
            let entries = volume.read_dir(directory, cookie, ENTRIES_PER_ANSWER)?.into_iter();
            let pack = |it: DirEntry| (it.cookie, ByteBuf::from(it.name), Packed::of(it.attr));
            to_bytes(Vec::from_iter(entries.map(pack)))
        }
        Question::Link(ino) => to_bytes(ByteBuf::from(volume.read_link(ino)?)),
        Question::Xattrs(ino) => {
            let pair = |name: Vec<u8>| Ok((ByteBuf::from(volume.xattr(ino, &name)?), name));
            to_bytes(volume.xattr_names(ino)?.into_iter().map(pair).collect::<Result<Vec<_>>>()?)
        }
        Question::Data { ino, offset } => match volume.seek(ino, offset, Seek::Data)? {
            Some(start) => to_bytes(volume.seek(ino, start, Seek::Hole)?.map(|end| start..end)),
            None => to_bytes(None::<Range<u64>>),
        },
        Question::Read { ino, offset, length } => {
            match volume.read_bytes(ino, offset, length.min(MAX_DATA_BYTES)) {
                Ok(bytes) => return encode_raw(bytes.as_slice()),
                Err(Error::Damaged(_) | Error::Io(_)) => Ok(Vec::new()),
                Err(other) => Err(other),
            }
        }
    };
    encode_raw(&answer?)
}

/// A command's end. It is given the way to make a [`Request::Browse`](super::Request::Browse).
#[derive(Clone, Copy)]
pub struct Browser<'a>(pub &'a dyn Fn(&[u8]) -> Result<Vec<u8>>);

impl Browser<'_> {
    fn ask<T: DeserializeOwned>(self, question: Question) -> Result<T> {
        from_bytes(&self.0(&to_bytes(question)?)?)
    }

    /// The attributes of what is at `path`, in the tree that has this `root`.
    pub fn attr(self, root: Ino, path: &Path) -> Result<Attr> {
        let path = ByteBuf::from(path.as_os_str().as_bytes());
        self.ask::<Packed>(Question::Attr { root, path })?.unpack()
    }

    /// A directory's entries, in the order of their names.
    pub fn entries(self, directory: Ino) -> Result<Vec<DirEntry>> {
        let mut entries: Vec<DirEntry> = Vec::new();
        loop {
            let cookie = entries.last().map_or(0, |last| last.cookie);
            let page: Vec<(u64, ByteBuf, Packed)> =
                self.ask(Question::Entries { directory, cookie })?;
            let is_last = page.len() < ENTRIES_PER_ANSWER;
            for (cookie, name, attr) in page {
                entries.push(DirEntry { cookie, name: name.into_vec(), attr: attr.unpack()? });
            }
            if is_last {
                entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
                return Ok(entries);
            }
        }
    }

    pub fn read_link(self, ino: Ino) -> Result<Vec<u8>> {
        self.ask(Question::Link(ino)).map(ByteBuf::into_vec)
    }

    /// The name and the value of each extended attribute.
    pub fn xattrs(self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let pairs: Vec<(ByteBuf, Vec<u8>)> = self.ask(Question::Xattrs(ino))?;
        Ok(pairs.into_iter().map(|(value, name)| (name, value.into_vec())).collect())
    }

    /// The first bytes from `offset` on that are not a hole, up to the next one.
    pub fn next_data(self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        self.ask(Question::Data { ino, offset })
    }

    /// Reads up to [`MAX_DATA_BYTES`] within a file. `None` means that some of them are damaged.
    pub fn read(self, ino: Ino, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        let bytes = self.0(&to_bytes(Question::Read { ino, offset, length })?)?;
        Ok((bytes.len() == length).then_some(bytes))
    }
}
