//! Carries the requests of [`crate::control`] to a mount's daemon: two ioctls on any file of its mount.
//!
//! So there is no socket to find, protect or clean up, and the kernel says who is asking. One ioctl
//! sends a request as JSON; the other fetches the answer, a piece at a time.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use fuser::{Errno, FileHandle};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::control::{self, Request};
use crate::error::{Error, Result};

const REQUEST_BYTES: usize = 1024;
const PIECE_BYTES: usize = 16_000;
const ASK: u32 = nix::request_code_write!(b'z', 0xa1, REQUEST_BYTES) as u32;
const FETCH: u32 = nix::request_code_read!(b'z', 0xa2, PIECE_BYTES) as u32;

/// The daemon's end.
#[derive(Default)]
pub(super) struct Channel {
    /// What each handle has yet to fetch.
    answers: Mutex<HashMap<u64, std::collections::VecDeque<u8>>>,
}

impl Channel {
    /// Returns the data for the caller. Only root and the user who mounted may ask.
    pub fn ioctl(
        &self,
        uid: Option<u32>,
        handle: FileHandle,
        command: u32,
        input: &[u8],
        answer: impl FnOnce(Request) -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>, Errno> {
        match command {
            ASK | FETCH if uid != Some(0) && uid != Some(nix::unistd::geteuid().as_raw()) => {
                Err(Errno::EPERM)
            }
            ASK => {
                let answer = control::serve(input, answer);
                self.answers.lock().insert(handle.0, answer.into());
                Ok(Vec::new())
            }
            FETCH => {
                let mut answers = self.answers.lock();
                let rest = answers.get_mut(&handle.0).ok_or(Errno::EINVAL)?;
                Ok(rest.drain(..rest.len().min(PIECE_BYTES)).collect())
            }
            _ => Err(Errno::ENOTTY),
        }
    }

    pub fn close(&self, handle: FileHandle) {
        self.answers.lock().remove(&handle.0);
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
        let mut message = request.to_bytes()?;
        assert!(message.len() <= REQUEST_BYTES);
        message.resize(PIECE_BYTES, b' ');
        self.ioctl(ASK, &mut message)?;
        let mut answer = Vec::new();
        loop {
            let length = self.ioctl(FETCH, &mut message)?;
            answer.extend_from_slice(&message[..length]);
            if length < PIECE_BYTES {
                return control::decode(&answer);
            }
        }
    }

    fn ioctl(&self, command: u32, buffer: &mut [u8]) -> Result<usize> {
        assert_eq!(buffer.len(), PIECE_BYTES);
        // SAFETY: the kernel touches at most the bytes that the command's number declares, and the
        // buffer is as long as the larger of the two.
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
