//! `zonal send` and `zonal receive`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use zonal::cli::{output, progress};
use zonal::control::replication::Receipt;
use zonal::control::{Request, TransferStep};

use crate::target::Target;

/// The most bytes of a stream that go into one request.
const PIECE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct SendArgs {
    /// A mount point or a device
    target: PathBuf,
    /// The snapshot to send
    name: String,
    /// Send only the changes since this older snapshot, which the receiver must have
    #[arg(long, value_name = "NAME")]
    since: Option<String>,
}

#[derive(clap::Args)]
pub struct ReceiveArgs {
    /// A mount point or a device. It must be empty, or unchanged since the stream's parent
    target: PathBuf,
}

pub fn send(args: &SendArgs) -> Result<()> {
    ensure!(
        !io::stdout().is_terminal(),
        "a stream is not for a terminal; pipe it to `zonal receive`, or redirect it to a file"
    );
    let names: Vec<&str> =
        [&args.name].into_iter().chain(&args.since).map(|name| &**name).collect();
    ensure!(!names.concat().contains('/'), "a snapshot's name has no slash");
    // Standard output itself would search every piece for line ends.
    let mut stream = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (target, bar) = (Target::open(&args.target)?, progress::bar("sending", None));
    let step = |step, data: &[u8]| {
        let answer = target.exchange(&Request::Replicate(step), data);
        answer.with_context(|| args.target.display().to_string())
    };
    step(TransferStep::Send, names.join("/").as_bytes())?;
    loop {
        let piece = step(TransferStep::Pull, &[])?;
        if piece.is_empty() {
            return Ok(());
        }
        // Unlike a listing, a stream is of no use in part. So a broken pipe is an error too.
        stream.write_all(&piece).map_err(|error| anyhow!("cannot write the stream: {error}"))?;
        bar.inc(piece.len() as u64);
    }
}

pub fn receive(args: &ReceiveArgs) -> Result<()> {
    ensure!(!io::stdin().is_terminal(), "the stream comes on standard input; pipe `zonal send` in");
    let target = Target::open_to_write(&args.target)?;
    let received = pass_input(&target);
    let closed = target.close();
    let receipt = received.and_then(|receipt| Ok(closed.map(|()| receipt)?));
    let Receipt { name, set_feature } =
        receipt.with_context(|| args.target.display().to_string())?;
    if set_feature {
        eprintln!(
            "zonal: older releases cannot read the volume until its last snapshot is deleted"
        );
    }
    output::line(format!("received snapshot {}", output::printable(&name)))
}

fn pass_input(target: &Target) -> Result<Receipt> {
    let (mut input, mut piece) = (io::stdin().lock(), vec![0; PIECE_BYTES]);
    // A pipe has 64 KiB at first. With less than a piece this is only slower.
    let _ = nix::fcntl::fcntl(&input, nix::fcntl::F_SETPIPE_SZ(PIECE_BYTES as i32));
    loop {
        match input.read(&mut piece) {
            Ok(0) => return Ok(target.ask(&Request::Replicate(TransferStep::Finish))?),
            Ok(length) => {
                drop(target.exchange(&Request::Replicate(TransferStep::Push), &piece[..length])?)
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(anyhow!("cannot read the stream: {error}")),
        }
    }
}
