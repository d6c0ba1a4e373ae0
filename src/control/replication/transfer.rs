//! Carries a stream between a command and the process that has the volume, a piece for each request.

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use super::receiver::Receiver;
use super::sender::send;
use crate::control::host::Host;
use crate::control::message::{encode, encode_raw};
use crate::control::request::TransferStep;
use crate::error::{Error, Result};

/// One connection's stream. Dropping this gives it up.
pub struct Transfer {
    host: Arc<dyn Host>,
    sending: Option<Sending>,
    receiving: Option<Box<Receiver>>,
}

/// A thread that stays one piece ahead of the command.
struct Sending {
    pieces: mpsc::Receiver<Vec<u8>>,
    thread: JoinHandle<Result<()>>,
}

impl Sending {
    fn start(host: Arc<dyn Host>, names: String) -> Result<Sending> {
        let (output, pieces) = mpsc::sync_channel(0);
        let thread = thread::Builder::new().name("zonal-send".into()).spawn(move || {
            let (name, since) = names.split_once('/').unzip();
            let mut output = |piece| output.send(piece).map_err(|_| Error::invalid("given up"));
            send(host.volume(), name.unwrap_or(&names), since, &mut output)
        })?;
        Ok(Sending { pieces, thread })
    }

    /// Stops the thread unless it has ended, and returns its result.
    fn end(self) -> Result<()> {
        drop(self.pieces);
        self.thread.join().unwrap_or_else(|_| Err(Error::Refused("the sender has panicked".into())))
    }
}

impl Transfer {
    pub fn new(host: Arc<dyn Host>) -> Transfer {
        Transfer { host, sending: None, receiving: None }
    }

    /// Whether dropping it may take a while.
    pub fn is_under_way(&self) -> bool {
        self.sending.is_some() || self.receiving.is_some()
    }

    pub fn answer(&mut self, step: &TransferStep, data: &[u8]) -> Result<Vec<u8>> {
        match step {
            TransferStep::Send => {
                self.give_up();
                let names = String::from_utf8_lossy(data).into();
                self.sending = Some(Sending::start(self.host.clone(), names)?);
                encode(&())
            }
            TransferStep::Pull => {
                let sending = self.sending.take();
                let sending = sending.ok_or_else(|| Error::invalid("nothing is being sent"))?;
                match sending.pieces.recv() {
                    Ok(piece) => {
                        self.sending = Some(sending);
                        encode_raw(&piece)
                    }
                    Err(_) => sending.end().and_then(|()| encode(&())),
                }
            }
            TransferStep::Push => {
                self.receiving.get_or_insert_default().push(&*self.host, data)?;
                encode(&())
            }
            TransferStep::Finish => {
                encode(&self.receiving.take().unwrap_or_default().finish(&*self.host)?)
            }
        }
    }

    fn give_up(&mut self) {
        // Nobody is left to tell of the sender's error.
        let _ = self.sending.take().map(Sending::end);
        self.receiving.take().iter_mut().for_each(|receiver| receiver.abandon(&*self.host));
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.give_up();
    }
}
