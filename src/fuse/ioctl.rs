//! Carries the requests of [`crate::control`] to a mount's daemon: ioctls on any file of its mount.
//!
//! So there is no socket to find, protect or clean up, and the kernel says who is asking. One ioctl
//! sends a request. Its data is sent before it, and its answer fetched after it, a piece at a time.
//! A session lasts until its file is closed, which the kernel does even for a killed command.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use fuser::{Errno, FileHandle, ReplyIoctl};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::background::in_background;
use crate::control::{self, Host, MAX_DATA_BYTES, Request, Session};
use crate::error::{Error, Result};
use crate::units::Ino;

const REQUEST_BYTES: usize = 1024;
const PIECE_BYTES: usize = 16_000;
/// A piece of data begins with its length.
const LENGTH_BYTES: usize = size_of::<u16>();
const ASK: u32 = nix::request_code_write!(b'z', 0xa1, REQUEST_BYTES) as u32;
const FETCH: u32 = nix::request_code_read!(b'z', 0xa2, PIECE_BYTES) as u32;
const SEND: u32 = nix::request_code_write!(b'z', 0xa3, PIECE_BYTES) as u32;

/// An ioctl, as the daemon gets it.
pub(super) struct Call<'a> {
    pub uid: Option<u32>,
    pub ino: Ino,
    pub handle: FileHandle,
    pub command: u32,
    pub input: &'a [u8],
}

/// The daemon's end.
#[derive(Default)]
pub(super) struct Channel {
    connections: Mutex<HashMap<u64, Arc<Mutex<Connection>>>>,
}

struct Connection {
    session: Session,
    /// What has been sent for the next request.
    data: Vec<u8>,
    answer: Cursor<Vec<u8>>,
}

impl Channel {
    /// Only root and the user who mounted may ask.
    pub fn ioctl(&self, host: Arc<dyn Host>, call: Call<'_>, reply: ReplyIoctl) {
        let Call { uid, ino, handle, command, input } = call;
        if ![ASK, FETCH, SEND].contains(&command) {
            return reply.error(Errno::ENOTTY);
        }
        if uid != Some(0) && uid != Some(nix::unistd::geteuid().as_raw()) {
            return reply.error(Errno::EPERM);
        }
        let new = || {
            let (data, answer) = Default::default();
            Arc::new(Mutex::new(Connection { session: Session::new(host), data, answer }))
        };
        let connection = self.connections.lock().entry(handle.0).or_insert_with(new).clone();
        let request = (command == ASK).then(|| Request::from_bytes(input));
        match request {
            Some(Ok(request)) if request.is_slow() => {
                let ask = move || respond(&connection, reply, |it| it.ask(Ok(request), ino));
                in_background("zonal-control", ask);
            }
            Some(request) => respond(&connection, reply, |it| it.ask(request, ino)),
            None if command == SEND => respond(&connection, reply, |it| it.receive(input)),
            None => respond(&connection, reply, Connection::next_piece),
        }
    }

    pub fn close(&self, handle: FileHandle) {
        let Some(connection) = self.connections.lock().remove(&handle.0) else { return };
        if connection.try_lock().is_none_or(|connection| connection.session.has_work_left()) {
            in_background("zonal-control", move || drop(connection));
        }
    }
}

type Output = Result<Vec<u8>, Errno>;

/// A request thread must not wait for a slow request, so a handle serves one call at a time.
fn respond(
    connection: &Mutex<Connection>,
    reply: ReplyIoctl,
    step: impl FnOnce(&mut Connection) -> Output,
) {
    let output = connection.try_lock().map_or(Err(Errno::EBUSY), |mut it| step(&mut it));
    match output {
        Ok(output) => reply.ioctl(output.len() as i32, &output),
        Err(errno) => reply.error(errno),
    }
}

impl Connection {
    fn receive(&mut self, piece: &[u8]) -> Output {
        let (&length, rest) = piece.split_first_chunk().ok_or(Errno::EINVAL)?;
        let bytes = rest.get(..u16::from_le_bytes(length).into()).ok_or(Errno::EINVAL)?;
        if self.data.len() + bytes.len() > MAX_DATA_BYTES {
            self.data.clear();
            return Err(Errno::EMSGSIZE);
        }
        self.data.extend_from_slice(bytes);
        Ok(Vec::new())
    }

    fn ask(&mut self, request: Result<Request>, ino: Ino) -> Output {
        let data = std::mem::take(&mut self.data);
        let answer = request.and_then(|request| self.session.answer(request, &data, ino));
        self.answer = Cursor::new(answer.unwrap_or_else(control::encode_failure));
        Ok(Vec::new())
    }

    fn next_piece(&mut self) -> Output {
        let mut piece = Vec::with_capacity(PIECE_BYTES);
        (&mut self.answer).take(PIECE_BYTES as u64).read_to_end(&mut piece)?;
        Ok(piece)
    }
}

/// A command's end.
pub struct Client(File);

impl Client {
    /// Opens a file or directory of a mount. Nothing is sent to any other file system.
    pub fn open(path: &Path) -> Result<Client> {
        use std::os::unix::fs::MetadataExt;
        let metadata = path.metadata()?;
        let id = format!("{}:{}", libc::major(metadata.dev()), libc::minor(metadata.dev()));
        if !super::mount_table::mounts()?.iter().any(|mount| mount.id == id) {
            return Err(Error::Refused("not on a Zonal mount; check the path".into()));
        }
        if !metadata.is_file() && !metadata.is_dir() {
            return Err(Error::invalid("not a regular file or a directory"));
        }
        Ok(Client(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?))
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        control::decode(&self.call(request, &[])?)
    }

    /// Returns the answer, which has yet to be decoded.
    pub fn call(&self, request: &Request, data: &[u8]) -> Result<Vec<u8>> {
        let (mut message, mut piece) = (request.to_bytes()?, [0; PIECE_BYTES]);
        for bytes in data.chunks(PIECE_BYTES - LENGTH_BYTES) {
            piece[..LENGTH_BYTES].copy_from_slice(&(bytes.len() as u16).to_le_bytes());
            piece[LENGTH_BYTES..][..bytes.len()].copy_from_slice(bytes);
            // A daemon that takes no data knows no request that has any, and will say so.
            match self.ioctl(SEND, &mut piece) {
                Err(Error::Io(error)) if error.raw_os_error() == Some(libc::ENOTTY) => break,
                sent => sent?,
            };
        }
        message.resize(PIECE_BYTES, b' ');
        self.ioctl(ASK, &mut message)?;
        let mut answer = Vec::new();
        loop {
            let length = self.ioctl(FETCH, &mut message)?;
            answer.extend_from_slice(&message[..length]);
            if length < PIECE_BYTES {
                return Ok(answer);
            }
        }
    }

    fn ioctl(&self, command: u32, buffer: &mut [u8]) -> Result<usize> {
        assert_eq!(buffer.len(), PIECE_BYTES);
        // SAFETY: the kernel touches at most the bytes that the command's number declares, and the
        // buffer is as long as the largest of them.
        let result = unsafe { libc::ioctl(self.0.as_raw_fd(), command as _, buffer.as_mut_ptr()) };
        match nix::errno::Errno::result(result) {
            Ok(length) => Ok((length as usize).min(PIECE_BYTES)),
            Err(nix::errno::Errno::EPERM) => Err(Error::Refused(
                "only root and the user who mounted it may ask; use sudo".into(),
            )),
            Err(errno) => Err(io::Error::from(errno).into()),
        }
    }
}
