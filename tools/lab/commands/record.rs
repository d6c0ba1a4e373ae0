//! `zonal-lab record`: records what a command does to files.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use zonal::recording::MAGIC;

use crate::output;
use crate::record::{Recorder, Strace};
use crate::trace::source;

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the recording. It is compressed if the name ends in .gz
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Record the files in this directory, with those that are there already [default: every file
    /// that the command changes]
    #[arg(long, value_name = "DIR")]
    under: Option<PathBuf>,
    /// The command and its arguments
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Ends with the command's own status.
pub fn run(args: &Args) -> Result<ExitCode> {
    let under = args.under.as_deref().map(directory).transpose()?;
    check_program(args.command[0].as_ref())?;
    let path = &args.output;
    let cannot_write = || format!("cannot write {path:?}; give -o another path");
    check_replaceable(path).with_context(cannot_write)?;
    let file = File::create(path).with_context(cannot_write)?;
    let real_path = path.canonicalize().unwrap_or_default();
    let sink = match path.extension().is_some_and(|ending| ending == "gz") {
        true => Sink::Gzip(GzEncoder::new(file, Compression::fast())),
        false => Sink::Plain(file),
    };
    let mut recorder = Recorder::new(BufWriter::new(sink), &real_path, under)?;

    // The recording has to outlast the command, whatever ends that.
    let ending = [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGHUP];
    let signals = SigSet::from_iter(ending);
    let block = || signals.thread_block().expect("the signals are valid");
    let mut strace = Strace::start(&args.command, block)?;
    let mut follow = || -> io::Result<()> {
        let (mut line, mut is_first) = (String::new(), true);
        while strace.read_line(&mut line)? {
            if let Some(thread) = recorder.follow(&line)?
                && std::mem::take(&mut is_first)
            {
                pass_on(signals, Pid::from_raw(thread as i32));
            }
        }
        Ok(())
    };
    let followed = follow();
    let status = strace.wait()?;
    followed.with_context(cannot_write)?;
    ensure!(recorder.has_run(), "strace could not start the command, for the reason above");
    let (sink, notes) = recorder.finish().with_context(cannot_write)?;
    sink.into_inner().map_err(io::Error::from).and_then(Sink::finish).with_context(cannot_write)?;
    for note in notes {
        eprintln!("{}", output::printable(&format!("{}: {note}", path.display())));
    }
    Ok(ExitCode::from(status.code().or(status.signal().map(|n| 128 + n)).unwrap_or(1) as u8))
}

/// The real path of a directory, which the command may have yet to make.
fn directory(given: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(given)?;
    let existing = path.ancestors().find(|above| above.exists()).unwrap_or(&path);
    ensure!(existing.is_dir(), "{existing:?} is not a directory; give --under one that is");
    Ok(existing.canonicalize()?.join(path.strip_prefix(existing)?).components().collect())
}

/// A slip of the hand must not put a recording over a database, a device or any other data.
fn check_replaceable(path: &Path) -> Result<()> {
    let has_data =
        |old: Metadata| old.file_type().is_block_device() || old.is_file() && old.len() > 0;
    if path.metadata().is_ok_and(has_data) {
        let (start, _) = source::decompress(Box::new(File::open(path)?)).and_then(source::peek)?;
        ensure!(start.starts_with(MAGIC.as_bytes()), "it holds something that is not a recording");
    }
    Ok(())
}

/// Refuses a mistyped command before an earlier recording is overwritten.
fn check_program(program: &Path) -> Result<()> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let is_on_path = || std::env::split_paths(&search).any(|at| at.join(program).is_file());
    match program.components().count() {
        1 if is_on_path() => Ok(()),
        2.. if program.is_file() => Ok(()),
        _ => bail!("there is no program {program:?}; check the command"),
    }
}

/// Sends the command the signals that a process sends the recorder. Those of a terminal reach the
/// command by themselves.
fn pass_on(signals: SigSet, command: Pid) {
    std::thread::spawn(move || {
        let Ok(pending) = nix::sys::signalfd::SignalFd::new(&signals) else { return };
        while let Ok(Some(sent)) = pending.read_signal() {
            if sent.ssi_code != libc::SI_KERNEL {
                // The command may have ended already.
                let _ = kill(command, Signal::try_from(sent.ssi_signo as i32).ok());
            }
        }
    });
}

enum Sink {
    Plain(File),
    Gzip(GzEncoder<File>),
}

impl Sink {
    fn finish(self) -> io::Result<()> {
        match self {
            Sink::Plain(_) => Ok(()),
            Sink::Gzip(encoder) => encoder.finish().map(drop),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Sink::Plain(file) => file.write(bytes),
            Sink::Gzip(encoder) => encoder.write(bytes),
        }
    }

    /// Neither keeps anything back that [`Sink::finish`] does not write.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
