//! Carries requests to a program that has a volume open, over a Unix socket.
//!
//! The socket has an abstract name, made of the process id and the device, so there is nothing to
//! clean up. Anyone may take or reach such a name, so each end asks the kernel who the other is. The
//! program answers only root and its own user, and a command asks only a process that holds the device.
//!
//! A command keeps one connection, which has a thread. A request, its data and its answer are each
//! sent after their length.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use nix::sys::socket::{self, getsockopt, sockopt::PeerCredentials};

use super::{Host, MAX_DATA_BYTES, Request, Session, encode_failure};
use crate::device::{DeviceId, holders};
use crate::error::{Error, Result};
use crate::units::Ino;

/// How long a command waits for a quick answer from a program, which may have been stopped.
const CLIENT_PATIENCE: Duration = Duration::from_secs(60);
const THREAD_NAME: &str = "zonal-control";

fn address(pid: u32, device: DeviceId) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("zonal/{pid}/{device}"))
}

fn send(mut stream: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(&(bytes.len() as u64).to_le_bytes())?;
    stream.write_all(bytes)
}

fn receive(mut stream: &UnixStream, most_bytes: u64) -> io::Result<Vec<u8>> {
    let (mut length, mut bytes) = ([0; 8], Vec::new());
    stream.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    let received = stream.take(length.min(most_bytes)).read_to_end(&mut bytes)?;
    if received as u64 == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

/// The program's end. It answers until it is dropped, which ends every session.
pub struct Server {
    listener: Arc<UnixListener>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub fn start(device: DeviceId, host: Arc<dyn Host>) -> io::Result<Server> {
        let listener = Arc::new(UnixListener::bind_addr(&address(std::process::id(), device)?)?);
        let accepting = listener.clone();
        let thread = Builder::new().name(THREAD_NAME.into());
        let thread = thread.spawn(move || accept_all(&accepting, &host))?;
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

/// Whatever goes wrong with a connection is that one command's problem.
fn accept_all(listener: &UnixListener, host: &Arc<dyn Host>) {
    std::thread::scope(|scope| {
        let mut open: Vec<Weak<UnixStream>> = Vec::new();
        loop {
            match listener.accept() {
                Ok((stream, _)) if admit(&stream) => {
                    let stream = Arc::new(stream);
                    open.retain(|other| other.strong_count() > 0);
                    open.push(Arc::downgrade(&stream));
                    let _ =
                        Builder::new().name(THREAD_NAME.into()).spawn_scoped(scope, move || {
                            let _ =
                                catch_unwind(AssertUnwindSafe(|| converse(&stream, host.clone())));
                            // A forked child may have a copy of the descriptor.
                            let _ = stream.shutdown(Shutdown::Both);
                        });
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                // The program may be out of descriptors for now.
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
        for stream in open.iter().filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    });
}

/// Returns whether the other end may ask, and tells it if not.
fn admit(stream: &UnixStream) -> bool {
    let own = nix::unistd::geteuid().as_raw();
    let may_ask = getsockopt(stream, PeerCredentials).is_ok_and(|it| [0, own].contains(&it.uid()));
    if !may_ask {
        let why = "only root and the user whose program has it open may ask; use sudo";
        let _ = send(stream, &encode_failure(Error::Refused(why.into())));
    }
    may_ask
}

/// Answers requests until the connection ends.
fn converse(stream: &UnixStream, host: Arc<dyn Host>) -> io::Result<()> {
    let (mut session, next) = (Session::new(host), || receive(stream, MAX_DATA_BYTES as u64));
    loop {
        let (request, data) = (Request::from_bytes(&next()?), next()?);
        let answer = request.and_then(|request| session.answer(request, &data, Ino::ROOT));
        send(stream, &answer.unwrap_or_else(encode_failure))?;
    }
}

/// A command's end.
pub struct Client {
    pid: u32,
    stream: UnixStream,
}

impl Client {
    /// The program that has a device open and answers requests, if there is one.
    pub fn find(path: &Path) -> Option<Client> {
        let device = DeviceId::of(&path.metadata().ok()?);
        holders(path).into_iter().find_map(|pid| {
            let stream = UnixStream::connect_addr(&address(pid, device).ok()?).ok()?;
            // Another process may have taken the name.
            let is_holder = getsockopt(&stream, PeerCredentials).ok()?.pid() as u32 == pid;
            is_holder.then_some(Client { pid, stream })
        })
    }

    /// Returns the answer, which has yet to be decoded.
    pub fn call(&self, request: &Request, data: &[u8]) -> Result<Vec<u8>> {
        let (Client { pid, stream }, message) = (self, request.to_bytes()?);
        let patience = (!request.is_slow()).then_some(CLIENT_PATIENCE);
        stream.set_read_timeout(patience)?;
        stream.set_write_timeout(patience)?;
        let sent = send(stream, &message).and_then(|()| send(stream, data));
        // A refusal comes without the request being read, so it counts whatever else has failed.
        receive(stream, u64::MAX).map_err(|error| {
            // An answer that came late would be taken for that of the next request.
            let _ = stream.shutdown(Shutdown::Both);
            let error = sent.err().unwrap_or(error);
            Error::Refused(format!("process {pid}, which had it open, does not answer: {error}"))
        })
    }
}
