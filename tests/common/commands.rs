//! Volumes with a history, and ways to run `zonal` on them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{PipeReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Output};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::fcntl::{FcntlArg, fcntl};
use zonal::{FileKind, Ino, NewInode, Options, Volume};

use crate::common::mount::{MKFS, Scratch, ZONAL, command, run, wait_until};
use crate::common::noise;

/// Markup, quotes, a backslash, a line break, terminal controls of 7 and 8 bits, a change of text
/// direction, and a byte that is not UTF-8.
pub const HOSTILE: &[u8] = b"<script>'\"&\\\n\x1b[2J\xc2\x9b\x7f\xe2\x80\xae\xff}";

#[track_caller]
pub fn assert_inert(text: &str) {
    let active = |c: char| c != '\n' && (c.is_control() || c == '\u{202e}' || c == '\0');
    assert!(!text.contains(active), "{text:?}");
}

pub fn zonal(arguments: &str, target: &Path) -> Command {
    let mut words = arguments.split(' ');
    let mut command = command(ZONAL);
    command.args(words.next()).arg(target).args(words);
    command.env_remove("NO_COLOR").env_remove("CLICOLOR").env_remove("CLICOLOR_FORCE");
    command
}

pub fn json(arguments: &str, target: &Path) -> serde_json::Value {
    serde_json::from_str(&run(zonal(arguments, target).arg("--json"))).unwrap()
}

/// Runs a command that must fail with one line, and returns the line.
#[track_caller]
pub fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)), "{}: {message}", output.status);
    assert_eq!(message.lines().count(), 1, "{message}");
    message
}

/// A shell command on a terminal of 80 by 24, in which `$ZONAL` and `$TARGET` are set.
pub fn on_terminal(script: &str, target: &Path) -> Command {
    let mut command = command("script");
    command.args(["-qec", &format!("stty rows 24 cols 80; {script}"), "/dev/null"]);
    command.envs([("TERM", "xterm-256color"), ("SHELL", "/bin/sh"), ("ZONAL", ZONAL)]);
    command.env("TARGET", target).env_remove("NO_COLOR").env_remove("CLICOLOR");
    command
}

/// An empty volume of 64 zones whose label is [`HOSTILE`].
pub fn hostile_volume() -> Scratch {
    let scratch = Scratch::empty();
    let shape = ["--sparse", "--size=64M", "--zone-size=1M", "--label"];
    run(command(MKFS).arg(scratch.image()).args(shape).arg(OsStr::from_bytes(HOSTILE)));
    scratch
}

/// Fills this share of a volume with one file, and overwrites as much again at random.
pub fn churn(scratch: &Scratch, placement: &str, fill: f64) {
    const PIECE: u64 = 16 << 10;
    let mut options = Options::default();
    options.placement = placement.into();
    let volume = Volume::open(scratch.image(), &options).unwrap();
    let new = NewInode::new(FileKind::File, 0o644);
    let file = volume.create(Ino::ROOT, HOSTILE, &new).unwrap().ino;
    let pieces = (volume.space().available_bytes as f64 * fill) as u64 / PIECE;
    let (mut rng, data) = (fastrand::Rng::with_seed(1), noise(1, PIECE as usize));
    for piece in (0..pieces).chain((0..2 * pieces).map(|_| rng.u64(..pieces))) {
        volume.write(file, piece * PIECE, &data).unwrap();
    }
    volume.close().unwrap();
}

pub fn write_synced(path: &Path, bytes: usize) {
    fs::write(path, noise(2, bytes)).unwrap();
    File::open(path).unwrap().sync_all().unwrap();
}

/// Runs `watch` while a file is being overwritten and synced.
pub fn under_load<T>(directory: &Path, watch: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (file, stopped) = (File::create(directory.join("load")).unwrap(), AtomicBool::new(false));
    let (mut rng, data) = (fastrand::Rng::with_seed(3), noise(3, 64 << 10));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stopped.load(Ordering::Relaxed) {
                file.write_all_at(&data, rng.u64(..64) << 16).unwrap();
                file.sync_data().unwrap();
            }
        });
        let _stop = Stop(&stopped);
        watch()
    })
}

/// Runs a program in the scratch folder, with arguments that are separated by spaces.
pub fn attempt(scratch: &Scratch, program: impl AsRef<OsStr>, arguments: &str) -> Output {
    command(program).current_dir(scratch.path("")).args(arguments.split(' ')).output().unwrap()
}

#[track_caller]
pub fn succeed(scratch: &Scratch, program: &str, arguments: &str) -> String {
    run(command(program).current_dir(scratch.path("")).args(arguments.split(' ')))
}

/// Requires a program to fail with one line that has all these words.
#[track_caller]
pub fn assert_refused(scratch: &Scratch, program: &str, arguments: &str, words: &[&str]) {
    let Output { status, stderr, .. } = attempt(scratch, program, arguments);
    let message = String::from_utf8_lossy(&stderr);
    let says_so = message.lines().count() == 1 && words.iter().all(|word| message.contains(word));
    assert!(!status.success() && says_so, "{arguments}: {status}: {message}");
}

/// Opens a volume, waiting if need be: a program that another test is starting shares this
/// process's locks for a moment.
pub fn open_image(path: &Path, options: &Options) -> Volume {
    zonal::cli::when_free(path, || Volume::open(path, options)).unwrap()
}

/// A backup that has its snapshot and cannot end, since its output is a full pipe. Dropping it kills it.
pub struct StalledBackup {
    child: Child,
    _unread: PipeReader,
}

impl StalledBackup {
    pub fn start(scratch: &Scratch, folder: &str) -> StalledBackup {
        let (_unread, mut pipe) = std::io::pipe().unwrap();
        let room = fcntl(&pipe, FcntlArg::F_GETPIPE_SZ).unwrap();
        pipe.write_all(&vec![0; room as usize]).unwrap();
        let mut backup = Command::new(ZONAL);
        backup.arg("backup").args([scratch.image(), scratch.path(folder)]).stdout(pipe);
        let backup = StalledBackup { child: backup.spawn().unwrap(), _unread };
        wait_until("the backup copies", || scratch.path(folder).exists());
        backup
    }
}

impl Drop for StalledBackup {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
