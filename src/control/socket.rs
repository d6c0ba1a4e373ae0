//! Carries requests to a program that has a volume open, over a Unix socket: one for each connection.
//!
//! The socket has an abstract name, made of the process id and the device, so there is nothing to
//! clean up. Anyone may take or reach such a name, so each end asks the kernel who the other is. The
//! program answers only root and its own user, and a command asks only a process that holds the device.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::socket::{self, getsockopt, sockopt::PeerCredentials};
use serde::de::DeserializeOwned;

use super::Request;
use crate::device::{DeviceId, holders};
use crate::error::{Error, Result};

const MAX_REQUEST_BYTES: u64 = 4096;
/// How long the program waits for a command, which keeps other commands waiting meanwhile.
const SERVER_PATIENCE: Duration = Duration::from_secs(2);
/// How long a command waits for a program, which may have been stopped.
const CLIENT_PATIENCE: Duration = Duration::from_secs(60);

fn address(pid: u32, device: DeviceId) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("zonal/{pid}/{device}"))
}

fn set_patience(stream: &UnixStream, patience: Duration) -> io::Result<()> {
    stream.set_read_timeout(Some(patience))?;
    stream.set_write_timeout(Some(patience))
}

/// The program's end. It answers until it is dropped.
pub struct Server {
    listener: Arc<UnixListener>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(
        device: DeviceId,
        answer: impl Fn(Request) -> Result<Vec<u8>> + Send + 'static,
    ) -> io::Result<Server> {
        let listener = Arc::new(UnixListener::bind_addr(&address(std::process::id(), device)?)?);
        let accepting = listener.clone();
        let serve = move || loop {
            match accepting.accept() {
                // Whatever goes wrong is that one command's problem.
                Ok((stream, _)) => drop(catch_unwind(AssertUnwindSafe(|| reply(stream, &answer)))),
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                // The program may be out of descriptors for now.
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        };
        let thread = std::thread::Builder::new().name("zonal-control".into()).spawn(serve)?;
        Ok(Server { listener, thread: Some(thread) })
    }

    pub fn descriptor(&self) -> RawFd {
        self.listener.as_raw_fd()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // From now on `accept` fails with EINVAL.
        let _ = socket::shutdown(self.listener.as_raw_fd(), socket::Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn reply(mut stream: UnixStream, answer: impl Fn(Request) -> Result<Vec<u8>>) -> io::Result<()> {
    set_patience(&stream, SERVER_PATIENCE)?;
    let asker = getsockopt(&stream, PeerCredentials)?.uid();
    if asker != 0 && asker != nix::unistd::geteuid().as_raw() {
        let why = "only root and the user whose program has it open may ask; use sudo";
        return stream.write_all(&super::encode_failure(&Error::Refused(why.into())));
    }
    let mut request = Vec::new();
    (&stream).take(MAX_REQUEST_BYTES).read_to_end(&mut request)?;
    stream.write_all(&super::serve(&request, answer))
}

/// A command's end.
pub struct Client {
    pid: u32,
    device: DeviceId,
}

impl Client {
    /// The program that has a device open and answers requests, if there is one.
    pub fn find(path: &Path) -> Option<Client> {
        let device = DeviceId::of(&path.metadata().ok()?);
        let mut clients = holders(path).into_iter().map(|pid| Client { pid, device });
        clients.find(|client| client.connect().is_ok())
    }

    fn connect(&self) -> io::Result<UnixStream> {
        let stream = UnixStream::connect_addr(&address(self.pid, self.device)?)?;
        if getsockopt(&stream, PeerCredentials)?.pid() as u32 != self.pid {
            return Err(io::Error::other("another process has taken the name of its socket"));
        }
        set_patience(&stream, CLIENT_PATIENCE).map(|()| stream)
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let silent = |error| {
            Error::Refused(format!(
                "process {}, which had it open, does not answer: {error}",
                self.pid
            ))
        };
        let (mut stream, mut answer) = (self.connect().map_err(silent)?, Vec::new());
        let sent =
            stream.write_all(&request.to_bytes()?).and_then(|()| stream.shutdown(Shutdown::Write));
        let received = stream.read_to_end(&mut answer);
        // A refusal comes without the request being read, so it counts whatever else has failed.
        if answer.is_empty() {
            let error = sent.and(received).err().unwrap_or(io::ErrorKind::UnexpectedEof.into());
            return Err(silent(error));
        }
        super::decode(&answer)
    }
}
